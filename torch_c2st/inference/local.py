"""The local projection: take from each row's features what its neighbours in X share.

A model of Y that is tuned to predict leaves the fine structure out. If the groups were selected
on that same structure, the errors of the two models line up and bias the score. So within each
block of neighbours the features are multiplied by

    M(W) W M(I),   M(W) = N (N + u K)^-1,

with K a kernel learned from Y, N the covariance of noise at row weights W, and u a strength. M is
what a Gaussian process leaves as residual (Rasmussen and Williams, 2006). The first pass predicts Y
from all rows alike. W = g (1 - g) then favours the rows where the groups overlap, since elsewhere g
is least sure. The second pass takes out what the error of g could still line up with, and leaves
the product of two biases, as in Tukey's twicing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import scipy
import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.functional.ridge import invert_root
from torch_c2st.functional.transforms import sorted_columns, unit_scale
from torch_c2st.inference.persistence import within_groups
from torch_c2st.inference.responses import MOST_RESPONSES, Responses
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.terms import MOST_SINGLED_OUT, Points
from torch_c2st.learners.distance import (
    BLOCK,
    Metric,
    learn_metric,
    neighbour_agreement,
    neighbour_blocks,
)
from torch_c2st.learners.scalers import last_below
from torch_c2st.progress import track
from torch_c2st.runtime import CHUNK_ROWS, ROOM, SEARCHED_ROWS, Rng

# A model's penalty suits prediction, and a test takes it so many times smaller. Less leaves bias
# on selected rows, and more costs power without removing any.
UNDERSMOOTHING = 3.0
# Where rows have few near neighbours, two passes would leave little but the near-duplicates. So u
# is cut until the efficiency on white noise is max(1/2, 1 - z / 10), for an agreement of z standard
# errors. Going to a half at once costs power on many classes.
_EFFICIENCY_LOST, _LEAST_EFFICIENCY = 0.1, 0.5
# The easing is chosen among so many values, from the spectra of a few small blocks.
_EASING_STEPS, _PROBE_BLOCKS = 24, 8
# A block's cost grows with its square, and with many rows a small one is already dense.
_BLOCK_OF_FEW, _BLOCK_OF_MANY = 1024, 256
# Residuals of a fit disagree with their neighbours, which puts the agreement below 0 when nothing
# is missed. That pull fades as rows are added, so the bar rises with them.
_GATE_BAR, _GATE_BAR_ROWS, _GATE_BAR_RISE = 0.5, 2000, 0.7
# Columns with fewer values than this are within reach of the models' curves and codes.
_FEWEST_VALUES = 100
# So many columns of X are searched for ties, by so many of Y's residuals, which bounds the cost.
_TIED_COLUMNS, _TIED_RESIDUALS = 64, 8
# The chance that noise passes for agreement in any column. That would cost only a little power.
_BY_CHANCE = 0.005
# Copies of one row agree fully, and would otherwise have an infinite kappa.
_MOST_SHARE = 0.5
# Once ties are removed, white noise keeps at least this much of its evidence.
_TIED_EFFICIENCY = 0.75


def affordable_undersmoothing(spectrum: Tensor, efficiency: float) -> float:
    """The largest u for which M^2, with eigenvalues m, has mean(m) / rms(m) >= `efficiency`."""
    choices = UNDERSMOOTHING * 0.7 ** torch.arange(_EASING_STEPS, device=spectrum.device)
    gains = (1 + choices[:, None] * spectrum) ** -2
    enough = gains.mean(1) >= efficiency * gains.square().mean(1).sqrt()
    return float(choices.where(enough, choices[-1]).max())


@dataclass(frozen=True)
class _Pass:
    """M in one block. Scaled by the weights, `root` factors N + u K, and `shared` is N - I."""

    root: Tensor
    shared: Tensor | None
    root_weight: Tensor

    @classmethod
    def of(cls, kernel: Tensor, shared: Tensor | None, root_weight: Tensor) -> "_Pass":
        covariance = (kernel * root_weight).mul_(root_weight.T)
        if shared is not None:
            shared = shared * root_weight * root_weight.T
            covariance += shared
        # The second term outweighs float32 rounding in a kernel of near-equal rows.
        covariance.diagonal().add_(1 + 1e-3 * covariance.diagonal())
        return cls(torch.linalg.cholesky_ex(covariance).L, shared, root_weight)

    def __call__(self, values: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, values * self.root_weight, upper=False)
        solved = torch.linalg.solve_triangular(self.root.T, half, upper=True)
        if self.shared is not None:
            solved = solved + self.shared @ solved
        return solved / self.root_weight

    def diagonal(self) -> Tensor:
        half = invert_root(self.root)
        inverse = half.T @ half
        return inverse.diagonal() + (0 if self.shared is None else (self.shared * inverse).sum(1))


class LocalProjection:
    """Both passes for each block of neighbours, or the second alone unless `twice`."""

    def __init__(
        self,
        points: Tensor,
        metric: Metric,
        weight: Tensor,
        clusters: Tensor | None,
        efficiency: float,
        rng: Rng,
        finest_columns: tuple[str, ...] = (),
        twice: bool = True,
    ) -> None:
        self.finest_columns, self._twice = finest_columns, twice
        self._points, self._metric, self._clusters = points, metric, clusters
        self._root_weight = (weight / weight.mean()).sqrt()[:, None]
        size = _BLOCK_OF_FEW if len(points) <= CHUNK_ROWS else _BLOCK_OF_MANY
        self._blocks = neighbour_blocks(metric.stretch(points), size, rng)
        # Two passes undersmooth as they are. Stronger ones would erase real changes.
        self._strength = min(self._affordable(efficiency, rng), 1.0 if twice else UNDERSMOOTHING)
        small = len(points) * size <= ROOM // 8
        self._cache = [self._passes(rows) for rows in self._blocks] if small else None

    def _kernel(self, rows: Tensor) -> Tensor:
        points = self._points.index_select(0, rows)
        return self._metric.kernel(points, points)

    def _affordable(self, efficiency: float, rng: Rng) -> float:
        blocks = self._blocks[:: -(-len(self._blocks) // _PROBE_BLOCKS)]
        probes = [
            rows[part]
            for rows in blocks
            for part in neighbour_blocks(self._metric.stretch(self._points[rows]), BLOCK, rng)
        ]
        kernels = [
            (self._kernel(rows) * self._root_weight[rows] * self._root_weight[rows].T).cpu()
            for rows in probes[:: -(-len(probes) // _PROBE_BLOCKS)]
        ]
        spectrum = torch.cat([torch.linalg.eigvalsh(kernel) for kernel in kernels]).clamp(min=0)
        return affordable_undersmoothing(spectrum, efficiency)

    def _passes(self, rows: Tensor) -> list[_Pass]:
        kernel, shared = self._kernel(rows).mul_(self._strength), None
        if self._clusters is not None:
            shared = (
                self._clusters[rows, None] == self._clusters[rows]
            ) * self._metric.cluster_effect
        root_weight = self._root_weight[rows]
        roots = [torch.ones_like(root_weight), root_weight] if self._twice else [root_weight]
        return [_Pass.of(kernel, shared, each) for each in roots]

    def _factored(self) -> Iterator[tuple[Tensor, list[_Pass]]]:
        passes = self._cache or map(self._passes, self._blocks)
        return zip(track(self._blocks, "adjusting locally"), passes, strict=True)

    def diagonal(self) -> Tensor:
        """The share of its own value that each row keeps in the second pass."""
        kept = torch.empty_like(self._root_weight[:, 0])
        for rows, passes in self._factored():
            kept[rows] = passes[-1].diagonal()
        return kept

    def remainders(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each block's rows, and what is left of their values."""
        for rows, passes in self._factored():
            part = values[rows]
            if self._twice:
                part = passes[0](part) * self._root_weight[rows].square()
            yield rows, passes[-1](part)


def find_local_structure(
    columns: Columns,
    responses: Responses,
    residuals: Tensor,
    weight: Tensor,
    clusters: Tensor | None,
    rng: Rng,
    twice: bool = True,
) -> LocalProjection | None:
    """Learn the projection if neighbours' `residuals` agree.

    The metric is fitted to Y itself. A fitted value is never a coordinate: it has seen the rows'
    noise, and would pass it on. Fitted values only say which columns matter.
    """
    head, indices = slice(SEARCHED_ROWS), torch.cat(responses.indices, 1)
    relevance = (unit_scale(indices[head]).T @ columns.linear[head]).square().sum(0)
    own = relevance.topk(min(columns.width, MOST_SINGLED_OUT)).indices.sort().values
    placed = Points.of(columns, own, rng)
    points = placed(columns[head])
    emphasis = torch.ones_like(points[0])
    emphasis[: len(own)] = (relevance[own] / relevance[own].mean().clamp(min=1e-20)).sqrt() + 0.1
    near = points.mul_(emphasis.sqrt())
    blocks = neighbour_blocks(near, _BLOCK_OF_MANY, rng)
    agreement = float(neighbour_agreement(near, residuals[head], blocks, clusters))
    if agreement < _GATE_BAR + _GATE_BAR_RISE * math.log(max(1, len(points) / _GATE_BAR_ROWS)):
        return None
    del near
    points = placed(columns[head])
    target = torch.cat([each.target[head] for each in responses.predictions], 1)[:, :MOST_RESPONSES]
    metric = learn_metric(points, placed.groups(columns), target, clusters, rng)
    by_scale = metric.stretch(torch.ones_like(points[0]))[: len(own)].argsort(descending=True)
    names = tuple(dict.fromkeys(filter(None, (columns.names[j] for j in own[by_scale].tolist()))))
    efficiency = max(_LEAST_EFFICIENCY, 1 - _EFFICIENCY_LOST * agreement)
    return LocalProjection(placed(columns), metric, weight, clusters, efficiency, rng, names, twice)


@dataclass(frozen=True)
class Ties:
    """Rows that share a value in a fine-grained column often share a household or a product.

    An income to the cent names a household as surely as its id would. No smooth model learns what
    such rows have in common, but whatever selected them may know it. So M^2 is applied with the
    kernel K_ij = kappa if rows i and j tie. For a tie of total weight W it is

        v - (1 - (1 + u kappa W)^-2) mean(v).

    This is the shrinkage of a random effect (Henderson, 1975), applied twice.

    `codes` number the ties as blocks, where a lone row is a block of its own.

    `share` is the part of the residuals' variance that tied rows have in common, and `pull` the
    part of its tie's weighted sum that each row loses.
    """

    column: str
    share: float
    codes: Tensor
    weight: Tensor
    pull: Tensor

    def remove(self, values: Tensor) -> Tensor:
        totals = sum_by(values * self.weight[:, None], self.codes)
        return values - self.pull[:, None] * totals[self.codes]


def find_ties(columns: Columns, residuals: Tensor, second: Tensor, weight: Tensor) -> Ties | None:
    """The ties of the column within which the `residuals` agree most clearly, if any does."""
    head = slice(SEARCHED_ROWS)
    residuals = within_groups(residuals[head, :_TIED_RESIDUALS], second[head].long())
    named = [j for j, name in enumerate(columns.names) if name][:_TIED_COLUMNS]
    ordered = sorted_columns(columns.rank[head, named])
    counts = ((ordered.diff() > 0).sum(1) + 1).tolist() if named else []
    tied = [k for k, count in enumerate(counts) if _FEWEST_VALUES <= count < len(residuals)]
    if not tied:
        return None
    squares, gram = residuals.square().sum(1), residuals.T @ residuals
    dimensions = gram.trace().square() / gram.square().sum().clamp(min=1e-20)
    knots = torch.nn.functional.pad(ordered[tied], (1, -1), value=-torch.inf)
    ties = last_below(knots, columns.rank.T[[named[k] for k in tied], head])
    agreements = [_agreement(codes, residuals, squares, dimensions) for codes in ties]
    measured = zip(torch.stack(agreements).tolist(), tied, strict=True)
    found = [(sigmas, share, named[k]) for (sigmas, share), k in measured if math.isfinite(sigmas)]
    if not found:
        return None
    sigmas, share, column = max(found)
    if sigmas < -scipy.special.ndtri(_BY_CHANCE / len(found)):
        return None
    share, weight = min(share, _MOST_SHARE), weight / weight.mean()
    codes = columns.rank[:, column].unique(return_inverse=True)[1]
    totals = sum_by(weight, codes)
    spectrum = torch.cat([totals, totals.new_zeros(len(codes) - len(totals))]) * share / (1 - share)
    strength = affordable_undersmoothing(spectrum, _TIED_EFFICIENCY)
    pull = (1 - (1 + strength * spectrum[: len(totals)]) ** -2) / totals
    return Ties(str(columns.names[column]), share, codes, weight, pull[codes])


def _agreement(codes: Tensor, residuals: Tensor, squares: Tensor, dimensions: Tensor) -> Tensor:
    """In sigmas, and as the share of the residuals' variance that tied rows have in common.

    Both come from T = sum <r_i, r_j> / (m - 1), over the ordered pairs within each tie of m rows.
    `codes` number the ties, and the residuals have so many effective `dimensions`.
    """
    by_tie = partial(sum_by, codes=codes, count=len(codes))
    sizes = by_tie(torch.ones_like(squares))
    each = (sizes > 1) / (sizes - 1).clamp(min=1)
    size = by_tie(squares)
    total = each @ (by_tie(residuals).square().sum(1) - size)
    variance = 2 * each.square() @ (size.square() - by_tie(squares.square())) / dimensions
    # A few pairs cannot vouch for their own variance, so it is at least what even rows would give.
    variance = torch.maximum(
        variance, 2 * (each @ sizes.float()) * squares.mean() ** 2 / dimensions
    )
    return total / torch.stack([variance.sqrt(), (size * (sizes > 1)).sum().clamp(min=1e-20)])
