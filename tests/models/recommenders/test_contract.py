"""What every model must do."""

from dataclasses import replace

import numpy as np
import pytest

from models import catalog
from models.data.histories import Part, training_part
from models.data.queries import Kind, Queries, Task, next_queries
from models.evaluation import best_places, measure, split_cases
from models.features.place_statistics import PlaceStatistics
from models.fitting import fit
from models.recommenders.heuristics import Heuristic
from models.settings import HEURISTICS, ModelSettings, TrainSettings
from tests.made import habitual, make_histories, make_places

HISTORIES, STEPS = habitual(), 50
TRAINING, STEP = training_part(HISTORIES), np.arange(40) * STEPS + 40
SETTINGS = TrainSettings(epochs=2, batch=8, window=16, learning_rate=0.02)


def trained(name, task=None, **changes):
    settings = ModelSettings(name=name, units=16, embedding=16, **changes)
    return fit(settings, SETTINGS, TRAINING, task or Task())[0]


@pytest.fixture(scope="module", params=[*catalog.NETWORKS, *HEURISTICS])
def model(request):
    return trained(request.param)


def all_scores(model, histories, query_time=False, step=STEP):
    queries = next_queries(histories, step, histories.time[step + 1], Task(query_time))
    table = np.full((len(step), len(histories.places) + 1), np.nan)
    for scores in model.score_all(
        histories, PlaceStatistics.of(TRAINING), queries, np.arange(len(histories.places))
    ):
        place, value = best_places(scores, 1000)
        table[scores.queries[:, None], place] = value
    return table[:, :-1]


def other_future(places=True, times=True):
    place, time = (each.reshape(-1, STEPS).copy() for each in (HISTORIES.place, HISTORIES.time))
    place[:, 41:] = (place[:, 41:] + 17 * places) % 60
    time[:, 41:] += 200_000 * times
    return make_histories(place, time, HISTORIES.places)


def test_every_place_gets_one_finite_score(model):
    assert np.isfinite(all_scores(model, HISTORIES)).all()


def test_the_target_and_what_follows_it_do_not_move_the_scores(model):
    np.testing.assert_array_equal(all_scores(model, HISTORIES), all_scores(model, other_future()))


def test_a_score_does_not_depend_on_who_else_is_asked(model):
    alone = all_scores(model, HISTORIES, step=STEP[7:8])
    np.testing.assert_allclose(alone[0], all_scores(model, HISTORIES)[7], atol=1e-4)


def test_questions_after_one_step_get_the_answers_they_would_get_alone(model):
    def best(queries):
        found = model.score_all(HISTORIES, PlaceStatistics.of(TRAINING), queries, np.arange(60))
        return {q: row for s in found for q, row in zip(s.queries, s.values[:, :60], strict=True)}

    step = STEP[[0, 0, 0, 1, 2, 2]]
    queries = Queries(step, HISTORIES.time[step] + np.arange(6) * 9000, np.array([0, 2, 3] * 2))
    for at, row in best(queries).items():
        np.testing.assert_allclose(row, best(queries[at : at + 1])[0], atol=1e-4)


def test_it_does_far_better_than_popularity(model):
    """Each user has four places among 60, and popularity knows nothing of users."""
    mrr = measure(model, split_cases(HISTORIES, Part.TEST, Task()))["mrr"]
    assert mrr < 0.11 if model == Heuristic("popularity") else mrr > 0.16


def test_popularity_orders_places_by_visitors_and_not_by_visits():
    place = np.array([[0, 0, 0, 0, 1], [1, 2, 1, 2, 2], [2, 1, 3, 1, 1]])
    histories = make_histories(place, np.tile(np.arange(5), (3, 1)), make_places(4))
    queries = Queries.of(Kind.AFTER, np.array([4]), 9)
    (scores,) = Heuristic("popularity").score_all(
        histories, PlaceStatistics.of(histories), queries, np.arange(4)
    )
    assert best_places(scores, 4)[0].tolist() == [[1, 2, 0, 3]]


def test_it_scores_alike_after_saving_and_loading(model, tmp_path):
    catalog.save(model, tmp_path / "model.pt")
    loaded = catalog.load(tmp_path / "model.pt")
    np.testing.assert_array_equal(all_scores(model, HISTORIES), all_scores(loaded, HISTORIES))


@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm"])
def test_a_known_query_time_tells_nothing_of_the_place(name):
    model = trained(name, Task(query_time=True))
    scores = all_scores(model, HISTORIES, True)
    np.testing.assert_array_equal(scores, all_scores(model, other_future(times=False), True))
    assert not np.allclose(scores, all_scores(model, other_future(places=False), True))


def test_the_papers_intervals_do_leak():
    model = trained("st-clstm", leak=True)
    assert not np.allclose(
        all_scores(model, HISTORIES), all_scores(model, other_future(times=False))
    )


def test_no_training_statistic_knows_a_place_of_the_test_part():
    histories = habitual(count=64)
    place = np.where(histories.place == 63, 0, histories.place)
    histories = replace(histories, place=np.where(histories.part == Part.TEST, 63, place))
    model, _ = fit(
        ModelSettings(units=4),
        SETTINGS.model_copy(update={"epochs": 1}),
        training_part(histories),
        Task(),
    )
    assert "p0063" not in model.vocabulary.places
    assert split_cases(histories, Part.TEST, Task()).place_stats.visitors[63] == 0


def test_a_question_about_new_places_lists_no_own_place():
    queries = Queries.of(Kind.NEW, STEP[:1], HISTORIES.time[STEP[0]] + 60)
    (scores,) = trained("head").score_all(
        HISTORIES, PlaceStatistics.of(TRAINING), queries, np.arange(60)
    )
    assert set(best_places(scores, 100)[0][0]) - {-1} == set(range(60)) - set(HISTORIES.place[:41])
