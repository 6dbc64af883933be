"""Taking tonight's file of places into the store's catalogue.

Earlier releases copied the file's facts into each check-in. Those become the catalogue's first
version, so that a place which has left the file since is known to have been in it.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.config.settings import IngestSettings, Settings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import Location, sha256_of
from pipelines.reading.description import how_it_was_read
from pipelines.reading.formats.unpacking import unpack
from pipelines.reading.places import PlaceFile
from pipelines.reading.sources import check_no_table_format, find_sources
from pipelines.store.formats import digest
from pipelines.store.layout import Store
from pipelines.store.ledger import ID_DIGITS, list_dumps
from pipelines.store.manifests import read_latest
from pipelines.store.places import (
    FACTS,
    LATEST,
    PlacesVersion,
    changes,
    following,
    new_version_name,
)
from pipelines.store.summaries import Summary

log = logging.getLogger(__name__)
# The night stops if the file loses, or marks as closed, over this share of its places at once.
LARGEST_SHARES = {"removed": 0.1, "closed": 0.5}
FEW_PLACES = 5  # may always go
KNOWN_IDS = 2000  # by which the file's column of ids is found
_MEMBER = re.compile(
    r"(poi|venue|place|station_information|business)[^/!]*$|\.(item|geo)$|[/!]stops\.txt$", re.I
)
_READ_WITH = {"poi_columns", "separator", "encoding", "coordinate_scale"}


@dataclass(frozen=True)
class Taken:
    """What a file of places has changed. Both are empty if it is the same as last night's."""

    summary: Summary | None = None
    warnings: list[str] = field(default_factory=list)


class CatalogueIntake:
    """One run's file of places. Make it before any dump is read, and `take_in` after them all."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings = settings
        self._store = store
        self._before = PlacesVersion.read(store.places / LATEST)
        if settings.pois and not self._before and len(copied := copied_facts(store)):
            self._before = PlacesVersion(copied, new_version_name())
            self._before.write(store)
        self._parts = parts_of(settings.pois) if settings.pois else []

    @cached_property
    def file(self) -> PlaceFile | None:
        """The places that dumps are read with: tonight's file, or else the store's catalogue."""
        if self._settings.pois:
            return self._opened[1]
        if self._before is None:
            return None
        with (self._store.places / LATEST).reading() as path:
            return PlaceFile([path], IngestSettings())

    def is_the_file(self, content_id: str) -> bool:
        """Whether an input with this id is the file of places, and no dump."""
        if not self._settings.pois:
            return False
        own_ids, file = self._opened
        # A workbook that is also named as input has a sheet of check-ins too.
        is_input = locate(self._settings.pois) in map(locate, self._settings.input)
        return content_id in own_ids and not (is_input and "other_sheets" in file.table.detected)

    def take_in(self, despite_losses: bool = False) -> Taken:
        """Store the file as a new version, unless it is unchanged.

        Raises:
            UserError: If it cannot be read, or has lost many places. Nothing is stored then.
        """
        if not self._settings.pois:
            return Taken()
        location = locate(self._settings.pois)
        before = self._before
        contents = []
        for part in self._parts:
            with part.reading() as path:
                contents.append(sha256_of(path))
        source = digest(sorted(contents), self._settings.ingest.model_dump(include=_READ_WITH))
        if before and before.digest == source:
            return Taken()
        listed = self._opened[1].joined_to(self._known_ids())
        earlier = before.rows if before else FACTS.empty_table()
        # Before a whole file has been stored, it is unknown which places are new, or how many go.
        is_first = not (before and before.digest)
        rows = following(earlier, listed.rows, None if is_first else self._tonight())
        found = changes(earlier, rows)
        if not (is_first or despite_losses):
            _check_losses(found, earlier, location.url)
        name = before.name if before and rows.equals(earlier) else new_version_name()
        PlacesVersion(rows, name, location.url, source).write(self._store)
        counts = ", ".join(f"{count:,} {what}" for what, count in found.items() if count)
        log.info("%s: %s places; %s", location, f"{len(listed.rows):,}", counts or "no change")
        for sentence in how_it_was_read(listed.summary):
            log.info("  %s", sentence)
        summary = {"file": location.url, "places": len(listed.rows), "changes": found}
        warnings = [f"{location}: {warning}" for warning in listed.warnings]
        return Taken({**summary, "detected": listed.summary}, warnings)

    @cached_property
    def _opened(self) -> tuple[set[str], PlaceFile]:
        """The ids of its parts' contents, and the file of places."""
        options = self._settings.ingest
        ids = set[str]()

        def unpacked() -> Iterator[Path]:
            for part in self._parts:
                found = 0
                with part.reading() as packed:
                    for name, path in unpack(packed, "", options.max_unpacked_gb):
                        if not name or _MEMBER.search(name):
                            found += 1
                            ids.add(sha256_of(path)[:ID_DIGITS])
                            yield path
                if found != 1:
                    raise UserError(f"It holds {found} files of places. Unpack it and name one.")

        try:
            return ids, PlaceFile(unpacked(), options)
        except UserError as error:
            location = locate(self._settings.pois or "")
            raise UserError(f"The places in {location} cannot be read. {error}") from None

    def _known_ids(self) -> set[str]:
        """Ids of the catalogue, or else of the largest dump."""
        if self._before:
            ids = self._before.rows["poi_id"].filter(self._before.rows["in_file"])
            return set(ids.to_numpy()[:: 1 + len(ids) // KNOWN_IDS])
        dumps = [dump for dump in list_dumps(self._store) if dump.status == "accepted"]
        if not (largest := max(dumps, key=lambda dump: dump.accepted, default=None)):
            return set()
        with (self._store.checkins / f"{largest.id}.parquet").opening() as file:
            batches = pq.ParquetFile(file).iter_batches(KNOWN_IDS, columns=["poi_id"])
            return set(next(batches, {"poi_id": pa.array([])})["poi_id"].to_pylist())

    def _tonight(self) -> date:
        """The day of the run's cutoff, as far as it is known before `prepare`."""
        if as_of := self._settings.as_of:
            return as_of.date()
        latest = read_latest(self._store.published)
        return (datetime.fromisoformat(latest["as_of"]) if latest else datetime.now(UTC)).date()


def parts_of(pois: str) -> list[Location]:
    """The file of places, or the files of its folder. Raise a UserError if there is none."""
    location = locate(pois)
    if location.stat():
        return [location]
    sources, passed_over = find_sources([pois], []) if location.files() else ([], {})
    check_no_table_format(passed_over)
    if not sources:
        raise UserError(f"There is no file {location}. Correct --pois.")
    parts = [source.location for source in sources]
    return [part for part in parts if _MEMBER.search(part.url)] or parts


def _check_losses(found: dict[str, int], earlier: pa.Table, url: str) -> None:
    had = pc.sum(earlier["in_file"]).as_py()
    for what, share in LARGEST_SHARES.items():
        if found[what] > max(FEW_PLACES, share * had):
            raise UserError(
                f"The file of places {url} has {what} {found[what]:,} of its {had:,} places at "
                "once, so it may be cut short or wrongly exported. The store keeps the earlier "
                "version. If the file is right, run `nextpoi accept-list pois` and the night again."
            )


def copied_facts(store: Store) -> pa.Table:
    """The columns `FACTS` of the places that have any such fact, each as it was last copied."""
    pieces = []
    for dump in list_dumps(store):
        if dump.status == "accepted" and (copied := dump.facts_from_places):
            with (store.checkins / f"{dump.id}.parquet").reading() as path:
                for batch in pq.ParquetFile(path).iter_batches(columns=["poi_id", *copied]):
                    rows = pa.table(batch).to_pandas().drop_duplicates("poi_id")
                    rows = rows.set_index("poi_id").dropna(how="all")
                    pieces.append(rows)
    if not any(map(len, pieces)):
        return FACTS.empty_table()
    rows = pd.concat(pieces).groupby("poi_id").last().reset_index()
    rows = rows.assign(is_closed=False, in_file=True)
    rows = rows.assign(**{name: None for name in FACTS.names if name not in rows})
    return pa.Table.from_pandas(rows, FACTS, preserve_index=False).replace_schema_metadata()
