"""The first rows of a file, and what kind of value each of its columns holds."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from pipelines.config.settings import IngestSettings
from pipelines.io.ids import NULLS
from pipelines.reading.blocks import plain, words
from pipelines.reading.values.coordinates import GEOMETRY
from pipelines.reading.values.time_zones import zone_named
from pipelines.reading.values.times import TimeReader, looks_like_time

FEWEST_ROWS = 20  # Among fewer rows, every user or place may well occur once.
MOST = 0.8  # the share of a column's values that decides its kind
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "at", "on", "ts", "epoch", "when"}
_CLOCK = r"(?i)\d\d?:\d\d?(:\d\d?([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|[-+]\d\d(:?\d\d)?)?"


@dataclass(frozen=True)
class Sample:
    """Columns are addressed by their position. Values are trimmed, and "" where there is none."""

    names: list[str]
    columns: list[list[str]]
    _times: dict[int, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(names: list[str], columns: list[list[str]]) -> "Sample":
        """Tidy the values that a table gave."""
        tidy = ((re.sub(r'^="(.*)"$', r"\1", v.strip()) for v in column) for column in columns)
        return Sample(names, [["" if v in NULLS else v for v in column] for column in tidy])

    def __len__(self) -> int:
        return len(self.columns[0])

    def with_constants(self, constants: dict[str, str]) -> "Sample":
        """The sample with a further column for each of these values whose name it lacks."""
        more = {name: text for name, text in constants.items() if name not in self.names}
        columns = [[text] * len(self) for text in more.values()]
        return Sample([*self.names, *more], [*self.columns, *columns])

    def without(self, positions: set[int]) -> "Sample":
        """The sample with no name and no values at these positions. The others keep theirs."""
        names = ["" if at in positions else name for at, name in enumerate(self.names)]
        blank = [""] * len(self)
        return Sample(names, [blank if at in positions else c for at, c in enumerate(self.columns)])

    def label(self, at: int) -> str:
        """What a setting calls the column: its name, or its number if that is not its own."""
        name = self.names[at].strip()
        is_own = name and [other.strip() for other in self.names].count(name) == 1
        return name if is_own else str(at + 1)

    def positions(self, label: str) -> list[int]:
        """The columns that a setting may mean by a name, or by a number from 1."""
        bare = plain(re.sub(r"\.\$\w+", "", label))  # without one of MongoDB's wrappers
        found = [at for at, name in enumerate(self.names) if name.strip() == label]
        found = found or [at for at, name in enumerate(self.names) if bare and plain(name) == bare]
        is_number = label.isdecimal() and 0 < int(label) <= len(self.names)
        return found or ([int(label) - 1] if is_number else [])

    def offer(self, positions: Iterable[int]) -> str:
        """Columns for a user to choose from, each with one of its values."""
        examples = {at: next(filter(None, self.columns[at]), "")[:40] for at in positions}
        examples = {at: value for at, value in examples.items() if value or self.names[at]}
        offers = [f"{self.names[at] or at + 1} (such as {v!r})" for at, v in examples.items()]
        more = [f"and {len(offers) - 40} more"] if len(offers) > 40 else []
        return ", ".join(offers[:40] + more)

    def holds(self, at: int, pattern: str) -> bool:
        """Whether most of a column's values, if it has any, match a regular expression."""
        values = list(filter(None, self.columns[at]))[:200]
        return sum(bool(re.fullmatch(pattern, value)) for value in values) > MOST * len(values)

    def distinct(self, at: int) -> int:
        """The number of different values in a column."""
        return len(set(self.columns[at]) - {""})

    def is_named(self, at: int, pattern: str) -> bool:
        """Whether the pattern occurs in the column's plain name."""
        return bool(re.search(pattern, plain(self.names[at])))

    def is_unique(self, at: int) -> bool:
        """Whether no value occurs twice, among enough rows for that to mean something."""
        return self.distinct(at) == len(self) >= FEWEST_ROWS

    def counts_up(self, at: int) -> bool:
        """Whether it numbers the rows."""
        values = self.columns[at]
        return all(map(str.isdecimal, values)) and set(np.diff(list(map(int, values)))) == {1}

    def could_be_id(self, at: int) -> bool:
        """Whether it has values, which are neither measures nor times."""
        is_measure = self.holds(at, r"-?\d+[.,]\d*[1-9]\d*")
        return self.distinct(at) > 0 and not is_measure and not self.is_time(at)

    def is_midnight(self, at: int) -> bool:
        """Whether it holds only dates, even if a zone has shifted their midnights."""
        times = self.times(at)
        times = times[~np.isnat(times)]
        is_written = self.holds(at, r".*[ T]0?0:00(:00(\.0+)?)?(\D.*)?") and len(times) > 1
        return len(times) > 0 and (is_written or bool((times == times.astype("M8[D]")).all()))

    def is_time(self, at: int) -> bool:
        """Whether it holds dates or whole times. Long numbers count only under a time's name."""
        values = list(filter(None, self.columns[at]))[:200]
        if self.holds(at, r"[\d.,]+") and not self.holds(at, r"\d+\.\d+\.\d+"):
            is_named = words(self.names[at]) & _TIME_WORDS or "time" in plain(self.names[at])
            return bool(is_named) and (~np.isnat(self.times(at))).sum() > MOST * len(values)
        return bool(values) and looks_like_time(pa.array(values)).mean() > MOST

    def is_clock(self, at: int) -> bool:
        """Whether it holds times of day without a date."""
        name = plain(self.names[at])
        is_hour = bool(re.search(r"hour(ofday)?$|^hr$", name)) and self.holds(at, r"[01]?\d|2[0-3]")
        is_packed = bool(re.search("time$|hhmm", name)) and self.holds(
            at, r"([01]\d|2[0-3])([0-5]\d){1,2}"
        )
        return is_hour or is_packed or self.holds(at, _CLOCK)

    def is_am_pm(self, at: int) -> bool:
        return self.holds(at, r"(?i)[ap]\.?m\.?")

    def is_zone_name(self, at: int) -> bool:
        """Whether it holds names such as America/New_York, or abbreviations under a zone's name."""
        values = set(filter(None, self.columns[at]))
        is_named = bool(re.search("zone|tz", plain(self.names[at])))
        known = sum(
            (is_named or "/" in value) and zone_named(value) is not None for value in values
        )
        return known > MOST * len(values)

    def is_utc_offset(self, at: int) -> bool:
        """Whether it holds a zone in some other form, going mostly by its name."""
        name = plain(self.names[at])
        if re.search(r"timezone|^tz|tz$|(utc|gmt|zone)offset", name):
            return self.distinct(at) > 0
        is_small = name == "offset" and self.distinct(at) < 30 and self.holds(at, r"[-+]?\d+")
        return is_small or self.holds(at, r"(?i)(utc|gmt)?[-+]\d\d:\d\d")

    def is_geometry(self, at: int) -> bool:
        """Whether it holds points as WKT, WKB or GeoJSON, which all put the longitude first."""
        parent, _, last = self.names[at].rpartition(".")
        if last == "coordinates" and (kind := f"{parent}.type".lstrip(".")) in self.names:
            return self.holds(self.names.index(kind), "Point")
        return self.holds(at, f"(?is){GEOMETRY}.*")

    def times(self, at: int) -> np.ndarray:
        """A column as times, NaT where it has none. It is only good for comparing columns."""
        if at not in self._times:
            text = pa.array(self.columns[at], pa.string())
            readings = (
                TimeReader(IngestSettings(day_first=day_first), list).read(text).values
                for day_first in (False, True)
            )
            self._times[at] = min(readings, key=lambda times: np.isnat(times).sum())
        return self._times[at]
