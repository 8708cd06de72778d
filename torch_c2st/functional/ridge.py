"""Ridge regression whose groups of coefficients each learn their own penalty.

    beta = (B' W B + diag(penalty))^-1 B' W y

B' W B and B' W y are sums over rows, so they merge over chunks. The penalties maximise the marginal
likelihood (MacKay, 1992).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_c2st.functional.absorbing import Layout, LevelGram, Matrix, WithLevels
from torch_c2st.functional.products import product
from torch_c2st.runtime import RUN_ROWS, RunningSum, by_rows, chunks, known_to_hold, narrow, widen

# This share of each diagonal entry is added to it, to cover a float32 product's rounding.
# If the matrix still cannot be factored, that share is multiplied by each lift in turn.
_LEAST_PENALTY, _LIFTS = 2e-6, (1, 30, 1000, 30_000)
# Classes that separate would otherwise drive a penalty to 0.
_MOST_LOGIT_VARIANCE = 50.0
# A row that is nearly certain would otherwise have a huge working response.
_LEAST_VARIANCE = 2e-3
# Wide enough for a product to run at full speed, and narrow enough to skip most of a triangle.
_PANEL = 128
# Up to this size, an accelerator tries every lift sooner than it could report a success.
_WORTH_A_WAIT = 768

# Of a design that is a tensor, the Gram matrix is one too. With levels, it is a `LevelGram`.
Gram = Any


def times(basis: Matrix, beta: Tensor) -> Tensor:
    """basis @ beta. With the few columns on the left, a CPU's product is many times as fast."""
    if isinstance(basis, WithLevels):
        dense, levels = basis.layout.split(narrow(beta, basis.dense))
        return times(basis.dense, dense).add_(levels[basis.codes])
    beta = narrow(beta, basis).T.contiguous()
    if len(basis) * len(beta) <= _PANEL * RUN_ROWS:
        return product(beta, basis.T).T.contiguous()
    result = basis.new_empty((len(basis), len(beta)))
    for rows in chunks(len(basis), RUN_ROWS):
        result[rows] = product(beta, basis[rows].T).T
    return result


def _by_level(basis: WithLevels, values: Tensor) -> Tensor:
    total = RunningSum(values)
    for rows in chunks(max(1, len(basis)), 4 * RUN_ROWS):
        total.add(basis[rows].by_level(values[rows]))
    return widen(total.total)


def cross_product(basis: Matrix, values: Tensor) -> Tensor:
    """basis' values, multiplied in short runs and added up in higher precision."""
    if isinstance(basis, WithLevels):
        return basis.layout.join(cross_product(basis.dense, values), _by_level(basis, values))
    total = RunningSum(basis)
    for rows in chunks(max(1, len(basis)), RUN_ROWS):
        total.add(product(values[rows].T, basis[rows]))
    return widen(total.total.T)


def _panels(width: int) -> list[slice]:
    return chunks(width, _PANEL // 2 if 2 * _PANEL < width < 5 * _PANEL else _PANEL)


def _rows_last(run: Tensor) -> Tensor:
    """Transposed, and if it has several panels, laid out so that none of them needs a copy."""
    return run.T.contiguous() if run.shape[1] > _PANEL else run.T


def weighted_gram(basis: Tensor, weight: Tensor | None = None) -> Tensor:
    """basis' diag(weight) basis, in higher precision. Only the upper panels are multiplied."""
    width = basis.shape[1]
    panels = [(panel, RunningSum(basis)) for panel in _panels(width)]
    for rows in chunks(max(1, len(basis)), RUN_ROWS):
        run = _rows_last(basis[rows])
        for panel, total in panels:
            weighted = run[panel] if weight is None else run[panel] * weight[rows]
            total.add(product(run[panel.start :], weighted.T))
    gram = widen(basis.new_empty((width, width)))
    for panel, total in panels:
        part = widen(total.total)
        gram[panel, panel.start :], gram[panel.start :, panel] = part.T, part
        gram[panel, panel] = (gram[panel, panel] + gram[panel, panel].T) / 2
    return gram


def gram_of(basis: Matrix, weight: Tensor) -> Gram:
    """`weighted_gram`, or of a design with levels its `LevelGram`. Either kind adds up."""
    if isinstance(basis, Tensor):
        return weighted_gram(basis, weight)
    cross = _by_level(basis, (basis.dense * weight[:, None]).contiguous())
    return LevelGram(
        weighted_gram(basis.dense, weight), cross, _by_level(basis, weight), basis.layout
    )


def stable_root(gram: Tensor, penalty: Tensor, whole: Tensor | None = None) -> Tensor:
    """The Cholesky factor of gram + penalty, lifted clear of the products' float32 rounding.

    If `gram` came by subtraction from a `whole`, it has the rounding of that whole.
    """
    root, failed = gram, gram.new_ones((), dtype=torch.bool)
    for lift in _LIFTS:
        floor = lift * _LEAST_PENALTY * (gram if whole is None else whole).diagonal() + 1e-9
        # It is symmetric, and LAPACK wants its columns together.
        lifted = gram.clone().T
        lifted.diagonal().add_(penalty + floor)
        tried, fault = torch.linalg.cholesky_ex(lifted)
        root = tried if root is gram else tried.where(failed, root)
        failed = failed & (fault != 0)
        if known_to_hold(~failed) or (len(gram) > _WORTH_A_WAIT and not failed):
            return root
    if known_to_hold(failed):
        raise ArithmeticError("A regression's normal equations could not be solved.")
    # An accelerator is not asked. A statistic that is not finite makes the result inconclusive.
    return root.masked_fill(failed, torch.nan)


def _roughly(matrix: Gram) -> Gram:
    """A large one in float32. That adds less rounding than the products left in a Gram matrix."""
    return matrix.float() if len(matrix) > 2 * _PANEL else matrix


def invert_root(root: Tensor) -> Tensor:
    """Invert a lower-triangular matrix by halves, which skips the work on its zeros."""
    if len(root) <= _PANEL:
        identity = torch.eye(len(root), device=root.device, dtype=root.dtype)
        return torch.linalg.solve_triangular(root, identity, upper=False)
    half = len(root) // 2
    inverse = torch.zeros_like(root)
    inverse[:half, :half] = top = invert_root(root[:half, :half])
    inverse[half:, half:] = bottom = invert_root(root[half:, half:])
    inverse[half:, :half] = product(bottom, product(root[half:, :half], top)).neg_()
    return inverse


@dataclass(frozen=True)
class Factored:
    """The normal equations G = gram + diag(penalty), ready to be solved.

    `root` is the Cholesky factor of G, or with a `layout` of its Schur complement. Then `means` are
    each level's shrunk means of the other functions, and `variances` one over its diagonal entry.
    """

    root: Tensor
    layout: Layout | None = None
    means: Tensor = None  # type: ignore[assignment]
    variances: Tensor = None  # type: ignore[assignment]

    @classmethod
    def of(cls, gram: Gram, penalty: Tensor, whole: Gram | None = None) -> "Factored":
        """`whole` is as in `stable_root`."""
        if isinstance(gram, Tensor):
            return cls(stable_root(gram, penalty, whole))
        of_dense, of_levels = gram.layout.split(penalty)
        counts = (gram if whole is None else whole).diagonal
        variances = 1 / (gram.diagonal + _LEAST_PENALTY * counts + of_levels + 1e-9)
        means = gram.cross * variances[:, None]
        # The Schur complement has the rounding of the products before they cancelled.
        schur = product(gram.cross.T, -means).contiguous().add_(gram.dense)
        floor = _LEAST_PENALTY * gram.dense.diagonal()
        root = stable_root(schur, of_dense + floor, None if whole is None else whole.dense)
        return cls(root, gram.layout, means, variances)

    @cached_property
    def inverse_root(self) -> Tensor:
        return invert_root(_roughly(self.root)).to(self.root)

    def solve(self, moment: Tensor) -> Tensor:
        if self.layout is None:
            return self._solve_dense(moment)
        of_dense, of_levels = self.layout.split(moment)
        beta = self._solve_dense(of_dense - self.means.T @ of_levels)
        return self.layout.join(beta, of_levels * self.variances[:, None] - self.means @ beta)

    def _solve_dense(self, moment: Tensor) -> Tensor:
        # `cholesky_solve` would copy the root.
        half = torch.linalg.solve_triangular(self.root, moment, upper=False)
        return torch.linalg.solve_triangular(self.root.T, half, upper=True)

    def inverse_diagonal(self) -> Tensor:
        dense = self.inverse_root.square().sum(0)
        if self.layout is None:
            return dense
        shared = product(self.means, self.inverse_root.T).square().sum(1)
        return self.layout.join(dense, self.variances + shared)

    def centred(self, basis: Matrix) -> Tensor:
        """The functions that `root` is of: the dense ones, less their level's means."""
        if isinstance(basis, Tensor):
            return basis
        return (basis.dense.T - narrow(self.means, basis.dense).T[:, basis.codes]).T

    def of_levels(self, basis: Matrix) -> Tensor | float:
        """The part of each row's b' G^-1 b that is its level's own."""
        if isinstance(basis, Tensor):
            return 0.0
        return narrow(self.variances, basis.dense)[basis.codes]

    def whitened_squares(self, centred: Tensor) -> Tensor:
        """|inverse_root b|^2 for each row b, skipping the zeros above the diagonal."""
        whitener, total = narrow(self.inverse_root, centred), torch.zeros_like(centred[:, 0])
        for rows in chunks(len(centred), RUN_ROWS):
            run = _rows_last(centred[rows])
            for panel in _panels(len(whitener)):
                whitened = product(whitener[panel, : panel.stop].contiguous(), run[: panel.stop])
                total[rows] += whitened.square_().sum(0)
        return total

    def squares(self, basis: Matrix) -> Tensor:
        """b' G^-1 b for each row b. Times the row's weight, it is its leverage."""
        return self.whitened_squares(self.centred(basis)) + self.of_levels(basis)


def logistic_variance(logit: Tensor) -> Tensor:
    mean = logit.sigmoid()
    return (mean * (1 - mean)).clamp(min=_LEAST_VARIANCE)


def working_response(
    logit: Tensor, target: Tensor, weight: Tensor, variance: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The target and weights whose least-squares fit is a Newton step on the logistic loss.

    An earlier step's `variance` leads to the same optimum, and keeps that step's Gram matrix.
    """
    variance = logistic_variance(logit) if variance is None else variance
    return logit + (target - logit.sigmoid()) / variance, weight * variance[:, 0]


def logistic_loss(
    basis: Matrix, target: Tensor, weight: Tensor, penalty: Tensor, betas: Tensor
) -> Tensor:
    """The penalised loss of each column of `betas`, by which a Newton step's length is chosen."""
    logits = times(basis, betas)
    return widen(weight @ (softplus(logits) - target * logits)) + penalty @ betas.square() / 2


@dataclass(frozen=True)
class NormalEquations:
    gram: Gram
    moment: Tensor
    square_sum: Tensor
    rows: Tensor

    @classmethod
    def of(
        cls, basis: Matrix, target: Tensor, weight: Tensor, gram: Gram | None = None
    ) -> "NormalEquations":
        """`gram` is that of this basis and these weights, if it is known."""
        return cls(
            gram_of(basis, weight) if gram is None else gram,
            cross_product(basis, target * weight[:, None]),
            widen(weight @ by_rows(lambda t: t.square().sum(1), target)),
            widen(weight.sum()),
        )


def learn_penalty(
    equations: NormalEquations, penalty: Tensor, group: Tensor, *, steps: int, known_noise: bool
) -> tuple[Tensor, Factored, Tensor]:
    """Raise the marginal likelihood by MacKay's updates. Column 0 is the free intercept.

    Group g's prior variance becomes |beta_g|^2 / df_g, and its penalty is the noise variance
    over that. Up to one is added to df_g, so that groups no larger than noise die out.
    Returns the penalty, the equations under it, and each column's degrees of freedom.
    """
    gram, moment = equations.gram, equations.moment
    outputs, freedom = moment.shape[1], torch.ones_like(penalty)
    rough = _roughly(gram)
    for _ in range(steps):
        factored = Factored.of(rough, penalty.to(rough.dtype))
        beta = factored.solve(moment.to(rough.dtype)).to(moment)
        freedom = (1 - penalty * factored.inverse_diagonal()).clamp(min=1e-8)
        size = torch.zeros_like(penalty).index_add_(0, group, beta.square().mean(1))
        spent = torch.zeros_like(penalty).index_add_(0, group, freedom)
        spent = (spent + spent / (1 + outputs * spent)).clamp(min=1e-8)
        variance = (size / spent)[group].clamp(min=1e-9)
        if known_noise:
            penalty = 1 / variance.clamp(max=_MOST_LOGIT_VARIANCE)
        else:
            error = equations.square_sum - (beta * (2 * moment - gram @ beta)).sum()
            spare = (equations.rows - freedom.sum()).clamp(min=1)
            penalty = (error / (outputs * spare)).clamp(min=1e-6) / variance
        penalty[0] = 0
    return penalty, Factored.of(gram, penalty), freedom
