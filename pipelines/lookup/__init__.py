"""A run's users, places, histories and lists, arranged so that any one is found at once."""

import re
import secrets
import time
from collections.abc import Mapping
from functools import cached_property, lru_cache
from html import escape
from importlib import resources
from typing import Any, TypedDict
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow.fs import S3FileSystem

from pipelines.config.settings import AirflowSettings
from pipelines.errors import UserError
from pipelines.io.locations import DiskLocation, Entry, Location
from pipelines.store.erasures import Erasures
from pipelines.store.layout import REPORTS_ONLY
from pipelines.store.manifests import MOVE_TABLES, PLACE_TABLES, TABLES, USER_TABLES, TableRow
from pipelines.store.move_lookup import KEYS, CheckIn, Keyed, areas_of, look_up

# The most search results of each kind, check-ins and places sent, unless `most` asks for more.
MATCHES = 6
RECENT = 500
BACKDROP = 4000
_PLACE = ["poi_id", "name", "category", "latitude", "longitude", "checkins"]

# A user or a place: its columns, which differ between releases, with what is asked for added.
Record = dict[str, Any]
_OWN_POLICY = re.compile(r'<meta http-equiv="Content-Security-Policy"[^>]*>')
_SAMPLES = re.compile(r'<section id="samples">.*</section>', re.S)


class After(TypedDict):
    """The place that a user is `at`, `when` if that is known, and the `rows` of their list."""

    at: TableRow
    when: str | None
    rows: list[TableRow]


class Found(TypedDict):
    """The first `matches` of a search, of `total`. If `exact`, the first is what was meant."""

    matches: list[TableRow]
    total: int
    exact: bool


class RunIndex:
    """Users and places are held in memory. Histories and lists are read by their row groups."""

    @staticmethod
    def of(store: Location, folder: Location) -> "RunIndex":
        """The index of the run in `folder`. It is built again when a file of the run changes.

        Raises:
            UserError: If the run has no tables.
        """
        # On S3 it is also built again every ten minutes, since its credentials may be temporary.
        period = 0 if isinstance(folder, DiskLocation) else time.time() // 600
        return _cached(folder, tuple(folder.files()), Erasures.read(store), period)

    def __init__(self, folder: Location, files: tuple[Entry, ...], erasures: Erasures) -> None:
        tables = ((folder / "summary.json").read_json() or {}).get("recommend", {}).get("tables")

        def prepared(name: str) -> list[str]:
            return [e.path for e in files if e.path.startswith(f"prepared/{name}/part-")]

        if any(entry.path == REPORTS_ONLY for entry in files):
            raise UserError(
                "Only this run's reports were kept (retention.whole_runs). Open a later run."
            )
        if not tables or not prepared("history"):
            raise UserError("This run has no tables to look into. Open a run that has finished.")
        self._erasures = erasures
        self._near = tables.get("after", {}).get("near")
        self._history = _dataset(folder, prepared("history"))
        self._lists = {
            name: _dataset(folder, [f"tables/{file['path']}" for file in table["files"]])
            for name, table in tables.items()
            if table["files"]
        }
        users = _dataset(folder, prepared("users")).to_table()
        places = _dataset(folder, prepared("pois")).to_table()
        if not len(places):
            raise UserError("Every user of this run has been forgotten. Open a later run.")
        if "name" not in places.column_names:  # Earlier releases kept none.
            places = places.append_column("name", pa.nulls(len(places), pa.string()))
        counts = np.zeros(pc.max(places["poi_index"]).as_py() + 1, int)
        for batch in self._history.to_batches(columns=["poi_index"], batch_size=1 << 20):
            np.add.at(counts, batch["poi_index"].to_numpy(), 1)
        places = places.append_column("checkins", pa.array(counts[places["poi_index"].to_numpy()]))
        self._catalogue = prepared("catalogue") and _dataset(folder, prepared("catalogue"))
        self._users = users.sort_by([("checkins", "descending")])
        self._places = places.select(_PLACE).sort_by([("checkins", "descending")])

    def answer(self, query: Mapping[str, str]) -> Any:
        """Answer a query with one of the keys `user`, `place`, `box` and `find`, or with none.

        `user` may come with `at`, a place that the user has just checked in at, and its `when`.
        """
        most = int(query["most"]) if query.get("most", "").isdecimal() else None
        if "user" in query and "at" in query:
            return self.after(query["user"], query["at"], query.get("when") or None)
        if "user" in query:
            return self.user(query["user"], most or RECENT)
        if "place" in query:
            return self.place(query["place"])
        if "box" in query:
            return self.backdrop(query["box"])
        if "find" in query:
            return self.find(query["find"], most or MATCHES)
        # To begin with: a very active, an average and a quiet user.
        at = sorted({int(share * len(self._users)) for share in (0.1, 0.4, 0.7)})
        users = self._matches(self._users.take(at) if len(self._users) else self._users, "user")
        return Found(matches=users, total=len(users), exact=bool(users))

    def find(self, text: str, most: int = MATCHES) -> Found:
        """Users and places whose id, name or category holds the text, the busiest first.

        Exact ids come before all others. Neither case nor accents matter for the rest.
        """
        folded = _folded(pa.array([text]))[0].as_py()
        exact = []
        similar = []
        more = 0
        for kind, rows, key in (
            ("user", self._users, "user_id"),
            ("place", self._places, "poi_id"),
        ):
            is_it = pc.equal(rows[key], text)
            others = rows.filter(pc.and_not(pc.match_substring(self._texts[kind], folded), is_it))
            exact += self._matches(rows.filter(is_it), kind)
            similar += self._matches(others[:most], kind)
            more += len(others[most:])
        # A user with another id is another person. A place may be meant by a part of its name.
        is_meant = [match["kind"] for match in similar] == ["place"] and not more
        is_meant = is_meant and folded not in similar[0]["poi_id"].lower()
        matches = exact + similar
        return Found(matches=matches, total=len(matches) + more, exact=bool(exact) or is_meant)

    @cached_property
    def _texts(self) -> dict[str, pa.ChunkedArray]:
        """What a search looks through, for each user and each place."""
        parts = (self._places[name].cast(pa.string()).fill_null("") for name in _PLACE[:3])
        places = pc.binary_join_element_wise(*parts, "\n")
        return {"user": _folded(self._users["user_id"]), "place": _folded(places)}

    def user(self, user_id: str, most: int = RECENT) -> Record:
        """A user's count of `checkins`, their recent `history`, newest first, and their `lists`.

        If the run has lists for moves, `after` is the answer for the user's likeliest place.
        """
        found = self._user(user_id)
        columns = ["position", "timestamp", "utc_offset_seconds", "poi_id"]
        rows = self._history.to_table(columns, pc.field("user_index") == found["user_index"])
        rows = rows.sort_by([("position", "descending")])[:most]
        places = self._places.filter(pc.is_in(self._places["poi_id"], rows["poi_id"]))
        known = {place["poi_id"]: place for place in places.to_pylist()}
        history = [{**known.get(row["poi_id"], {}), **row} for row in rows.to_pylist()]
        lists = self._of(USER_TABLES, user_id)
        answer = {**found, "history": history, "lists": lists}
        if self._lists.keys() & MOVE_TABLES:
            origins = [row["from_poi_id"] for row in lists.pop("after", []) if row["from_poi_id"]]
            answer["after"] = self.after(user_id, origins[0] if origins else history[0]["poi_id"])
        return answer

    def place(self, poi_id: str) -> Record:
        """A place's attributes and its `lists`."""
        return {**self._place(poi_id), "lists": self._of(PLACE_TABLES, poi_id)}

    def after(self, user_id: str, poi_id: str, when: str | None = None) -> After:
        """The lookup for a user who has just checked in at a place."""
        self._user(user_id)
        if not self._lists.keys() & MOVE_TABLES:
            raise UserError("This run has no table `after`. Add it to recommend.tables.")
        place = self._place(poi_id)
        where = None if place["latitude"] is None else (place["latitude"], place["longitude"])
        asked = CheckIn.of(user_id, poi_id, when, where)
        wanted = {"user_id": [user_id], "from_poi_id": [poi_id], "area": areas_of([asked])[0]}
        tables = {
            name: Keyed(
                name, [rows.to_table(filter=pc.field(key).isin(pa.array(wanted[key], pa.string())))]
            )
            for name, (key, *_) in KEYS.items()
            if (rows := self._lists.get(name))
        }
        rows = look_up([asked], tables, self._near).drop_columns("case")
        return {"at": place, "when": when, "rows": rows.to_pylist()}

    def backdrop(self, box: str) -> list[TableRow]:
        """The busiest places in a box, given as `west,south,east,north` in degrees."""
        try:
            west, south, east, north = map(float, box.split(","))
        except ValueError:
            raise UserError("Give the box as west,south,east,north, in degrees.") from None
        latitude, longitude = (self._places[name].to_numpy() for name in ("latitude", "longitude"))
        inside = (
            (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= east - west)
        )
        return self._places.take(inside.nonzero()[0][:BACKDROP]).to_pylist()

    def _user(self, user_id: str) -> TableRow:
        found = self._matches(self._users.filter(pc.field("user_id") == user_id), "user")
        if not found:
            raise UserError(f"This run has no user {user_id!r}. Ids are exactly as in the dumps.")
        return found[0]

    def _place(self, poi_id: str) -> TableRow:
        rows = self._places.filter(is_it := pc.field("poi_id") == poi_id)
        if not len(rows) and self._catalogue:  # A list may have a place that nobody has visited.
            rows = self._catalogue.to_table([n for n in _PLACE if n != "checkins"], is_it)
            rows = rows.append_column("checkins", pa.repeat(0, len(rows)))
        found = self._matches(rows, "place")
        if not found:
            raise UserError(f"This run has no place {poi_id!r}. Ids are exactly as in the dumps.")
        return found[0]

    def _of(self, tables: tuple[str, ...], key: str) -> dict[str, list[TableRow]]:
        found = {name: self._rows(name, key) for name in tables}
        return {name: self._remembered(rows) for name, rows in found.items() if rows is not None}

    def _rows(self, table: str, key: str) -> pa.Table | None:
        """The lists of one user or place in a table, or None if the run lacks the table."""
        if table not in self._lists:
            return None
        return self._lists[table].to_table(filter=pc.field(TABLES[table][0]) == key)

    def _matches(self, rows: pa.Table, kind: str) -> list[TableRow]:
        return [{**row, "kind": kind} for row in self._remembered(rows)]

    def _remembered(self, rows: pa.Table) -> list[TableRow]:
        """Without those whom a `forget` that is still running has yet to take out."""
        return [row for row in rows.to_pylist() if row.get("user_id", "") not in self._erasures]


@lru_cache(maxsize=2)
def _cached(folder: Location, files: tuple[Entry, ...], erasures: Erasures, _: float) -> RunIndex:
    return RunIndex(folder, files, erasures)


def _folded(texts: pa.Array) -> pa.Array:
    """In small letters, and without accents.

    >>> _folded(pa.array(["Ñandú"])).to_pylist()
    ['nandu']
    """
    texts = pc.utf8_lower(pc.utf8_normalize(texts, "NFKD"))
    return pc.replace_substring_regex(texts, r"[\x{300}-\x{36f}]", "")


def _dataset(folder: Location, paths: list[str]) -> ds.Dataset:
    """The files as one table. On S3, only the row groups that are needed are fetched."""
    urls = [(folder / path).url.removeprefix("s3://") for path in paths]
    if isinstance(folder, DiskLocation):
        return ds.dataset(urls, format="parquet")
    from pipelines.io.s3_connection import s3_access

    access = s3_access()
    server = S3FileSystem(
        access_key=access.key,
        secret_key=access.secret,
        session_token=access.token,
        endpoint_override=access.endpoint,
        region=access.region or "us-east-1",
        tls_ca_file_path=access.ca_bundle,
    )
    return ds.dataset(urls, format="parquet", filesystem=server)


def with_lookup(page: str, policy: str, settings: AirflowSettings) -> tuple[str, str]:
    """The page with the lookup in place of its sample users, and the policy that lets it work.

    Args:
        policy: The page's Content-Security-Policy, ending with its `img-src`. It gains the two
            scripts, requests to this server, and images from the tile server if there is one.
    """
    own = resources.files("pipelines.lookup")
    leaflet = resources.files("xstatic.pkg.leaflet")
    nonce = secrets.token_urlsafe()
    tiles = settings.map_tiles or ""
    styles = [leaflet / "data/leaflet.css", own / "lookup.css"]
    scripts = [leaflet / "data/leaflet.js", own / "lookup.js"]
    section = (own / "lookup.html").read_text("utf-8")
    parts = [
        *(f"<style>{file.read_text('utf-8')}</style>" for file in styles),
        section.format(tiles=escape(tiles), credit=escape(settings.map_credit or "")),
        *(f'<script nonce="{nonce}">{file.read_text("utf-8")}\n</script>' for file in scripts),
    ]
    before, heading, after = _SAMPLES.sub("", _OWN_POLICY.sub("", page)).partition("<h2>")
    if tiles:
        address = urlsplit(tiles)
        policy += f" {address.scheme}://{address.netloc.replace('{s}', '*')}"
    policy += f"; script-src 'nonce-{nonce}'; connect-src 'self'"
    return before + "\n".join(parts) + heading + after, policy
