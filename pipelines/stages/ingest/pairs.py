"""A file of pairs of ids, such as friendships, in any format that a dump may have."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from pipelines.config.settings import Columns, IngestSettings
from pipelines.errors import UserError
from pipelines.io.column_names import columns_named, plain
from pipelines.io.locations import locate
from pipelines.stages.ingest.formats import open_table
from pipelines.stages.ingest.id_cleaning import IdCleaner
from pipelines.stages.ingest.layouts import Wanted
from pipelines.stages.ingest.sample import Sample
from pipelines.stages.ingest.tables import NoRows, Table
from pipelines.stages.ingest.unpacking import unpack

_ID_WORD = "user|friend|poi|place|venue|item|node|uid|id|source|target|src|dst|from|to|follower"
_ID_NAME = rf"({_ID_WORD}|followee)+[12ab]?"


def read_pairs(url: str, roles: tuple[str, str], setting: str, options: IngestSettings) -> pa.Table:
    """Read the two columns `roles`: by their names, or else the only two, in that order.

    Raises:
        UserError: If the file that `setting` names is missing, or any row of it could be misread.
    """
    location, found = locate(url), [pa.table({role: pa.array([], pa.string()) for role in roles})]
    if location.stat() is None:
        raise UserError(f"There is no file {location}. Correct {setting}.")
    try:
        with location.reading() as packed:
            for _, path in unpack(packed, "", options.max_unpacked_gb):
                try:
                    table = open_table(
                        path, IngestSettings(), Wanted(Columns(), setting, fewest_columns=2)
                    )
                except NoRows:
                    continue
                found += _read(table, roles, options.ids_as_written)
    except UserError as error:
        raise UserError(f"{location} ({setting}) cannot be read. {error}") from None
    pairs = pa.concat_tables(found)
    headers = [at for at, row in enumerate(pairs[:5].to_pylist()) if _is_header(row.values())]
    return pairs[max(headers, default=-1) + 1 :]


def _is_header(names: Iterable[str]) -> bool:
    return all(re.fullmatch(_ID_NAME, plain(name)) for name in names)


def _read(table: Table, roles: tuple[str, str], as_written: bool) -> list[pa.Table]:
    sample, found = Sample.of(table.names, table.sample()), []
    named = [_named(role, table.names) for role in roles]
    if all(len(each) == 1 for each in named) and named[0] != named[1]:
        columns = {role: at for role, (at,) in zip(roles, named, strict=True)}
    elif len(table.names) == 2:
        columns = {role: at for at, role in enumerate(roles)}
        # A first pair of ids without digits looks like a header.
        is_text = table.has_header and table.detected.get("format") == "text"
        if is_text and all(name.strip() for name in table.names):
            found.append(pa.table({r: [table.names[at].strip()] for r, at in columns.items()}))
    else:
        raise UserError(
            f"Give two columns, or name them {roles[0]} and {roles[1]}. "
            f"It has: {sample.offer(range(len(table.names)))}."
        )
    cleaners = {role: IdCleaner(as_written, sample, at) for role, at in columns.items()}
    for block in table.blocks(columns):
        ids, faults = {}, dict(block.faults)
        for role, cleaner in cleaners.items():
            ids[role], faults[f"a spreadsheet has rounded its {role}"] = cleaner.clean(
                block.trimmed[role]
            )
            faults[f"it has no {role}"] = np.asarray(ids[role]) == ""
        for reason, rows in faults.items():
            if rows.any():
                raise UserError(f"Line {block.lines[rows][0]}: {reason}. Mend or remove it.")
        found.append(pa.table(ids).cast(pa.schema(dict.fromkeys(roles, pa.string()))))
    return found


def _named(role: str, header: list[str]) -> list[int]:
    if role == "friend_id":
        return [at for at, name in enumerate(header) if plain(name) in ("friendid", "friend")]
    return columns_named(role, header)
