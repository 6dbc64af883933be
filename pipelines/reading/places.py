"""The file of places: opened, joined to a dump's ids, and read as a row of facts for each."""

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from expectations.wording import counted
from pipelines.config.settings import Columns, IngestSettings
from pipelines.errors import UserError
from pipelines.io.ids import clean_id
from pipelines.reading.blocks import Block, NoRows, Table, TableInParts
from pipelines.reading.columns.choosing import ChosenColumns, choose_columns, sample_of
from pipelines.reading.columns.layouts import LOCATION_ROLES, Wanted, usual_place_ids
from pipelines.reading.description import Detected, Question
from pipelines.reading.formats import open_table
from pipelines.reading.values.coordinates import is_known, read_location, scale_of
from pipelines.reading.values.id_cleaning import ROUNDED_ID, IdCleaner
from pipelines.reading.values.place_facts import read_closures, read_dates, read_hours, read_text
from pipelines.store.places import FACTS, differs, joined_texts

NOWHERE = (0, 1, 90, 99, 180, 999)  # A location of two of these, with any signs, stands for none.
_NO_LOCATION = "places have no usable location, and keep the last known one if there is one"
_NO_HOURS = "places have opening hours that cannot be read, and count as always open"
# A column with a usual name for the id stays the id if it has this share of the best one's ids.
# A column that only numbers the rows may have a few more by chance.
NEARLY_AS_MANY = 0.9
LONGEST_ID = 100  # characters: a column of longer texts is not searched for ids


@dataclass(frozen=True)
class PlaceList:
    """A file of places, read.

    Attributes:
        rows: The columns `FACTS`, with each id once.
        warnings: What in the file was doubtful, and how it was taken.
    """

    rows: pa.Table
    summary: Detected
    columns: ChosenColumns
    warnings: list[str]

    @staticmethod
    def read(chosen: ChosenColumns, settings: IngestSettings) -> "PlaceList":
        """Raise a UserError if the file cannot be read, or too many of its rows are bad."""
        cleaner = IdCleaner(False, chosen.sample, chosen.layout.columns["poi_id"])
        scale = scale_of(chosen.names, settings.coordinate_scale)
        pieces = [FACTS.empty_table()]
        counts = Counter[str]()
        statuses = set[str]()
        example = ""
        for block in chosen.blocks():
            fields = block.trimmed
            count = len(block.lines)
            ids, is_rounded = cleaner.clean(fields["poi_id"])
            has_no_id = np.asarray(pc.equal(ids, ""))
            faults = {**block.faults, ROUNDED_ID: is_rounded, "id is empty": has_no_id}
            good = ~np.any(list(faults.values()), axis=0)
            latitude, longitude, of_location = read_location(fields, count, scale)
            faults |= of_location
            for reason, bad in faults.items():
                if bad.any() and not example:
                    example = f" (line {block.lines[bad][0]}: {reason})"
            is_nowhere = np.isin(np.abs([latitude, longitude]), NOWHERE).all(axis=0)
            is_lost = is_nowhere | ~is_known(latitude, longitude)
            text = read_text(fields, count)
            is_closed, closed_on, unknown = read_closures(fields, text["category"])
            hours, unreadable = read_hours(fields, count)
            statuses |= unknown
            is_bad = np.any(list(faults.values()), axis=0) & ~(is_nowhere & good)
            counts.update(read=count, bad=int(is_bad.sum()), dropped=int((~good).sum()))
            counts[_NO_HOURS] += unreadable
            counts[_NO_LOCATION] += int((is_lost & good).sum())
            facts = {
                "poi_id": ids,
                "latitude": pa.array(latitude, mask=is_lost),
                "longitude": pa.array(longitude, mask=is_lost),
                **text,
                "opening_hours": hours,
                "is_closed": is_closed,
                "closed_on": closed_on,
                "added_on": read_dates(fields.get("added_on", pa.repeat("", count))),
                "in_file": pa.repeat(True, count),
            }
            pieces += [pa.table(facts, FACTS).filter(good), _unreadable(block, chosen)]
        read = counts["read"]
        if counts["bad"] == read or counts["bad"] > max(1, settings.max_bad_share * read):
            raise UserError(
                f"Only {read - counts['bad']:,} of its {read:,} rows are usable{example}. Mend the "
                "file; if latitude and longitude are swapped, swap them with ingest.poi_columns."
            )
        rows, warnings = _once_each(pa.concat_tables(pieces))
        if not LOCATION_ROLES & set(chosen.names):
            del counts[_NO_LOCATION]
        warnings += [
            f"{counts[text]:,} {text}." for text in (_NO_LOCATION, _NO_HOURS) if counts[text]
        ]
        if counts["dropped"]:
            warnings.append(
                f"{counted(counts['dropped'], 'row')} cannot be read{example}. The place of such "
                "a row is hidden."
            )
        if 2 * (closed := pc.sum(rows["is_closed"]).as_py()) > len(rows):
            warnings.append(f"it marks {closed:,} of its {len(rows):,} places as closed.")
        if statuses:
            warnings.append(f"the status {min(statuses)[:40]!r} is unknown, and counts as closed.")
        summary: Detected = {
            "layout": chosen.layout.name,
            **chosen.table.detected,
            "columns": chosen.names,
            "unused_columns": [chosen.sample.label(at) for at in chosen.unused],
            "read": read,
            "unusable": counts["dropped"],
        }
        return PlaceList(rows, summary, chosen, warnings)

    @property
    def has_locations(self) -> bool:
        return bool(LOCATION_ROLES & set(self.columns.layout.columns))

    def rows_of(self, poi: pa.Array) -> np.ndarray:
        """The position of each id's place, or -1 if it is not listed."""
        encoded = poi.dictionary_encode()
        written = encoded.dictionary.to_numpy(zero_copy_only=False)
        found = self._position.get_indexer(written)
        found[found < 0] = self._position.get_indexer(list(map(clean_id, written[found < 0])))
        return found[encoded.indices.to_numpy()]

    def locate(
        self, at: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where the places at these positions are, or else the given latitude and longitude."""
        north, east = (self.rows[name].to_numpy()[at] for name in ("latitude", "longitude"))
        is_listed = (at >= 0) & ~np.isnan(north)
        return np.where(is_listed, north, latitude), np.where(is_listed, east, longitude)

    @cached_property
    def _position(self) -> pd.Index:
        return pd.Index(self.rows["poi_id"].to_numpy())


def _unreadable(block: Block, chosen: ChosenColumns) -> pa.Table:
    """The places of rows that cannot be split into fields, as closed: they may be sensitive."""
    is_broken = np.any([np.zeros(len(block.lines), bool), *block.faults.values()], axis=0)
    if not is_broken.any():
        return FACTS.empty_table()
    key = re.escape(chosen.names["poi_id"].rpartition(".")[2])
    pattern = rf'"{key}"\s*:\s*"?([^",}}]+)'
    if separator := re.escape(chosen.table.detected.get("separator", "")):
        before = chosen.layout.columns["poi_id"]
        pattern = rf'^(?:(?:"[^"]*"|[^{separator}]*){separator}){{{before}}}"?([^"{separator}]+)'
    found = filter(None, (re.search(pattern, text) for text in block.text(is_broken).to_pylist()))
    ids = filter(None, (clean_id(each[1].strip()) for each in found))
    rows = [{"poi_id": each, "is_closed": True, "in_file": True} for each in ids]
    return pa.Table.from_pylist(rows, FACTS)


def _once_each(rows: pa.Table) -> tuple[pa.Table, list[str]]:
    """Merge the rows of one id, and warn if they differ.

    It has the categories of all, and is closed if any is. Of each other fact the last counts.
    """
    ids, counts = rows["poi_id"].value_counts().flatten()
    is_repeated = pc.is_in(rows["poi_id"], ids.filter(pc.greater(counts, 1)))
    repeated = rows.filter(is_repeated)
    if not len(repeated):
        return rows, []
    frame = repeated.to_pandas()
    frame["subcategory"] = joined_texts(repeated["category"], repeated["subcategory"]).to_pandas()
    by_id = frame.groupby("poi_id", as_index=False)
    merged = by_id.last()
    merged["is_closed"] = by_id["is_closed"].any()["is_closed"]
    every = by_id["subcategory"].agg(lambda texts: "; ".join(texts.dropna().unique()) or None)
    merged["subcategory"] = every["subcategory"]
    once = pa.Table.from_pandas(merged, FACTS, preserve_index=False).replace_schema_metadata()
    first = repeated.take(pc.index_in(repeated["poi_id"], repeated["poi_id"]))
    differing = repeated["poi_id"].filter(differs(repeated, first)).unique()
    warning = (
        f"{len(differing):,} ids, such as {differing[:1].to_pylist()}, have several rows that "
        "differ. Each has the categories of all, is closed if one is, and otherwise takes the last."
    )
    whole = pa.concat_tables([rows.filter(pc.invert(is_repeated)), once])
    return whole, [warning] if len(differing) else []


class PlaceFile:
    """A file of places, or the parts of one.

    Args:
        paths: Unpacked files. Each need only last until the next is asked for.

    Raises:
        UserError: If it is not a table with rows.
    """

    def __init__(self, paths: Iterable[Path], settings: IngestSettings) -> None:
        self._copies = tempfile.TemporaryDirectory(prefix="nextpoi-")  # They go with this object.
        parts = []
        for number, path in enumerate(paths):
            copy = shutil.copyfile(path, Path(self._copies.name, str(number)))
            with suppress(NoRows):
                sample_of(part := open_table(copy, settings, _wanted(settings.poi_columns)))
                parts.append(part)
        if not parts:
            raise NoRows("It has no rows")
        self.table: Table = parts[0] if len(parts) == 1 else TableInParts(parts)
        self.sample = sample_of(self.table)
        self._settings = settings
        self._lists: dict[Columns, PlaceList] = {}

    def share_known(self, ids: set[str]) -> float:
        """The largest share of these ids that a column has in which few values repeat."""
        shares = self._shares(ids)
        own = (at for at in shares if 2 * self.sample.distinct(at) > len(self.sample))
        return max(map(shares.__getitem__, own), default=0)

    def joined_to(self, ids: set[str]) -> PlaceList:
        """The places, by the column that has these ids of a dump.

        Raises:
            UserError: If a column is in doubt, or too many rows are bad.
        """
        settings = self._settings
        given = settings.poi_columns
        if not given.poi_id and (at := self._id_column(ids)) is not None:
            given = given.model_copy(update={"poi_id": self.sample.label(at)})
        if given not in self._lists:
            try:
                chosen = choose_columns(self.table, _wanted(given), settings, own=self.sample)
                self._lists[given] = PlaceList.read(chosen, settings)
            except UserError as error:
                guesses = error.doubt.guesses if isinstance(error, Question) else {}
                raise Question(f"The file of places cannot be read. {error}", guesses) from None
        return self._lists[given]

    def _id_column(self, ids: set[str]) -> int | None:
        shares = self._shares(ids)
        if not (best := max(shares.values(), default=0)):
            return None
        usual = usual_place_ids(self.sample.names) if self.table.has_header else [0]
        fitting = [at for at in usual if shares.get(at, 0) >= NEARLY_AS_MANY * best]
        return max(fitting or shares, key=lambda at: (shares[at], not self.sample.counts_up(at)))

    def _shares(self, ids: set[str]) -> dict[int, float]:
        if not ids:
            return {}
        written = pa.array(list(ids), pa.string())
        cleaned = pa.array([clean_id(each) or each for each in ids], pa.string())
        return {
            at: pc.or_(pc.is_in(written, own), pc.is_in(cleaned, own)).true_count / len(ids)
            for at, own in self._values.items()
        }

    @cached_property
    def _values(self) -> dict[int, pa.Array]:
        """The distinct values of each column that could be the id, cleaned as ids are."""
        sample = self.sample
        filled = (
            at for at, values in enumerate(sample.columns) if values.count("") < 0.9 * len(values)
        )
        short = [at for at in filled if sample.holds(at, f".{{1,{LONGEST_ID}}}")]
        cleaners = {at: IdCleaner(False, sample, at) for at in short}
        pieces: dict[int, list[pa.Array]] = {at: [] for at in short}
        for block in self.table.blocks({f"{at}_id": at for at in short}) if short else []:
            for at, cleaner in cleaners.items():
                pieces[at].append(cleaner.clean(block.trimmed[f"{at}_id"])[0].unique())
        return {at: pa.chunked_array(found).unique() for at, found in pieces.items()}


def _wanted(given: Columns) -> Wanted:
    return Wanted(given, "ingest.poi_columns", is_places=True, fewest_columns=2)
