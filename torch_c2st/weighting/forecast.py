"""The loss to expect on rows that have no labels yet, if only X moved."""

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
from torch_c2st.weighting.shares import Mix, mixed_mean

_FOLDS = 10
_MOST_WEIGHT = 20.0
# A reference of n rows leaves about this many in n of like rows outside.
_CHANCE_ROWS = 5
_NOTABLE_SHARE, _FEW_EFFECTIVE_ROWS = 0.02, 50
# This part of the weighted residuals' correction is allowed for as bias that remains.
_REMAINING_BIAS = 0.5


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

    `sample.y` is the loss. In group 2 it is a placeholder, and is never read.
    """
    first, n2 = ~sample.second, sample.sizes[1]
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
    outside = float(beyond.sum()) / n2

    residual = (loss - guess) * first
    foreseen = Influence.of_mean(guess, sample.second, sample.dependence)
    correction = Influence.of_sum((weights * residual)[:, None], sample.dependence)
    # The larger of two variances, so that it covers both these rows' own mean and their law's.
    of_new_rows = foreseen.errors.square().maximum(weights.clamp(min=0) @ residual.square() / n2)
    move = replace(
        correction,
        estimate=foreseen.estimate + correction.estimate - seen.mean(),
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
    reference = float(original.mean())
    value, low, high = (
        _possible(reference + end, original)
        for end in (interval["estimate"], interval["low"], interval["high"])
    )

    doubts = [*sample.notes, *_doubts(sample, outside, effective)]
    if least == most:
        doubts.append(
            f"The loss is {reference:g} in every reference row, so the interval only allows for "
            f"rare losses of about {scale:g}. If the model trained on these rows, pass others."
        )
    facts: Diagnostics = {"rows": list(sample.sizes), "effective_sample_size": effective}
    if _doubts(sample, outside, effective):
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
    held = (by_x.low, by_x.high) if by_x.diagnostics.get("fragile") else (by_x.value,)
    return replace(
        by_x,
        value=value,
        low=_possible(min(interval["low"], value, *held), loss),
        high=_possible(max(interval["high"], value, *held), loss),
        diagnostics=by_x.diagnostics | {"shift": "label", "fit_pvalue": mix.fit_pvalue},
    )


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
    ratio = ratio * n1 / ratio.sum()
    columns = replace(columns, summaries=ranks(torch.cat([model.fitted, group.fitted], 1)))
    effect = design_effect(columns, sample.blocks)
    residualiser = Residualiser.after([group, model], columns, ratio / 4, effect)
    lacking = ((sample.z / n2 - ratio / n1) / residualiser.weight)[:, None]
    step = residualiser.weight * (lacking - residualiser.remove(lacking))[:, 0]
    weights = (ratio / n1 + step) * first
    return weights / weights.sum().clamp(min=0.5)


def _is_notable(outside: float, sample: Sample) -> bool:
    return outside >= _NOTABLE_SHARE + _CHANCE_ROWS / sample.sizes[0]


def _doubts(sample: Sample, outside: float, effective: float) -> list[str]:
    doubts = []
    if _is_notable(outside, sample):
        doubts.append(
            f"{outside:.0%} of the new rows lie outside the reference, so the interval allows "
            "them any loss that the reference has. Label some of them."
        )
    if effective < min(_FEW_EFFECTIVE_ROWS, sample.sizes[0] / 4):
        doubts.append(
            f"Only about {effective:.0f} reference rows resemble the new ones, so the interval is "
            "rough. Label some new rows."
        )
    if sample.x.image_shape is not None:
        doubts.append(
            "X is raw pixels, from which a change in the loss is hard to foresee. Pass the "
            "model's own features or confidence as X, or x_encoder=."
        )
    return doubts
