"""Saved weights are matched by their keys, and features by their names."""

import numpy as np
import pytest
import torch

from models import catalog
from models.data.histories import Part, training_part
from models.data.queries import Task
from models.evaluation import split_cases
from models.features.corpus import Vocabulary
from models.features.ranker_inputs import FEATURE_NAMES
from models.fitting import make_trainer
from models.nn import stored_weights
from models.settings import ModelSettings, TrainingError, TrainSettings
from tests.made import habitual

HISTORIES = habitual()
CASES = split_cases(HISTORIES, Part.TEST, Task(), 20)


def untrained(name="st-clstm-head"):
    torch.manual_seed(0)
    return catalog.build(ModelSettings(name=name), Vocabulary.of(HISTORIES), Task()).eval()


def scores(model):
    blocks = model.score_all(CASES.histories, CASES.place_stats, CASES.queries, np.arange(60))
    return torch.cat([block.values[:, :60].nan_to_num(neginf=0) for block in blocks])


def saved_with(network, path, group, columns, names):
    """Save as would a release whose features of one group are `columns` of today's."""
    catalog.save(network, path)
    saved = torch.load(path)
    saved["features"][group] = names
    for key, weight in stored_weights(network).items():
        for found in network.feature_axes():
            if found.weight is weight and found.group == group:
                end = found.start + len(FEATURE_NAMES[group])
                order = [*range(found.start), *(found.start + np.array(columns))]
                order += range(end, weight.shape[found.axis])
                saved["weights"][key] = weight.detach().index_select(
                    found.axis, torch.tensor(order)
                )
    saved["weights"] = dict(reversed(saved["weights"].items()))
    torch.save(saved, path)
    return path


@pytest.mark.parametrize("name", catalog.NETWORKS)
def test_every_weight_has_one_stored_key(name):
    network = untrained(name)
    assert sorted(map(id, stored_weights(network).values())) == sorted(
        map(id, network.parameters())
    )


@pytest.mark.parametrize("name", ["st-clstm-head", "lstm-head"])
@pytest.mark.parametrize("group", FEATURE_NAMES)
def test_a_model_saved_with_reversed_features_scores_the_same(name, group, tmp_path):
    network, names = untrained(name), FEATURE_NAMES[group]
    reverse = list(reversed(range(len(names))))
    matched = catalog.load(saved_with(network, tmp_path / "a.pt", group, reverse, names[::-1]))
    mislabelled = catalog.load(saved_with(network, tmp_path / "b.pt", group, reverse, names))
    assert torch.equal(scores(matched), scores(network))
    assert not torch.allclose(scores(mislabelled), scores(network), atol=1e-5)


def test_a_feature_added_since_gets_no_weight(tmp_path):
    network, names = untrained(), FEATURE_NAMES["revisit"]
    path = saved_with(network, tmp_path / "a.pt", "revisit", range(1, len(names)), names[1:])
    loaded = catalog.load(path).ranker.revisit_input.weight
    assert not loaded[:, 0].any()
    assert torch.equal(loaded[:, 1:], network.ranker.revisit_input.weight[:, 1:])


def test_a_feature_that_is_not_computed_is_named(tmp_path):
    names = ["from_the_future", *FEATURE_NAMES["place"][1:]]
    path = saved_with(untrained(), tmp_path / "a.pt", "place", range(len(names)), names)
    with pytest.raises(TrainingError, match="lacks: from_the_future"):
        catalog.load(path)


def test_a_checkpoint_moves_between_sparse_and_dense_updates():
    """A CPU updates tables sparsely. A GPU, like several processes, updates them densely."""
    model, training = ModelSettings(units=8, embedding=8), training_part(HISTORIES)
    sparse, dense, again = (
        make_trainer(model, TrainSettings(batch=8, window=16, processes=n), training, Task())
        for n in (1, 2, 1)
    )
    sparse.epoch()
    dense.restore(sparse.state())
    again.restore(dense.state())
    before, after = (t.optimizer.moments(t.network.embedding.weight) for t in (sparse, again))
    assert after.steps == before.steps > 0
    assert torch.equal(after.square, before.square)
    dense.epoch()
    assert dense.curve[1].loss < dense.curve[0].loss
