"""Times in their usual spellings, a whole column at once. What is not a real time becomes NaT."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.reading.description import Question

SECOND = 10**6
DAY = 86400 * 10**6
NOT_A_TIME = np.datetime64("NaT", "us")
_LAST_SHORT_YEAR = 68  # As in POSIX, the year 68 is 2068 and 69 is 1969.
_HOURS_OF_A_SERVICE_DAY = 30  # Transit systems write 24:05 for five past the next midnight.
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_UNITS = {"epoch_s": 1e6, "epoch_ms": 1e3, "epoch_us": 1.0, "epoch_ns": 1e-3}

_CLOCK = (
    r"(?P<H>\d\d?)[:.](?P<M>\d\d?)(?:[:.](?P<S>\d\d?)(?:[.,](?P<f>\d+))?)?"
    r"\s*(?:(?P<p>[ap])\.?m\.?)?"
)
_ZONE = r"\s*(?P<z>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zH>\d\d?):?(?P<zM>\d\d)?)?(?: utc)?"
_TIME = rf"(?:(?:t|_|,?\s+(?:at\s+)?){_CLOCK}{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_MONTH = r"(?P<name>[a-z]{3})[a-z]*\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_EITHER_WAY = r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)"
_SPELLINGS = {
    "year first": rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}",
    "year last": _WEEKDAY + _EITHER_WAY + _TIME,
    "year after the time": rf"{_WEEKDAY}{_MONTH}\s+{_DAY}\s+{_CLOCK}{_ZONE}\s+(?P<y>\d{{4}})",
    "day and month name": rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH}[-/, ]*(?P<y>\d{{4}}|\d\d){_TIME}",
    "month name and day": rf"{_WEEKDAY}{_MONTH}[- ]{_DAY}[-, ]+(?P<y>\d{{4}}){_TIME}",
    "digits only": r"(?P<y>19[89]\d|20\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)"
    rf"(?:[t _-]?(?P<H>\d\d)(?::?(?P<M>\d\d)(?::?(?P<S>\d\d)(?:\.?(?P<f>\d{{3}}))?)?)?{_ZONE})?",
}


# What Go, Java and JavaScript add after an offset, and which says nothing more.
_REMARKS = r"([-+]\d\d:?\d\d|z)(?:\[[^]]*\]| \([^)]*\)| [a-z]{2,5}| [-+]\d+)?(?: m=[-+][\d.]+)?$"
# A zone's name or abbreviation after the clock. Only a year may follow it.
_NAMED_ZONE = (
    r"^(?P<time>.*\d:\d[\d:.]*(?: ?[ap]m)?)[ \[](?P<zone>[a-z]+(?:/[\w+-]+)+|[a-z]{1,4}t|msk)\]?"
    r"(?P<year> \d{4})?$"
)


@dataclass(frozen=True)
class Times:
    """The times of a column."""

    values: np.ndarray  # NaT where there is none
    naive: np.ndarray  # whether each has no offset, and so is not yet UTC
    zones: pa.Array | None = None  # the name of a zone that followed each time, if any did


@dataclass
class TimeReader:
    """Reads one file's times. `whole_column` is gone through only if day and month could swap."""

    settings: IngestSettings
    whole_column: Callable[[], Iterable[pa.Array]]
    spellings: Counter[str] = field(default_factory=Counter)

    def read(self, text: pa.Array) -> Times:
        """Read a column of trimmed text."""
        if pattern := self.settings.time_format:
            self.spellings[pattern] += len(text)
            if pattern in _UNITS:
                return Times(*_numbers(text, _UNITS[pattern]))
            return Times(*_strptime(text, pattern))
        for zone in ("UTC", None):
            try:  # This is far quicker than the patterns, but one odd row fails the whole block.
                text[:1].cast(pa.timestamp("us", zone))
                times = text.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                continue
            self.spellings["year first"] += len(text)
            return Times(times.copy(), np.full(len(text), zone is None))

        text = _tidy(text)
        times, naive = self._by_patterns(text)
        if not (left := np.isnat(times)).any():
            return Times(times, naive)
        simpler, zones = _without_extras(text.filter(left))
        times[left], naive[left] = self._by_patterns(simpler)
        zones = pc.replace_with_mask(pa.nulls(len(text), pa.string()), pa.array(left), zones)
        return Times(times, naive, zones)

    def _by_patterns(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        times = np.full(len(text), NOT_A_TIME)
        naive = np.zeros(len(text), bool)
        left = np.arange(len(text))
        for name in [*_SPELLINGS, "number"]:
            if name == "number":
                # Twelve digits that begin with a year are a wrong date, not a time in 1976.
                found, no_zone = _numbers(pc.replace_substring_regex(text, r"^20\d{10}$", ""))
            else:
                found, no_zone = self._spelled(pc.extract_regex(text, f"^{_SPELLINGS[name]}$"))
            times[left] = found
            naive[left] = no_zone
            missing = np.isnat(found)
            self.spellings += Counter({name: int((~missing).sum())})
            left = left[missing]
            text = text.filter(missing)
            if not len(left):
                break
        return times, naive

    @cached_property
    def day_first(self) -> bool:
        """Whether 03/04/2012 is in April, going by the setting or else by the whole file."""
        if self.settings.day_first is not None:
            return self.settings.day_first
        day_first = 0
        month_first = 0
        example = None
        firsts = set()
        seconds = set()
        short_years = set()
        for text in self.whole_column():
            parts = pc.extract_regex(_tidy(text), f"^{_WEEKDAY}{_EITHER_WAY}")
            a, b, year = (_integers(parts, name) for name in "aby")
            day_first += int(((a > 12) & (b <= 12)).sum())
            month_first += int(((b > 12) & (a <= 12)).sum())
            example = example or next(iter(text.filter(a != b)[:1].to_pylist()), None)
            firsts |= set(np.unique(a[a > 0]))
            seconds |= set(np.unique(b[b > 0]))
            short_years |= set(np.unique(year[(a > 0) & (year < 100)]))
        is_one_day = short_years and len(firsts) == 1 and example
        if is_one_day or len(short_years) > max(len(firsts), 2):
            raise Question(
                f"In {example!r} the year could be first or last. Say which, with "
                f"--set {_pattern(example, 'ymd')} or --set {_pattern(example, 'dmy')}.",
                {"ingest.time_format": _strptime_pattern(example, "ymd")},
            )
        # One mistyped date must not decide, so the rarer reading has to be far rarer.
        if example and min(day_first, month_first) * 20 >= max(day_first, month_first):
            raise Question(
                f"Dates such as {example!r} could be day-first or month-first, and the rest of the "
                "file does not settle it. Add --set ingest.day_first=true or =false.",
                # A file mostly covers fewer months than days of the month.
                {"ingest.day_first": len(firsts) > len(seconds)},
            )
        return day_first > month_first

    def _spelled(self, parts: pa.StructArray) -> tuple[np.ndarray, np.ndarray]:
        if parts.null_count == len(parts):
            return np.full(len(parts), NOT_A_TIME), np.zeros(len(parts), bool)
        year, month, day, hour, minute, second = (_integers(parts, name) for name in "ymdHMS")
        if _has(parts, "a").any():
            day, month = (_integers(parts, name) for name in ("ab" if self.day_first else "ba"))
        if _has(parts, "name").any():
            month = (
                1 + pc.index_in(_text(parts, "name"), pa.array(_MONTHS)).fill_null(-1).to_numpy()
            )
        year = np.where(year < 100, year + np.where(year > _LAST_SHORT_YEAR, 1900, 2000), year)
        twelve = _has(parts, "p")
        zone_hour = _integers(parts, "zH")
        zone_minute = _integers(parts, "zM")
        valid = (
            (hour < np.where(twelve, 13, _HOURS_OF_A_SERVICE_DAY)) & (minute < 60) & (second <= 60)
        )
        valid &= (month >= 1) & (month <= 12) & (zone_hour <= 14) & (zone_minute < 60)
        hour = np.where(twelve, hour % 12 + np.where(_is(parts, "p", "p"), 12, 0), hour)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        valid &= days.astype("datetime64[M]") == months  # 30 February is not 2 March
        offset = (zone_hour * 60 + zone_minute) * np.where(_is(parts, "sign", "-"), -60, 60)
        fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(_text(parts, "f"), 6, "0"), 0, 6)
        micros = (hour * 3600 + minute * 60 + second - offset) * SECOND
        times = days.astype("datetime64[us]") + micros + fraction.cast(pa.int64()).to_numpy()
        return np.where(valid, times, NOT_A_TIME), ~(_has(parts, "z") | _has(parts, "sign"))


def looks_like_time(text: pa.Array) -> np.ndarray:
    """Whether each value is spelled like a time. Short numbers are more often ids, and are not."""
    pattern = "|".join([*list(_SPELLINGS.values())[:-1], r"\d{9,19}(\.\d*)?", r"\d{8}t\d{6}z?"])
    found = pc.match_substring_regex(_without_extras(_tidy(text))[0], f"^(?:{pattern})$")
    return found.to_numpy(zero_copy_only=False)


def _without_extras(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The times in one of `_SPELLINGS`, and the names of the zones that were taken off them."""
    text = pc.replace_substring_regex(text, _REMARKS, r"\1")
    text = pc.replace_substring_regex(
        text, r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "
    )
    parts = pc.extract_regex(pc.utf8_rtrim_whitespace(text), _NAMED_ZONE)
    time, zone, year = (pc.struct_field(parts, name) for name in ("time", "zone", "year"))
    return pc.coalesce(
        pc.binary_join_element_wise(time, year, ""), pc.utf8_rtrim_whitespace(text)
    ), zone


def _pattern(example: str | None, order: str) -> str:
    """The flag that reads times like this one, with the parts of their date in that order.

    >>> _pattern("24/03/04 00:07", "ymd")
    "'ingest.time_format=%y/%m/%d %H:%M'"
    """
    return shlex.quote(f"ingest.time_format={_strptime_pattern(example, order)}")


def _strptime_pattern(example: str | None, order: str) -> str:
    text = example or ""
    codes = iter([*order, "I" if re.search(r"(?i)[ap]m", text) else "H", *"MSf"])
    return re.sub(r"\d+", lambda _: f"%{next(codes, 'z')}", re.sub(r"(?i)[ap]m", "%p", text))


def _numbers(text: pa.Array, unit: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Epoch times, whose size gives their unit away, and spreadsheets' serial dates.

    `1.33E+09` is refused: the spreadsheet that wrote it has thrown the time away.
    """
    is_number = pc.match_substring_regex(text, r"^\d{1,19}([.,]\d*)?$|^\d[.,]\d{9,}[eE]\+?\d\d?$")
    digits = pc.replace_substring(pc.if_else(is_number, text, "nan"), ",", ".")
    value = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_serial = (value > 30_000) & (value < 60_000) & (unit is None)
    sizes = [value < 1e8, value < 1e11, value < 1e14, value < 1e17]
    micros = value * (unit or np.select(sizes, [np.nan, 1e6, 1e3, 1], 1e-3))
    micros = np.where(is_serial, np.round((value - 25569) * 86400) * SECOND, micros)
    valid = micros < 2**62
    times = np.where(valid, micros, 0).round().astype(np.int64).astype("datetime64[us]")
    return np.where(valid, times, NOT_A_TIME), is_serial


def _strptime(text: pa.Array, pattern: str) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd  # Arrow's own strptime reads 30 February as a day in March

    try:
        times = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=True)
    except ValueError as error:
        raise UserError(f"ingest.time_format is not a strptime pattern: {error}.") from None
    naive = "%z" not in pattern.lower() and not pattern.endswith("Z")
    return times.dt.tz_localize(None).to_numpy("datetime64[us]"), np.full(len(text), naive)


def _tidy(text: pa.Array) -> pa.Array:
    for space in "\u00a0\u202f":
        text = pc.replace_substring(text, space, " ")
    return pc.ascii_lower(text)


def _text(parts: pa.StructArray, name: str) -> pa.Array:
    if parts.type.get_field_index(name) < 0:
        return pa.repeat("", len(parts))
    return pc.struct_field(parts, name).fill_null("")


def _is(parts: pa.StructArray, name: str, value: str) -> np.ndarray:
    return pc.equal(_text(parts, name), value).to_numpy(zero_copy_only=False)


def _has(parts: pa.StructArray, name: str) -> np.ndarray:
    return ~_is(parts, name, "")


def _integers(parts: pa.StructArray, name: str) -> np.ndarray:
    return pc.utf8_lpad(_text(parts, name), 1, "0").cast(pa.int64()).to_numpy()
