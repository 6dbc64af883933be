"""Every model by its name: building one, saving it to a file, and loading it."""

from pathlib import Path
from typing import TypedDict

import torch

from models.data.queries import Task
from models.features.corpus import Vocabulary
from models.moves.network import MoveNetwork, MoveRanker
from models.paper.ge import GraphEmbedding
from models.paper.pairwise import FpmcLr, PrmeG, StRnn
from models.paper.recurrent import RecurrentNetwork
from models.recommenders.blends import CountingBlend, Trees
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from models.recommenders.ranked import RankedNetwork
from models.recommenders.weights import FORMAT_1_FEATURES, export_weights, import_weights
from models.settings import RANKED, RECURRENT, ModelSettings, TrainingError

FORMAT = 3
# The move ranker has a format of its own, so a release that knows none still loads the rest.
MOVES_FORMAT = 2
NETWORKS: dict[str, type[Network]] = {
    **dict.fromkeys(RANKED, RankedNetwork),
    **dict.fromkeys(RECURRENT, RecurrentNetwork),
    "st-rnn": StRnn,
    "fpmc-lr": FpmcLr,
    "prme-g": PrmeG,
    "ge": GraphEmbedding,
}
Model = Network | Heuristic


def build(settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> Network:
    """An untrained network of the kind that `settings.name` names."""
    return NETWORKS[settings.name](settings, vocabulary, task)


def save(model: Model, path: Path) -> None:
    """Write a model as plain data under literal keys, so that loading it runs no code."""
    if isinstance(model, Heuristic):
        torch.save({"format": FORMAT, "rule": model.name}, path)
        return
    known = model.vocabulary
    task = model.task
    night = task.night if task.is_nightly else None
    vocabulary = {"places": known.places, "categories": known.categories, "users": known.users}
    torch.save(
        {
            "format": FORMAT,
            "settings": model.settings.model_dump(),
            "vocabulary": vocabulary,
            "task": {"query_time": task.query_time, "night": night},
            "features": model.feature_names(),
            "reads_everything": model.reads_everything,
            "trees": model.trees and model.trees.text,
            "moves": _moves_as_data(model.moves),
            "counting": _counting_as_data(model.counting),
            "weights": export_weights(model),
        },
        path,
    )


def load(path: Path) -> Model:
    """Read a model of this or any earlier format onto the CPU, wherever it was trained.

    Raises:
        TrainingError: If a later release wrote it.
    """
    saved = torch.load(path, "cpu", weights_only=True)
    if saved["format"] > FORMAT:
        raise TrainingError(f"The model has format {saved['format']}. Upgrade nextpoi to load it.")
    if "rule" in saved:
        return Heuristic(saved["rule"])
    known = saved["vocabulary"]
    task = saved["task"]
    network = build(
        ModelSettings(**saved["settings"]),
        Vocabulary(known["places"], known["categories"], known["users"]),
        Task(task["query_time"], task["night"] is not None, task["night"] or 0),
    )
    network.reads_everything = saved.get("reads_everything", True)
    network.trees = Trees(saved["trees"]) if saved.get("trees") else None
    network.moves = _moves_from_data(saved.get("moves"), network.settings)
    if counting := saved.get("counting"):
        network.counting = CountingBlend(counting["share"], counting["unknown_share"])
    import_weights(network, saved["weights"], saved.get("features", FORMAT_1_FEATURES))
    return network.eval()


def _counting_as_data(blend: CountingBlend | None) -> dict[str, float] | None:
    return {"share": blend.share, "unknown_share": blend.unknown_share} if blend else None


class _SavedMoves(TypedDict):
    format: int
    features: dict[str, list[str]]
    weights: dict[str, torch.Tensor]


def _moves_as_data(ranker: MoveRanker | None) -> _SavedMoves | None:
    if ranker is None or ranker.network is None:
        return None
    return {
        "format": MOVES_FORMAT,
        "features": ranker.network.feature_names(),
        "weights": export_weights(ranker.network),
    }


def _moves_from_data(saved: _SavedMoves | None, settings: ModelSettings) -> MoveRanker | None:
    if saved is None:
        return None
    if saved["format"] > MOVES_FORMAT:
        raise TrainingError(
            f"The model's move ranker has format {saved['format']}. Upgrade nextpoi to load it."
        )
    network = MoveNetwork(settings)
    import_weights(network, saved["weights"], saved["features"])
    return MoveRanker(network.eval())
