"""Training and measuring on histories that come in pieces."""

import weakref
from dataclasses import asdict
from functools import partial

import numpy as np
import pytest

from models.data.histories import Part
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import measure, split_cases
from models.features.corpus import Vocabulary
from models.features.place_statistics import PlaceStatistics
from models.fitting import fit_on_split
from models.recommenders.heuristics import Heuristic
from models.settings import ModelSettings, TrainSettings
from tests.made import habitual

HISTORIES, PIECES = habitual(), 5
SETTINGS = TrainSettings(epochs=6, batch=8, window=16, learning_rate=0.02, validation_cases=50)


def piece(number):
    return HISTORIES.select(HISTORIES.user % PIECES == number)


SHARDS = Shards([partial(piece, number) for number in range(PIECES)])


def test_the_vocabulary_and_the_crowd_are_those_of_the_whole():
    assert asdict(Vocabulary.of(SHARDS)) == asdict(Vocabulary.of(HISTORIES))
    asked = np.arange(60).repeat(20), np.resize(np.sort(HISTORIES.time)[::100], 1200)
    np.testing.assert_allclose(
        PlaceStatistics.of(SHARDS).statistics(*asked),
        PlaceStatistics.of(HISTORIES).statistics(*asked),
        rtol=1e-6,
    )


def test_all_cases_give_the_figures_of_the_whole():
    whole, pieces = (
        measure(Heuristic("counting"), split_cases(each, Part.TEST, Task()))
        for each in (HISTORIES, SHARDS)
    )
    assert (pieces["cases"], pieces["mrr"]) == (whole["cases"], pytest.approx(whole["mrr"]))


def test_a_sample_of_cases_holds_only_the_shards_it_needs():
    cases = split_cases(SHARDS, Part.TEST, Task(), most=150)  # a shard has 120
    assert (len(cases), set(cases.histories.user % PIECES)) == (150, {0, 1})
    assert (
        cases.place_stats.visits_before(np.arange(60), np.full(60, 2**40)).sum()
        == (HISTORIES.part == Part.TRAIN).sum()
    )


@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm"])
@pytest.mark.lengthy
def test_training_learns_as_much_and_never_holds_all_shards(name, monkeypatch):
    monkeypatch.setattr("models.training.loop.FEWEST_UPDATES", 1)  # or it would dwell on each shard
    alive, most = weakref.WeakValueDictionary(), []

    def read(number):
        alive[number] = (found := piece(number)).time
        most.append(len(alive))
        return found

    shards = Shards([partial(read, number) for number in range(PIECES)])
    model, cases = ModelSettings(name=name, units=16), split_cases(HISTORIES, Part.TEST, Task())
    whole, pieces = (
        measure(fit_on_split(model, SETTINGS, each, Task())[0], cases)["mrr"]
        for each in (HISTORIES, shards)
    )
    assert pieces > 0.95 * whole
    assert max(most) <= 2
