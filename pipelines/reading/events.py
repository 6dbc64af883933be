"""Which rows of an export are visits, where it also has views, saves or cancellations."""

import re
import unicodedata
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.errors import UserError
from pipelines.reading.blocks import Block, plain, spellings
from pipelines.reading.columns.choosing import ChosenColumns
from pipelines.reading.description import Question

ANY_VALUE = "*"
MOST_KINDS = 200  # A column with more values than this is no kind of event.
FEW_KINDS = 20  # With more, it must also be named like one.
# Names and values are compared in lower case, with only their letters and digits.
_EVENT = r"(event|action|activity|interaction)(type|name|kind)|eventaction|event|action"
_STATE = r"(type|kind|status|state|outcome|result|verb|activity|interaction)$"
_FLAG = r"(is|was|has)?(cancell?ed|noshow|refunded|voided)|(cancell?ed|refunded|voided)(at|on)"
_NO = {"", "0", "false", "f", "no", "n", "null", "none", "nan", "nat"}
_NO_VISIT = (
    r"(page|screen|place|poi|venue|item|detail|details|user|customer)?"
    r"(view(ed)?|impression|click(ed)?|search(ed)?|saved?|liked?|bookmark(ed)?|favou?rited?|shared?"
    r"|(addto)?wishlist(ed)?|cancel(l?ed|lation)?|noshow|refund(ed)?|void(ed)?|failed|declined"
    r"|rejected|expired|pending|directions)s?(place|poi|venue|item|list|details?|by\w+)?"
)
_VISIT = r"visit|check(ed)?in|arriv|enter|entry|attend|complete|purchase|paid|seated|redeem|success"


class EventFilter:
    """Applies `ingest.only` to one file's blocks, and watches the columns that it does not name.

    Args:
        only: The setting.
        ends: The columns of each check-in that a row holds.

    Attributes:
        columns: The position of each column that it reads, under a role of its own.
        named: The positions of those that the setting names.
        left_out: How many rows so far are no visits.

    Raises:
        UserError: If the file lacks a column that the setting names.
    """

    def __init__(self, only: list[str], ends: list[ChosenColumns]) -> None:
        self._sample = sample = ends[0].sample
        self._wanted = defaultdict[int, set[str]](set)
        for name, _, value in (each.partition("=") for each in only):
            if len(found := sample.positions(name.strip())) != 1:
                raise UserError(
                    f"ingest.only names the column {name!r}, and it has {len(found)} such. It has: "
                    f"{sample.offer(range(len(sample.names)))}."
                )
            self._wanted[found[0]].add(_comparable(value))
        used = {
            at
            for end in ends
            for role, at in end.layout.columns.items()
            if not role.startswith(("subcategory", "name"))
        }
        free = (at for at in range(len(sample.names)) if at not in used)
        self._seen = {at: Counter[str]() for at in (*self._wanted, *filter(self._is_watched, free))}
        self.columns = {f"event {at}": at for at in self._seen}
        self.named = set(self._wanted)
        self._only = only
        self._from_folders = min(self._wanted, default=0) >= len(ends[0].table.names)
        self.left_out = 0

    def keeps(self, block: Block) -> np.ndarray:
        """Whether each row counts. One that cannot be split into fields does, to be rejected."""
        keeps = np.ones(len(block.lines), bool)
        for at, seen in self._seen.items():  # The wanted ones come first.
            values = block.trimmed[f"event {at}"]
            distinct, counts = values.filter(keeps).value_counts().flatten()
            if len(seen) <= MOST_KINDS:
                seen.update(dict(zip(distinct.to_pylist(), counts.to_pylist(), strict=True)))
            if (wanted := self._wanted.get(at)) and ANY_VALUE not in wanted:
                passing = [each for each in distinct.to_pylist() if _comparable(each) in wanted]
                keeps &= np.asarray(pc.is_in(values, pa.array(passing, pa.string())))
        keeps |= np.any([np.zeros(len(keeps), bool), *block.faults.values()], axis=0)
        self.left_out += int((~keeps).sum())
        return keeps

    def check(self) -> None:
        """Raise a question if the rows that count so far seem not all to be visits."""
        for at, seen in self._seen.items():
            if at not in self._wanted and (visits := self._visits_among(at)) is not None:
                name = self._sample.label(at)
                guess = [*self._only, *(f"{name}={value}" for value in visits)]
                raise Question(
                    f"Its column {name} seems to say that some rows are no visits: it has "
                    f"{_offer(seen)}. Name the values that count, as in --set "
                    f"'ingest.only={name}=VALUE,{name}=OTHER', or '{name}={ANY_VALUE}' for all.",
                    {"ingest.only": guess} if visits else {},
                )

    def check_spelling(self) -> None:
        """For a file of which no row counts: raise, unless its folder says that it has none."""
        if not self._from_folders:
            found = (
                f"{self._sample.label(at)} has {_offer(self._seen[at])}" for at in self._wanted
            )
            raise UserError(f"No row has the values of ingest.only: {'; '.join(found)}.")

    def _is_watched(self, at: int) -> bool:
        name = spellings(self._sample.names[at])[-1]
        values = set(self._sample.columns[at])
        if re.fullmatch(f"{_EVENT}|{_FLAG}", name) or re.search(_STATE, name):
            return True
        return len(values) <= FEW_KINDS and any(re.fullmatch(_NO_VISIT, plain(v)) for v in values)

    def _visits_among(self, at: int) -> list[str] | None:
        """A guess at the column's values that are visits, or None if all of them seem to be."""
        name = spellings(self._sample.names[at])[-1]
        values = {value: plain(value) for value in self._seen[at]}
        if re.fullmatch(_FLAG, name):
            unflagged = [value for value, word in values.items() if word in _NO]
            return unflagged if len(unflagged) < len(values) else None
        others = {value for value, word in values.items() if re.fullmatch(_NO_VISIT, word)}
        visits = [v for v, word in values.items() if re.search(_VISIT, word) and v not in others]
        kinds = len(set(values.values()) - {""})
        is_mixed = re.fullmatch(_EVENT, name) and max(1, len(visits)) < kinds <= MOST_KINDS
        if not (others or is_mixed):
            return None
        return visits or [value for value in values if others and value not in others][:FEW_KINDS]


def _comparable(value: str) -> str:
    """Formats differ in how they write `True` and `1.0`."""
    return re.sub(r"\.0*$", "", unicodedata.normalize("NFKC", value).strip().casefold())


def _offer(seen: Counter[str]) -> str:
    return ", ".join(f"{value[:40]!r} ({rows:,} rows)" for value, rows in seen.most_common(10))
