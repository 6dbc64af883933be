"""A model must find a planted pattern, and find nothing in noise."""

from dataclasses import replace

import numpy as np
import pytest

from models.data.histories import Part, training_part
from models.data.queries import Task
from models.evaluation import measure, split_cases
from models.fitting import fit
from models.settings import ModelSettings, TrainSettings
from tests.made import START, make_histories, make_places

pytestmark = pytest.mark.lengthy
SHAPE = (80, 60)


def accuracy(name, histories, epochs=6, **changes):
    model = ModelSettings(name=name, units=24, embedding=8, dropout=0, **changes)
    settings = TrainSettings(epochs=epochs, batch=8, window=12, learning_rate=0.03)
    trained, _ = fit(model, settings, training_part(histories), Task())
    return measure(trained, split_cases(histories, Part.TEST, Task()))["acc@1"]


def planted():
    """The next place is one of four, by whether the last step was long in time and in distance."""
    random = np.random.default_rng(0)
    is_late, is_far = random.random((2, *SHAPE)) < 0.5
    place = np.roll(2 * is_late + is_far, 1, axis=1)
    time = START + np.where(is_late, 40 * 3600, 600).cumsum(1)
    histories = make_histories(place, time, make_places(4))
    return replace(histories, distance_km=np.where(is_far, 30, 0.1).ravel().astype(np.float32))


@pytest.mark.parametrize("name", ["st-clstm", "st-lstm"])
def test_the_cells_learn_a_pattern_in_time_and_distance(name):
    assert accuracy(name, planted()) > 0.95


def test_an_lstm_trained_as_long_cannot_see_that_pattern():
    assert accuracy("lstm", planted()) < 0.3


@pytest.mark.parametrize("name", ["st-clstm", "st-lstm", "st-clstm-head"])
@pytest.mark.parametrize("longest_gap", [1, 50_000], ids=["all at one time", "spread out"])
def test_noise_leaves_a_model_at_chance(name, longest_gap):
    random = np.random.default_rng(5)
    time = START + random.integers(longest_gap, size=SHAPE).cumsum(1)
    histories = make_histories(random.integers(20, size=SHAPE), time, make_places(20))
    assert 0.03 < accuracy(name, histories, 2) < 0.07
