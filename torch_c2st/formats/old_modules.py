"""The bases of detectors and ratios in formats 1 and 2. They are applied, and never fitted.

Each spells out its own arithmetic, so that a change to today's learners cannot change its answers.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_c2st.formats.stored import Stored
from torch_c2st.functional.kernels import square_distances

_COSINES = 10


def _with_intercept(values: Tensor) -> Tensor:
    return pad(values, (1, 0), value=1.0)


def _matern(distance: Tensor) -> Tensor:
    return (-distance).exp() * (1 + distance)


class OldReader(Stored):
    """Stands in for a detector's `Reader`, and returns the fields of its `Reading`."""

    reduction: Any
    ranker: Any
    curved: Tensor
    spread: Tensor
    scales: Tensor
    amplitudes: Tensor
    anchors: Tensor
    whitener: Tensor
    log_scale: Tensor
    weights: Tensor | None
    temperature: float

    def forward(self, x: Tensor) -> tuple[Any, ...]:
        x = self.reduction(x)
        low, high = self.ranker.knots[:, [0, -1]].T
        rank, order = self.ranker(x), torch.arange(1, _COSINES + 1, device=x.device)
        positions = (rank + ((x - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)) / 2
        curves = (positions[:, self.curved, None] * (math.pi * order)).cos() / order
        near = self._kernel(positions / self.spread) @ self.whitener
        design = _with_intercept(torch.cat([x, curves.flatten(1), near], 1))
        margin = (high - low) / 20
        inside = ((x >= low - margin) & (x <= high + margin)).all(1)

        def probabilities(guess: Tensor) -> Tensor:
            assert self.weights is not None
            return (self.temperature * guess + _with_intercept(x) @ self.weights).softmax(2)

        probe = None if self.weights is None else probabilities
        return design, design @ self.log_scale, rank, inside, probe

    def _kernel(self, points: Tensor) -> Tensor:
        centre, scales = self.anchors.mean(0), self.scales[:, None]
        squares = square_distances((points - centre) * scales, (self.anchors - centre) * scales)
        return (self.amplitudes[:, None, None] * _matern(squares.sqrt())).sum(0)


class OldStart(Stored):
    """Stands in for a network's `Start`."""

    curved: Tensor
    stretch: Tensor
    anchors: Tensor
    whitener: Tensor
    used: Tensor
    beta: Tensor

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
        bumps = _matern(2 * square_distances(x * self.stretch, self.anchors).sqrt()) @ self.whitener
        basis = torch.cat([x, torch.cat(curves, 2).flatten(1), bumps], 1)[:, self.used]
        return torch.cat([x, _with_intercept(basis) @ self.beta], 1)


class Blend(Stored):
    """The parts of a remedy up to format 3, which its migration puts together again."""

    basis: Any
    alignment: Any
    probe: Any
    units: Any
    corrections: Any
    mixes: Any
