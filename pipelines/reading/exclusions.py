"""Tonight's exclusions: what the team's files list, and what the store remembers of them."""

from operator import attrgetter

import pandas as pd

from pipelines.config.settings import Settings
from pipelines.config.tables import SPECS, filtered_as
from pipelines.io.ids import clean_id
from pipelines.io.locations import locate
from pipelines.reading.side_files import read_ids, read_pairs
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import (
    BOTS,
    CLOSED,
    COLUMNS,
    DISMISSED,
    OPTED_OUT,
    PER_TABLE,
    Exclusions,
    KeptList,
    no_entries,
    still_holding,
)


def read_exclusions(settings: Settings, remember: bool = False) -> Exclusions:
    """Join each file with the store's copy of it.

    Args:
        remember: Also bring the store's copies up to date.

    Raises:
        UserError: If a file is missing or could be misread, or a copy is damaged.
    """
    store = locate(settings.store)
    lists = {}
    warnings = []
    for setting in COLUMNS:
        kept = KeptList.read(store, setting)
        tonight = lists[setting] = read_list(settings, setting)
        if tonight.empty and kept.entries.empty:
            continue
        holding = still_holding(setting, kept.entries, tonight)
        lists[setting] = pd.concat([tonight, holding])
        if len(holding):
            warnings.append(_about_lost(settings, setting, len(holding), len(kept.entries)))
        if remember:
            entries = _grown(kept.entries, tonight, holding) if len(holding) else tonight
            kept.replace(entries, Erasures.read(store, settings.ingest.ids_as_written))
    by_table = {}
    for table in SPECS:
        closed, dismissed = (
            pd.concat(
                [lists[common], *(lists[PER_TABLE[own, common]] for own in filtered_as(table))]
            )
            for common in (CLOSED, DISMISSED)
        )
        if len(closed) > len(lists[CLOSED]) or len(dismissed) > len(lists[DISMISSED]):
            by_table[table] = Exclusions(
                closed_places=_in_both_spellings(closed["poi_id"]),
                dismissed=dismissed.drop_duplicates(),
            )
    return Exclusions(
        opted_out=_in_both_spellings(lists[OPTED_OUT]["user_id"]),
        bots=_in_both_spellings(lists[BOTS]["user_id"]),
        closed_places=_in_both_spellings(lists[CLOSED]["poi_id"]),
        dismissed=lists[DISMISSED],
        warnings=warnings,
        by_table=by_table,
    )


def read_list(settings: Settings, setting: str) -> pd.DataFrame:
    """The distinct entries of a list's file, in its order. There are none if no file is named."""
    if not (url := attrgetter(setting)(settings)):
        return no_entries(setting)
    if COLUMNS[setting] == COLUMNS[DISMISSED]:
        pairs = read_pairs(url, ("user_id", "poi_id"), setting, settings.ingest)
        return pairs.to_pandas().drop_duplicates(ignore_index=True)
    (column,) = COLUMNS[setting]
    return pd.DataFrame({column: read_ids(locate(url), column, setting)}, dtype=object)


def _grown(kept: pd.DataFrame, tonight: pd.DataFrame, missing: pd.DataFrame) -> pd.DataFrame:
    """The kept entries and tonight's. A file that is cut within an id must not add its stump."""
    if len(tonight) and missing.iloc[:, -1].str.startswith(tonight.iloc[-1, -1]).any():
        tonight = tonight[:-1]
    return pd.concat([kept, tonight]).drop_duplicates()


def _in_both_spellings(ids: pd.Series) -> list[str]:
    """`101.0` also stands for `101`, since the store may have it either way."""
    return sorted({*ids, *filter(None, map(clean_id, ids))})


def _about_lost(settings: Settings, setting: str, lost: int, kept: int) -> str:
    url = attrgetter(setting)(settings)
    found = f"{url} ({setting}) lacks {lost:,} of the" if url else f"{setting} is unset, but had"
    command = "opt-in USER" if setting == OPTED_OUT else f"accept-list {setting}"
    return (
        f"{found} {kept:,} entries on earlier nights. They still hold. Check its export, since new "
        f"entries may be missing too. If they are meant to go, run `nextpoi {command}`."
    )
