"""Check-ins as flat arrays: every user's rows together and in time order."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba.extending import register_jitable
from scipy import sparse

from models.data.geography import distance_km, grid_cells, points_km
from models.data.lookups import Ids

HOUR = 3600
DAY = 86400
MOVE_HOURS = 6  # A check-in that follows one at another place within this time is a move.
CELL_SIZES_KM = (0.3, 1.2, 5.0)
NEIGHBOURHOOD = 1  # the position of the cell size that counts as "the same area"
_TIME_BITS = 34  # Every epoch second that ingest accepts fits in them.
_THURSDAY = 3  # the weekday of 1 January 1970
_FRIDAY = 4
QUIET = 0.25  # A day with less than this share of a usual day's check-ins is a gap in the data.
USUAL_DAYS = 60  # The usual day is the median of this many latest days that have check-ins.


@register_jitable(inline="always")
def weekday(local_time: Any) -> Any:
    """The day of the week, from 0 for Monday, of local epoch seconds (a number or an array)."""
    return (local_time // DAY + _THURSDAY) % 7


@register_jitable(inline="always")
def is_weekend(local_time: Any) -> Any:
    """Whether local epoch seconds fall on a Saturday or a Sunday."""
    return weekday(local_time) > _FRIDAY


class Part(IntEnum):
    """The parts of the per-user chronological split."""

    TRAIN = 0
    VALIDATION = 1
    TEST = 2


@dataclass(frozen=True)
class Places:
    """Every known place, one entry each. Other arrays refer to a place by its position here."""

    ids: Ids  # as in the dumps
    latitude: np.ndarray  # degrees; NaN if unknown, like the longitude
    longitude: np.ndarray
    category: np.ndarray  # text, or None
    kept: np.ndarray  # whether it is in the k-core: it passed the filter of `prepare`
    name: np.ndarray | None = None  # text, or None; the whole is None if no place has one
    description: np.ndarray | None = None  # likewise
    all_categories: np.ndarray | None = None  # likewise: every credible one, in one text
    # What only a file of places says. Each is None if it says nothing of any place.
    opening_hours: np.ndarray | None = None  # text in OpenStreetMap's syntax, or None
    added_day: np.ndarray | None = None  # since 1970, or NaN
    is_catalogued: np.ndarray | None = None
    is_gone: np.ndarray | None = None  # whether it has closed, or has left the file

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def points(self) -> np.ndarray:
        """[place, 3]: locations as points in space, in km."""
        return points_km(self.latitude, self.longitude)

    @property
    def cells(self) -> np.ndarray:
        """[place, size]: the grid cell at each of `CELL_SIZES_KM`."""
        return self.groups.view(np.int32)[:, :-1]

    @cached_property
    def category_code(self) -> np.ndarray:
        """Equal categories get equal numbers, from 1; 0 is for none."""
        return (1 + pd.factorize(self.category)[0]).astype(np.int32)

    @cached_property
    def groups(self) -> np.ndarray:
        """[place, grouping]: `cells`, then `category_code`."""
        cells = (grid_cells(self.latitude, self.longitude, km) for km in CELL_SIZES_KM)
        return np.column_stack([*cells, self.category_code]).view(np.uint32)


@dataclass(frozen=True)
class Users:
    """The users of some histories, by the number that they have there."""

    index: np.ndarray  # the number in the whole data set, of which the histories may be a part
    friends: sparse.csr_array | None = None  # [user, index]: not 0 for each friend

    def __getitem__(self, users: np.ndarray) -> "Users":
        return Users(self.index[users], None if self.friends is None else self.friends[users])


class HistoryArrays(NamedTuple):
    """Those arrays of `Histories` that the kernels read."""

    start: np.ndarray
    place: np.ndarray
    time: np.ndarray
    local_time: np.ndarray
    gap_hours: np.ndarray
    visit_number: np.ndarray


@dataclass(frozen=True)
class Histories:
    """Check-ins, one entry each. A user's check-ins are consecutive and in time order."""

    places: Places
    user: np.ndarray  # a number from 0
    place: np.ndarray  # the position in `places`
    time: np.ndarray  # epoch seconds as int64: float32 cannot tell two seconds apart
    utc_offset: np.ndarray  # seconds, in the zone of the place
    gap_hours: np.ndarray  # Δt from the row before
    distance_km: np.ndarray  # Δd from the row before
    part: np.ndarray  # a `Part`
    kept: np.ndarray  # whether both the user and the place are in the k-core
    users: Users | None = None  # None if `user` is the index in the whole, and nobody has friends

    @staticmethod
    def empty(places: Places) -> "Histories":
        """No check-ins at these places."""
        number = np.empty(0, np.int32)
        amount = np.empty(0, np.float32)
        time = np.empty(0, np.int64)
        return Histories(places, number, number, time, number, amount, amount, number, number > 0)

    @staticmethod
    def join(pieces: list["Histories"]) -> "Histories":
        """Concatenate histories that have different users, and the same `places` and `users`."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(piece, name) for piece in pieces]) for name in _BY_ROW
        }
        return replace(pieces[0], **columns)

    def __len__(self) -> int:
        return len(self.user)

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each row is its user's first."""
        return np.diff(self.user, prepend=-1) != 0

    @cached_property
    def is_last(self) -> np.ndarray:
        """Whether each row is its user's last."""
        return np.diff(self.user, append=-1) != 0

    @cached_property
    def is_move(self) -> np.ndarray:
        """Whether each row is a move from the place of the row before it."""
        is_soon = np.diff(self.time, prepend=0) <= MOVE_HOURS * HOUR
        return ~self.is_first & is_soon & (np.diff(self.place, prepend=-1) != 0)

    @cached_property
    def start(self) -> np.ndarray:
        """The row at which each row's history begins."""
        return np.maximum.accumulate(np.where(self.is_first, np.arange(len(self)), 0))

    @cached_property
    def local_time(self) -> np.ndarray:
        """Epoch seconds, shifted so that they show the clock at the place."""
        return self.time + self.utc_offset

    @property
    def arrays(self) -> HistoryArrays:
        return HistoryArrays(*(getattr(self, name) for name in HistoryArrays._fields))

    def hour(self, rows: np.ndarray) -> np.ndarray:
        """The local hour of the day of these rows."""
        return (self.local_time[rows] // HOUR % 24).astype(np.int8)

    @cached_property
    def visit_number(self) -> np.ndarray:
        """1 on a user's first visit to a place, 2 on the second, and so on."""
        pair = self.user.astype(np.int64) * len(self.places) + self.place
        order = np.argsort(pair, kind="stable")
        rows = np.arange(len(self))
        first = np.maximum.accumulate(np.where(np.diff(pair[order], prepend=-1) != 0, rows, 0))
        number = np.empty(len(self), np.int32)
        number[order] = rows - first + 1
        return number

    def select(self, rows: np.ndarray) -> "Histories":
        """The rows of a mask, with Δt and Δd measured anew wherever the row before is gone."""
        user = self.user[rows]
        place = self.place[rows]
        time = self.time[rows]
        gap = self.gap_hours[rows]
        distance = self.distance_km[rows]
        cut = np.flatnonzero(np.diff(np.flatnonzero(rows), prepend=-1) > 1)
        gap[cut], distance[cut] = intervals(self.places, user, place, time, cut)
        rest = self.utc_offset[rows], gap, distance, self.part[rows], self.kept[rows]
        return Histories(self.places, user, place, time, *rest, self.users)

    def renumbered(self) -> tuple["Histories", np.ndarray]:
        """The same rows with their users numbered from 0, and [user] the number that each had."""
        before, user = np.unique(self.user, return_inverse=True)
        users = self.users[before] if self.users else Users(before)
        return replace(self, user=user, users=users), before

    def user_index(self, rows: np.ndarray) -> np.ndarray:
        """The number that the user of each row has in the whole data set."""
        return self.users.index[self.user[rows]] if self.users else self.user[rows]


# The fields of `Histories` that have an entry for each check-in.
_BY_ROW = [each.name for each in fields(Histories) if each.name not in ("places", "users")]


def shuffled(index: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each user's index, which looks random and is always the same."""
    return index * (5**0.5 - 1) / 2 % 1


def within_limit(user: np.ndarray, most: int) -> np.ndarray:
    """[entry] A mask of all entries, or of those of a sample of whole users if there are too many.

    >>> within_limit(np.array([0, 0, 1, 1, 2]), 4).tolist()
    [True, True, False, False, True]
    """
    if len(user) <= most:
        return np.ones(len(user), bool)
    draw = shuffled(user)
    return draw < np.partition(draw, most)[most]


def by_place_and_time(place: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The stable order of the entries."""
    return np.argsort(sort_key(place, time), kind="stable")


def sort_key(first: np.ndarray, time: np.ndarray) -> np.ndarray:
    """One number that sorts by `first` and then by epoch second. It is far quicker than two."""
    return (first.astype(np.int64) << _TIME_BITS) + time


def training_part(histories: Histories) -> Histories:
    """The check-ins in the training part of the per-user split."""
    return histories.select(histories.part == Part.TRAIN)


def intervals(
    places: Places, user: np.ndarray, place: np.ndarray, time: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Δt in hours and Δd in km of `rows`; 0 on a user's first row and for unknown locations."""
    follows = (rows > 0) & (user[rows] == user[rows - 1])
    hours = (time[rows] - time[rows - 1]) / HOUR
    km = np.nan_to_num(distance_km(places.points[place[rows]], places.points[place[rows - 1]]))
    return np.where(follows, hours, 0).astype(np.float32), np.where(follows, km, 0).astype(
        np.float32
    )


def is_busy(counts: np.ndarray) -> np.ndarray:
    """[days] Whether each day is outside the gaps in the data. `counts` are newest first."""
    return counts >= QUIET * np.median(counts[counts > 0][:USUAL_DAYS])
