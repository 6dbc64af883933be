"""Embedding tables."""

from torch import nn


class EmbeddingTable(nn.Embedding):
    """An embedding of which a batch uses few rows. Row 0 stays zero, for anything unknown.

    Args:
        rows: How many things have an embedding.
        size: The length of each.
        scale: The standard deviation of the initial values.
        lr_factor: The table learns at this multiple of the learning rate.
    """

    def __init__(self, rows: int, size: int, scale: float, lr_factor: float = 1) -> None:
        super().__init__(1 + rows, size, padding_idx=0)
        self.weight.data.mul_(scale)
        self.lr_factor = lr_factor
