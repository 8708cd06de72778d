"""One stretch of a stream, with X's effect taken out as if nothing had changed in it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split
from torch_c2st.functional.transforms import legendre, unit_scale
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Problem, Task
from torch_c2st.methods.doubly_robust.local import find_local_structure
from torch_c2st.methods.doubly_robust.projection import Projection, rich_basis
from torch_c2st.methods.doubly_robust.responses import (
    MOST_RESPONSES,
    PLAIN_KINDS,
    Direction,
    model_responses,
)
from torch_c2st.runtime import Rng

_MOST_BLOCKS, _LEAST_BLOCK = 96, 4
_COLUMNS_A_KIND = {"mean": 8, "classes": 10, "spread": 2, "label noise": 1, "mismatch": 1}
# A change in a slope can cancel on average, so a few slopes are followed too.
_SLOPES, _SLOPE_PRIOR = 4, 0.12


@dataclass(frozen=True)
class Stretch:
    """`place` numbers the rows in time order, and `block` cuts them into runs with ties whole.

    `features` (n, k) have mean 0 given X if nothing changed, and `left` is what the projection
    leaves of them. Each column has a kind of change and a prior weight.
    """

    place: Tensor
    block: Tensor
    projection: Projection
    features: Tensor
    left: Tensor
    kinds: list[str]
    priors: list[float]

    @classmethod
    def of(cls, sample: Sample, rng: Rng) -> "Stretch | None":
        """None if Y is constant here."""
        assert sample.moments is not None
        rows, ordered = len(sample), sample.moments.sort().values
        place = torch.searchsorted(ordered, sample.moments)
        count = min(_MOST_BLOCKS, rows // _LEAST_BLOCK)
        block = (place * count // rows).unique(return_inverse=True)[1]
        columns = Columns.of(sample.x, rng)
        everything = Split.in_sample(block)

        def fit(
            target: Tensor, task: Task, *, robust: bool = False, brief: bool = False
        ) -> SplineFit:
            problem = Problem(sample.x, target, task, everything)
            return Splines(robust).fit(problem, columns, rng, brief=brief)

        responses = model_responses(sample.y, fit, rng)
        if not responses.directions:
            return None
        # Time takes the group's part: whatever predicts it from X belongs in the projection.
        clock = fit(legendre((place + 0.5) / rows, 3), "regression", brief=True)
        indices = torch.cat([*responses.indices, clock.fitted], 1)
        even = torch.zeros_like(indices[:, 0])
        basis = rich_basis(columns, [clock, *responses.fits], indices, even + 0.25, rng)
        projection = Projection(*basis, even, even, [], 1.0, columns.comparable)
        plain = [d.values for d in responses.directions if d.kind in PLAIN_KINDS]
        projection.local, _ = find_local_structure(
            columns,
            torch.cat(responses.indices, 1),
            torch.cat([each.target for each in responses.predictions], 1)[:, :MOST_RESPONSES],
            projection.remove(torch.cat(plain, 1)),
            projection.weight,
            block,
            rng,
        )
        watched = _watched(
            responses.directions + responses.surprises, columns, responses.indices[0][:, :1]
        )
        features = unit_scale(torch.cat([d.values for d in watched], 1))
        features = features * columns.comparable[:, None]
        kinds = [d.kind for d in watched for _ in d.values.T]
        priors = [d.prior / d.values.shape[1] for d in watched for _ in d.values.T]
        return cls(place, block, projection, features, projection.remove(features), kinds, priors)


def _watched(directions: list[Direction], columns: Columns, fitted: Tensor) -> list[Direction]:
    watched = [
        replace(d, values=d.values[:, : _COLUMNS_A_KIND[d.kind]])
        for d in directions
        if d.kind in _COLUMNS_A_KIND
    ]
    relevance = (unit_scale(fitted).T @ columns.linear)[0].abs()
    leading = relevance.topk(min(_SLOPES, columns.width)).indices
    weightings = unit_scale(torch.cat([fitted, columns.rank[:, leading]], 1)).clamp(-3, 3)
    return [*watched, Direction("slope", watched[0].values[:, :1] * weightings, [], _SLOPE_PRIOR)]
