"""Every network by name: building one, growing one, and keeping one in a file."""

from dataclasses import asdict
from pathlib import Path

import pandas as pd
import torch

from models.baselines.fpmc_lr import FpmcLr
from models.baselines.ge import GraphEmbedding
from models.baselines.prme_g import PrmeG
from models.baselines.st_rnn import StRnn
from models.counting import CountingRule
from models.errors import TrainingError
from models.head import HeadNetwork
from models.network import Network, Table, Vocabulary
from models.plain import PlainNetwork
from models.queries import Task
from models.settings import HEADS, PLAIN, ModelSettings

FORMAT = 1
NETWORKS: dict[str, type[Network]] = {
    **dict.fromkeys(HEADS, HeadNetwork),
    **dict.fromkeys(PLAIN, PlainNetwork),
    "st-rnn": StRnn,
    "fpmc-lr": FpmcLr,
    "prme-g": PrmeG,
    "ge": GraphEmbedding,
}
Model = Network | CountingRule


def build(settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> Network:
    """An untrained network."""
    return NETWORKS[settings.name](settings, vocabulary, task)


@torch.no_grad()
def inherit(network: Network, parent: Network) -> None:
    """Take over the parent's weights. A place or category that is new keeps its untrained row."""
    for (name, weight), old in zip(network.named_parameters(), parent.parameters(), strict=True):
        is_table = isinstance(network.get_submodule(name.rpartition(".")[0]), Table)
        if is_table or name == "category.weight":
            kind = "places" if is_table else "categories"
            before, now = (getattr(n.vocabulary, kind) for n in (parent, network))
            row = torch.tensor([0, *(1 + pd.Index(before).get_indexer(now))])
            known = (row > 0) | (torch.arange(len(row)) == 0)
            weight[known] = old[row[known]].to(weight.device)
        else:
            weight.copy_(old)


def save(model: Model, path: Path) -> None:
    """The weights with their vocabularies, as plain data: loading runs no code."""
    if isinstance(model, CountingRule):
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
        return CountingRule(saved["rule"])
    vocabulary, task = Vocabulary(**saved["vocabulary"]), Task(**saved["task"])
    network = build(ModelSettings(**saved["settings"]), vocabulary, task)
    network.load_state_dict(saved["weights"])
    return network.eval()
