"""What every file format is read into: blocks of rows whose fields are still text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.errors import UserError
from pipelines.stages.ingest.layouts import Layout

MOST_COLUMNS = 2000


@dataclass(frozen=True)
class Block:
    """Consecutive rows. Blank lines are not rows."""

    lines: np.ndarray  # each row's line in the file, from 1
    fields: dict[str, pa.Array]  # by role; null where the field is absent
    text: Callable[[np.ndarray], pa.Array]  # the rows of a mask, as they were written
    faults: dict[str, np.ndarray]  # by reason, the rows that could not be split into fields

    @cached_property
    def trimmed(self) -> dict[str, pa.Array]:
        """The fields with no space around them, and "" for an absent one."""
        return {role: pc.utf8_trim_whitespace(f.fill_null("")) for role, f in self.fields.items()}


class Table(Protocol):
    """An opened file."""

    layout: Layout
    names: list[str]  # of its columns, or their numbers
    detected: dict[str, Any]

    def blocks(self) -> Iterator[Block]:
        """The whole file, from the start on every call."""


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise UserError(f"It has more than {MOST_COLUMNS} columns. Export only those of check-ins.")
