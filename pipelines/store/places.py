"""The catalogue: each version of the file of places, as a table in `raw/places/`.

A version has every place that the file has ever had, once. `latest.parquet` is a copy of the
newest, and `nights.json` says from which night on each was used.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.io.locations import Location
from pipelines.store.formats import FORMAT, check_format, iso
from pipelines.store.layout import Store

LATEST = "latest.parquet"
NIGHTS = "nights.json"
REPLAYED = "replayed.parquet"  # only in a backtest's store: the version of the night it replays
FACTS = pa.schema(
    {
        "poi_id": pa.string(),
        "latitude": pa.float64(),
        "longitude": pa.float64(),
        "category": pa.string(),
        "name": pa.string(),
        "description": pa.string(),
        "subcategory": pa.string(),
        "opening_hours": pa.string(),  # in OpenStreetMap's syntax
        "is_closed": pa.bool_(),  # as the file marks it, from `closed_on` if that is known
        "closed_on": pa.date32(),
        "added_on": pa.date32(),
        "in_file": pa.bool_(),
    }
)
_ABOUT = ("name", "file", "digest")


@dataclass(frozen=True)
class PlacesVersion:
    """One version of the catalogue.

    Attributes:
        rows: The columns `FACTS`, sorted by id.
        name: Of its file in `raw/places/`.
        file: The URL of the file of places that it was read from.
        digest: Of that file, and of the settings that it was read with. Like `file`, it is empty
            if the facts were found in the check-ins of an earlier release.
    """

    rows: pa.Table
    name: str
    file: str = ""
    digest: str = ""

    @staticmethod
    def read(file: Location) -> "PlacesVersion | None":
        """None if there is no such file. Raise a UserError if it is damaged."""
        if file.stat() is None:
            return None
        with file.reading() as path:
            try:
                rows = pq.read_table(path, partitioning=None)
            except (pa.ArrowInvalid, OSError):
                raise UserError(
                    f"{file} is damaged. Restore it from a backup, or copy the newest whole "
                    "version beside it to that name."
                ) from None
        about = {key.decode(): value.decode() for key, value in rows.schema.metadata.items()}
        check_format({"format": int(about["nextpoi.format"])}, file)
        return PlacesVersion(
            rows.replace_schema_metadata(), *(about[f"nextpoi.{key}"] for key in _ABOUT)
        )

    def write(self, store: Store) -> None:
        """Keep it under its own name, and make it the latest."""
        about = {f"nextpoi.{key}": getattr(self, key) for key in _ABOUT}
        rows = self.rows.replace_schema_metadata({"nextpoi.format": str(FORMAT), **about})
        for name in (self.name, LATEST):
            with (store.places / name).writing() as path:
                pq.write_table(rows, path, compression="zstd")


def new_version_name() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}.parquet"


def following(before: pa.Table, listed: pa.Table, added_on: date | None) -> pa.Table:
    """The catalogue after a file has listed some places. All have the columns `FACTS`.

    A place keeps the location and the categories that the file now leaves empty, and all of its
    facts if it is no longer listed.

    Args:
        added_on: For the places that are new, unless the file says when they were added.
    """
    at = pc.index_in(listed["poi_id"], before["poi_id"])
    earlier = before.take(at)
    facts = {name: listed[name] for name in FACTS.names}
    lost_subcategory = pc.if_else(listed["category"].is_null(), earlier["subcategory"], None)
    facts["subcategory"] = pc.coalesce(listed["subcategory"], lost_subcategory)
    for name in ("latitude", "longitude", "category", "added_on"):
        facts[name] = pc.coalesce(listed[name], earlier[name])
    first_seen = pc.if_else(at.is_null(), pa.scalar(added_on, pa.date32()), None)
    facts["added_on"] = pc.coalesce(facts["added_on"], first_seen)
    left = before.filter(pc.invert(pc.is_in(before["poi_id"], listed["poi_id"])))
    left = left.drop_columns("in_file").append_column("in_file", pa.repeat(False, len(left)))
    return pa.concat_tables([pa.table(facts, FACTS), left]).sort_by("poi_id")


def changes(before: pa.Table, after: pa.Table) -> dict[str, int]:
    """How many places have changed in each way from one version to the next."""
    now = after.take(pc.index_in(before["poi_id"], after["poi_id"]))

    def count(expression: pa.ChunkedArray) -> int:
        return pc.sum(expression, min_count=0).as_py()

    def differing(*names: str) -> int:
        return count(differs(before.select(names), now.select(names)))

    return {
        "added": len(after) - len(before),
        "removed": count(pc.and_not(before["in_file"], now["in_file"])),
        "closed": count(pc.and_not(now["is_closed"], before["is_closed"])),
        "moved": differing("latitude", "longitude"),
        "renamed": differing("name"),
        "recategorised": differing("category", "subcategory"),
    }


def differs(first: pa.Table, second: pa.Table) -> pa.ChunkedArray:
    """Whether each row of one table has any other value than the same row of the other."""
    found = pa.chunked_array([pa.repeat(False, len(first))])
    for one, other in zip(first.columns, second.columns, strict=True):
        only_one_is_null = pc.xor(one.is_null(), other.is_null())
        found = pc.or_(found, pc.coalesce(pc.not_equal(one, other), only_one_is_null))
    return found


def facts_on(day: date, latest: pa.Table, replayed: pa.Table | None = None) -> pa.Table:
    """What a night knows of the catalogued places.

    Args:
        replayed: The version of a past night. It then gives all facts but `all_categories`, which
            decides on privacy, and so also has those of the `latest` version.

    Returns:
        The facts that are published, `opening_hours`, `added_on`, `all_categories`, and `is_gone`:
        whether it has closed or left the file. That is null if the night's version lacks it.
    """
    rows = latest
    texts = [latest["category"], latest["subcategory"]]
    if replayed is not None:
        rows = replayed.take(pc.index_in(latest["poi_id"], replayed["poi_id"]))
        rows = rows.set_column(0, "poi_id", latest["poi_id"])
        texts += [rows["category"], rows["subcategory"]]
    has_closed = pc.and_(rows["is_closed"], pc.less_equal(rows["closed_on"].fill_null(day), day))
    facts = rows.drop_columns(["subcategory", "is_closed", "closed_on", "in_file"])
    facts = facts.append_column("all_categories", joined_texts(*texts))
    return facts.append_column("is_gone", pc.or_(has_closed, pc.invert(rows["in_file"])))


def joined_texts(first: pa.Array, *others: pa.Array) -> pa.Array:
    """Each row's texts with `; ` between them, or null if it has none."""
    for other in others:
        first = pc.coalesce(pc.binary_join_element_wise(first, other, "; "), first, other)
    return first


def facts_for_night(store: Store, as_of: datetime, day: date) -> pa.Table | None:
    """`facts_on` a day, for the night that is being prepared. None if there is no catalogue."""
    if (latest := PlacesVersion.read(store.places / LATEST)) is None:
        return None
    used = _versions_used(store.places)
    if not used or (max(used) <= as_of and used[max(used)] != latest.name):
        nights = {iso(night): name for night, name in (used | {as_of: latest.name}).items()}
        (store.places / NIGHTS).write_json({"format": FORMAT, "nights": nights})
    replayed = PlacesVersion.read(store.places / REPLAYED)
    return facts_on(day, latest.rows, replayed.rows if replayed else None)


def facts_today(store: Store) -> pa.Table | None:
    """`facts_on` this day. None if there is no catalogue."""
    latest = PlacesVersion.read(store.places / LATEST)
    return facts_on(datetime.now(UTC).date(), latest.rows) if latest else None


def copy_for_replay(folder: Location, other: Location, night: datetime | None) -> None:
    """Copy a catalogue to another store's folder, with the version of a past night if known."""
    used = _versions_used(folder)
    names = {LATEST: LATEST}
    if earlier := [each for each in used if night and each <= night]:
        names[REPLAYED] = used[max(earlier)]
    for target, source in names.items():
        if content := (folder / source).read_bytes():
            (other / target).write_bytes(content)


def expire_versions(store: Store, oldest: datetime) -> None:
    """Delete the versions that are older than the one that was in use at that time."""
    used = _versions_used(store.places)
    then = max((name for night, name in used.items() if night <= oldest), default="")
    store.places.remove([e.path for e in store.places.files() if "0" <= e.path < then])


def _versions_used(folder: Location) -> dict[datetime, str]:
    stored = (folder / NIGHTS).read_json()
    nights = check_format(stored, folder / NIGHTS)["nights"] if stored else {}
    return {datetime.fromisoformat(night): name for night, name in nights.items()}
