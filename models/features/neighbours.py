"""Collaborative features of explore candidates: where people like the user have gone.

A user's neighbours are recent visitors of the same places. Each of them votes for the places that
they had discovered before the cutoff. Every step has a limit, so the cost of a query does not grow
with the data. The names are stored with each model, so never change a name or what it means.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.data.histories import DAY, Histories, by_place_and_time, within_limit
from models.features.revisit import MAX_CANDIDATES, OwnPlaces, RevisitCandidates
from models.kernels import column_numbers, kernel, place_slots

# The feature is log(1 + vote / `_UNIT`). A person's votes count in proportion to their weight.
NAMES = {
    "neighbours": "The neighbours who have been there, weighted by their likeness.",
    "near_neighbours": "The same, weighted by its cube.",
    "neighbours_lately": "The same, by its square and by 1 / (1 + days since they went / 20)².",
    "visited_with": "How often others discovered it just before or after one of the user's places.",
    "visited_with_lately": "The same, for the user's latest places.",
    "friends": "The user's friends who have been there.",
    "friends_lately": "The same, by 1 / (1 + days since they went / 20)².",
}
COLUMN = column_numbers(NAMES)
VOTES = len(NAMES)
_UNIT = np.array([0.003] * 3 + [0.001] * 2 + [0.03] * 2, np.float32)
VISITORS = 15  # the latest visitors of a place that are looked at
NEIGHBOURS = 25  # the most neighbours who vote
FRIENDS = 50  # the most friends who vote
DISCOVERIES = 50  # Each votes for this many of their latest discoveries.
BESIDE = 2  # This many discoveries before or after one count as "just" before or after it.
MOST_FIRST_VISITS = 2_000_000  # Beyond that, only a sample of the users can be neighbours.


@dataclass(frozen=True)
class FirstVisits:
    """Each user's first check-in at each of their places. A user's are together, in time order."""

    user: np.ndarray  # the index in the whole data set
    place: np.ndarray
    time: np.ndarray
    hour: np.ndarray  # local

    @staticmethod
    def of(histories: Histories) -> "FirstVisits":
        rows = np.flatnonzero(histories.visit_number == 1)
        user = histories.user_index(rows).astype(np.int32)
        place = histories.place[rows].astype(np.int32)
        return FirstVisits(user, place, histories.time[rows], histories.hour(rows))

    @staticmethod
    def join(pieces: list["FirstVisits"]) -> "FirstVisits":
        """Those of different users together, or of as many users as fit the limit."""
        columns = [
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("user", "place", "time", "hour")
        ]
        at = within_limit(columns[0], MOST_FIRST_VISITS)
        return FirstVisits(*(column[at] for column in columns))

    def __len__(self) -> int:
        return len(self.user)


class Votes(NamedTuple):
    """The places that got a vote. Query q has the entries `starts[q]` to `starts[q + 1]`."""

    starts: np.ndarray
    place: np.ndarray  # [entry]
    values: np.ndarray  # [entry, NAMES], in multiples of `_UNIT`

    def fill(self, out: np.ndarray, candidates: np.ndarray, places: int) -> None:
        """Write the features [query, NAMES, column] of the `candidates` [query or 1, column]."""
        _fill(out, self, candidates, place_slots(places))


class _Voters(NamedTuple):
    """Positions in `VisitGraph.people`: of each query's user, and of their friends."""

    themselves: np.ndarray
    friend_starts: np.ndarray
    friends: np.ndarray


class VisitGraph(NamedTuple):
    """First visits, sorted by person and indexed by place. A person is a position in `people`."""

    people: np.ndarray  # the sorted indices of the users
    person_starts: np.ndarray  # [person + 1]
    person: np.ndarray  # [visit]
    place: np.ndarray  # [visit]
    time: np.ndarray  # [visit]
    hour: np.ndarray  # [visit]
    place_starts: np.ndarray  # [place + 1]
    by_place: np.ndarray  # the visits, sorted by place and time
    place_time: np.ndarray  # their times

    @staticmethod
    def of(visits: FirstVisits, places: int) -> "VisitGraph":
        visits = FirstVisits.join([visits])
        order = np.argsort(visits.user, kind="stable")
        people, person = np.unique(visits.user[order], return_inverse=True)
        place = visits.place[order]
        time = visits.time[order]
        by_place = by_place_and_time(place, time).astype(np.int32)
        return VisitGraph(
            people,
            np.searchsorted(person, np.arange(len(people) + 1)),
            person.astype(np.int32),
            place,
            time,
            visits.hour[order],
            np.searchsorted(place[by_place], np.arange(places + 1)).astype(np.int32),
            by_place,
            time[by_place],
        )

    def votes(
        self,
        histories: Histories,
        revisits: RevisitCandidates,
        query: np.ndarray,
        step: np.ndarray,
        cutoff: np.ndarray,
        only: np.ndarray | None = None,
    ) -> Votes:
        """Collect the votes for some queries.

        Args:
            revisits: The users' own places, for a batch of queries.
            query: [query]: positions in that batch.
            step: [query]: the row of the user's latest check-in.
            cutoff: [query]: only visits before this epoch second count.
            only: [query, any]: the places whose votes are wanted, if those of all are not.
        """
        friends = sparse.csr_array((len(step), 1))
        if histories.users and histories.users.friends is not None:
            friends = histories.users.friends[histories.user[step]]
        only = np.empty((len(query), 0)) if only is None else only
        voters = _Voters(
            themselves=self.person_of(histories.user_index(step)),
            friend_starts=friends.indptr.astype(np.int64),
            friends=self.person_of(friends.indices),
        )
        slots = place_slots(len(histories.places))
        return _votes(self, revisits.own, voters, query, cutoff, only.astype(np.int32), slots)

    def person_of(self, user: np.ndarray) -> np.ndarray:
        """Each user's position in `people`, or -1."""
        at = np.searchsorted(self.people, user.astype(self.people.dtype))
        is_there = at < len(self.people)
        is_there[is_there] = self.people[at[is_there]] == user[is_there]
        return np.where(is_there, at, -1)


@kernel(inline="always")
def end_before(starts: np.ndarray, time: np.ndarray, group: int, cutoff: int) -> int:
    """The position after the last of a group's sorted times that lies before the cutoff."""
    low = starts[group]
    high = starts[group + 1]
    if low == high or time[high - 1] < cutoff:
        return high
    while low < high:
        middle = (low + high) // 2
        if time[middle] < cutoff:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(nogil=True, error_model="numpy")
def _votes(
    graph: VisitGraph,
    own: OwnPlaces,
    voters: _Voters,
    queries: np.ndarray,
    cutoffs: np.ndarray,
    only: np.ndarray,
    entry_of: np.ndarray,
) -> Votes:
    _, person_starts, person, place, time, _, place_starts, by_place, place_time = graph
    themselves, friend_starts, friends = voters
    # These weigh the user's own places, from 0 to 1.
    slow = np.sqrt(np.minimum(own.slow, np.float32(1)))
    fast = np.minimum(own.fast, np.float32(1))
    most = (NEIGHBOURS + FRIENDS) * DISCOVERIES + MAX_CANDIDATES * VISITORS * 2 * BESIDE
    wants_all = only.shape[1] == 0
    width = min(most, len(place_starts)) if wants_all else only.shape[1]
    found = np.empty(len(queries) * width, np.int32)
    values = np.empty((len(found), VOTES), np.float32)
    starts = np.zeros(len(queries) + 1, np.int64)
    shared = np.zeros(len(person_starts), np.float32)
    met = np.empty(most, np.int64)

    def entry(voted: int, at: int) -> int:
        """The place's entry among the votes of query `at`, which is made if it is new."""
        if entry_of[voted] < starts[at]:
            entry_of[voted] = starts[at + 1]
            found[starts[at + 1]] = voted
            for column in range(VOTES):
                values[starts[at + 1], column] = 0
            starts[at + 1] += 1
        return entry_of[voted]

    def is_wanted(voted: int, at: int) -> bool:
        return wants_all or entry_of[voted] >= starts[at]

    def discoveries(voter: int, cutoff: int) -> range:
        end = end_before(person_starts, time, voter, cutoff)
        return range(max(person_starts[voter], end - DISCOVERIES), end)

    def lately(visit: int, cutoff: int) -> float:
        return 1 / (1 + (cutoff - time[visit]) / (20 * DAY)) ** 2

    for at, query in enumerate(queries):
        starts[at + 1] = starts[at]
        cutoff = cutoffs[at]
        others = 0
        for candidate in only[at]:
            entry(candidate, at)
        first = own.starts[query]
        last = own.starts[query + 1]
        all_slow = slow[first:last].sum() + 0.3
        all_fast = fast[first:last].sum() + 0.3
        for pair in range(first, last):
            low = place_starts[own.place[pair]]
            high = end_before(place_starts, place_time, own.place[pair], cutoff)
            # A place that few have been to says more of its visitors' likeness.
            weight = slow[pair] / np.sqrt(np.sqrt(high - low + 1))
            for visit in by_place[max(low, high - VISITORS) : high]:
                other = person[visit]
                if other == themselves[at]:
                    continue
                if shared[other] == 0:
                    met[others] = other
                    others += 1
                shared[other] += weight
                begin = max(visit - BESIDE, person_starts[other])
                for near in range(begin, min(visit + BESIDE + 1, person_starts[other + 1])):
                    if is_wanted(place[near], at) and near != visit and time[near] < cutoff:
                        apart = 1 + abs(time[near] - time[visit]) / (3 * DAY)
                        share = 1 / apart / (min(high - low, VISITORS) + 3)
                        row = entry(place[near], at)
                        values[row, COLUMN.visited_with] += share * slow[pair] / all_slow
                        values[row, COLUMN.visited_with_lately] += share * fast[pair] / all_fast

        alike = np.empty(others)
        for number, other in enumerate(met[:others]):
            known = end_before(person_starts, time, other, cutoff) - person_starts[other]
            alike[number] = shared[other] / np.sqrt(known + 3)
            shared[other] = 0
        best = np.argpartition(-alike, NEIGHBOURS - 1) if others > NEIGHBOURS else np.arange(others)
        best = best[:NEIGHBOURS]
        # The constants keep a few faint neighbours from counting as much as many close ones.
        plain = 0.3
        squared = 0.1
        cubed = 0.03
        for a in alike[best]:
            plain = plain + a
            squared = squared + a**2
            cubed = cubed + a**3
        for number in best:
            a = alike[number]
            for visit in discoveries(met[number], cutoff):
                if not is_wanted(place[visit], at):
                    continue
                row = entry(place[visit], at)
                values[row, COLUMN.neighbours] += a / plain
                values[row, COLUMN.near_neighbours] += a**3 / cubed
                values[row, COLUMN.neighbours_lately] += a**2 / squared * lately(visit, cutoff)

        theirs = friends[friend_starts[at] : friend_starts[at + 1]][:FRIENDS]
        share = 1 / (len(theirs) + 3)
        for friend in theirs:
            if friend >= 0:
                for visit in discoveries(friend, cutoff):
                    if not is_wanted(place[visit], at):
                        continue
                    row = entry(place[visit], at)
                    values[row, COLUMN.friends] += share
                    values[row, COLUMN.friends_lately] += share * lately(visit, cutoff)
    for row in range(starts[-1]):
        entry_of[found[row]] = -1
        for column in range(VOTES):
            values[row, column] /= _UNIT[column]
    return Votes(starts, found[: starts[-1]], values[: starts[-1]])


@kernel(nogil=True, error_model="numpy")
def _fill(out: np.ndarray, votes: Votes, candidates: np.ndarray, entry_of: np.ndarray) -> None:
    starts, place, values = votes
    for query in range(len(out)):
        for entry in range(starts[query], starts[query + 1]):
            entry_of[place[entry]] = entry
        out[query] = 0
        row = candidates[query % len(candidates)]
        for column in range(len(row)):
            entry = entry_of[row[column]]
            if entry >= starts[query]:
                for vote in range(VOTES):
                    if values[entry, vote] > 0:
                        out[query, vote, column] = np.log(np.float32(1) + values[entry, vote])
    for voted in place:
        entry_of[voted] = -1
