"""Open a detector that was saved in format 1 or 2. Its basis is only ever applied, never fitted."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_c2st.learners.kernel.distance import Metric
from torch_c2st.learners.linear import with_intercept
from torch_c2st.learners.scalers import Ranker, Rotation
from torch_c2st.monitor.detector.reader import Reading, within
from torch_c2st.stored import Stored

_COSINES = 10


class OldReader(Stored):
    reduction: Rotation
    ranker: Ranker
    curved: Tensor
    spread: Tensor
    scales: Tensor
    amplitudes: Tensor
    anchors: Tensor
    whitener: Tensor
    log_scale: Tensor
    weights: Tensor | None
    temperature: float

    def forward(self, x: Tensor) -> Reading:
        x, (low, high) = self.reduction(x), self.ranker.knots[:, [0, -1]].T
        rank, order = self.ranker(x), torch.arange(1, _COSINES + 1, device=x.device)
        positions = (rank + ((x - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)) / 2
        curves = (positions[:, self.curved, None] * (math.pi * order)).cos() / order
        metric = Metric(self.scales, self.amplitudes, x.new_zeros(()))
        near = metric.kernel(positions / self.spread, self.anchors) @ self.whitener
        design = with_intercept(torch.cat([x, curves.flatten(1), near], 1))

        def probabilities(guess: Tensor) -> Tensor:
            assert self.weights is not None
            return (self.temperature * guess + with_intercept(x) @ self.weights).softmax(2)

        probe = None if self.weights is None else probabilities
        return Reading(design, design @ self.log_scale, rank, within(x, low, high), probe)


def migrated(reference: dict[str, Any]) -> dict[str, Any]:
    """The stored reference, as format 3 holds it."""
    covariate, concept = reference["covariate"], reference["concept"]
    covariate["ranker"] = Ranker(**covariate["ranker"])
    if concept is not None:
        basis, response = concept["basis"], concept["response"]
        response["reduction"] = Rotation(**response["reduction"])
        response["ranker"] = Ranker(**response["ranker"])
        concept["reader"] = OldReader(
            Rotation(**concept["reduction"]),
            Ranker(**basis.pop("ranker")),
            log_scale=concept["log_scale"],
            **basis,
            **basis["metric"],
            **(concept.get("probe") or {"weights": None, "temperature": 0.0}),
        )
    return reference
