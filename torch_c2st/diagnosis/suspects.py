"""Rank group 2's rows by how likely each is to have changed, when Y is not one class."""

import math

import torch
from torch import Tensor

from torch_c2st.diagnosis.gap import Gauge, Quantity
from torch_c2st.methods.doubly_robust.search import Search

# Beside the fitted gap, this share of rows is taken to have noise this many times as wide.
_WILD_SHARE, _WILD_SCALE = 0.01, 3.0
_CLEAR_SIGMAS = 2.0


def suspicion_of_numbers(gauge: Gauge, quantities: list[Quantity]) -> tuple[Tensor, Tensor]:
    """The log-likelihood ratio of the new law to the old, and the first quantity's old mean."""
    first = ~gauge.sample.second
    values = torch.stack([each.values for each in quantities], 1)
    expected = gauge.predict(values, among=first)
    size = (values - expected).abs()
    usual = size[first].mean(0).clamp(min=1e-6)
    noise = gauge.predict(size / usual, among=first).clamp(min=0.4) * usual * (math.pi / 2) ** 0.5
    residual = (values - expected) / noise
    gap = torch.stack([gauge.varying_gap(each) for each in quantities], 1) / noise
    moved = (gap * residual - gap.square() / 2).sum(1)
    wild = residual.square().amax(1) * (1 - _WILD_SCALE**-2) / 2 + math.log(
        _WILD_SHARE / _WILD_SCALE
    )
    return torch.logaddexp(moved, wild), expected[:, 0]


def suspicion_of_wide(gauge: Gauge, search: Search) -> Tensor:
    """Each row's features of Y, weighted by how clearly each one differs between the groups."""
    features = torch.cat([each.values for each in gauge.adjustment.directions], 1)
    scores = search.scores.observed[
        [place for places in search.plan.everywhere for place in places]
    ]
    weights = scores.sign() * (scores.abs() - _CLEAR_SIGMAS).clamp(min=0) + 1e-3 * scores
    return features / features.std(0).clamp(min=1e-6) @ weights.to(features)
