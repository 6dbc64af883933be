"""Searching every file for traces of a user, decompressed and parsed."""

import sqlite3
import zipfile
from contextlib import closing

import pyarrow.parquet as pq


def text_of(path):
    raw = path.read_bytes()
    parts = [str(path), raw.decode(errors="replace")]
    if raw.startswith(b"PAR1"):
        parts += [str(pq.read_table(path, partitioning=None).to_pydict())]
    elif raw.startswith(b"SQLite"):
        with closing(sqlite3.connect(path)) as database:
            parts += database.iterdump()
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            parts += [archive.read(name).decode(errors="replace") for name in archive.namelist()]
    return "\n".join(parts)


def files_with(traces, *folders):
    """The files below these folders that hold any of the texts."""
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    return [path for path in files if any(map(text_of(path).__contains__, traces))]
