"""The start of a ratio that was saved in format 1 or 2. It is only ever applied, never fitted."""

from typing import Any

import torch
from torch import Tensor

from torch_c2st.functional.kernels import square_distances
from torch_c2st.learners.linear import with_intercept
from torch_c2st.stored import Stored


class OldStart(Stored):
    curved: Tensor
    stretch: Tensor
    anchors: Tensor
    whitener: Tensor
    used: Tensor
    beta: Tensor

    @classmethod
    def of(cls, tensors: dict[str, Tensor]) -> "OldStart":
        return cls(
            **{k.rpartition(".")[2]: t for k, t in tensors.items() if k.startswith("start.")}
        )

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """A user's own checkpoint may hold this ratio, under the names that it had then."""
        for key in [each for each in state if each.startswith(f"{prefix}embedding.")]:
            state[prefix + key.rpartition(".")[2]] = state.pop(key)
        state.setdefault(f"{prefix}layout", self.get_buffer("layout"))
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, x: Tensor) -> Tensor:
        u = x[:, self.curved, None].clamp(-4, 4)
        slow, fast = 1.5 * u, 3 * u
        curves = [(u.square() - 1) / 2, slow.sin(), slow.cos(), fast.sin() / 2, fast.cos() / 2]
        distance = 2 * square_distances(x * self.stretch, self.anchors).sqrt()
        bumps = ((-distance).exp() * (1 + distance)) @ self.whitener
        basis = torch.cat([x, torch.cat(curves, 2).flatten(1), bumps], 1)[:, self.used]
        return torch.cat([x, with_intercept(basis) @ self.beta], 1)
