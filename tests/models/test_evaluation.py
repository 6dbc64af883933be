import numpy as np
import pytest
import torch

from models.data.histories import Part
from models.data.queries import Task
from models.evaluation import accuracy, best_places, intervals, target_ranks
from models.paper.k_core import cold_cases
from models.recommenders import Scores
from tests.made import START, make_histories, make_places


def ranks(values, target, own=()):
    catalogue, own = np.arange(len(values) - len(own)), np.array([own], np.int64)
    return target_ranks(
        Scores(np.arange(1), torch.tensor([values]), catalogue, own), np.array([target])
    )


def test_equal_scores_count_against_the_model():
    assert accuracy(ranks([1.0] * 30, 0))["acc@1"] == 0
    assert ranks([3.0, 2, 2, 1], 1) == 3


@pytest.mark.parametrize("values", [[np.nan, 0.0], [-np.inf, -np.inf]])
def test_a_target_with_no_score_is_a_miss(values):
    assert ranks(values, 0) == np.inf


def test_own_places_are_ranked_with_the_catalogue():
    assert ranks([5.0, 1, 3, -np.inf], 9, own=(9, -1)) == 2


def test_intervals_resample_users_and_not_cases():
    hits = {"acc": np.arange(1000) < 500}
    by_case, by_user = (np.ptp(intervals(hits, np.arange(1000) // n)["acc"]) for n in (1, 100))
    assert by_case == pytest.approx(2 * 1.96 * 0.5 / 1000**0.5, rel=0.1)
    assert by_user > 8 * by_case


def test_cold_cases_are_the_last_check_ins_of_short_untrained_histories():
    histories = make_histories(np.zeros((3, 4), int), START + np.arange(12), make_places(2))
    histories.kept[:] = histories.user == 1
    assert histories.part[:4].tolist() == [Part.TRAIN] * 3 + [Part.TEST]
    assert cold_cases(histories, Task()).queries.step.tolist() == [2, 10]


def test_the_best_places_are_those_of_a_stable_sort():
    values = np.random.default_rng(0).integers(30, size=(20, 50)).astype(np.float32)
    values[0, 3:], values[1, 7] = -np.inf, np.nan
    own = np.tile(np.arange(140, 150), (20, 1))
    place, _ = best_places(Scores(np.arange(20), torch.tensor(values), np.arange(100, 140), own), 8)
    wanted = 100 + np.argsort(-values, kind="stable")[:, :8]
    wanted[0, 3:] = -1
    np.testing.assert_array_equal(place, wanted)
