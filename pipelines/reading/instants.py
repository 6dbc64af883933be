"""From the fields of a block to UTC instants: joining a date to its clock, and applying zones."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.wording import counted
from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import Block
from pipelines.reading.columns.choosing import ChosenColumns
from pipelines.reading.description import Detected, Question
from pipelines.reading.values.coordinates import is_known
from pipelines.reading.values.time_zones import AMBIGUOUS, QuietNight, read_zone, to_utc
from pipelines.reading.values.times import NOT_A_TIME, TimeReader
from pipelines.zones import zones_at

UNREADABLE_TIME = "unreadable time"
_ASSUMED = "as earlier files or the quiet night show; see ingest.timezone"
NO_ZONE = "time with no zone, where nearly all have one"
FEW_WITHOUT_ZONE = 0.05  # of a block's times
EARLIEST = np.datetime64("1971-01-01")
LATEST = np.datetime64("2200-01-01")
# A number that gives a time before this is more likely a date in digits, or has another epoch.
EARLIEST_EPOCH = np.datetime64("1997-01-01")


class InstantReader:
    """Reads the times of one file, and remembers what it had to assume.

    Attributes:
        assumed_zone: That of the times for which nothing gives one. They are read as UTC if None.
    """

    def __init__(self, chosen: ChosenColumns, settings: IngestSettings, night: QuietNight) -> None:
        self.assumed_zone: str | None = None
        self._night = night
        self._settings = settings
        self._zone = chosen.layout.timezone
        self._times = TimeReader(settings, lambda: map(self._text, chosen.blocks()))
        self._usual_zone = "UTC"
        self._has_naive_times = False
        self._has_day_numbers = False
        self._repeated = 0
        self._is_first_block = True

    def read(
        self, block: Block, latitude: np.ndarray, longitude: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each row's instant, and by reason the rows that have none."""
        text = self._text(block)
        found = self._times.read(text)
        time = found.values
        unknown_zone = np.zeros(len(text), bool)
        if "start_clock" in block.fields:  # A trip that has one date may end after midnight.
            start = self._date_and_clock(block.trimmed | {"clock": block.trimmed["start_clock"]})
            time[time < self._times.read(start).values] += np.timedelta64(1, "D")
        if self._is_first_block:
            self._check_epochs(text, time)
        in_range = (time >= EARLIEST) & (time < LATEST)
        faults = {UNREADABLE_TIME: np.isnat(time), "time before 1971 or after 2199": ~in_range}
        naive = found.naive & in_range
        stated = block.trimmed.get("zone")
        if found.zones is not None:
            stated = found.zones if stated is None else pc.coalesce(found.zones, stated)
        if stated is not None and naive.any():
            stated = stated.fill_null("")
            for name in filter(None, pc.unique(stated.filter(naive)).to_pylist()):
                rows = naive & pc.equal(stated, name).to_numpy(zero_copy_only=False)
                if zone := read_zone(name):
                    self._convert(time, rows, zone)
                elif name.upper() in AMBIGUOUS:
                    self._check_zone_is_set(name)
                    continue
                else:
                    time[rows] = NOT_A_TIME
                    unknown_zone[rows] = True
                naive &= ~rows
        faults["unknown time zone"] = unknown_zone
        if self._zone is None:
            if naive.sum() <= FEW_WITHOUT_ZONE * in_range.sum():  # as in a line that is cut off
                return time, faults | {NO_ZONE: naive & (time != time.astype("M8[D]"))}
            self._night.add(time[naive], latitude[naive], longitude[naive])
        self._apply_default_zone(time, naive, latitude, longitude)
        return time, faults

    def detected(self) -> Detected:
        """How the times so far were read, with every guess that was made."""
        found: Detected = {"times": ", ".join(self._times.spellings)}
        if "year last" in self._times.spellings:
            found["day_first"] = self._times.day_first
        if self._has_naive_times and self._zone:
            found["timezone"] = self._zone
        elif self._night.has_clock:
            found["timezone"] = f"{self.assumed_zone or 'UTC'} ({_ASSUMED})"
        if self._has_day_numbers:
            is_given = "start_date" in self._settings.model_fields_set
            note = "" if is_given else " (assumed; see ingest.start_date)"
            found["start_date"] = f"{self._settings.start_date}{note}"
        return found

    def warnings(self) -> list[str]:
        """What may have been misread, though nothing in the file could settle it."""
        repeated = (
            f"{counted(self._repeated, 'time lies', 'times lie')} in the hour that happens twice "
            "when the clocks go back. "
            "All were read as its first pass, so a user's check-ins at one place an hour apart "
            "count once. To keep them apart, export times in UTC or with their offset."
        )
        return [repeated] if self._repeated else []

    def _text(self, block: Block) -> pa.Array:
        """Each row's whole time as one text."""
        fields = block.trimmed
        text = fields["timestamp"] if "timestamp" in fields else self._date_and_clock(fields)
        if "am_pm" in fields:
            text = pc.utf8_rtrim_whitespace(pc.binary_join_element_wise(text, fields["am_pm"], " "))
        return text

    def _date_and_clock(self, fields: dict[str, pa.Array]) -> pa.Array:
        date = fields.get("date", fields.get("day"))
        if "day" in fields:
            is_number = pc.match_substring_regex(date, r"^\d{1,5}$")
            self._has_day_numbers |= bool(pc.any(is_number).as_py())
            days = pc.if_else(is_number, date, "0").cast(pa.int64()).to_numpy()
            counted = pa.array(np.datetime64(self._settings.start_date, "D") + days)
            date = pc.if_else(is_number, counted.cast(pa.string()), date)
        if "clock" not in fields:
            return date
        # A spreadsheet gives a date a midnight; and a `time` column may be the whole time.
        date = pc.replace_substring_regex(date, r"[ T]0?0:00(:00(\.0+)?)?Z?$", "")
        clock = fields["clock"]
        is_whole = pc.match_substring_regex(clock, r"\d[-/]\d+[-/]\d|^\d{9}|[A-Za-z]{3} \d")
        self._has_day_numbers &= not pc.all(is_whole).as_py()
        if not self._settings.time_format:
            date = pc.replace_substring_regex(date, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
            for digits, written in _CLOCKS_IN_DIGITS.items():
                clock = pc.replace_substring_regex(clock, digits, written)
        return pc.if_else(is_whole, clock, pc.binary_join_element_wise(date, clock, " "))

    def _check_epochs(self, text: pa.Array, time: np.ndarray) -> None:
        self._is_first_block = False
        latest = np.datetime64(f"{datetime.now(UTC).year + 2}-01-01")
        is_odd = (time < EARLIEST_EPOCH) | (time > latest)
        is_guessed = self._times.spellings["number"] > len(time) / 2
        if is_guessed and is_odd.mean() > 0.5:
            at = int(is_odd.argmax())
            raise Question(
                f"As an epoch time, {text[at].as_py()!r} would be {time[at].astype('M8[D]')}. Say "
                "what it is: a pattern, as in --set ingest.time_format=%y%m%d%H%M%S, or a unit, as "
                "in --set ingest.time_format=epoch_s (also epoch_ms, epoch_us, epoch_ns).",
                {"ingest.time_format": _DIGITS.get(len(text[at].as_py()), "epoch_s")},
            )

    def _check_zone_is_set(self, abbreviation: str) -> None:
        if self._settings.timezone in (None, "UTC"):
            raise Question(
                f"Its times are in {abbreviation.upper()}, which stands for several zones. Say "
                "which, as in --set ingest.timezone=America/Chicago, or =local for each place's.",
                {"ingest.timezone": "local"},
            )

    def _apply_default_zone(
        self, time: np.ndarray, naive: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
    ) -> None:
        self._has_naive_times |= bool(naive.any())
        default = self._zone or self.assumed_zone
        if default in (None, "UTC") or not naive.any():
            return
        zones = pa.repeat(default, len(time))
        if default == "local":
            known = is_known(latitude, longitude)
            zones = pa.array(zones_at(np.where(known, latitude, np.nan), longitude), pa.string())
            if known.any():  # A row with no location takes the zone of most rows around it.
                counts = pc.value_counts(zones.drop_null()).to_pylist()
                self._usual_zone = max(counts, key=lambda entry: entry["counts"])["values"]
            zones = zones.fill_null(self._usual_zone)
        for zone in pc.unique(zones).to_pylist():
            self._convert(time, naive & pc.equal(zones, zone).to_numpy(zero_copy_only=False), zone)

    def _convert(self, time: np.ndarray, rows: np.ndarray, zone: str) -> None:
        first, second = (to_utc(time[rows], zone, which) for which in ("earliest", "latest"))
        self._repeated += int((first != second).sum())
        time[rows] = first


# The likeliest pattern of a time that is written as this many digits.
_DIGITS = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
# An hour alone, HHMM and HHMMSS.
_CLOCKS_IN_DIGITS = {
    r"^(\d\d?)$": r"\1:00",
    r"^(\d\d)(\d\d)$": r"\1:\2",
    r"^(\d\d)(\d\d)(\d\d)$": r"\1:\2:\3",
}
