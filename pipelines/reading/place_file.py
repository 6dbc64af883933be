"""The file of places, opened. Its id is the column that has the ids of the dump that it joins."""

import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import Columns, IngestSettings
from pipelines.errors import UserError
from pipelines.io.ids import clean_id
from pipelines.reading.blocks import NoRows, Table, TableInParts
from pipelines.reading.columns.choosing import choose_columns, sample_of
from pipelines.reading.columns.layouts import Wanted, usual_place_ids
from pipelines.reading.formats.detection import open_table
from pipelines.reading.places import PlaceList
from pipelines.reading.questions import Question
from pipelines.reading.values.id_cleaning import IdCleaner

# A column with a usual name for the id stays the id if it has this share of the best one's ids.
# A column that only numbers the rows may have a few more by chance.
NEARLY_AS_MANY = 0.9
LONGEST_ID = 100  # characters: a column of longer texts is not searched for ids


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
