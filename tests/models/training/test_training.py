import threading
from dataclasses import replace

import numpy as np
import pytest
import torch

from models.catalog import build
from models.data.batches import EpochPlan, Sampler, prefetched
from models.data.histories import Part, training_part
from models.data.queries import Kind, Queries, Task, training_queries
from models.evaluation import measure, split_cases
from models.features import revisit
from models.features.corpus import Vocabulary
from models.fitting import fit, make_trainer
from models.recommenders.weights import inherit
from models.settings import ModelSettings, TrainingError, TrainSettings
from models.training.devices import pick_device
from models.training.loop import best_epoch
from tests.made import START, habitual, make_histories, make_places

HISTORIES = habitual()
TRAINING, NIGHTLY = training_part(HISTORIES), Task.nightly(3 * 3600)
MODEL, SETTINGS = ModelSettings(units=8, embedding=8), TrainSettings(epochs=2, batch=8, window=16)


class Kept:
    state = None

    def read_bytes(self):
        return self.state

    def write_bytes(self, state):
        self.state = state


def test_a_resumed_training_ends_exactly_like_an_unbroken_one(capsys):
    checkpoint = Kept()
    fit(MODEL, SETTINGS.model_copy(update={"epochs": 1}), TRAINING, NIGHTLY, checkpoint=checkpoint)
    resumed, _ = fit(MODEL, SETTINGS, TRAINING, NIGHTLY, checkpoint=checkpoint)
    assert "resumed after epoch 1" in capsys.readouterr().err
    unbroken, _ = fit(MODEL, SETTINGS, TRAINING, NIGHTLY)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert max(resumed.cell.w_t1.max(), resumed.cell.w_d1.max()) <= 0


@pytest.mark.parametrize("processes", [(1, 2), (2, 1)], ids=["CPU to GPU", "GPU to CPU"])
def test_a_checkpoint_resumes_under_the_other_devices_optimizer(processes):
    """Several processes use dense Adam, with the same groups of weights as a GPU."""
    first, second = (
        make_trainer(MODEL, SETTINGS.model_copy(update={"processes": n}), TRAINING, NIGHTLY)
        for n in processes
    )
    first.epoch()
    second.restore(first.state())
    for ours, theirs in zip(first.network.parameters(), second.network.parameters(), strict=True):
        if moments := first.optimizer.moments(ours):
            torch.testing.assert_close(second.optimizer.moments(theirs).square, moments.square)
    second.epoch()
    assert second.curve[1].loss < second.curve[0].loss


def test_a_checkpoint_for_other_places_is_passed_over():
    checkpoint, fewer = Kept(), TRAINING.select(TRAINING.place < 40)
    fit(MODEL, SETTINGS, TRAINING, NIGHTLY, checkpoint=checkpoint)
    found, _ = fit(MODEL, SETTINGS, fewer, NIGHTLY, checkpoint=checkpoint)
    afresh, _ = fit(MODEL, SETTINGS, fewer, NIGHTLY)
    torch.testing.assert_close(found.state_dict(), afresh.state_dict(), rtol=0, atol=0)


def test_a_limited_warm_start_keeps_its_share_of_new_windows():
    histories = habitual(users=300, steps=200)
    new_since, random = int(np.quantile(histories.time, 0.9)), np.random.default_rng(0)
    whole = EpochPlan.draw(histories, NIGHTLY, SETTINGS, random, new_since)
    some = whole.at_most(2000)
    shares = [
        np.mean([(histories.time[plan.batch(b).windows] >= new_since).mean() for b in plan.begins])
        for plan in (whole, some)
    ]
    assert len(some.begins) < len(whole.begins) / 3
    assert shares[1] == pytest.approx(shares[0], rel=0.25)


def test_training_stops_early_and_keeps_the_best_epoch():
    validation = split_cases(HISTORIES, Part.VALIDATION, Task())
    settings = SETTINGS.model_copy(update={"epochs": 30, "patience": 1, "learning_rate": 0.05})
    model, curve = fit(ModelSettings(name="gru", units=16), settings, TRAINING, Task(), validation)
    assert len(curve) < 30
    assert measure(model, validation)["mrr"] == curve[best_epoch(curve) - 1].validation_mrr


def test_nightly_questions_lie_between_the_step_and_its_answer():
    queries, target = training_queries(TRAINING, NIGHTLY, np.random.default_rng(0))
    after = queries.kind == Kind.AFTER
    assert set(queries.kind) == {Kind.AFTER, Kind.SLOT, Kind.NEW}
    assert (queries.time >= TRAINING.time[queries.step]).all()
    assert (queries.time <= TRAINING.time[queries.step + 1])[after].all()
    assert (target == TRAINING.place[queries.step + 1])[after].all()
    for step, place in zip(
        queries.step[queries.kind == Kind.NEW], target[queries.kind == Kind.NEW], strict=True
    ):
        assert place not in TRAINING.place[TRAINING.start[step] : step + 1]


def test_a_large_pass_asks_one_question_a_check_in_in_the_same_mix(monkeypatch):
    sparse = replace(TRAINING, time=START + (TRAINING.time - START) * 20)
    every, _ = training_queries(sparse, NIGHTLY, np.random.default_rng(0))
    monkeypatch.setattr("models.data.queries.MAX_QUERIES", 100)
    some, _ = training_queries(sparse, NIGHTLY, np.random.default_rng(0))
    assert len(every) > 2 * len(sparse)
    assert len(some) == pytest.approx(len(sparse), rel=0.1)
    shares = (np.bincount(each.kind) / len(each) for each in (some, every))
    np.testing.assert_allclose(*shares, atol=0.03)


def test_batches_are_made_ahead_by_other_threads_and_come_in_order():
    started = threading.Event()

    def first():
        return started.wait(30) and threading.current_thread() is not threading.main_thread()

    found = prefetched([first, started.set, lambda: 3, lambda: 1 / 0], threads=2)
    assert [next(found) for _ in range(3)] == [True, None, 3]
    with pytest.raises(ZeroDivisionError):
        next(found)


def test_a_question_reads_a_bounded_stretch_of_a_very_long_history():
    random, steps = np.random.default_rng(0), 100_000
    histories = make_histories(
        random.integers(500, size=(1, steps)), START + np.arange(steps) * 600, make_places(500)
    )
    own = revisit.revisit_candidates(
        histories, Queries.of(Kind.AFTER, np.array([steps - 1]), histories.time[-1])
    )
    assert len(own.place) == revisit.MAX_CANDIDATES
    assert own.user_features[0, revisit.VISITS] == revisit.LOOK_BACK


def test_the_sampled_softmax_estimates_the_full_normaliser():
    random, sampler = np.random.default_rng(0), Sampler.of(TRAINING, np.arange(60) + 1)
    weight, answers, estimates = (
        np.append(0, random.lognormal(size=60)),
        np.array([[3, 3, 9, 40]]),
        [],
    )
    for _ in range(3000):
        own, shared, correction = sampler.for_softmax(answers, 8, random)
        estimates.append(weight[np.append(own, shared)] @ np.exp(correction[0]))
    assert np.mean(estimates) == pytest.approx(weight.sum(), rel=0.03)


def test_a_grown_vocabulary_inherits_rows_by_id():
    parent = build(MODEL, Vocabulary(["a", "c"], ["Bar"], 1), Task())
    child = build(MODEL, Vocabulary(["a", "b", "c"], ["Art", "Bar"], 1), Task())
    untrained = child.embedding.weight[2].clone()
    inherit(child, parent)
    assert torch.equal(child.embedding.weight[[1, 3]], parent.embedding.weight[1:])
    assert torch.equal(child.embedding.weight[2], untrained)
    assert torch.equal(child.category.weight[2], parent.category.weight[1])
    assert torch.equal(child.cell.W_h.weight, parent.cell.W_h.weight)


@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm"])
def test_updates_stay_on_the_device_and_never_read_from_it(name, monkeypatch):
    """A meta tensor has no values: mixing it with the CPU's, or reading it, raises."""
    monkeypatch.setattr("models.training.loop.FEWEST_UPDATES", 1)
    settings = SETTINGS.model_copy(update={"device": "meta", "window": 2, "batch": 100})
    model = MODEL.model_copy(update={"name": name, "negatives": 8})
    trainer = make_trainer(model, settings, TRAINING.select(TRAINING.user < 10), NIGHTLY)
    assert trainer.update().device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm"])
def test_a_model_trained_on_cuda_scores_alike_on_the_cpu(name):
    model, _ = fit(MODEL.model_copy(update={"name": name}), SETTINGS, TRAINING, NIGHTLY)
    cases = split_cases(HISTORIES, Part.TEST, Task())
    assert model.device.type == "cuda"
    assert measure(model, cases)["mrr"] == pytest.approx(
        measure(model.cpu(), cases)["mrr"], abs=0.01
    )


def test_a_missing_gpu_is_named():
    with pytest.raises(TrainingError, match=r"train\.device=auto"):
        pick_device("cuda:99")


def test_histories_too_short_to_split_name_the_setting():
    with pytest.raises(TrainingError, match="min_user_checkins"):
        split_cases(replace(HISTORIES, part=HISTORIES.part * 0), Part.VALIDATION, Task())
