"""Moving weights from one network to another."""

import pandas as pd
import torch

from models.nn.embeddings import EmbeddingTable
from models.recommenders.network import Network


@torch.no_grad()
def inherit(network: Network, parent: Network) -> None:
    """Take over the parent's weights. A place or category that is new keeps its untrained row."""
    for (name, weight), old in zip(network.named_parameters(), parent.parameters(), strict=True):
        is_table = isinstance(network.get_submodule(name.rpartition(".")[0]), EmbeddingTable)
        if is_table or name == "category.weight":
            kind = "places" if is_table else "categories"
            before, now = (getattr(n.vocabulary, kind) for n in (parent, network))
            row = torch.tensor([0, *(1 + pd.Index(before).get_indexer(now))])
            known = (row > 0) | (torch.arange(len(row)) == 0)
            weight[known] = old[row[known]].to(weight.device)
        else:
            weight.copy_(old)
