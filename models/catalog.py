"""Every network by name: building one, growing one, and keeping one in a file."""

from dataclasses import asdict
from pathlib import Path

import torch

from models.data.queries import Task
from models.data.vocabulary import Vocabulary
from models.errors import TrainingError
from models.recommenders.baselines.fpmc_lr import FpmcLr
from models.recommenders.baselines.ge import GraphEmbedding
from models.recommenders.baselines.prme_g import PrmeG
from models.recommenders.baselines.st_rnn import StRnn
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from models.recommenders.ranked import RankedNetwork
from models.recommenders.recurrent import RecurrentNetwork
from models.settings import RANKED, RECURRENT, ModelSettings

FORMAT = 1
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
    """An untrained network."""
    return NETWORKS[settings.name](settings, vocabulary, task)


def save(model: Model, path: Path) -> None:
    """The weights with their vocabularies, as plain data: loading runs no code."""
    if isinstance(model, Heuristic):
        torch.save({"format": FORMAT, "rule": model.name}, path)
        return
    torch.save({
        "format": FORMAT,
        "settings": model.settings.model_dump(),
        "vocabulary": asdict(model.vocabulary),
        "task": asdict(model.task),
        "weights": model.state_dict(),
    }, path)  # fmt: skip


def load(path: Path) -> Model:
    """On the CPU, wherever it was trained."""
    saved = torch.load(path, "cpu", weights_only=True)
    if saved["format"] != FORMAT:
        raise TrainingError(f"The model has format {saved['format']}. Upgrade nextpoi to load it.")
    if "rule" in saved:
        return Heuristic(saved["rule"])
    vocabulary, task = Vocabulary(**saved["vocabulary"]), Task(**saved["task"])
    network = build(ModelSettings(**saved["settings"]), vocabulary, task)
    network.load_state_dict(saved["weights"])
    return network.eval()
