"""Allow for covariate shift that was not learned, and ask how easily more would undo a rejection.

The reasoning is that of Altonji, Elder and Taber (2005) and Oster (2019). Let b be the slopes of
the group's log-odds on the learned part of Y. Suppose that a share rho of the variance of Y's
residuals a is really a function of X, which selects rows with the same slopes. Each score s is
then biased by

    rho * sum_k b_k cov(s, score of a_k).

A large test also has rows that the models never saw, and so can feel a pattern that was too weak
for them, whatever it lines up with. For the share of such rows, that adds 2 rho sqrt(sum g (1 - g))
standard errors: the bound of Cinelli and Hazlett (2020), for a like share in the group.

Where the fit itself shows that it missed something, each score loses up to that bias before it is
judged. The self-check then runs the test again for a range of rho.

Where only one group has labels there is no score, and `model_error_allowance` is the same
reasoning for a prediction.
"""

from dataclasses import dataclass, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.functional.pvalues import studentize
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.bank import Bank, Search, StandardScores
from torch_c2st.inference.responses import PLAIN_KINDS, Direction
from torch_c2st.learners.linear import fit_linear, with_intercept
from torch_c2st.runtime import narrow, widen

# The values of rho that are tried, from 0.001 to 1.
_SHARES = [0.001 * 1.1**step for step in range(73)]
# A share of each learned column's variance, which steadies columns that nearly add up to 1.
_SLOPE_RIDGE = 0.02
# Steadies a regression on residuals that add up to 0.
_STEADYING = 1e-3
# A smoother with df degrees of freedom errs by about df / n of the noise's variance. The
# residualiser is undersmoothed, so at most this part of that error is bias.
_UNLEARNED = 0.5
# In standard errors. Real selections needed less. A larger bias is left to the self-check.
_MOST_ALLOWED = 2.0
# One sd of rho for a model of one group. On real tables selected by a better model's score, it
# reached about twice this.
_USUAL_SHARE = 0.035
# On such tables a loss's true move passed the foreseen one by up to about twice this share of it,
# times the share of the loss that X leaves unexplained.
_UNFORESEEN_LOSS = 0.3


@dataclass(frozen=True)
class Sensitivity:
    """The p-value if each of `_SHARES` of Y's residual variance were an unlearned function of X.

    `plausible` is the share that the fit may well have left, and `interaction` names the
    columns where it most likely lies.
    """

    pvalues: list[float]
    plausible: float
    interaction: tuple[str, ...]

    @classmethod
    def of(cls, adjustment: Adjustment, pvalues: list[float], owed: bool = False) -> "Sensitivity":
        """If part of the allowance for selection is `owed`, all of the fit's error is plausible."""
        local = adjustment.residualiser.local
        interaction = local.finest_columns[:2] if local else ()
        share = _error_share(adjustment)
        whole = next((each for each in _SHARES if each >= share), share)
        return cls(pvalues, whole if owed else _UNLEARNED * share, interaction)

    def needed(self, alpha: float) -> float:
        """The least share that undoes a rejection, or 1 if none does."""
        return next((s for s, p in zip(_SHARES, self.pvalues, strict=True) if p > alpha), 1.0)


def _error_share(adjustment: Adjustment) -> float:
    """About how much of the residuals' variance is the error of the fit."""
    residualiser = adjustment.residualiser
    spent = residualiser.freedom / adjustment.fit.rows
    # What tied rows share is a function of X too, and a row that ties with none keeps it.
    if residualiser.ties:
        spent += residualiser.ties.share
    return spent


def _selection(adjustment: Adjustment, direction: Direction) -> Tensor:
    """The slopes of the group's log-odds on a direction's residuals, at rho = 1.

    By Stein's lemma, the line of Z on the learned part has the mean slope of g, which is g (1 - g)
    times that of its log-odds. Unlike a slope where the groups overlap, it counts a sharp cut.
    """
    assert direction.learned is not None
    sample = adjustment.sample
    weight = sample.dependence.weighted(adjustment.columns.comparable.float())
    slopes = _line(direction.learned, weight, weight * sample.z)
    slopes = slopes * widen(weight.sum() / adjustment.residualiser.weight.sum())
    if direction.unlearned is None:
        return slopes
    # The share of the fit's error then stands for the variance that was measured.
    return slopes * direction.unlearned / _error_share(adjustment)


def _selection_of_scores(
    adjustment: Adjustment, bank: Bank, scores: StandardScores
) -> tuple[Tensor, Tensor, Tensor]:
    """Those slopes for each score, the share rho that the test allows for, and if that was capped.

    It allows for the fit's error where that was measured, and where neighbours showed structure
    that the models missed, since some is always finer than they can reveal.
    """
    slopes, allowed = torch.zeros_like(scores.observed), torch.zeros_like(scores.observed)
    parts = zip(adjustment.directions, adjustment.lost_scales, bank.everywhere, strict=False)
    for direction, lost_scale, places in parts:
        if direction.learned is None:
            continue
        own = slice(places.start, places.stop)
        slopes[own] = _selection(adjustment, direction) * widen(lost_scale)
        if adjustment.residualiser.local or direction.unlearned is not None:
            allowed[own] = _error_share(adjustment)
    largest = (slopes * allowed * scores.spread @ scores.correlation).abs().max()
    return slopes, allowed * (_MOST_ALLOWED / largest).clamp(max=1), largest > _MOST_ALLOWED


def allow_for_selection(
    adjustment: Adjustment, bank: Bank, scores: StandardScores
) -> StandardScores:
    """Move each observed score towards 0 by its likely bias, if it lies on that side.

    The draws stay as they are, so the level holds for any bias from none up to that one.
    """
    slopes, allowed, _ = _selection_of_scores(adjustment, bank, scores)
    observed, *totals = _less_bias(scores, (slopes * allowed)[None], allowed.new_zeros(1))
    wide = (
        replace(each, terms=replace(each.terms, total=total[0]))
        for each, total in zip(scores.wide, totals, strict=True)
    )
    with_draws = torch.cat([observed.to(scores.with_draws), scores.with_draws[1:]])
    lost = scores.observed.abs() - observed[0].abs().to(scores.observed)
    discounted = float((scores.observed.abs() * (lost > 1)).max())
    return replace(scores, with_draws=with_draws, wide=tuple(wide), discounted=discounted)


def sensitivity(adjustment: Adjustment, search: Search, rows: int) -> Sensitivity:
    """The scores are sums over `rows` rows, which may be more than the adjustment's own."""
    scores = search.scores
    slopes, allowed, owed = _selection_of_scores(adjustment, search.bank, scores)
    shares = slopes.new_tensor(_SHARES)
    further = (shares[:, None] - allowed).clamp(min=0)
    floor = shares * _bias_of_unseen_rows(adjustment, rows)
    observed, *totals = _less_bias(scores, slopes * further, floor)
    parts = [search.evidence_of(observed)]
    for each, total in zip(scores.wide, totals, strict=True):
        parts.append(each.evidence(each.statistics(total)).float())
    # Neighbours see the part of that bias which varies over X. It is taken to be no larger.
    largest = (slopes * scores.spread @ scores.correlation).abs().max() * shares[:, None]
    rest = widen(2 * search.evidence[0, sum(part.shape[1] for part in parts) :].clamp(min=0)).sqrt()
    parts.append(_shrunk(rest, largest, floor[:, None]).square().float() / 2)
    statistics = (torch.cat(parts, 1) + search.log_priors).logsumexp(1).double()
    # Past the last draw, the harmonic mean of the families' p-values is itself a p-value.
    pvalues = torch.maximum(
        (search.combined[1:] >= statistics[:, None]).double().mean(1), (-statistics).exp() / 2
    )
    return Sensitivity.of(adjustment, pvalues.tolist(), bool(owed))


def _less_bias(scores: StandardScores, slopes: Tensor, floor: Tensor) -> list[Tensor]:
    """The standard scores and each set of wide totals, for each row of `slopes` and `floor`.

    The bias is a score's covariance with the sum of the unscaled scores times `slopes`, and
    `floor` standard errors more in either direction.
    """
    parts = [_shrunk(scores.observed, slopes * scores.spread @ scores.correlation, floor[:, None])]
    for each in scores.wide:
        assert scores.root is not None
        root = each.terms.root
        bias = narrow(slopes, root) @ scores.root.T @ root
        parts.append(
            _shrunk(each.terms.total, bias, narrow(floor, root)[:, None] * root.norm(dim=0))
        )
    return parts


def _shrunk(scores: Tensor, bias: Tensor, floor: Tensor) -> Tensor:
    allowance = (bias * scores.sign()).clamp(min=0) + floor
    return scores.sign() * (scores.abs() - allowance).clamp(min=0)


def discounted_score(adjustment: Adjustment, feature: Tensor, run: Tensor) -> tuple[Tensor, Tensor]:
    """A learned, projected `feature` and its one-sided statistic, allowing for unlearned selection.

    A classifier seeks out whatever tells the groups apart, and so finds this very bias. It lies in
    the part a of the feature that is linear in Y's residuals. The same sum of Y's predictions
    selects rows with some slope b, so at rho = 1 the bias of a is B = b sd(a) standard errors. Take
    rho to be unknown, with the sd tau of `_unlearned_share` and a mean of half that. Generalised
    least squares then keeps 1 / (1 + tau^2 B^2) of a, if Y is classes. With c the bias that
    remains,

        z = (S - tau c / 2) / sqrt(V + tau^2 c^2).

    If X did not move along what it predicts of Y, this is the usual S / sqrt(V). `run` numbers the
    sets of rows whose feature one classifier gave, and is -1 for rows that it did not score.
    """
    error, variance = adjustment.scorer.error, adjustment.scorer.variance
    plain = [d for d in adjustment.directions if d.kind in PLAIN_KINDS and d.learned is not None]
    residuals = with_intercept(torch.cat([d.values for d in plain], 1))
    learned = torch.cat([d.learned for d in plain if d.learned is not None], 1)
    linear, selecting = torch.zeros_like(feature), torch.zeros_like(feature)
    for place in range(int(run.max()) + 1):
        own = run == place
        beta = fit_linear(residuals, feature[:, None], variance * own, _STEADYING)
        part = (residuals @ beta)[:, 0] * own
        slope = narrow(_slopes(learned @ beta[1:], adjustment), feature)
        linear, selecting = linear + part, selecting + slope * part
    tau = _unlearned_share(adjustment)
    # A score of numbers is centred by a regression, whose own error would be all that is left.
    if plain[0].kind == "classes":
        bias = tau * studentize(variance @ (linear * selecting), variance @ linear.square())
        feature = feature - linear * bias.square() / (1 + bias.square())
    remaining = tau * variance @ (feature * selecting)
    total = error @ feature - remaining.clamp(min=0) / 2
    return feature, studentize(total, variance @ feature.square() + remaining.square())


def _unlearned_share(adjustment: Adjustment) -> float:
    """A smoother errs by df / n of the noise. Of classes, only the rows in doubt count in n."""
    spent = adjustment.residualiser.freedom / len(adjustment.logit)
    if adjustment.prediction and adjustment.directions[0].kind == "classes":
        spent /= max(1 - adjustment.prediction.r_squared, 1e-6)
    return spent / (1 + spent)


def sensitivity_of_score(adjustment: Adjustment, feature: Tensor, statistic: float) -> Sensitivity:
    """The same for the one-sided normal `statistic` of a single projected feature."""
    selecting = sum(
        d.values @ narrow(_selection(adjustment, d), feature)
        for d in adjustment.directions
        if d.learned is not None
    )
    variance = adjustment.scorer.variance
    bias = float(studentize(variance @ (feature * selecting), variance @ feature.square()))
    bias = max(0, bias) + _bias_of_unseen_rows(adjustment, len(feature))
    pvalues = scipy.special.ndtr([share * bias - statistic for share in _SHARES])
    return Sensitivity.of(adjustment, pvalues.tolist())


def model_error_allowance(r_squared: float) -> float:
    """One sd of how far Y may move by what a model missed, for each unit that its prediction moves.

    With a shift that follows the missed part as much as the learned, it is rho (1 - R^2) / R^2.
    """
    explained = max(r_squared, 1e-6)
    return min(1.0, _USUAL_SHARE * (1 - explained) / explained)


def model_error_allowance_of_loss(r_squared: float) -> float:
    """The same for a model's loss, whose spikes are missed even where R^2 is high."""
    return _UNFORESEEN_LOSS * (1 - max(r_squared, 0))


def _bias_of_unseen_rows(adjustment: Adjustment, rows: int) -> float:
    unseen = 1 - adjustment.fit.rows / rows
    return 2 * unseen * (rows * float(adjustment.residualiser.weight.mean())) ** 0.5


def _slopes(learned: Tensor, adjustment: Adjustment) -> Tensor:
    """One Newton step from the fitted odds: the slopes of the log-odds where the groups overlap."""
    weight = adjustment.residualiser.weight
    return _line(learned, weight, weight * adjustment.logit + adjustment.scorer.error)


def _line(learned: Tensor, weight: Tensor, weighted_target: Tensor) -> Tensor:
    centred = learned - weight @ learned / weight.sum()
    gram = widen(centred.T @ (centred * weight[:, None]))
    gram.diagonal().mul_(1 + _SLOPE_RIDGE).add_(1e-6)
    return torch.linalg.solve(gram, widen(weighted_target @ centred))
