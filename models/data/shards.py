"""Histories in pieces, so that training never holds them all."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from models.data.histories import Histories, Places

T = TypeVar("T")
Reader = Callable[[], Histories]
# Makes pieces of some users' check-ins. A piece has a `len`, and its class has a `join`, which
# adds up a list of those that were made for other users at the same position.
Count = Callable[[Histories], Sequence[Any]]
MOST_OF_A_USER = 20_000  # check-ins in a sample, so that no one account makes up most of it


class Shards:
    """A sequence of histories. Each has a random share of the users, and the same `places`.

    A shard is read anew whenever it is wanted, unless it is the only one.
    """

    def __init__(self, readers: Sequence[Reader | Histories], places: Places | None = None) -> None:
        self._pieces = list(readers)
        self._places = places

    @staticmethod
    def of(histories: "Histories | Shards") -> "Shards":
        """Shards as they are, or histories as a single shard."""
        return histories if isinstance(histories, Shards) else Shards([histories])

    def __len__(self) -> int:
        return len(self._pieces)

    def __getitem__(self, number: int) -> Histories:
        piece = self._pieces[number]
        histories = piece if isinstance(piece, Histories) else piece()
        if len(self) == 1:
            self._pieces[number] = histories
        return histories

    def __iter__(self) -> Iterator[Histories]:
        return (self[number] for number in range(len(self)))

    @property
    def places(self) -> Places:
        """Those of every shard. If they were given, no shard is read for them."""
        return self[0].places if self._places is None else self._places

    def with_first_in_memory(self) -> "Shards":
        """The same shards, for a caller that needs the first one more than once."""
        return Shards([self[0], *self._pieces[1:]], self._places)

    def sample(self, number: int = 0) -> Histories:
        """The users of one shard, each with at most their latest `MOST_OF_A_USER` check-ins."""
        shard = self[number]
        last_row = shard.start + np.bincount(shard.start)[shard.start] - 1
        is_recent = last_row - np.arange(len(shard)) < MOST_OF_A_USER
        return shard if is_recent.all() else shard.select(is_recent)

    def summed(self, count: Count) -> list[Any]:
        """The pieces that `count` would make of all shards together."""
        held: list[list[Any]] = []
        for pieces in map(count, self):
            held = held or [[] for _ in pieces]
            for alike, piece in zip(held, pieces, strict=True):
                alike.append(piece)
                # Joining only when the size has grown by half keeps the work linear.
                if 2 * sum(map(len, alike[1:])) > len(alike[0]):
                    alike[:] = [joined(alike)]
        return [joined(held.pop(0)) for _ in range(len(held))]

    def map(self, change: Callable[[Histories], Histories]) -> "Shards":
        """Shards to which `change` is applied as they are read. It must leave the places alone."""
        return Shards([partial(self.apply, change, at) for at in range(len(self))], self._places)

    def apply(self, function: Callable[[Histories], T], number: int) -> T:
        """The function's result for one shard."""
        return function(self[number])


def joined(pieces: Iterable[Any]) -> Any:
    """The sum of pieces that a `Count` has made at one position."""
    first, *others = pieces
    return type(first).join([first, *others]) if others else first
