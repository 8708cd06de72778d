"""The loss to expect on rows that have no labels yet, by weights as far as those are sound."""

import math
from dataclasses import dataclass, field, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.checks.overlap import outside_rows
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.quantities import Quantity, plain_quantities
from torch_c2st.findings import Diagnostics, Settings
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.influence import Influence, unseen_share
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.sensitivity import model_error_allowance_of_loss
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.fitting import Prediction
from torch_c2st.result import Presentable
from torch_c2st.runtime import Rng
from torch_c2st.weighting.mistakes import guess_losses
from torch_c2st.weighting.shares import Mix, mixed_mean

_FOLDS = 10
_MOST_WEIGHT = 20.0
# A reference of n rows leaves about this many in n of like rows outside.
_CHANCE_ROWS = 5
_NOTABLE_SHARE, _FEW_EFFECTIVE_ROWS = 0.02, 50
# This part of the weighted residuals' correction is allowed for as bias that remains.
_REMAINING_BIAS = 0.5
# Weights count as failed from this unsoundness, which shows sooner in so many columns.
_FRAGILE, _MANY_COLUMNS = 0.5, 64
# How far the truth may lie below and above: in a mistake's cost from the guesses by a classifier's
# outputs, and in the residuals' sd from unsound weights. Real shifts mostly do harm.
_PAST_GUESSES, _PAST_WEIGHTS = (0.03, 0.1), (0.25, 1.0)
_FAR_APART = "The new rows differ too much for weights to reach them. Label some of them."


@dataclass(frozen=True)
class LossEstimate(Presentable):
    """The mean loss to expect, from `low` to `high`, beside the `reference`'s own.

    `outside` is the share of new rows that are of a kind that the reference lacks.

    >>> LossEstimate(0.2, 0.1, 0.3, reference=0.15, outside=0.0, alpha=0.05).high
    0.3
    """

    kind = "estimate"
    value: float
    low: float
    high: float
    reference: float
    outside: float
    alpha: float
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)


def forecast(sample: Sample, alpha: float, settings: Settings, rng: Rng) -> LossEstimate:
    """The doubly robust mean: a model's guess in group 2, plus its weighted residuals in group 1.

    As its weights grow unsound, it gives way to what `sample.predictions` suggest, or else widens.
    `sample.y` is the loss. In group 2 it is a placeholder, and is never read.
    """
    guesses, cost = guess_losses(sample, rng) if sample.predictions else ([], 0.0)
    first, (n1, n2), dependence = ~sample.second, sample.effective_sizes, sample.dependence
    old, new = dependence.shares(first), dependence.shares(sample.second)
    (quantity,) = plain_quantities(sample.y)
    loss, scale = quantity.values, quantity.scale
    seen, original = loss[first], sample.y.original[first]
    fit = Fitter.of(sample, _FOLDS, rng)
    group, model = fit(sample.z[:, None], "ratio"), fit(loss[:, None], among=first)
    least, most = seen.aminmax()
    guess = model.held_out[:, 0].clamp(least, most)
    learned = Prediction(seen[:, None], guess[first, None])
    weights = _balancing_weights(sample, fit.columns, group, model)
    effective = float(1 / weights.square().sum())
    beyond = outside_rows(sample, group.held_out[:, 0])
    outside = min(1.0, float(new @ beyond.float()))
    unsound = _unsoundness(sample, group.held_out[:, 0], effective / n1, outside)

    residual = (loss - guess) * first
    foreseen = Influence.of_mean(guess, sample.second, dependence)
    correction = Influence.of_sum((weights * residual)[:, None], dependence)
    # The larger of two variances, so that it covers both these rows' own mean and their law's.
    of_new_rows = foreseen.errors.square().maximum(weights.clamp(min=0) @ residual.square() / n2)
    move = replace(
        correction,
        estimate=foreseen.estimate + correction.estimate - old @ loss,
        other_variance=float(of_new_rows),
    )
    # A rare loss has a rough variance, and one that was never seen has none.
    step = Quantity("loss", seen).step
    interval = move.with_tail_freedom().interval(
        alpha,
        scale=scale,
        slack=_REMAINING_BIAS * abs(float(correction)) + outside * float(seen.std()),
        least=step * unseen_share(min(effective, n2), alpha),
    )
    # A weak model foresees only part of a move, so the interval reaches further that way.
    missed = interval["estimate"] * model_error_allowance_of_loss(learned.r_squared)
    interval["high" if missed > 0 else "low"] -= missed * float(scipy.special.ndtri(alpha / 2))
    if _is_notable(outside, sample):
        # Rows of a new kind may have any loss (Manski, 1989).
        guessed, ends = float(guess[beyond].mean()), (float(least), float(most))
        interval["low"] -= outside * (guessed - ends[0]) * scale
        interval["high"] += outside * max(ends[1] - guessed, float(least == most)) * scale
    reference = float(dependence.weighted(sample.y.original)[first].mean())
    value, low, high = (
        _possible(reference + end, original)
        for end in (interval["estimate"], interval["low"], interval["high"])
    )
    reach = float(scipy.special.ndtri(alpha / 2) / scipy.special.ndtri(0.025))
    if not guesses:
        spread = unsound * reach * scale * float(old @ residual.square()) ** 0.5
        low, high = low - _PAST_WEIGHTS[0] * spread, high + _PAST_WEIGHTS[1] * spread
    if value < reference < high:
        # A few rows often have no loss by chance, so a fall must be shown.
        doubt = 1 if effective < _FEW_EFFECTIVE_ROWS else min(1, unsound / _FRAGILE)
        value = reference - (1 - doubt) * (reference - value)
    if guesses:
        noise = scale * float(Influence.of_mean(loss, first, dependence).margins(alpha))
        below, above = (noise + reach * cost * each for each in _PAST_GUESSES)
        guesses = [_possible(each, original) for each in guesses]
        value += unsound * (sum(guesses) / len(guesses) - value)
        low += unsound * (min(guesses) - below - low)
        high += unsound * (max(guesses) + above - high)
    value, low, high = (_possible(end, original) for end in (value, low, high))

    failed = _doubts(sample, outside, effective, unsound, read=bool(guesses))
    doubts = [*sample.notes, *failed]
    if least == most:
        doubts.append(
            f"The loss is {reference:g} in every reference row, so the interval only allows for "
            f"rare losses of about {scale:g}. If the model trained on these rows, pass others."
        )
    facts: Diagnostics = {"rows": list(sample.sizes), "effective_sample_size": effective}
    facts["rate"] = bool(((original == 0) | (original == 1)).all())
    facts["from_outputs"] = unsound if guesses else 0.0
    if failed:
        facts["fragile"] = True
    return LossEstimate(value, low, high, reference, outside, alpha, doubts, facts, settings)


def forecast_by_class(sample: Sample, mix: Mix, by_x: LossEstimate) -> LossEstimate:
    """Each class's mean loss at its new share, if that mix fits. `by_x` is `forecast`'s answer.

    Without labels a move of X alone cannot be ruled out, so the interval holds its answer too.
    """
    if not mix.fits:
        return replace(
            by_x,
            diagnostics=by_x.diagnostics | {"shift": "covariate", "fit_pvalue": mix.fit_pvalue},
        )
    loss, labelled = sample.y.original.cpu().double(), mix.codes >= 0
    least, most = (float(end) for end in loss.aminmax())
    weight = (mix.shares / mix.codes[labelled].bincount())[mix.codes] * labelled
    value = min(most, max(least, float(weight @ loss[:, 0])))
    mean = mixed_mean(loss, mix.codes, mix.unbounded)
    # The new rows' own losses vary about their classes' means too.
    of_new_rows = weight @ (loss[:, 0] - mean.estimate).square() / sample.sizes[1]
    interval = replace(mean, other_variance=float(of_new_rows)).interval(
        by_x.alpha, least=(most - least or 1) * unseen_share(min(sample.sizes), by_x.alpha)
    )
    facts = by_x.diagnostics | {"shift": "label", "fit_pvalue": mix.fit_pvalue, "from_outputs": 0.0}
    if _FAR_APART in by_x.warnings:
        # A new mix accounts for the distance, and needs no weights of X.
        del facts["fragile"]
    held = (by_x.low, by_x.high) if facts.get("fragile") else (by_x.value,)
    return replace(
        by_x,
        warnings=[each for each in by_x.warnings if each != _FAR_APART],
        value=value,
        low=_possible(min(interval["low"], value, *held), loss),
        high=_possible(max(interval["high"], value, *held), loss),
        diagnostics=facts,
    )


def _unsoundness(sample: Sample, logit: Tensor, effective_share: float, outside: float) -> float:
    """From 0 to 1, between the values of each sign that selections reach and that drift passes."""
    taken_for_new = logit > math.log(sample.sizes[1] / sample.sizes[0])
    old, new = sample.group_means(taken_for_new.float())
    # Their difference is the groups' distance in total variation.
    signs = [(new - old, 0.65, 0.85)]
    if sample.x.numeric.shape[1] >= _MANY_COLUMNS:
        # A ratio of many columns is shrunk, and so shows less of the distance than there is.
        signs = [(new - old, 0.45, 0.65), (effective_share, 0.25, 0.1), (outside, 0.05, 0.3)]
    return min(1.0, max(0.0, *((sign - start) / (end - start) for sign, start, end in signs)))


def _possible(mean: float, losses: Tensor) -> float:
    """Within the losses that were seen. One that never varied only keeps its sign, or is a rate."""
    least, most = (float(end) for end in losses.aminmax())
    if least == most:
        least, most = 0 if least >= 0 else -math.inf, 1 if most in (0, 1) else math.inf
    return float(min(most, max(least, mean)))


def _balancing_weights(
    sample: Sample, columns: Columns, group: SplineFit, model: SplineFit
) -> Tensor:
    """f2/f1 on group 1, summing to 1, after one ridge step towards balance on a rich basis."""
    first, (n1, n2) = ~sample.second, sample.sizes
    ratio = (group.held_out[:, 0].exp() * n1 / n2).clamp(max=_MOST_WEIGHT) * first
    ratio, new = sample.dependence.weighted(ratio), sample.dependence.shares(sample.second)
    ratio = ratio * n1 / ratio.sum()
    columns = replace(columns, summaries=ranks(torch.cat([model.fitted, group.fitted], 1)))
    effect = design_effect(columns, sample.blocks)
    residualiser = Residualiser.after([group, model], columns, ratio / 4, effect)
    lacking = ((new - ratio / n1) / residualiser.weight)[:, None]
    step = residualiser.weight * (lacking - residualiser.remove(lacking))[:, 0]
    weights = (ratio / n1 + step) * first
    return weights / weights.sum().clamp(min=0.5)


def _is_notable(outside: float, sample: Sample) -> bool:
    return outside >= _NOTABLE_SHARE + _CHANCE_ROWS / sample.sizes[0]


def _doubts(
    sample: Sample, outside: float, effective: float, unsound: float, *, read: bool
) -> list[str]:
    """`read` says that the model's outputs were read as a classifier's."""
    doubts = []
    if _is_notable(outside, sample):
        doubts.append(
            f"{outside:.0%} of the new rows lie outside the reference, so the interval is wide. "
            "Label some of them."
        )
    if effective < min(_FEW_EFFECTIVE_ROWS, sample.sizes[0] / 4):
        doubts.append(
            f"Only about {effective:.0f} reference rows resemble the new ones, so the interval is "
            "rough. Label some new rows."
        )
    if sample.x.image_shape is not None and not read:
        doubts.append(
            "X is raw pixels, from which a change in the loss is hard to foresee. Pass "
            "a classifier's predictions=, or x_encoder=, or the model's own features as X."
        )
    if not doubts and unsound >= _FRAGILE:
        doubts.append(_FAR_APART)
    return doubts
