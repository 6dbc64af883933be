"""ST-LSTM and ST-CLSTM, from Zhao et al., "Where to Go Next" (2018), under the paper's names.

This is the reference, to be read beside the paper. `fused.py` and `fused_gpu.py` are its tuned
equals, for the CPU and for a GPU.
"""

from collections.abc import Collection

import torch
from torch import Tensor, nn, sigmoid, tanh

from models.nn import Parts

State = tuple[Tensor, Tensor]
GATES = ("T1", "T2", "D1", "D2")


class SpatioTemporalCell(nn.Module):
    """ST-CLSTM if `coupled`, else ST-LSTM. Δt and Δd come in as log1p of hours and km.

    The gates named in `closed` are fixed at 1, as in the paper's ablations.
    """

    open_gates: Tensor

    def __init__(
        self, inputs: int, units: int, coupled: bool, closed: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.units = units
        self.coupled = coupled
        self.closed = closed
        self.register_buffer("open_gates", torch.tensor([g not in closed for g in GATES]), False)
        gates = 3 if coupled else 4  # i, g, o and, when not coupled, f
        self.W_x = nn.Linear(inputs, gates * units)  # with W_h: the paper's W_i, W_c, W_o, W_f
        self.W_h = nn.Linear(units, gates * units, bias=False)
        self.W_xt1 = nn.Linear(inputs, units)
        self.W_xt2 = nn.Linear(inputs, units)
        self.W_xd1 = nn.Linear(inputs, units)
        self.W_xd2 = nn.Linear(inputs, units)
        self.w_t1 = nn.Parameter(-torch.rand(units))
        self.w_d1 = nn.Parameter(-torch.rand(units))
        self.w_t2 = nn.Parameter(0.5 * torch.randn(units))
        self.w_d2 = nn.Parameter(0.5 * torch.randn(units))
        self.w_to = nn.Parameter(torch.zeros(units))
        self.w_do = nn.Parameter(torch.zeros(units))

    def stored_parts(self) -> Parts:
        return {
            "W_x": self.W_x,
            "W_h": self.W_h,
            "W_xt1": self.W_xt1,
            "W_xt2": self.W_xt2,
            "W_xd1": self.W_xd1,
            "W_xd2": self.W_xd2,
            "w_t1": self.w_t1,
            "w_t2": self.w_t2,
            "w_d1": self.w_d1,
            "w_d2": self.w_d2,
            "w_to": self.w_to,
            "w_do": self.w_do,
        }

    def input_weights(self) -> list[Tensor]:
        """The matrices that multiply x."""
        return [w.weight for w in (self.W_x, self.W_xt1, self.W_xt2, self.W_xd1, self.W_xd2)]

    def forward(self, x: Tensor, dt: Tensor, dd: Tensor, state: State) -> State:
        """The next (h, c) from x [lane, input], Δt and Δd [lane]. ĉ shapes h and is not carried."""
        (h, c) = state
        dt = dt.unsqueeze(-1)
        dd = dd.unsqueeze(-1)
        linear = (self.W_x(x) + self.W_h(h)).split(self.units, dim=-1)
        i = sigmoid(linear[0])
        g = tanh(linear[1])
        o = sigmoid(linear[2] + dt * self.w_to + dd * self.w_do)
        T1 = 1 if "T1" in self.closed else sigmoid(self.W_xt1(x) + sigmoid(dt * self.w_t1))
        T2 = 1 if "T2" in self.closed else sigmoid(self.W_xt2(x) + sigmoid(dt * self.w_t2))
        D1 = 1 if "D1" in self.closed else sigmoid(self.W_xd1(x) + sigmoid(dd * self.w_d1))
        D2 = 1 if "D2" in self.closed else sigmoid(self.W_xd2(x) + sigmoid(dd * self.w_d2))
        if self.coupled:
            c_hat = (1 - i * T1 * D1) * c + i * T1 * D1 * g
            c_next = (1 - i) * c + i * T2 * D2 * g
        else:
            f = sigmoid(linear[3])
            c_hat = f * c + i * T1 * D1 * g
            c_next = f * c + i * T2 * D2 * g
        return o * tanh(c_hat), c_next

    def unroll(self, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State) -> State:
        """Run the cell along several sequences side by side. Each of them is a lane.

        Args:
            x: [time, lane, input].
            dt: [time, lane]: log1p of Δt in hours.
            dd: [time, lane]: log1p of Δd in km.
            carry: [time, lane]: 0 where a new user's history begins, which clears the state.
            state: (h, c) before the first step, each [lane, unit].

        Returns:
            (h, c) after every step, each [time, lane, unit].
        """
        states = []
        for *inputs, keep in zip(x, dt, dd, carry.unsqueeze(-1), strict=True):
            state = self(*inputs, (state[0] * keep, state[1] * keep))
            states.append(state)
        return torch.stack([h for h, _ in states]), torch.stack([c for _, c in states])

    @torch.no_grad()
    def project(self) -> None:
        """Keep w_t1 and w_d1 at or below 0, so that a longer gap closes the short-term gates."""
        self.w_t1.clamp_(max=0)
        self.w_d1.clamp_(max=0)
