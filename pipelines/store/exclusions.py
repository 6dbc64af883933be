"""The store's memory of the team's lists: opt-outs, bots, closed places and dismissed pairs.

An export can fail without a sign, and a setting can be left out. Neither may bring anyone or
anything back. So the store keeps each list, and tonight's file is weighed against that copy.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.config.tables import SPECS
from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import Location, copy_to_arrow
from pipelines.store.erasures import FILE as ERASURES_FILE
from pipelines.store.erasures import Erasures
from pipelines.store.formats import FORMAT, check_format

OPTED_OUT = "prepare.opted_out"
BOTS = "prepare.bots"
CLOSED = "recommend.closed_places"
DISMISSED = "recommend.dismissed"
# The columns of each list, by the setting that names its file.
COLUMNS = {
    OPTED_OUT: ["user_id"],
    BOTS: ["user_id"],
    CLOSED: ["poi_id"],
    DISMISSED: ["user_id", "poi_id"],
}
# The setting of each table's own list, by the table and the common list that it adds to.
PER_TABLE = {
    (table, common): common.replace(".", f".per_table.{table}.")
    for table in SPECS
    for common in (CLOSED, DISMISSED)
}
COLUMNS |= {setting: COLUMNS[common] for (_, common), setting in PER_TABLE.items()}
# An edit takes off at most this many entries, or this share of them if that is more.
MOST_TAKEN_OFF = 2
LARGEST_SHARE_TAKEN_OFF = 0.1


def no_entries(setting: str) -> pd.DataFrame:
    return pd.DataFrame(columns=COLUMNS[setting], dtype=object)


@dataclass(frozen=True)
class Exclusions:
    """Who and what is left out tonight. The lists of ids are sorted.

    Attributes:
        dismissed: Pairs of `user_id` and `poi_id`.
        warnings: One for each file that lacks entries which still hold.
        by_table: The closed places and dismissed pairs of each table that has further ones.
    """

    opted_out: list[str] = field(default_factory=list)
    bots: list[str] = field(default_factory=list)
    closed_places: list[str] = field(default_factory=list)
    dismissed: pd.DataFrame = field(default_factory=lambda: no_entries(DISMISSED))
    warnings: list[str] = field(default_factory=list)
    by_table: dict[str, "Exclusions"] = field(default_factory=dict)

    def for_table(self, table: str) -> "Exclusions":
        return self.by_table.get(table) or replace(self, by_table={})


@dataclass(frozen=True)
class KeptList:
    """The store's copy of one list, in the order of its file. `version` is None if it has none."""

    file: Location
    entries: pd.DataFrame
    version: str | None

    @staticmethod
    def read(store: Location, setting: str) -> "KeptList":
        """Raise a UserError if the copy is damaged."""
        file = kept_file(store, setting)
        if (found := file.read_version()) is None:
            return KeptList(file, no_entries(setting), None)
        try:
            table = pq.read_table(copy_to_arrow(found[0]))
        except (pa.ArrowInvalid, OSError):
            raise UserError(
                f"{file} is damaged. Restore it from a backup, or delete it if the file of "
                f"{setting} is whole."
            ) from None
        check_format({"format": int(table.schema.metadata[b"nextpoi.format"])}, file)
        return KeptList(file, table.to_pandas(), found[1])

    def replace(self, entries: pd.DataFrame, erasures: Erasures) -> None:
        """Keep these entries instead, apart from those of forgotten users."""
        table = pa.table({name: pa.array(entries[name], pa.string()) for name in entries})
        if "user_id" in entries:
            table = table.filter(~erasures.among_written(table["user_id"]))
        if table.to_pandas().equals(self.entries) or not (len(table) or self.version):
            return
        content = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata({"nextpoi.format": str(FORMAT)}), content)
        if not self.file.replace(content.getvalue().to_pybytes(), self.version):
            raise ServiceError(f"{self.file} was changed meanwhile. Run again.")


def kept_file(store: Location, setting: str) -> Location:
    return store / "exclusions" / f"{setting.partition('.')[2]}.parquet"


def still_holding(setting: str, kept: pd.DataFrame, tonight: pd.DataFrame) -> pd.DataFrame:
    """The kept entries that tonight's file lacks, unless an edit has plainly taken them off.

    An edited file has nearly all of the kept entries, in their order and up to the last. A failed
    export has not. No edit takes an opt-out off.

    >>> def holding(kept, tonight):
    ...     lists = (pd.DataFrame({"poi_id": list(each)}) for each in (kept, tonight))
    ...     return "".join(still_holding(CLOSED, *lists)["poi_id"])
    >>> holding("abcd", "acde"), holding("abcd", "abc"), holding("abcd", "dba")
    ('', 'd', 'c')
    """
    position = tonight.merge(kept.assign(at=np.arange(len(kept))))["at"].to_numpy(int)
    missing = kept.drop(kept.index[position])
    most = min(max(MOST_TAKEN_OFF, LARGEST_SHARE_TAKEN_OFF * len(kept)), len(position))
    is_edited = len(missing) <= most and (np.diff(position) > 0).all() and len(kept) - 1 in position
    return missing[:0] if is_edited and setting != OPTED_OUT else missing


def erase_from_lists(store: Location, erasures: Erasures) -> None:
    """Take forgotten users off the kept lists. Their erasure keeps them out."""
    for setting in COLUMNS:
        kept = KeptList.read(store, setting)
        kept.replace(kept.entries, erasures)


def copy_exclusions(store: Location, other: Location) -> None:
    """Make a store that is derived from `store`, such as a backtest's, leave the same out."""
    files = [(kept_file(store, setting), kept_file(other, setting)) for setting in COLUMNS]
    for source, target in [(store / ERASURES_FILE, other / ERASURES_FILE), *files]:
        if content := source.read_bytes():
            target.write_bytes(content)
