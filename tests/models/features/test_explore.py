from dataclasses import replace

import numpy as np

from models.data.queries import Kind, Queries
from models.features import explore
from models.features.neighbours import VOTES, Votes
from models.features.revisit import SLOW, UNKNOWN_KM, revisit_candidates
from tests.made import habitual


def test_the_compiled_features_equal_their_definitions():
    histories = habitual(users=3)
    north = np.where(np.arange(60) % 7, histories.places.latitude, np.nan)
    north[1] = -40
    places = replace(histories.places, latitude=north)
    histories, step = replace(histories, places=places), np.array([30, 80, 149])
    own = revisit_candidates(histories, Queries.of(Kind.AFTER, step, histories.time[-1]))
    prior, last = np.arange(60.0), histories.place[step]
    candidates = explore.ExploreCandidates.of(places, np.arange(60)[None], prior[None])
    nobody = Votes(np.zeros(4, int), np.empty(0, np.int32), np.empty((0, VOTES), np.float32))
    found = explore.explore_features(places, own, np.arange(3), last, candidates, nobody)

    def decays(origin, radii):
        squared = np.square(places.points - places.points[origin]).sum(1)
        return [np.nan_to_num(squared, nan=UNKNOWN_KM**2) + radius**2 for radius in radii]

    for query in range(3):
        visited, slow = own.place[own.query == query], own.features[own.query == query, SLOW]
        shares_group = places.groups.T[:, :, None] == places.groups.T[:, None, visited]
        amounts = [
            *decays(last[query], explore.FROM_LAST_KM),
            *decays(own.home[query], explore.FROM_HOME_KM),
            *(shares_group @ (0.3 + np.minimum(slow, 2)) + explore.UNFAMILIAR),
        ]
        offset = np.where(np.isin(np.arange(60), visited), -np.inf, prior)
        np.testing.assert_allclose(
            found[query], [*np.log(amounts), *np.zeros((VOTES, 60)), offset], atol=1e-5
        )
