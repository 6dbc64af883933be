"""Embedding tables."""

from torch import nn


class EmbeddingTable(nn.Embedding):
    """An embedding of which a batch uses few rows. It learns at `pace` times the learning rate."""

    def __init__(self, rows: int, size: int, scale: float, lr_factor: float = 1) -> None:
        super().__init__(1 + rows, size, padding_idx=0)
        self.weight.data.mul_(scale)
        self.lr_factor = lr_factor
