"""Guessing columns from their values, in a header of any language.

These guesses are too unsure to read a file with. They only fill in the TOML of a refusal.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from pipelines.reading.blocks import words
from pipelines.reading.values.sample import FEWEST_ROWS, MOST, Sample

# The share of some ids that the file of places has.
ShareKnown = Callable[[set[str]], float]
# Parts of names, in several languages. They decide only what the values leave open.
_OF_A_USER = (
    r"user|usu|utente|utili[sz]|nutz|kund|client|cust|memb|rider|driver|passen|socio|abon|card|pers"
)
_OF_A_PLACE = (
    r"sta(ti|ci|z|nd)|esta[cç]|dock|charg|poi|venue|pla[cz]|platz|lug|lieu|luog|ort|site|stor|shop"
    r"|loc|orig|dest|tienda|loja|filial"
)
# Words in the name of a column that holds a part of a time, a measure, a trait or a kind.
_NO_ID = {
    *("min", "mins", "minute", "minutes", "minuto", "minutos", "minuten", "second", "seconds"),
    *("hour", "hora", "heure", "stunde", "day", "weekday", "week", "month", "year", "dia", "mes"),
    *("duration", "duracion", "dauer", "age", "edad", "birth", "nacimiento", "gender", "genero"),
    *("sex", "count", "price", "amount", "rating", "type", "status", "category", "event", "action"),
}
_OF_AN_END = r"^end|dest|ziel|fin|fim|hasta|arriv|arrib|lleg|nach"
_NORTH = r"lat|breit|^y|north"
_EAST = r"lon|lng|länge|laenge|^x|east"


@dataclass(frozen=True)
class Guesser:
    """Guesses among the columns `free` of a sample. Each guess maps roles to positions."""

    sample: Sample
    free: Sequence[int]
    share_known: ShareKnown | None = None

    def time(self) -> dict[str, int]:
        """A timestamp, or else a date with its time of day. The earliest one counts."""
        if self._whole_times:
            return {"timestamp": self._whole_times[0]}
        if self._dates and self._clocks:
            return {"date": self._dates[0], "clock": self._clocks[0]}
        return {"timestamp": self._dates[0]} if self._dates else {}

    def end_time(self) -> dict[str, int]:
        """As `time`, for the later of two."""
        if len(self._whole_times) > 1:
            return {"end_timestamp": self._whole_times[1]}
        if self._whole_times or not self._dates or len(self._clocks) < 2:
            return {}
        end_date = {"end_date": self._dates[1]} if len(self._dates) > 1 else {}
        return {"end_clock": self._clocks[1]} | end_date

    def locations(self) -> list[tuple[int, int]]:
        """Each pair of a latitude and a longitude, in the order of the header."""
        degrees = [at for at in self.free if self.sample.holds(at, r"[-−]?\d{1,3}[.,]\d{3,}")]
        north = [at for at in degrees if self.sample.is_named(at, _NORTH)]
        east = [at for at in degrees if self.sample.is_named(at, _EAST) and at not in north]
        if north and east:
            return list(zip(north, east, strict=False))
        pairs = list(zip(degrees[::2], degrees[1::2], strict=False))
        is_too_large = r"[-−]?(9\d|1\d\d)[.,]\d+"
        return [(b, a) if self.sample.holds(a, is_too_large) else (a, b) for a, b in pairs]

    def place(self, latitude: int | None = None) -> int | None:
        """The column that the file of places knows, or that changes with the latitude."""

        def fitness(at: int) -> tuple[float, bool, bool, int]:
            is_fixed = latitude is not None and self._decides(at, latitude)
            is_named = self.sample.is_named(at, _OF_A_PLACE) or not self.sample.is_named(
                at, _OF_A_USER
            )
            return round(self._share_known(at), 1), is_fixed, is_named, self._rank(at, _OF_A_PLACE)

        known = [at for at in self.free if self.is_known(at)]
        return max(known or self._ids(), key=fitness, default=None)

    def two_places(self) -> tuple[int, int] | None:
        """A trip's start and end: two columns with much the same ids, in different rows."""

        def overlap(pair: tuple[int, int]) -> int:
            first, second = (self.sample.columns[at] for at in pair)
            shared = set(first) & set(second)
            either = set(first) | set(second)
            differ = np.mean(np.array(first) != np.array(second)) > 0.3
            has_user = any(self.sample.is_named(at, _OF_A_USER) for at in pair)
            return len(shared) if differ and not has_user and 2 * len(shared) > len(either) else 0

        def fitness(pair: tuple[int, int]) -> tuple[bool, int]:
            return all(map(self.is_known, pair)), overlap(pair)

        pairs = [pair for pair in combinations(self._ids(), 2) if overlap(pair) > 2]
        if not pairs:
            return None
        first, second = max(pairs, key=fitness)
        is_reversed = self.sample.is_named(first, _OF_AN_END) and not self.sample.is_named(
            second, _OF_AN_END
        )
        return (second, first) if is_reversed else (first, second)

    def user(self) -> int | None:
        """The column that is named like a user, or else has the most ids that repeat."""
        return max(self._ids(), key=lambda at: self._rank(at, _OF_A_USER), default=None)

    def _ids(self) -> list[int]:
        """The columns that could hold ids, but not those in which no value occurs twice."""
        sample = self.sample
        ids = [at for at in self.free if sample.could_be_id(at) and at not in self._whole_times]
        ids = [at for at in ids if not sample.is_clock(at) and not sample.is_unique(at)]
        return [at for at in ids if not self._is_no_id(at)]

    def _is_no_id(self, at: int) -> bool:
        """Whether its name says so, or it only repeats a part of the time."""
        sample = self.sample
        own = words(sample.names[at].rpartition(".")[2])
        if own & _NO_ID and not own & {"id", "code", "number", "key"}:
            return True
        values = pd.to_numeric(pd.Series(sample.columns[at]), errors="coerce")
        if values.max() >= 60 or len(sample) < FEWEST_ROWS or values.isna().all():
            return False
        times = (
            pd.DatetimeIndex(sample.times(t)) for t in range(len(sample.names)) if sample.is_time(t)
        )
        parts = (part for time in times for part in (time.day, time.hour, time.minute, time.second))
        return any((part == values).mean() > MOST for part in parts)

    def _rank(self, at: int, pattern: str) -> int:
        """More ids are better, and a fitting name is best, unless the column has only a few."""
        distinct = self.sample.distinct(at)
        return distinct + (
            len(self.sample) if distinct > 4 and self.sample.is_named(at, pattern) else 0
        )

    @cached_property
    def _dates(self) -> list[int]:
        return [at for at in self.free if self.sample.is_time(at)]

    @cached_property
    def _clocks(self) -> list[int]:
        return [at for at in self.free if self.sample.is_clock(at)]

    @cached_property
    def _whole_times(self) -> list[int]:
        """The columns with a date and a time of day, the earliest first."""
        sample = self.sample
        times = [
            at for at in self.free if sample.is_time(at) or sample.holds(at, r"1\d{9}(\d{3})?")
        ]
        times = [at for at in times if not np.isnat(sample.times(at)).all()]
        times = [at for at in times if not sample.is_midnight(at)]

        def lateness(at: int) -> tuple[bool, int]:
            is_batch = 3 * sample.distinct(at) < max(map(sample.distinct, times))
            return is_batch, sum((sample.times(at) > sample.times(other)).sum() for other in times)

        return sorted(times, key=lateness)

    def _decides(self, at: int, latitude: int) -> bool:
        """Whether the rows with one id have one latitude, to about a kilometre."""
        rough = [re.sub(r"([.,]\d\d)\d*", r"\1", text) for text in self.sample.columns[latitude]]
        pairs = set(zip(self.sample.columns[at], rough, strict=True))
        return len(pairs) < 1.3 * self.sample.distinct(at)

    def is_known(self, at: int) -> bool:
        """Whether the file of places has most of its values."""
        return self._share_known(at) > 0.5

    def _share_known(self, at: int) -> float:
        ids = set(self.sample.columns[at]) - {""}
        is_id = self.sample.could_be_id(at) and not self._is_no_id(at)
        return self.share_known(ids) if self.share_known and is_id else 0


def guess_missing(
    sample: Sample,
    columns: dict[str, int],
    missing: list[str],
    share_known: ShareKnown | None = None,
) -> dict[str, int]:
    """Columns for the `missing` roles of a dump. If it seems to hold trips, for their ends too."""
    guesses: dict[str, int] = {}

    def guesser() -> Guesser:
        taken = {*columns.values(), *guesses.values()}
        free = [at for at in range(len(sample.names)) if at not in taken]
        return Guesser(sample, free, share_known)

    # A time that was found by its name may still be the earlier of two.
    start_times = [columns[role] for role in ("timestamp", "date", "clock") if role in columns]
    end_time = Guesser(sample, sorted([*guesser().free, *start_times])).end_time()
    is_end_free = bool(end_time) and not set(end_time.values()) & set(start_times)
    if "timestamp" in missing:
        guesses |= guesser().time()
    if "poi_id" in missing and is_end_free and (places := guesser().two_places()):
        guesses |= {"poi_id": places[0], "end_poi_id": places[1]} | end_time
    locations = guesser().locations()
    if "poi_id" in missing and "poi_id" not in guesses:
        latitude = columns.get("latitude", locations[0][0] if locations else None)
        if (place := guesser().place(latitude)) is not None:
            guesses["poi_id"] = place
    if "user_id" in missing and (user := guesser().user()) is not None:
        guesses["user_id"] = user
    half = [columns[role] for role in ("latitude", "longitude") if role in columns]
    if len(half) == 1 and (pairs := Guesser(sample, sorted([*guesser().free, *half])).locations()):
        guesses |= {"latitude": pairs[0][0], "longitude": pairs[0][1]}
    return guesses
