"""One segment of a stream, with X's effect taken out as if nothing had changed in it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split
from torch_c2st.functional.transforms import legendre, ranks, unit_scale
from torch_c2st.inference.local import find_local_structure
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import PLAIN_KINDS, Direction, ResponseModel
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng

_MOST_BLOCKS, _LEAST_BLOCK = 96, 4
_COLUMNS_A_KIND = {"mean": 8, "classes": 10, "spread": 2, "label noise": 1, "mismatch": 1}
# A change in a slope can cancel on average, so a few slopes are followed too.
_SLOPES, _SLOPE_PRIOR = 4, 0.12


@dataclass(frozen=True)
class Segment:
    """`place` numbers the rows in time order, and `block` cuts them into runs with ties whole.

    `features` (n, k) have mean 0 given X if nothing changed, and `residuals` are what the
    projection leaves of them. Each column has a kind of change and a prior weight.
    """

    place: Tensor
    block: Tensor
    residualiser: Residualiser
    features: Tensor
    residuals: Tensor
    kinds: list[str]
    priors: list[float]

    @classmethod
    def of(cls, sample: Sample, rng: Rng, most_rows: int | None = None) -> "Segment | None":
        """None if Y is constant here. Its terms are chosen on at most `most_rows` rows."""
        assert sample.dependence.moments is not None
        rows, ordered = len(sample), sample.dependence.moments.sort().values
        place = torch.searchsorted(ordered, sample.dependence.moments)
        count = min(_MOST_BLOCKS, rows // _LEAST_BLOCK)
        block = (place * count // rows).unique(return_inverse=True)[1]
        columns = Columns.of(sample.x, rng)
        fit = Fitter(sample.x, columns, Split.in_sample(block), Dependence(), rng, None, most_rows)
        responses = ResponseModel.fit(sample.y, fit)[1]
        if not responses.directions:
            return None
        # Time takes the group's part: whatever predicts it from X belongs in the projection.
        clock = fit(legendre((place + 0.5) / rows, 3), "regression", additive=True)
        summaries = ranks(torch.cat([*responses.indices, clock.fitted], 1))
        summarised, weight = replace(columns, summaries=summaries), columns.comparable / 4
        residualiser = Residualiser.after([clock, *responses.fits], summarised, weight, 1.0)
        plain = torch.cat([d.values for d in responses.directions if d.kind in PLAIN_KINDS], 1)
        local = find_local_structure(
            columns, responses, residualiser.remove(plain), residualiser.weight, block, rng
        )
        residualiser = replace(residualiser, local=local)
        directions = responses.directions + responses.surprises
        watched = _watched(directions, columns, responses.indices[0][:, :1])
        features = unit_scale(torch.cat([d.values for d in watched], 1))
        features = features * columns.comparable[:, None]
        kinds = [d.kind for d in watched for _ in d.values.T]
        priors = [d.prior / d.values.shape[1] for d in watched for _ in d.values.T]
        residuals = residualiser.remove(features)
        return cls(place, block, residualiser, features, residuals, kinds, priors)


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
