"""The one reader of side files: lists of ids, such as opt-outs, and pairs, such as friendships.

They may have any format and packing that a dump may. Unlike a dump, a side file is refused for a
single doubtful row, since a list that is misread would let an opted-out user through.
"""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.config.settings import Columns, IngestSettings, Settings
from pipelines.config.tables import SPECS, filtered_as
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.ids import clean_id
from pipelines.io.locations import Location
from pipelines.io.text_files import decoded
from pipelines.reading.blocks import NoRows, Table, column_named, columns_named, plain
from pipelines.reading.columns.layouts import Wanted
from pipelines.reading.formats import is_plain_text, open_table
from pipelines.reading.formats.unpacking import unpack
from pipelines.reading.values.id_cleaning import IdCleaner
from pipelines.reading.values.sample import Sample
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

_ID_WORD = "user|friend|poi|place|venue|item|node|uid|id|source|target|src|dst|from|to|follower"
_ID_NAME = rf"({_ID_WORD}|followee)+[12ab]?"
_WEB_PAGE = re.compile(rb"(?i)\A\W*<(!doctype|\?xml|html|head|body|title|h1|error)\b")
_MOST_HEADER_PAIRS = 5  # A header may be among this many first rows of a file of pairs.
_MOST_HEADER_LINES = 10  # The same for a list.

_csv_rows = partial(csv.reader, skipinitialspace=True)


def read_ids(location: Location, role: str, setting: str) -> list[str]:
    """Read ids one to a line, or the `role` column of a table, as written and in their order.

    Raises:
        UserError: If the file that `setting` names is missing, or could be misread.
    """
    rows = _read(location, (role,), setting, IngestSettings(ids_as_written=True))
    ids = list(dict.fromkeys(rows[role].to_pylist()))
    if rounded := [each for each in ids if clean_id(each) is None]:
        raise UserError(
            f"{location} ({setting}) has the id {min(rounded)!r}, whose last digits a spreadsheet "
            "has thrown away. Export the ids as text."
        )
    return ids


def read_pairs(url: str, roles: tuple[str, str], setting: str, options: IngestSettings) -> pa.Table:
    """Read the two columns `roles`: by their names, or else the only two, in that order.

    Raises:
        UserError: If the file that `setting` names is missing, or any row of it could be misread.
    """
    pairs = _read(locate(url), roles, setting, options)
    first_rows = pairs[:_MOST_HEADER_PAIRS].to_pylist()
    headers = [at for at, row in enumerate(first_rows) if _is_header(row.values())]
    return pairs[headers[-1] + 1 :] if headers else pairs


def id_line(written: str) -> str:
    """An id as a line that `read_ids` reads back.

    >>> print(id_line("p1"), id_line("Bar, Soho"))
    p1 "Bar, Soho"
    """
    if re.search(r'[,;\t"]', written):
        return '"' + written.replace('"', '""') + '"'
    return written


def _read(
    location: Location, roles: tuple[str, ...], setting: str, options: IngestSettings
) -> pa.Table:
    """A column of text for each role, from every file that is packed at the location."""
    if location.stat() is None:
        raise UserError(f"There is no file {location}. Correct {setting}.")
    try:
        with location.reading() as packed:
            files = unpack(packed, "", options.max_unpacked_gb)
            found = [_read_file(path, roles, setting, options.ids_as_written) for _, path in files]
        if not found:
            raise UserError("It is an archive with no file of data. Check what was packed.")
    except UserError as error:
        raise UserError(f"{location} ({setting}) cannot be read. {error}") from None
    return pa.concat_tables(found)


def _read_file(path: Path, roles: tuple[str, ...], setting: str, as_written: bool) -> pa.Table:
    schema = pa.schema(dict.fromkeys(roles, pa.string()))
    pieces = [schema.empty_table()]
    with path.open("rb") as file:
        if _WEB_PAGE.search(file.read(1000).replace(b"\0", b"")):
            raise UserError(
                "It is a web page, such as an error page. Check the export that wrote it."
            )
    if len(roles) == 1 and is_plain_text(path):
        return pa.table([_listed_ids(path, roles[0])], schema=schema)
    with suppress(NoRows):
        table = open_table(path, IngestSettings(), Wanted(Columns(), setting, fewest_columns=2))
        pieces += [piece.cast(schema) for piece in _columns_of(table, roles, as_written)]
    return pa.concat_tables(pieces)


def _columns_of(table: Table, roles: tuple[str, ...], as_written: bool) -> list[pa.Table]:
    sample = Sample.of(table.names, table.sample())
    named = [_named(role, table.names) for role in roles]
    found = []
    if all(len(each) == 1 for each in named) and len({at for (at,) in named}) == len(roles):
        columns = {role: at for role, (at,) in zip(roles, named, strict=True)}
    elif len(table.names) == len(roles) == 2:
        columns = {role: at for at, role in enumerate(roles)}
        # A first pair of ids without digits looks like a header.
        is_text = table.has_header and table.detected.get("format") == "text"
        if is_text and all(name.strip() for name in table.names):
            found.append(pa.table({r: [table.names[at].strip()] for r, at in columns.items()}))
    else:
        mend = "Give two columns, or name them" if len(roles) == 2 else "Name its column of ids"
        offered = sample.offer(range(len(table.names)))
        raise UserError(f"{mend} {' and '.join(roles)}. It has: {offered}.")
    cleaners = {role: IdCleaner(as_written, sample, at) for role, at in columns.items()}
    for block in table.blocks(columns):
        ids = {}
        faults = dict(block.faults)
        for role, cleaner in cleaners.items():
            ids[role], is_rounded = cleaner.clean(block.trimmed[role])
            faults[f"a spreadsheet has rounded its {role}"] = is_rounded
            faults[f"it has no {role}"] = np.asarray(ids[role]) == ""
        for reason, rows in faults.items():
            if rows.any():
                raise UserError(f"Line {block.lines[rows][0]}: {reason}. Mend or remove it.")
        found.append(pa.table(ids))
    return found


def _listed_ids(path: Path, role: str) -> list[str]:
    """The ids of a text file. It is read by line, since a list has no separator to be found."""
    try:
        lines = decoded(path).split("\n")
    except UnicodeError:
        raise UserError("It is not readable text. Save it as UTF-8.") from None
    if any("\0" in line for line in lines):
        raise UserError("It is not a text file. List one id to a line.")
    filled = [(at, line) for at, line in enumerate(lines) if line.strip(' \t,;"')]
    for at, line in filled[:_MOST_HEADER_LINES]:
        separator = max(",;\t|", key=line.count)
        column = column_named(role, next(_csv_rows([line], delimiter=separator)))
        if column is not None:
            return _ids_below_header(lines, at, separator, column)
    ids = [line.strip(" \t,;") for _, line in filled]
    for line in ids:
        if re.search(r"[,;\t]", line) and not line.startswith(("#", '"')):
            raise UserError(
                f"It has several fields in the line {line[:80]!r}. "
                f"List one id to a line, or add a header that names the column {role}."
            )
    return [next(csv.reader([line]))[0].strip() for line in ids]


def _ids_below_header(lines: list[str], header_at: int, separator: str, column: int) -> list[str]:
    """The ids of one column. A stray quote is refused, since it would hide the rows after it."""
    # The empty line at the end shows a quote that is left open in the last row.
    lines = [f"{line}\n" for line in [*lines, ""]]
    rows = _csv_rows(lines[header_at:], delimiter=separator)
    ids = []
    start = header_at
    try:
        for row in rows:
            end = header_at + rows.line_num
            if end - start > 1:
                # Only a note in proper quotes may run over several lines. Anything else raises.
                next(_csv_rows(lines[start:end], delimiter=separator, strict=True))
            written = row[column].strip() if len(row) > column else ""
            if "\n" in written:
                raise UserError(f"Line {start + 1}: the id has a line break. Mend or remove it.")
            if written and start > header_at:
                ids.append(written)
            start = end
    except csv.Error:
        raise UserError(f"Line {start + 1}: unclosed quote. Mend or remove it.") from None
    return ids


def _is_header(names: Iterable[str]) -> bool:
    return all(re.fullmatch(_ID_NAME, plain(name)) for name in names)


def _named(role: str, header: list[str]) -> list[int]:
    if role == "friend_id":
        return [at for at, name in enumerate(header) if plain(name) in ("friendid", "friend")]
    return columns_named(role, header)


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
