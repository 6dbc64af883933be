"""Histories in pieces, so that training never holds them all."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from models.data.histories import Histories

Reader = Callable[[], Histories]


class Shards:
    """A sequence of histories. Each has a random share of the users, and the same `places`.

    A shard is read anew whenever it is wanted, unless it is the only one.
    """

    def __init__(self, readers: Sequence[Reader]) -> None:
        self._readers: Sequence[Reader] = [cache(readers[0])] if len(readers) == 1 else readers

    @staticmethod
    def of(histories: "Histories | Shards") -> "Shards":
        """Shards as they are, or histories as a single shard."""
        return histories if isinstance(histories, Shards) else Shards([lambda: histories])

    def __len__(self) -> int:
        return len(self._readers)

    def __getitem__(self, number: int) -> Histories:
        return self._readers[number]()

    def __iter__(self) -> Iterator[Histories]:
        return (read() for read in self._readers)

    def map(self, change: Callable[[Histories], Histories]) -> "Shards":
        """Shards to which `change` is applied as they are read."""
        return Shards([partial(lambda read: change(read()), read) for read in self._readers])
