"""The loss to expect on rows that have no labels yet, if only X moved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import scipy
import torch
from torch import Tensor

from torch_c2st import formats
from torch_c2st.checks.overlap import outside_rows
from torch_c2st.checks.serial import notice_in_y
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.gap import plain_quantities, unseen_share
from torch_c2st.findings import Diagnostics, EstimateData, Settings
from torch_c2st.functional.pvalues import critical_value
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.sensitivity import model_error_allowance_of_loss
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.fitting import Prediction
from torch_c2st.result import Presentable, plain_fields
from torch_c2st.runtime import Rng
from torch_c2st.weighting.shares import Mix

_FOLDS = 10
_MOST_WEIGHT = 20.0
# A reference of n rows leaves about this many in n of like rows outside.
_CHANCE_ROWS = 5
_NOTABLE_SHARE, _FEW_EFFECTIVE_ROWS = 0.02, 50
# Of the weighted residuals' correction, this part is allowed for as bias that is left.
_LEFT_OVER = 0.5


@dataclass(frozen=True)
class LossEstimate(Presentable):
    """The mean loss to expect, from `low` to `high`, beside the `reference`'s own.

    `outside` is the share of new rows that are of a kind that the reference lacks.

    >>> LossEstimate(0.2, 0.1, 0.3, reference=0.15, outside=0.0, alpha=0.05).high
    0.3
    """

    value: float
    low: float
    high: float
    reference: float
    outside: float
    alpha: float
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)

    def to_dict(self) -> EstimateData:
        """Plain JSON values, with a format version."""
        return cast(EstimateData, formats.header("estimate") | plain_fields(self))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        return cls(**formats.read_fields("estimate", data, cls))


def forecast(sample: Sample, alpha: float, settings: Settings, rng: Rng) -> LossEstimate:
    """`sample.y` is the loss. In group 2 it is a placeholder, and is never read."""
    second, first, n2 = sample.second, ~sample.second, sample.sizes[1]
    ((_, loss, scale),) = plain_quantities(sample.y)
    fit, dependence = Fitter.of(sample, _FOLDS, rng), sample.dependence
    group, model = fit(sample.z[:, None], "ratio"), fit(loss[:, None], among=first)
    least, most = loss[first].aminmax()
    guess = model.held_out[:, 0].clamp(least, most)
    weights, residual = (
        _balancing_weights(sample, fit.columns, group, model),
        (loss - guess) * first,
    )
    foreseen = Influence.of_mean(guess, second, dependence)
    correction = Influence.of_sum((weights * residual)[:, None], dependence)
    value = float(foreseen + correction)
    # The larger of two errors, so that it covers both these rows' own mean and their law's.
    of_new_rows = foreseen.errors.square().maximum(weights.clamp(min=0) @ residual.square() / n2)
    variance = correction.errors.square() + of_new_rows
    outside = float(outside_rows(sample, group.held_out[:, 0]).sum()) / n2
    margin = critical_value(correction.tail_freedom(variance), alpha) * float(variance.sqrt())
    margin += _LEFT_OVER * abs(float(correction)) + outside * float(loss[first].std())
    effective = float(1 / weights.square().sum())
    # A rare loss has a rough variance, and one that was never seen has none.
    step = float(most - least) if len(loss[first].unique()) == 2 else 1.0
    margin = max(margin, step * unseen_share(min(effective, n2), alpha))
    reference = float(sample.y.original[first].mean())
    learned, moved = (
        Prediction(loss[first, None], guess[first, None]),
        value - float(loss[first].mean()),
    )
    # A weak model foresees only part of a move, so the interval reaches further that way.
    further = (
        -moved * scipy.special.ndtri(alpha / 2) * model_error_allowance_of_loss(learned.r_squared)
    )
    ends = moved, moved - margin + min(0, further), moved + margin + max(0, further)
    # A loss that was never negative, or always a share, stays so.
    original = sample.y.original[first]
    floor = 0 if original.min() >= 0 else -torch.inf
    ceiling = 1 if floor == 0 and bool(((original == 0) | (original == 1)).all()) else torch.inf
    middle, low, high = (float(min(ceiling, max(floor, reference + end * scale))) for end in ends)
    serial = notice_in_y(sample[first], learned.residuals)
    doubts = [*sample.notes, *serial.warnings, *_doubts(sample, outside, effective)]
    if least == most:
        doubts.append(
            f"The loss is {reference:g} in every reference row, so the interval only allows for "
            f"rare losses of about {scale:g}. If the model trained on these rows, pass others."
        )
    facts: Diagnostics = {"rows": list(sample.sizes), "effective_sample_size": effective}
    return LossEstimate(middle, low, high, reference, outside, alpha, doubts, facts, settings)


def forecast_by_class(sample: Sample, mix: Mix, by_x: LossEstimate) -> LossEstimate:
    """Each class's mean loss at its new share, if that mix fits. `by_x` is `forecast`'s answer.

    Without labels a move of X alone cannot be ruled out, so the interval holds its answer too.
    """
    if not mix.fits:
        return replace(
            by_x,
            diagnostics=by_x.diagnostics | {"shift": "covariate", "fit_pvalue": mix.fit_pvalue},
        )
    loss = sample.y.original.cpu().double()
    mean = mix.mean(loss)
    value = mean.estimate
    least, most = (float(end) for end in loss.aminmax())
    weight = (mix.shares / mix.codes[mix.codes >= 0].bincount())[mix.codes] * (mix.codes >= 0)
    # The new rows' own losses vary about their classes' means too.
    variance = mean.errors.square() + weight @ (loss[:, 0] - value).square() / sample.sizes[1]
    margin = max(
        -scipy.special.ndtri(by_x.alpha / 2) * float(variance.sqrt()),
        (most - least or 1) * unseen_share(min(sample.sizes), by_x.alpha),
    )
    middle = min(most, max(least, float(weight @ loss[:, 0])))
    low, high = (
        min(float(value) - margin, middle, by_x.value),
        max(float(value) + margin, middle, by_x.value),
    )
    return replace(
        by_x,
        value=middle,
        low=float(max(low, 0) if least >= 0 else low),
        high=float(min(high, 1) if bool(((loss == 0) | (loss == 1)).all()) else high),
        diagnostics=by_x.diagnostics | {"shift": "label", "fit_pvalue": mix.fit_pvalue},
    )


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


def _doubts(sample: Sample, outside: float, effective: float) -> list[str]:
    doubts = []
    if outside >= _NOTABLE_SHARE + _CHANCE_ROWS / sample.sizes[0]:
        doubts.append(
            f"{outside:.0%} of the new rows lie outside the reference, so their loss is only an "
            "extrapolation and may be far higher. Label some of them."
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
