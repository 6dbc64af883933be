"""What a night's fits read: a sample of the users, everybody's statistics, and nothing held out."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from models.data import shards as shards_module
from models.data.histories import DAY, Part, Places
from models.data.lookups import Ids
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import split_cases
from models.features.place_statistics import PlaceStatistics
from models.fitting import FINAL_LR_FACTOR, final_start
from models.recommenders.ranked import RankedNetwork
from models.settings import ModelSettings, TrainSettings
from models.training.loop import WarmStart
from pipelines.stages.train.fitting import read_training_data
from tests.made import habitual

CITY, PIECES, TASK = habitual(users=120), 3, Task.nightly(0)
HOLDOUT = (int(np.quantile(CITY.time, 0.8)) // DAY) * DAY
CITY = replace(CITY, part=np.where(CITY.time >= HOLDOUT, Part.TEST, Part.TRAIN))
MODEL = ModelSettings(units=8, embedding=8, trees=False)
SETTINGS = TrainSettings(epochs=1, batch=8, window=16)


def data_of(city, settings=SETTINGS, reads=None, **options):
    def read(number):
        if reads is not None:
            reads.append(number)
        return city.select(city.user % PIECES == number)

    shards = Shards([partial(read, number) for number in range(PIECES)], city.places)
    return read_training_data(
        shards, shards, HOLDOUT, TASK, settings, is_sampled=True, with_final=True, **options
    )


def test_both_fits_learn_from_one_shard_and_count_the_others_once():
    reads = []
    data = data_of(CITY, reads=reads)
    earlier, everything = pickle.loads(pickle.dumps((data.earlier, data.everything)))
    first, _ = earlier.train_from_scratch(MODEL, SETTINGS)
    everything.fine_tune(MODEL, SETTINGS, final_start(first, HOLDOUT), lr_factor=FINAL_LR_FACTOR)
    assert (reads.count(1), reads.count(2)) == (1, 1)
    assert set(everything.shards[0].user % PIECES) == {0}

    def visits(some):
        return some.scope.place_stats.visits_before(np.arange(60), np.full(60, 2**40)).sum()

    assert (visits(earlier), visits(everything)) == ((CITY.time < HOLDOUT).sum(), len(CITY))


def test_the_held_out_days_change_no_weight_of_the_first_fit():
    other = replace(CITY, place=np.where(CITY.time >= HOLDOUT, CITY.place[::-1], CITY.place))
    ours, theirs = (
        data_of(each).earlier.train_from_scratch(MODEL, SETTINGS)[0] for each in (CITY, other)
    )
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)


def sparse_city():
    """Most of its places are known to one user only, and half of its check-ins are long ago."""
    random = np.random.default_rng(0)
    place = np.where(
        random.random(len(CITY)) < 0.7, 60 + 5 * CITY.user + CITY.place % 5, CITY.place
    )
    like = np.arange(660) % 60
    columns = (getattr(CITY.places, name)[like] for name in ("latitude", "longitude", "category"))
    places = Places(Ids(map(str, range(660))), *columns, np.ones(660, bool))
    time = CITY.time - 40 * DAY * (CITY.time < np.median(CITY.time))
    return replace(CITY, places=places, place=place, time=time)


def test_only_the_places_that_the_sample_can_meet_are_counted_for_every_night(monkeypatch):
    monkeypatch.setattr("models.features.tally.PLACES_IN_A_RANGE", 100)
    city = sparse_city()
    data = data_of(city)
    ours, exact = data.earlier.scope.place_stats, PlaceStatistics.of(city).before(HOLDOUT)
    own = np.unique(data.earlier.shards[0].place)
    nights = np.arange(city.time.min() // DAY + 2, HOLDOUT // DAY + 1) * DAY
    assert len(ours.place) < 0.9 * len(PlaceStatistics.of(city, nights).before(HOLDOUT).place)

    for night in nights:
        cutoff = np.full(len(own), night)
        drawn = ours.sample(own, cutoff, 8, np.random.default_rng(0)).ravel()
        place = np.arange(660) if night >= HOLDOUT - 8 * DAY else np.union1d(own, drawn)
        found, wanted = (s.statistics(place, np.full(len(place), night)) for s in (ours, exact))
        np.testing.assert_allclose(found[:, :-1], wanted[:, :-1], rtol=1e-4, atol=1e-6)
        assert found[:, -1].sum() == pytest.approx(wanted[:, -1].sum(), rel=0.15)  # by area


def test_the_places_outside_the_sample_keep_their_share_of_the_negatives():
    city = sparse_city()
    data = data_of(city)
    ours = data.earlier.scope.place_stats
    near = data.earlier.shards[0].place
    cutoff = np.full(len(near), HOLDOUT)

    def share_of_others(place_stats):
        return (
            1 - np.isin(place_stats.sample(near, cutoff, 32, np.random.default_rng(0)), near).mean()
        )

    nightly = PlaceStatistics.of(city, np.arange(HOLDOUT // DAY - 200, HOLDOUT // DAY + 1) * DAY)
    assert share_of_others(nightly) > 0.2
    assert share_of_others(ours) == pytest.approx(share_of_others(nightly), abs=0.03)


def test_the_statistics_answer_only_at_nights_and_after_the_end():
    statistics = data_of(CITY).statistics
    assert statistics.can_answer([HOLDOUT - DAY, HOLDOUT, CITY.time.max() + 1])
    assert not statistics.can_answer([HOLDOUT + 1])
    assert not statistics.can_answer([CITY.time.max()])


@pytest.mark.parametrize("most", [600, 1200])
def test_an_epoch_has_about_train_examples(monkeypatch, most):
    monkeypatch.setattr("models.training.loop.FEWEST_UPDATES", 1)
    sizes, forward = [], RankedNetwork.forward

    def counted(network, corpus, examples, random):
        if network.training:
            sizes.append(len(examples.outcome))
        return forward(network, corpus, examples, random)

    monkeypatch.setattr(RankedNetwork, "forward", counted)
    settings = SETTINGS.model_copy(update={"examples": most})
    data_of(CITY, settings).earlier.train_from_scratch(MODEL, settings)
    assert abs(sum(sizes) - most) < 1.5 * max(sizes) < most / 2


def test_a_sample_has_only_the_latest_check_ins_of_a_very_active_user(monkeypatch):
    monkeypatch.setattr(shards_module, "MOST_OF_A_USER", 7)
    city = CITY.select((CITY.user == 0) | (np.arange(len(CITY)) % 50 < 7))
    sample = Shards.of(city).sample()
    assert set(np.bincount(sample.user)) == {7}
    assert sample.time[:7].tolist() == CITY.time[43:50].tolist()


def test_a_warm_start_keeps_the_embeddings_of_places_that_its_sample_lacks():
    parent, _ = data_of(CITY).earlier.train_from_scratch(MODEL, SETTINGS)
    few = data_of(CITY.select(CITY.user < 2 * PIECES)).earlier
    child, _ = few.fine_tune(MODEL, SETTINGS, WarmStart(parent, HOLDOUT - DAY))
    assert len(set(few.shards[0].place)) < len(parent.vocabulary.places)
    assert child.vocabulary.places == parent.vocabulary.places


def test_the_move_ranker_gets_the_latest_movers_of_every_shard_but_no_held_out_row(monkeypatch):
    monkeypatch.setattr("models.moves.training.MOST_MOVES", 10)
    movers = data_of(CITY, with_moves=True).earlier.movers
    known = CITY.select(CITY.time < HOLDOUT)
    for piece in range(PIECES):
        moves = np.flatnonzero(known.is_move & (known.user % PIECES == piece))
        assert known.user[moves[known.time[moves].argmax()]] in movers.user
    assert PIECES <= len(set(movers.user)) <= 15
    assert sorted(movers.time) == sorted(known.time[np.isin(known.user, movers.user)])


def test_cases_are_ranked_among_the_places_of_their_users_and_of_the_sample():
    asked, sample = (CITY.select(CITY.user == user) for user in (0, 1))
    cases = split_cases(CITY.select(CITY.user == 0), Part.TRAIN, TASK).among_places_of(sample)
    wanted = {*asked.place[asked.part == Part.TRAIN], *sample.place}
    assert set(np.flatnonzero(cases.allowed)) == wanted
    assert len(wanted) < len(CITY.places)
