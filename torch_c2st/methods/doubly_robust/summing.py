"""The default test's sums at rows that its models never saw, in one pass and in any order.

With B the basis, F the features, e = Z - g and W = g (1 - g), each run of rows gives

    B' W B,    B' W F,    B' e,    F' e,    F' V F.

These add up over runs, files and machines. The scores of `inference/sums.py` are then

    S = F' e - (B' W F)' (B' W B + penalty)^-1 B' e,

so the residualiser's coefficients come from every row, though its terms came from a sample.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.partitions import added
from torch_c2st.data.sample import Sample
from torch_c2st.formats import Stored
from torch_c2st.functional.ridge import cross_product, stable_root, times, weighted_gram
from torch_c2st.inference.adjustment import Adjustment, Models, group_errors, residualised
from torch_c2st.inference.bank import Bank
from torch_c2st.inference.directions import Direction, Responses
from torch_c2st.inference.sums import OBSERVED_SHARE, ScoreSums
from torch_c2st.learners.additive.regression import Basis
from torch_c2st.methods.doubly_robust.search import Weightings
from torch_c2st.runtime import RUN_ROWS, Rng, chunks, full_precision


@dataclass(frozen=True)
class Totals:
    """`moment` is B' e beside B' W F.

    `sizes` counts each group's rows, `used` the rows that gave evidence, and `unseen` each group's
    rows of a class that the sample lacked.
    """

    gram: Tensor
    moment: Tensor
    scores: ScoreSums
    sizes: Tensor
    used: Tensor
    unseen: Tensor

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(**{name: part + vars(other)[name] for name, part in vars(self).items()})

    def residualised(self, penalty: Tensor) -> ScoreSums:
        """The covariance is that of F as it is, which can only be larger."""
        step = torch.cholesky_solve(self.moment[:, :1], stable_root(self.gram, penalty))[:, 0]
        return replace(self.scores, total=self.scores.total - step @ self.moment[:, 1:])


class PartitionScorer(Stored):
    """Everything that was fitted on the sample. Called on any rows, it gives their `Totals`.

    `offset` moves the log-odds from the sample's mix of groups to that of all rows. `beta` is the
    sample's own regression of Y's features on the basis.
    """

    models: Models
    offset: float
    basis: Basis
    beta: Tensor
    weightings: Weightings

    @classmethod
    def of(cls, adjustment: Adjustment, offset: float, rows: int, rng: Rng) -> "PartitionScorer":
        residualiser, weightings = adjustment.residualiser, Weightings.fit(adjustment, rows, rng)
        values = torch.cat([each.values for each in _directions(adjustment.responses)], 1)
        beta = residualiser.coefficients(values.__getitem__)
        return cls(adjustment.models, offset, residualiser.design.basis, beta, weightings)

    def forward(self, part: Sample) -> Totals | None:
        """None if missing values have left no row."""
        # A worker has none of the caller's settings. A CPU needs none, and threads share them.
        with nullcontext() if self.beta.is_cpu else full_precision():
            runs = chunks(len(part), RUN_ROWS)
            room = self.beta.new_empty(len(self.beta) * RUN_ROWS)
            return added(self._totals(part[rows], room) for rows in runs)

    def at(self, run: Sample, room: Tensor | None = None) -> tuple[Bank, Tensor, Tensor, Tensor]:
        """The bank at these rows, their basis, and e and W."""
        models = self.models
        assert models.responses is not None
        columns = models.coordinates(run.x)
        logit, found = models.propensity(columns), models.responses(run.y, columns)
        indices = torch.cat([*found.indices, logit], 1)
        basis = self.basis(replace(columns, summaries=models.ranker(indices)), room)
        directions = residualised(_directions(found), lambda f: f - times(basis, self.beta))
        bank = self.weightings(directions, columns, models.scaling(indices))
        included = columns.comparable & models.coordinates.knows(run.x)
        error, weight = group_errors(run.z, logit[:, 0] + self.offset, included)
        return bank, basis, error, weight

    def _totals(self, run: Sample, room: Tensor) -> Totals:
        bank, basis, error, weight = self.at(run, room)
        features, sides = bank.features(slice(None)), torch.stack([~run.second, run.second])
        weighted = torch.cat([error[None], features.T * weight]).T
        unseen = (run.y.codes >= run.y.codes.new_tensor(list(map(len, run.y.levels)))).any(1)
        return Totals(
            weighted_gram(basis, weight),
            cross_product(basis, weighted),
            ScoreSums.of(features, error, weight.lerp(error.square(), OBSERVED_SHARE)),
            sides.sum(1),
            (weight > 0).sum(),
            (sides & unseen).sum(1),
        )


def _directions(responses: Responses) -> list[Direction]:
    return responses.directions + responses.surprises
