"""PyTorch's own cells, behind the interface of the spatio-temporal one."""

import torch
from torch import Tensor, nn

from models.nn.cells import State
from models.nn.storage import Parts


class StandardCell(nn.Module):
    """LSTM, GRU or RNN. They take no notice of Δt and Δd; the last two leave c as it is."""

    def __init__(self, name: str, inputs: int, units: int) -> None:
        super().__init__()
        self.units = units
        self.step = {"lstm": nn.LSTMCell, "gru": nn.GRUCell, "rnn": nn.RNNCell}[name](inputs, units)

    def stored_parts(self) -> Parts:
        return {"step": self.step}

    def input_weights(self) -> list[Tensor]:
        """The matrices that multiply x."""
        return [self.step.weight_ih]

    def unroll(self, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State) -> State:
        """As `SpatioTemporalCell.unroll`."""
        (h, c) = state
        hs = []
        cs = []
        for now, keep in zip(x, carry.unsqueeze(-1), strict=True):
            if isinstance(self.step, nn.LSTMCell):
                h, c = self.step(now, (h * keep, c * keep))
            else:
                h = self.step(now, h * keep)
            hs.append(h)
            cs.append(c)
        return torch.stack(hs), torch.stack(cs)
