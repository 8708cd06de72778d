"""Class probabilities that are sharp in the tails, where wrong labels show.

    P(y | x) = softmax(sum_k slope_k u_k(x)),

where the u_k are the logits of softmax regressions, and a few functions of the least-squares fit of
the classes' indicators. One regression is a linear probe of X (Alain and Bengio, 2016), and the
other reads the least-squares scores. Least squares brings the whole basis cheaply, but
cannot tell an unlikely class from an impossible one, and a softmax can.
"""

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import Rows
from torch_c2st.data.splits import Split
from torch_c2st.formats import Stored
from torch_c2st.functional.links import fit_folds
from torch_c2st.functional.products import product
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.linear import with_intercept
from torch_c2st.learners.scalers import Scaling
from torch_c2st.runtime import CHUNK_ROWS, RUN_ROWS, chunks, known_to_hold, widen

# The probe is cross-fitted in so many folds, and settles within so many steps.
_FOLDS, _STEPS = 5, 10
# The prior variance of a logit, spread evenly over the inputs.
_LOGIT_VARIANCE = 3.0
# Up to this many classes, the regression on their scores learns which of them are never confused.
_FEW_CLASSES = 48
# The most rows times classes that are learned from, which bounds the cost.
_FITTED_VALUES = 2**20
# Newton's method settles on so few slopes within this many steps, and so many rows fix them.
_BLENDING_STEPS, _BLENDED_ROWS = 8, 1000
# A model that is surer than this of a wrong class would lose all of its weight for one row.
_LEAST_PROBABILITY = 1e-5
# The log-odds of the likeliest class are bounded by this chance of a mistake.
SUREST = 1e-3
# So many rows show the probe's uncertainty.
_UNCERTAIN_ROWS = 2048


class Probe(Stored):
    """`beta` is (folds, classes, inputs), for the regressions side by side. `sizes` counts rows."""

    scaling: Scaling
    beta: Tensor
    sizes: Tensor
    slopes: Tensor

    @classmethod
    def fit(
        cls,
        columns: Columns,
        scores: Tensor,
        hot: Tensor,
        among: Tensor | None = None,
        dependence: Dependence | None = None,
        for_others: bool = False,
    ) -> tuple["Probe", Tensor]:
        """Learn from the rows marked in `among`. Also returns every row's probabilities, held out.

        `scores` are the held-out least-squares predictions of `hot`. Rows are in random order.
        If only the rows outside `among` matter, a fit `for_others` may be of one fold alone.
        """
        dependence = dependence or Dependence()
        clusters, counts = dependence.blocks, dependence.weighted(hot)
        most = min(CHUNK_ROWS, _FITTED_VALUES // hot.shape[1])
        head = slice(0, most) if among is None else among.nonzero()[:most, 0]
        among = torch.ones_like(hot[:, 0], dtype=torch.bool) if among is None else among
        fold = _folds(hot, clusters)
        # One scale for all. To magnify scores that hardly vary would magnify the trace that holding
        # a row out leaves of its own label.
        scaling = Scaling(scores[head].mean(0), hot[head].std(0).mean().clamp(min=1e-3) / 2)
        sizes = among.to(hot) @ counts
        weights, judged = Split.crossed(fold[head], _FOLDS).train * counts[head].sum(1), head
        if for_others and isinstance(head, Tensor) and (fold[head] == 0).sum() >= _BLENDED_ROWS:
            weights, judged, fold = weights[:1], head[fold[head] == 0], torch.zeros_like(fold)
        betas = [
            fit_folds(each, hot[head], weights, _penalty(each), "softmax", _STEPS)
            for each in _inputs(columns[head], scaling, scores[head])
        ]

        def parts(rows: Rows) -> Tensor:
            designs = [each.contiguous() for each in _inputs(columns[rows], scaling, scores[rows])]
            logits = hot.new_empty((len(designs), len(designs[0]), hot.shape[1]))
            owned = fold[rows].argsort().split(fold[rows].bincount().tolist())
            for k, own in enumerate(owned):
                for logit, design, beta in zip(logits, designs, betas, strict=True):
                    logit[own] = product(design.index_select(0, own), beta[k].T)
            # Each row's own label is left out of its class's size.
            others = (sizes - counts[rows] * among[rows, None]).clamp_(min=0)
            return torch.cat([logits, _of_scores(scores[rows], others)])

        start = [0.8 / len(betas)] * len(betas) + [0.2, 0, 0, 0]
        slopes, probabilities = _blend(parts(judged), counts[judged], start), torch.empty_like(hot)
        for rows in chunks(len(hot), min(RUN_ROWS, most)):
            probabilities[rows] = _mixed(slopes, parts(rows)).softmax(-1)
        return cls(scaling, torch.cat(betas, 2), sizes, slopes), probabilities

    def forward(self, columns: Columns, scores: Tensor) -> Tensor:
        """(folds, rows, classes). Under each fold, new rows fare just as the held-out ones did."""
        designs = _inputs(columns, self.scaling, scores)
        design = torch.cat(
            [each * slope for each, slope in zip(designs, self.slopes, strict=False)], 1
        )
        shared = _mixed(self.slopes[len(designs) :], _of_scores(scores, self.sizes))
        return (product(self.beta, design.T).mT + shared).softmax(-1)

    def uncertainty(
        self, columns: Columns, scores: Tensor, hot: Tensor, dependence: Dependence
    ) -> float:
        """The variance of the error in the likeliest class's log-odds, at the rows that it saw.

        By Laplace's approximation, seeing a label moves its row's log-odds by that variance times
        its residual. So the folds that saw a row are compared with the one that did not.
        """
        head = slice(_UNCERTAIN_ROWS)
        by_fold, own = self(columns[head], scores[head]), _folds(hot, dependence.blocks)[head]
        rows = torch.arange(len(own), device=own.device)
        sure, likeliest = by_fold[own, rows].max(1)
        odds = by_fold[:, rows, likeliest].logit(SUREST)
        moved = (odds - odds[own, rows]).sum(0) / (_FOLDS - 1)
        residual = hot[rows, likeliest] - sure
        return max(0.0, float(moved @ residual / residual.square().sum().clamp(min=1)))


def _folds(hot: Tensor, clusters: Tensor | None) -> Tensor:
    return (torch.arange(len(hot), device=hot.device) if clusters is None else clusters) % _FOLDS


def blended(built_in: Tensor, own: Tensor, hot: Tensor) -> Tensor:
    """The geometric mix of two models' held-out probabilities that fits the labels best."""
    parts = torch.stack([built_in, own]).clamp(min=_LEAST_PROBABILITY).log()
    slopes = _blend(parts[:, :CHUNK_ROWS], hot[:CHUNK_ROWS], [0.5, 0.5])
    return _mixed(slopes, parts).softmax(-1)


def _inputs(columns: Columns, scaling: Scaling, scores: Tensor) -> list[Tensor]:
    """Apart, since together they would undo the holding out of each row from its scores."""
    lines = torch.cat([columns.linear.new_ones((1, len(columns))), columns.linear.T])
    lines[1:] *= (columns.share * columns.width).sqrt()[:, None]
    designs = [lines.T]
    if scores.shape[1] <= _FEW_CLASSES:
        designs.append(with_intercept(scaling(scores)))
    return designs


def _penalty(design: Tensor) -> Tensor:
    penalty = widen(torch.full_like(design[0], design.shape[1] / _LOGIT_VARIANCE))
    # The intercepts are all but free, and stay finite for a class that a fold lacks.
    penalty[0] = 0.1
    return penalty


def _of_scores(scores: Tensor, sizes: Tensor) -> Tensor:
    count = scores.shape[1]
    # A rare class's scores are small in proportion.
    size = ((sizes + 1) * count / (sizes.sum(-1, keepdim=True) + 1)).expand_as(scores)
    logs = (scores.clamp(min=0) + 0.3 / count).log()
    return torch.stack([logs, scores, scores / size, size.log()])


def _mixed(slopes: Tensor, parts: Tensor) -> Tensor:
    return (slopes @ parts.flatten(1)).view(*slopes.shape[:-1], *parts.shape[1:])


def _blend(parts: Tensor, hot: Tensor, prior: list[float]) -> Tensor:
    """The slopes of a conditional logit (McFadden, 1974), by damped Newton steps.

    Each has a prior sd of 1, so that classes which happen to separate are not made certain. `hot`
    may be multiplied by each row's weight.
    """
    slopes = start = hot.new_tensor(prior)
    lengths, seen, weight = hot.new_tensor([1, 0.3, 0.05, 0]), (parts * hot).sum(2), hot.sum(1)
    for _ in range(_BLENDING_STEPS):
        weighted = parts * _mixed(slopes, parts).softmax(1)
        means = weighted.sum(2)
        second = weighted.mul_(weight[:, None]).flatten(1) @ parts.flatten(1).T
        hessian = second - means * weight @ means.T
        hessian.diagonal().mul_(1 + 1e-4).add_(1)
        gradient = (seen - means * weight).sum(1) - (slopes - start)
        step = torch.linalg.inv_ex(hessian).inverse @ gradient
        settled = ~(step @ gradient > 0.5)
        if known_to_hold(settled):
            break
        tried = slopes + lengths[:, None] * step.masked_fill(settled, 0)
        fits = tried @ seen.sum(1) - _mixed(tried, parts).logsumexp(2) @ weight
        slopes = tried[(fits - (tried - start).square().sum(1) / 2).argmax()[None]][0]
    return slopes
