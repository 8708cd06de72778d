"""All of a wide Y: every column, every class, and how the columns vary together.

The leading principal components miss a change in one column, or along a direction of little
variance. These features miss neither, and `WideScores` judges them however many they are.
For the sum of squares, components are damped by sqrt(r / (variance + r)), as in ridge discriminant
analysis (Friedman, 1989).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.functional.products import product
from torch_c2st.functional.pvalues import SMALLEST, chi_square_mixture_tail, skewed_evidence
from torch_c2st.functional.transforms import principal_components, ranks
from torch_c2st.inference.influence import bundled
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import Direction, Responses
from torch_c2st.inference.sums import Scorer, Terms
from torch_c2st.runtime import ROOM, Rng, chunks, strips, widen

# Components with more than this many columns' worth of variance are damped, as in ridge LDA.
_RIDGE, _DAMPED = 4.0, 96
# The weights on a sum of squares and on the largest score. Together they weigh about as much as
# all of the leading components' features.
_OF_COLUMNS, _OF_PRODUCTS, _OF_CLASSES = (0.45, 0.35), (0.6, 0.03), (0.2, 0.15)
# So many leading components are multiplied in pairs, to show a change in how columns vary.
_PAIRED = 32
# Added to a column's sum of squares, so that one that rests on a few rows is not blown up.
_FEW_ROWS = 2.5
# Q's spectrum is taken from this many sums of blocks, which keeps its variance and its skew.
_SPECTRUM_BLOCKS = 512
_DRAWS_AT_ONCE = 128


@dataclass(frozen=True)
class Wide:
    """Residualised features, and the prior weights on all of them together and on a single one."""

    kind: str
    values: Tensor
    names: list[str]
    together: float
    singly: float
    scorer: Scorer


def wide_features(
    responses: Responses, plain: Residualiser, scorer: Scorer, rng: Rng
) -> list[Wide]:
    """`plain` leaves ties and neighbours to the scorer, so that they are removed once."""
    found = [
        Wide("classes", _evened(values, plain), names, *_OF_CLASSES, scorer)
        for values, names in responses.many_classes
    ]
    if not responses.many_columns:
        return found
    ((values, names),) = responses.many_columns
    room = max(1, ROOM // 4 // len(values))
    residuals = torch.cat([_evened(ranks(part) - 0.5, plain) for part in values.split(room, 1)], 1)
    directions, shares = principal_components(residuals, _DAMPED, rng)
    kept = (_RIDGE / (shares * residuals.var(0).sum() + _RIDGE)).sqrt()
    components = residuals @ directions
    damped = residuals - (components * (1 - kept)) @ directions.T
    found += [
        Wide("mean", damped, names, _OF_COLUMNS[0], 0, scorer),
        Wide("mean", residuals, names, 0, _OF_COLUMNS[1], scorer),
    ]
    paired = min(_PAIRED, math.isqrt(room), len(kept))
    if paired > 1:
        products = plain.remove(_products((components * kept)[:, :paired]))
        found.append(Wide("correlation", products, [], *_OF_PRODUCTS, scorer))
    return found


def surprise_features(surprise: Direction, plain: Residualiser, scorer: Scorer) -> Wide:
    values, together = _evened(surprise.values, plain), surprise.prior * surprise.joint_share
    return Wide(surprise.kind, values, surprise.names, together, surprise.prior - together, scorer)


def _evened(values: Tensor, plain: Residualiser) -> Tensor:
    residuals = plain.remove(values)
    squares = torch.stack([residuals[rows].square().sum(0) for rows in strips(residuals)]).sum(0)
    return residuals.mul_((len(residuals) / (squares + _FEW_ROWS)).sqrt())


def _products(values: Tensor) -> Tensor:
    """Of each pair of columns, with rows of one length so that no row outweighs the rest."""
    values = torch.nn.functional.normalize(values) * values.shape[1] ** 0.5
    first, second = torch.triu_indices(*[values.shape[1]] * 2, device=values.device)
    products = values[:, first] * values[:, second]
    return products - products.mean(0)


@dataclass(frozen=True)
class WideScores:
    """Judges more scores than a covariance matrix can hold.

    With t_b the terms of an independent block of rows and S = sum_b t_b, the two statistics are

        Q = |S|^2 - sum_b |t_b|^2,        max_j |S_j| / sd(S_j).

    Q leaves out each block's product with itself, so it needs no estimate of its own mean (Chen and
    Qin, 2010). Both are drawn again with each t_b times a normal multiplier (Chernozhukov and
    others, 2013). Nothing is learned from the groups, so their number costs none of the level.

    `multipliers` are (draws, blocks), and are shared with whatever is tested beside these.
    """

    terms: Terms
    multipliers: Tensor

    @cached_property
    def _inverse_spread(self) -> Tensor:
        spread = self.terms.root.norm(dim=0)
        return torch.where(spread > 1e-5 * spread.max(), 1 / spread, 0)

    @property
    def observed(self) -> Tensor:
        """Each score over its standard error."""
        return self.terms.total * self._inverse_spread

    @cached_property
    def _products(self) -> Tensor:
        """Q is distributed as sum_k lambda_k (chi2_1 - 1), over this matrix's eigenvalues."""
        sums = bundled(self.terms.root, _SPECTRUM_BLOCKS)
        return product(sums, sums.T).fill_diagonal_(0)

    @cached_property
    def _variance_and_skew(self) -> tuple[float, float]:
        """Of Q. They come from the traces of two powers, which need no eigenvalues."""
        size = self._products.norm().clamp(min=1e-30)
        unit = self._products / size
        norm, third = torch.stack([size, (product(unit, unit) * unit).sum()]).tolist()
        return 2 * norm**2 * (norm > 1e-29), 8 * third / 2**1.5

    def statistics(self, totals: Tensor) -> Tensor:
        """Q and the largest score, (rows, 2), for each row of `totals`."""
        largest = (totals * self._inverse_spread).abs().amax(1)
        squares = widen(totals.square().sum(1)) - widen(self.terms.own)
        return torch.stack([squares, widen(largest)], 1)

    @cached_property
    def with_draws(self) -> Tensor:
        """The observed `statistics` in row 0, and then their draws under the null."""
        root, noise = self.terms.root, self.multipliers
        own = root.square().sum(1)
        squares = -widen(torch.cat([part.square() @ own for part in noise.split(_DRAWS_AT_ONCE)]))
        largest = torch.zeros_like(noise[:, 0])
        for columns in chunks(root.shape[1]):
            drawn = product(noise, root[:, columns])
            squares += widen(drawn.square().sum(1))
            largest = largest.maximum(drawn.mul_(self._inverse_spread[columns]).abs_().amax(1))
        draws = torch.stack([squares, widen(largest)], 1)
        return torch.cat([self.statistics(self.terms.total[None]), draws])

    def evidence(self, statistics: Tensor) -> Tensor:
        """Roughly -log p of each: by a chi-square with Q's skew, and by Bonferroni's bound."""
        variance, skew = self._variance_and_skew
        scores = statistics[:, 0] * (variance**-0.5 if variance else 0)
        largest = -torch.special.log_ndtr(-statistics[:, 1]) - math.log(2 * len(self.observed))
        return torch.stack([skewed_evidence(scores, skew), largest], 1)

    def tails(self) -> list[float]:
        """Both p-values, for where the draws do not reach. Each errs on the large side."""
        statistics = self.with_draws[:1]
        weights = torch.linalg.eigvalsh(self._products.cpu().double()).abs().numpy()
        of_squares = chi_square_mixture_tail(float(statistics[0, 0]) + weights.sum(), weights)
        return [of_squares, max(SMALLEST, math.exp(-float(self.evidence(statistics)[0, 1])))]
