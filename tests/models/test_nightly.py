"""The nightly ranker on a synthetic city: leaks, calibration, retrieval, warm starts."""

import copy
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

from models import catalog
from models.data.histories import DAY
from models.data.queries import SLOT, Kind, Queries, Task, examples_by_row
from models.data.shards import Shards
from models.evaluation import best_places
from models.features.place_statistics import PlaceStatistics
from models.fitting import NightlyData
from models.recommenders import ranked
from models.recommenders.blends import CountingBlend
from models.recommenders.heuristics import Heuristic
from models.settings import ModelSettings, TrainSettings
from models.training.loop import WarmStart
from pipelines.experiments.synthetic import City
from tests.made import make_places, prepared_of

pytestmark = pytest.mark.lengthy
ROWS = City(users=200, pois=3000, checkins=12_000, days=60).table().to_pandas()
PLACE = pd.factorize(ROWS["poi_id"])[0]
SPOTS = ROWS.groupby(PLACE)[["latitude", "longitude"]].first().to_numpy()
PLACES = replace(make_places(len(SPOTS)), latitude=SPOTS[:, 0].copy(), longitude=SPOTS[:, 1].copy())
TIME = ROWS["timestamp"].to_numpy("M8[s]").astype(np.int64)
NIGHT, TASK = (TIME.max() // DAY - 8) * DAY, Task.nightly(0)
MODEL, SETTINGS = ModelSettings(units=8, embedding=8, text=True), TrainSettings(epochs=2, batch=12)
EVERYWHERE = np.arange(len(PLACES))


def city(place=PLACE, time=TIME):
    rows = prepared_of(zip(ROWS["user_id"], place, time, strict=True), len(PLACES)).histories
    return replace(rows, places=PLACES)


CITY = city()
PAST = CITY.select(CITY.time < NIGHT)


@pytest.fixture(scope="module")
def model():
    fitted, _ = NightlyData.of(Shards.of(PAST), TASK, SETTINGS).train_from_scratch(MODEL, SETTINGS)
    fitted.counting = None  # as with more data
    return fitted


def tonight(histories):
    """For each user, the queries of `next`, `discover` and the last slot of `by_time`."""
    past = np.flatnonzero(histories.time < NIGHT)
    step = past[np.diff(histories.user[past], append=-1) != 0]
    time, kind = [NIGHT, NIGHT, NIGHT + DAY + SLOT // 4], [Kind.AFTER, Kind.NEW, Kind.SLOT]
    return Queries(step.repeat(3), np.tile(time, len(step)), np.tile(kind, len(step)))


def lists(model, histories, k=10, exact=True):
    queries = tonight(histories)
    asked = histories, PlaceStatistics.of(histories), queries, EVERYWHERE
    place, log_p = np.empty((len(queries), k), int), np.empty((len(queries), k))
    for block in model.score_all(*asked) if exact else model.score_shortlist(*asked, k):
        place[block.queries], log_p[block.queries] = best_places(block, k)
    return place, log_p


def test_nothing_that_anybody_does_after_the_night_moves_a_score(model):
    later = TIME >= NIGHT
    other = city(np.where(later, PLACE[::-1], PLACE), np.where(later, NIGHT + TIME % DAY, TIME))
    for ours, theirs in zip(lists(model, CITY), lists(model, other), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_every_training_query_is_asked_on_a_night_before_its_target():
    queries, row = examples_by_row(CITY, TASK, np.random.default_rng(0))
    nightly = queries.time > CITY.time[queries.step]
    queries, row, night = queries[nightly], row[nightly], queries.start[nightly] // DAY * DAY
    assert (CITY.user[row] == CITY.user[queries.step]).all()
    assert ((CITY.time[queries.step] < night) & (night <= CITY.time[queries.step + 1])).all()
    assert (queries.start <= CITY.time[row]).all()
    in_slot = (CITY.time[row - 1] < queries.start) & (CITY.time[row] < queries.start + SLOT)
    assert in_slot[queries.kind == Kind.SLOT].all()


def test_scores_are_calibrated_probabilities(model):
    place, log_p = (each[::3] for each in lists(model, CITY, len(PLACES)))
    assert (np.exp(log_p).sum(1) <= 1 + 1e-5).all()
    step = tonight(CITY).step[::3]
    came = ~CITY.is_last[step]
    hits = place[came, :5] == CITY.place[step[came] + 1, None]
    assert np.exp(log_p[came, :5]).sum() == pytest.approx(hits.sum(), rel=0.2)


def test_the_trees_move_only_next_keep_its_total_and_are_saved(model, tmp_path):
    catalog.save(model, tmp_path / "model.pt")
    loaded, (_, blended) = catalog.load(tmp_path / "model.pt"), lists(model, PAST, len(PLACES))
    np.testing.assert_array_equal(lists(loaded, PAST, len(PLACES))[1], blended)
    loaded.trees = None
    alone = lists(loaded, PAST, len(PLACES))[1]
    assert set(np.flatnonzero((alone != blended).any(1)) % 3) == {0}
    np.testing.assert_allclose(np.exp(alone).sum(1), np.exp(blended).sum(1), atol=1e-5)


def test_shortlists_give_nearly_the_exact_lists(model, monkeypatch):
    monkeypatch.setattr(ranked, "LARGEST_EXACT", 0)
    (exact, exact_log_p), (found, log_p) = lists(model, PAST), lists(model, PAST, exact=False)
    assert (exact[:, :, None] == found[:, None]).any(2).mean() > 0.98
    assert 0 < np.abs(log_p - exact_log_p).mean() < 0.05


def test_a_kept_catalogue_gives_the_same_scores_and_is_renewed_for_other_places(model, monkeypatch):
    monkeypatch.setattr(ranked, "LARGEST_EXACT", 0)
    statistics, earlier = PlaceStatistics.of(PAST), PlaceStatistics.of(PAST.select(PAST.user > 0))
    halves = [PAST.select(PAST.user % 2 == half) for half in (0, 1)]
    calls = [
        (halves[0], statistics, EVERYWHERE),
        (halves[1], statistics, EVERYWHERE),
        (halves[1], statistics, EVERYWHERE[1:]),
        (halves[1], earlier, EVERYWHERE[1:]),
    ]

    def scores(network):
        return [
            block.values
            for histories, place_stats, catalogue in calls
            for block in network.score_shortlist(
                histories, place_stats, tonight(histories), catalogue, 10
            )
        ]

    wanted, keeping = scores(model), copy.deepcopy(model)
    keeping.settle_on("cpu")
    made = Mock(wraps=ranked.Retriever.of)
    monkeypatch.setattr(ranked.Retriever, "of", made)
    monkeypatch.setattr(ranked, "PLACES_AT_ONCE", 500)
    torch.testing.assert_close(scores(keeping), wanted)
    assert made.call_count == 3


def test_a_heuristics_short_cut_is_exact():
    heuristic = Heuristic("favourites")
    np.testing.assert_array_equal(lists(heuristic, PAST)[0], lists(heuristic, PAST, exact=False)[0])


def test_a_warm_start_costs_what_is_new_and_keeps_the_trees(model, monkeypatch):
    monkeypatch.setattr("models.training.loop.FEWEST_UPDATES", 1)
    examples, seen = ranked.RankedNetwork.examples, []

    def counted(network, corpus, batch, random):
        seen.append(batch.windows.size)
        return examples(network, corpus, batch, random)

    monkeypatch.setattr(ranked.RankedNetwork, "examples", counted)
    data = NightlyData.of(Shards.of(CITY.select(CITY.time < NIGHT + DAY // 8)), TASK, SETTINGS)
    child, _ = data.fine_tune(MODEL, SETTINGS, WarmStart(model, NIGHT))
    assert 0 < sum(seen) < len(PAST) / 2
    assert child.trees == model.trees is not None
    assert not np.array_equal(lists(child, PAST)[1], lists(model, PAST)[1])


def test_on_the_first_day_of_a_launch_the_lists_are_those_of_counting(tmp_path):
    random = np.random.default_rng(0)
    visits = random.integers(30, size=(40, 12))
    visits[:, :6] = np.arange(40)[:, None] % 30
    checkins = [
        (f"u{user:02}", place, NIGHT - DAY + 3600 * hour + user)
        for user in range(40)
        for hour, place in enumerate(random.permutation(visits[user]))
    ]
    day = prepared_of(checkins, 30).histories
    model, _ = NightlyData.of(Shards.of(day), TASK, SETTINGS).train_from_scratch(MODEL, SETTINGS)
    catalog.save(model, tmp_path / "model.pt")
    asked = day, PlaceStatistics.of(day), tonight(day)[::3], np.arange(30)
    (scores,) = catalog.load(tmp_path / "model.pt").score_all(*asked)
    place, log_p = best_places(scores, 20)
    assert place[:, 0].tolist() == [user % 30 for user in range(40)]
    assert 0.9 < np.exp(log_p).sum(1).min() <= np.exp(log_p).sum(1).max() <= 1


@pytest.mark.parametrize(("revisits", "share"), [(0, 1), (200, 0.5), (3800, 0.05), (3801, None)])
def test_counting_weighs_less_with_each_revisit_after_a_night(revisits, share):
    twice_a_day = [("u", 0, day * DAY + hour) for day in range(revisits + 1) for hour in (1, 2)]
    histories = prepared_of([*twice_a_day, ("u", 1, 9999 * DAY)], 2).histories
    blend = CountingBlend.of(Shards.of(histories), night=0)
    assert (blend and blend.share) == share


def test_the_blend_is_a_probability(model):
    blended = copy.copy(model)
    blended.counting = CountingBlend(share=0.5, unknown_share=0.2)
    (_, alone), (_, log_p) = (lists(each, PAST, len(PLACES)) for each in (model, blended))
    counted = 2 * np.exp(log_p).sum(1) - np.exp(alone).sum(1)
    np.testing.assert_allclose(counted, np.tile([0.8, 1, 0.8], len(counted) // 3), atol=1e-4)
