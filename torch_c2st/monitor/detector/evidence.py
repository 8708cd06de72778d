"""From rows' scores to a p-value, and to evidence that stays valid however often it is read.

A score is S = sum_i w(x_i) r_i, with r a residual of the reference's model. Its variance is

    V = v (sum_i w_i^2 + k |sum_i w_i b_i|^2),

where v is the residual's variance and b(x) is scaled so that |b|^2 is the model's own error at x.
The second term does not average away: after n rows it has grown like n^2, as a real change would.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import scipy
import torch
from torch import Tensor

from torch_c2st.functional.pvalues import SMALLEST, look_level, studentize
from torch_c2st.inference.sums import OBSERVED_SHARE

# k: the model's error counts extra, for what its basis cannot represent.
_CAUTION = 1.5
_OF_LABELS = ("classes", "label noise")
# The sizes of change that are looked for, in standard deviations of a residual.
_SIZES = (0.25, 1.0)
# A window opens every so many rows. One at a multiple of 2^m of that stays for 2^m lifetimes, so
# that about log n windows are open and one of them starts near any change (Hazan and Seshadhri).
_OPENING_ROWS, _LIFETIME = 32, 8
_FIRST_WINDOW, _WINDOW_HORIZON = 0.3, 4
# How often the parts of a shuffled batch seem to differ, which costs only a little power.
_SHUFFLED_DIFFER = 0.02
_ENDLESS = 1e6


@dataclass(frozen=True)
class Scores:
    """For some rows: each score's terms w r and their expected squares, and w and b.

    `weights` has a column for each weighting, and `Layout.weighting` says which each score uses.
    """

    terms: Tensor
    expected: Tensor
    weights: Tensor
    error: Tensor

    def worth(self, share: float) -> "Scores":
        """The same scores, with the information of only that share of as many rows."""
        terms, expected, root = self.terms * share, self.expected * share, share**0.5
        return Scores(terms, expected, self.weights * root, self.error * root)

    def totals(self, rows: slice = slice(None)) -> Tensor:
        """All that the tests need of these rows, as one float64 vector on the CPU."""
        terms, weights = self.terms[rows], self.weights[rows]
        parts = terms, terms.square(), self.expected[rows], weights.square()
        errors = (weights.T @ self.error[rows]).flatten()
        return torch.cat([*(part.sum(0) for part in parts), errors]).cpu().double()


@dataclass(frozen=True)
class Layout:
    """Each score's name, prior and weighting. `persistence` is how many rows are worth one."""

    names: list[str]
    priors: list[float]
    weighting: list[int]
    persistence: float = 1.0

    def standardise(self, totals: Tensor) -> tuple[Tensor, Tensor]:
        """Each score over its standard error, and what a change of one sd would make of that."""
        scores, weightings = len(self.names), max(self.weighting) + 1
        sums, observed, expected = totals[:, : 3 * scores].split(scores, 1)
        rows = totals[:, 3 * scores : 3 * scores + weightings][:, self.weighting].clamp(min=0)
        errors = totals[:, 3 * scores + weightings :].unflatten(1, (weightings, -1))
        spread = self.persistence * (rows + _CAUTION * errors.square().sum(2)[:, self.weighting])
        # The larger variance guards both tails of a skewed residual, such as a rare class's. That
        # of a label is known from its probability, so a part of any excess will do (Bernstein).
        shares = totals.new_tensor(
            [OBSERVED_SHARE if name in _OF_LABELS else 1 for name in self.names]
        )
        variance = (expected + shares * (observed - expected).clamp(min=0)) / rows.clamp(min=1e-9)
        return studentize(sums, (variance * spread).clamp(min=0)), studentize(rows, spread)

    def test(self, totals: Tensor) -> tuple[Tensor, Tensor]:
        """The scores, and their p-values under a weighted Bonferroni correction."""
        scores = self.standardise(totals[None])[0][0]
        tails = torch.from_numpy(2 * scipy.special.ndtr(-scores.abs().numpy()))
        return scores, (tails / self.shares()).clamp(SMALLEST, 1)

    def least_pvalue(self, totals: Tensor) -> float:
        """About what endless rows like these would give, after a huge change at every X.

        Such a change swells the variance too, so no score then passes its reach by much.
        """
        reach = self.standardise(totals[None] * _ENDLESS)[1][0]
        scores = reach * (reach.new_tensor(self.weighting) == 0)
        evidence = (_log_ratios(scores, reach) + (_FIRST_WINDOW * self.shares()).log()).logsumexp(0)
        return math.exp(-max(0.0, float(evidence)))

    def shares(self) -> Tensor:
        return torch.tensor(self.priors, dtype=torch.float64, device="cpu") / sum(self.priors)


@dataclass
class Evidence:
    """A mixture of likelihood ratios over windows, scores and sizes of change.

    With no change it has mean at most 1, so by Ville's inequality it ever reaches 1 / alpha with
    chance at most alpha. `openings` holds the totals as they stood when each window opened.
    `score` is the strongest one's place, and `since` where its change began.
    """

    totals: Tensor | None = None
    rows: int = 0
    windows: list[int] = field(default_factory=list)
    openings: list[Tensor] = field(default_factory=list)
    highest: float = 0.0
    since: int = 0
    strongest: str | None = None
    score: int = 0

    @property
    def pvalue(self) -> float:
        return max(SMALLEST, math.exp(-self.highest))

    def add(self, scores: Scores, layout: Layout) -> None:
        """A batch may be sorted, so if its parts differ, all its windows open at its start."""
        if not (count := len(scores.terms)):
            return
        cuts = sorted({0, *range(-self.rows % _OPENING_ROWS, count, _OPENING_ROWS), count})
        parts = torch.stack([scores.totals(slice(*ends)) for ends in pairwise(cuts)])
        start = torch.zeros_like(parts[0]) if self.totals is None else self.totals
        running = torch.cat([start[None], parts]).cumsum(0)
        as_one = _parts_differ(parts[:, : 2 * len(layout.names)], cuts)
        for cut, before in zip(cuts[:-1], running, strict=False):
            window, into = divmod(self.rows + cut, _OPENING_ROWS)
            if into == 0:
                kept = [k for k, old in enumerate(self.windows) if _is_open(old, window)]
                self.windows = [*(self.windows[k] for k in kept), window]
                opening = (start if as_one else before).clone()
                self.openings = [*(self.openings[k] for k in kept), opening]
        self.totals, self.rows = running[-1].clone(), self.rows + count
        self._weigh(layout)

    def _weigh(self, layout: Layout) -> None:
        assert self.totals is not None
        scores, reach = layout.standardise(self.totals - torch.stack(self.openings))
        priors = reach.new_tensor(list(map(_prior, self.windows)))[:, None] * layout.shares()
        parts = _log_ratios(scores, reach) + priors.log()
        if (now := float(parts.logsumexp((0, 1)))) > self.highest:
            window, score = divmod(int(parts.argmax()), len(layout.names))
            self.highest, self.strongest, self.score = now, layout.names[score], score
            self.since = self.windows[window] * _OPENING_ROWS


def _log_ratios(scores: Tensor, reach: Tensor) -> Tensor:
    """Of each score's likelihoods with a change and without, averaged over the sizes of change."""
    gain = (reach[..., None] * reach.new_tensor(_SIZES)).square()
    log_ratios = (scores[..., None].square() * gain / (1 + gain) - gain.log1p()) / 2
    return log_ratios.logsumexp(-1) - math.log(len(_SIZES))


def _parts_differ(parts: Tensor, cuts: list[int]) -> bool:
    """Whether some score's mean differs across a cut. `parts` has their sums, then squares."""
    if len(parts) < 2:
        return False
    (sums, squares), rows = parts.chunk(2, 1), cuts[-1]
    mean, before = sums.sum(0) / rows, parts.new_tensor(cuts[1:-1])[:, None]
    variances = (squares.sum(0) / rows - mean.square()).clamp(min=0) * before * (1 - before / rows)
    gaps = studentize(sums.cumsum(0)[:-1] - before * mean, variances)
    return bool(gaps.abs().max() > -scipy.special.ndtri(_SHUFFLED_DIFFER / 2 / gaps.numel()))


def _is_open(window: int, now: int) -> bool:
    return window == 0 or now < window + _LIFETIME * (window & -window)


def _prior(window: int) -> float:
    """These sum to 1 over all windows. Those of each lifetime share 1 / ((m + 1) (m + 2))."""
    if window == 0:
        return _FIRST_WINDOW
    level = (window & -window).bit_length()
    share = (1 - _FIRST_WINDOW) / (level * (level + 1))
    return look_level(share, (window >> level) + 1, _WINDOW_HORIZON)
