"""The move ranker: its features, its training and its file."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from models import catalog
from models.data.histories import DAY, HOUR
from models.data.queries import Task
from models.data.shards import Shards
from models.features import tally
from models.features.corpus import Vocabulary
from models.features.place_statistics import PlaceStatistics
from models.features.ranker_inputs import clock
from models.moves import habits, training
from models.moves.counting import count
from models.moves.features import FEATURE_NAMES, WAVES, describe
from models.moves.network import COUNTING_RULE
from models.moves.queries import MoveQueries
from models.moves.snapshot import Snapshot
from models.recommenders.weights import inherit
from models.settings import RANKED, ModelSettings, TrainingError, TrainSettings
from tests.made import START, habitual, make_histories, make_places, prepared_of

CITY = habitual(users=40, steps=80)


def snapshot_of(histories, cutoff=None, fewest=3):
    stats = PlaceStatistics.of(histories)
    everywhere = np.ones(len(histories.places), bool)
    return Snapshot(stats, cutoff or stats.end, everywhere, everywhere, everywhere, fewest)


def fitted(histories, name="st-clstm-head", **changes):
    return training.fit_moves(
        ModelSettings(name=name, units=8),
        TrainSettings(**changes),
        histories,
        PlaceStatistics.of(histories),
        int(histories.time.min()),
    )


def every_kind(step, origin):
    when = np.tile(START + 11 * DAY + HOUR * np.array([9, 19]), (len(step), 1)), 0 * step
    return [MoveQueries(*given, *when) for given in ((step, origin), (step, None), (None, origin))]


def scored(ranker, histories, queries):
    (block,) = ranker.scores(snapshot_of(histories), histories, queries, 10)
    return block


def test_a_move_is_to_another_place_within_exactly_six_hours():
    rows = [("a", 0, 0), ("a", 1, 6 * HOUR), ("a", 1, 7 * HOUR), ("a", 2, 13 * HOUR + 1)]
    histories = prepared_of([*rows, ("b", 0, 14 * HOUR)], 3).histories
    assert histories.is_move.tolist() == [False, True, False, False, False]


def test_a_person_counts_once_for_a_move_and_only_before_the_cutoff(monkeypatch):
    rows = [
        (u, p, t + p)
        for u, days in {"a": [0, 1], "b": [2]}.items()
        for t in np.multiply(days, DAY)
        for p in (0, 1)
    ]
    histories = prepared_of(rows, 2).histories
    shards = Shards([lambda u=u: histories.select(histories.user == u) for u in (0, 1)])
    moves = PlaceStatistics.of(shards).moves
    assert moves.people(2, 2 * DAY + 1).toarray().tolist() == [[0, 1], [0, 0]]
    assert moves.people(2, 2 * DAY + 2).toarray().tolist() == [[0, 2], [0, 0]]
    monkeypatch.setattr(tally, "MOST_FIRST_MOVES", 1)
    assert PlaceStatistics.of(shards).moves.people(2, np.inf).sum() == 1


def test_the_habits_of_a_tiny_history():
    hours = [(1, 8), (0, 9), (1, 9.5), (2, 11), (0, 33), (2, 57), (3, 80), (1, 81)]
    histories = prepared_of([("a", p, int(h * HOUR)) for p, h in hours], 4).histories
    found = habits.habits(histories, np.array([7]), np.array([0]), np.array([[0, 1, 2, -1]]))[0]
    w = habits.DECAY ** np.arange(8)[::-1]
    km = np.linalg.norm(histories.places.points[[3, 1]] - histories.places.points[0], axis=1)
    at_nine = (w[1] + w[4]) / (w[1] + w[4] + 0.3)
    wanted = {
        "moves": [1, 0],
        "recent_moves": [w[2], 0],
        "moves_within_10_days": [1 / (1 + 71.5 / 240) ** 2, 0],
        "quick_moves": [w[2], 0],
        "moves_back": [w[0], 0],
        "soon_after": [0, w[3]],
        "soon_before": [w[0], 0],
        "long_after": [0, w[5]],
        "moves_from_street": w[[7, 3]] / (1 + (km / 0.3) ** 2) ** 2,
        "moves_from_district": w[[7, 3]] / (1 + (km / 1.5) ** 2) ** 2,
        "moves_from_category": [w[7], 0],
        "at_usual_hours": [at_nine * (0.3 * w[0] + w[2] + w[7]), at_nine * (0.4 * w[3] + w[5])],
    }
    assert list(wanted) == list(habits.NAMES)
    np.testing.assert_allclose(found[1:3].T, list(wanted.values()), rtol=1e-4)
    assert not found[[0, 3]].any()


def test_the_inputs_are_as_named_and_nothing_from_the_night_on_changes_them():
    night = START + 10 * DAY
    later = CITY.time >= night
    other = make_histories(
        np.where(later, 59 - CITY.place, CITY.place).reshape(40, 80),
        (CITY.time + later * HOUR).reshape(40, 80),
        CITY.places,
    )
    step = np.flatnonzero(later[1:] & ~later[:-1])
    for queries in every_kind(step, CITY.place[step + 1]):
        made = []
        for histories in (CITY, other):
            snapshot = snapshot_of(histories, night)
            found = count(snapshot, histories, queries, 30)
            inputs = describe(snapshot, histories, queries, found)
            steps = [a for each in (inputs.history, inputs.arrival) if each for a in each.arrays()]
            made.append([found.place, inputs.query, inputs.candidate, inputs.prior, *steps])
            made[-1] += [inputs.waves, inputs.lifts]
        np.testing.assert_equal(*made)
        assert inputs.query.shape[1] == len(FEATURE_NAMES[f"{queries.kind}_query"])
        assert inputs.candidate.shape[2] == len(FEATURE_NAMES[f"{queries.kind}_candidate"])
        assert inputs.lifts.shape[1] == len(FEATURE_NAMES[f"{queries.kind}_hour"])


@pytest.mark.lengthy
def test_training_asks_for_each_move_on_a_night_before_it(monkeypatch):
    asked = []

    def spy(snapshot, histories, queries, depth):
        if queries.kind == "pair":
            asked.append((snapshot.cutoff, queries.step))
        return count(snapshot, histories, queries, depth)

    monkeypatch.setattr(training, "count", spy)
    fitted(CITY)
    assert len(asked) > 3
    for cutoff, step in asked:
        assert (CITY.time[step] < cutoff).all() and (CITY.time[step + 1] >= cutoff).all()
        assert np.bincount(step).max() <= training.MOVES_OF_A_USER


def wanderers():
    """Each day everyone starts anywhere, and moves to the nearest place of the same category."""
    random, places = np.random.default_rng(0), make_places(300)
    km = np.linalg.norm(places.points[:, None] - places.points, axis=2)
    km[(places.category[:, None] != places.category) | (km == 0)] = np.inf
    start = random.integers(300, size=(60, 30))
    place = np.stack([start, km.argmin(1)[start]], axis=2).reshape(60, 60)
    time = START + np.arange(60) // 2 * DAY + np.arange(60) % 2 * HOUR
    return make_histories(place, np.tile(time, (60, 1)), places), km.argmin(1)


@pytest.mark.parametrize("name", RANKED)
@pytest.mark.lengthy
def test_it_learns_a_pattern_that_counting_cannot_see(name):
    histories, follows = wanderers()
    ranker = fitted(histories, name)
    step, origin = np.flatnonzero(histories.is_last).repeat(5), np.arange(300)
    # No move has people enough, so only the category and the distance can tell.
    snapshot = snapshot_of(histories, fewest=100)

    def share_right(ranker, queries):
        (block,) = ranker.scores(snapshot, histories, queries, 10)
        return np.mean(block.place[origin, block.log_p.argmax(1)] == follows)

    for queries in (MoveQueries(step, origin), MoveQueries(origin=origin)):
        assert share_right(ranker, queries) > share_right(COUNTING_RULE, queries) + 0.15


def test_the_cell_reads_the_step_to_the_origin_and_keeps_its_constraint():
    network = fitted(CITY).network
    snapshot, queries = snapshot_of(CITY), MoveQueries(np.array([79]), np.array([5]))
    inputs = describe(snapshot, CITY, queries, count(snapshot, CITY, queries, 30))
    farther = replace(inputs, arrival=replace(inputs.arrival, dd=inputs.arrival.dd + 3))
    assert not torch.allclose(network("pair", inputs), network("pair", farther))
    assert max(network.cell.w_t1.max(), network.cell.w_d1.max()) <= 0


def test_the_cell_reads_the_time_of_the_checkin_and_the_wait_for_it():
    network = fitted(CITY).network
    snapshot = snapshot_of(CITY)
    time = CITY.time[79] + HOUR * np.array([[3, 30]])
    queries = MoveQueries(np.array([79]), np.array([5]), time, np.array([0]))
    inputs = describe(snapshot, CITY, queries, count(snapshot, CITY, queries, 30))
    np.testing.assert_allclose(np.expm1(inputs.arrival.dt[1:, 0]), [3, 30], rtol=1e-5)
    np.testing.assert_array_equal(inputs.arrival.x[1:, 0, :WAVES], clock(time[0])[:, :WAVES])
    later = replace(inputs.arrival, dt=inputs.arrival.dt + np.float32([[0], [0], [3]]))
    differs = network("pair", inputs) != network("pair", replace(inputs, arrival=later))
    assert differs[0].any(0).tolist() == [False, False, True]


def test_too_few_moves_or_a_diverged_training_give_no_ranker(monkeypatch):
    assert fitted(CITY, learning_rate=1e30) is None
    monkeypatch.setattr(training, "MOST_MOVES", training.FEWEST_MOVES - 1)
    assert fitted(CITY) is None
    monkeypatch.setattr(training, "MOST_MOVES", training.FEWEST_MOVES)
    assert fitted(CITY) is not None


@pytest.mark.lengthy
def test_it_is_saved_inherited_and_refused_if_a_later_release_wrote_it(tmp_path):
    def network():
        return catalog.build(ModelSettings(units=8), Vocabulary.of(CITY), Task.nightly(0))

    model, child, file = network(), network(), tmp_path / "model.pt"
    model.moves = fitted(CITY)
    inherit(child, model)
    catalog.save(child, file)
    for queries in every_kind(np.array([79, 159]), np.array([3, 4])):
        found = [scored(each.moves, CITY, queries) for each in (model, catalog.load(file))]
        np.testing.assert_equal(*map(vars, found))
        np.testing.assert_equal(vars(found[0]), vars(scored(fitted(CITY), CITY, queries)))
    assert catalog.load(file).moves.near == model.moves.near != COUNTING_RULE.near

    saved = torch.load(file)
    saved["moves"]["format"] += 1
    torch.save(saved, file)
    with pytest.raises(TrainingError, match="Upgrade nextpoi"):
        catalog.load(file)
