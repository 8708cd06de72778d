"""How easily a rejection could be covariate shift that was not learned.

The reasoning is that of Altonji, Elder and Taber (2005) and Oster (2019). Let b be the slopes of
the group's log-odds on the learned part of Y. Suppose that a share rho of the variance of Y's
residuals a is really a function of X, which selects rows with the same slopes. Each score s is
then biased by

    rho * sum_k b_k cov(s, score of a_k).

A large test also has rows that the models never saw, and so can feel a pattern that was too weak
for them, whatever it lines up with. For the share of such rows, that adds 2 rho sqrt(sum g (1 - g))
standard errors: the bound of Cinelli and Hazlett (2020), for a like share in the group.

The test is run again with up to that bias taken off each score, for a range of rho. Where only one
group has labels there is no score, and `model_error_allowance` is the same reasoning for a
prediction.
"""

from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from torch_c2st.functional.pvalues import studentize
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.bank import Search
from torch_c2st.inference.responses import PLAIN_KINDS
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
    def of(cls, adjustment: Adjustment, pvalues: list[float]) -> "Sensitivity":
        residualiser = adjustment.residualiser
        spent = residualiser.freedom / adjustment.fit.rows
        # What tied rows share is a function of X too, and a row that ties with none keeps it.
        if residualiser.ties:
            spent += residualiser.ties.share
        interaction = residualiser.local.finest_columns[:2] if residualiser.local else ()
        return cls(pvalues, _UNLEARNED * spent, interaction)

    def needed(self, alpha: float) -> float:
        """The least share that undoes a rejection, or 1 if none does."""
        return next((s for s, p in zip(_SHARES, self.pvalues, strict=True) if p > alpha), 1.0)


def sensitivity(adjustment: Adjustment, search: Search, rows: int) -> Sensitivity:
    """The scores are sums over `rows` rows, which may be more than the adjustment's own."""
    slopes = torch.zeros_like(search.scores.observed)
    for direction, places in zip(adjustment.directions, search.bank.everywhere, strict=False):
        if direction.learned is not None:
            slopes[places.start : places.stop] = direction.predictable * _slopes(
                direction.learned, adjustment
            )
    statistics = _less_bias(search, slopes, _bias_of_unseen_rows(adjustment, rows)).double()
    # Past the last draw, the harmonic mean of the families' p-values is itself a p-value.
    pvalues = torch.maximum(
        (search.combined[1:] >= statistics[:, None]).double().mean(1), (-statistics).exp() / 2
    )
    return Sensitivity.of(adjustment, pvalues.tolist())


def _less_bias(search: Search, slopes: Tensor, floor: float) -> Tensor:
    """The search's statistic, once the scores have lost up to each share of their bias.

    The bias is the score's covariance with the sum of the unscaled scores times `slopes`, and
    `floor` standard errors more in either direction.
    """
    scores = search.scores
    bias = scores.correlation @ (slopes * scores.spread)
    parts, largest = [search.evidence_of(_shrunk(scores.observed, bias, floor))], bias.abs().max()
    for each in scores.wide:
        assert scores.root is not None
        root = each.terms.root
        bias = narrow(widen(scores.root) @ slopes, root) @ root
        totals = _shrunk(each.terms.total, bias, floor * root.norm(dim=0))
        parts.append(each.evidence(each.statistics(totals)).float())
    # Neighbours see the part of that bias which varies over X. It is taken to be no larger.
    rest = search.evidence[0, sum(part.shape[1] for part in parts) :]
    parts.append(_shrunk(widen(2 * rest.clamp(min=0)).sqrt(), largest, floor).square().float() / 2)
    return (torch.cat(parts, 1) + search.log_priors).logsumexp(1)


def _shrunk(scores: Tensor, bias: Tensor, floor: Tensor | float) -> Tensor:
    allowance = bias.new_tensor(_SHARES)[:, None] * ((bias * scores.sign()).clamp(min=0) + floor)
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
        d.predictable * d.values @ narrow(_slopes(d.learned, adjustment), feature)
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
    centred = learned - weight @ learned / weight.sum()
    gram = widen(centred.T @ (centred * weight[:, None]))
    gram.diagonal().mul_(1 + _SLOPE_RIDGE).add_(1e-6)
    return torch.linalg.solve(
        gram, widen((weight * adjustment.logit + adjustment.scorer.error) @ centred)
    )
