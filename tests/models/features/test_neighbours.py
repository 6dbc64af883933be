"""The votes of neighbours and friends, worked out from three tiny histories."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from models.data.histories import DAY, Users
from models.data.queries import Kind, Queries
from models.features import neighbours
from models.features.place_statistics import PlaceStatistics
from models.features.revisit import revisit_candidates
from models.kernels import place_slots
from tests.made import habitual, make_histories, make_places

# User 0 shares place 0 with user 1, who then finds place 1, and after the cutoff place 2.
# User 2 is only a friend of user 0.
PLACE, DAYS = [[0, 0, 0], [0, 1, 2], [3, 3, 4]], [[1, 2, 3], [2, 5, 25], [5, 6, 26]]
FRIENDS = sparse.csr_array(([1, 1], ([0, 2], [2, 0])), (3, 3))
HISTORIES = replace(
    make_histories(np.array(PLACE), np.array(DAYS) * DAY, make_places(5)),
    users=Users(np.arange(3), FRIENDS),
)
ALIKE = 3**-0.25 / 5**0.5  # The shared place has two visitors, and the neighbour two places.
EXPECTED = {
    "neighbours": (1, ALIKE / (ALIKE + 0.3) / 0.003),
    "near_neighbours": (1, ALIKE**3 / (ALIKE**3 + 0.03) / 0.003),
    "neighbours_lately": (1, ALIKE**2 / (ALIKE**2 + 0.1) / 4 / 0.003),
    "visited_with": (1, 1 / 2 / 5 / 1.3 / 0.001),
    "visited_with_lately": (1, 1 / 2 / 5 / 1.3 / 0.001),
    "friends": (3, 1 / 4 / 0.03),
    "friends_lately": (3, 1 / 4 / 4 / 0.03),
}


@pytest.mark.parametrize("name", neighbours.NAMES)
def test_a_vote_has_its_value_and_none_comes_from_the_cutoff_on(name):
    step, cutoff, out = (
        np.array([2]),
        np.array([25 * DAY]),
        np.empty((1, neighbours.VOTES, 5), "f4"),
    )
    own = revisit_candidates(HISTORIES, Queries.of(Kind.NEW, step, cutoff))
    votes = PlaceStatistics.of(HISTORIES).graph.votes(HISTORIES, own, np.array([0]), step, cutoff)
    votes.fill(out, np.arange(5, dtype=np.uint32)[None], 5)
    place, vote = EXPECTED[name]
    expected = [np.log1p(vote) * (each == place) for each in range(1, 5)]
    assert out[0, getattr(neighbours.COLUMN, name), 1:] == pytest.approx(expected, rel=1e-4)


def test_past_the_limit_only_some_whole_users_can_be_neighbours(monkeypatch):
    histories = habitual()
    whole = np.diff(PlaceStatistics.of(histories).graph.person_starts)
    monkeypatch.setattr(neighbours, "MOST_FIRST_VISITS", 200)
    graph = PlaceStatistics.of(histories).graph
    assert 180 < len(graph.place) <= 200
    assert np.diff(graph.person_starts).tolist() == whole[graph.people].tolist()


def test_asking_for_some_places_gives_their_votes_and_leaves_the_scratch_clean():
    histories = habitual()
    step = np.flatnonzero(histories.is_last)
    query, cutoff = np.arange(len(step)), histories.time[step]
    own = revisit_candidates(histories, Queries.of(Kind.NEW, step, cutoff))
    wanted = np.random.default_rng(0).integers(60, size=(len(step), 9), dtype=np.uint32)
    graph, found = PlaceStatistics.of(histories).graph, []
    for only in (None, wanted):
        found.append(np.empty((len(step), neighbours.VOTES, 9), "f4"))
        graph.votes(histories, own, query, step, cutoff, only).fill(found[-1], wanted, 60)
    np.testing.assert_array_equal(*found)
    assert found[0].any()
    assert (place_slots(60) == -1).all()
