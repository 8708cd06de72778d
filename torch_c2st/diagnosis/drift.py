"""Drifted inputs: X moved within the classes, as when a camera or a sensor changes.

Selection only picks other rows of the same world, so they stay in the reference's range and its
model still suits them. Drift shows in one of two ways. Most classes have left that range; or the
model fails on the new rows, and works again once their columns are shifted and scaled back.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.gap import mean_gap
from torch_c2st.findings import ClassDrift, Drifted
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.learners.additive.columns import Columns

# A class is compared if each group has this many of its rows.
_FEWEST_ROWS = 5
# A class has left the range if this share of its rows has, and so must this share of the classes.
_OUTSIDE, _OF_ALL_CLASSES = 0.25, 2 / 3
_INDICATED_LEVELS, _DESCRIBED_ROWS, _LISTED_CLASSES = 32, 50_000, 100


def left_the_range(model: ClassModel, outside: Tensor) -> bool:
    """Whether that holds of the classes with most of group 2's rows. `outside` marks such rows."""
    marks = torch.stack([outside, model.sample.second], 1).float()
    gone, rows = sum_by(marks, model.codes, len(model.labels)).T.cpu()
    shared = model.counts[0] > 0
    return bool(rows[shared & (gone > _OUTSIDE * rows)].sum() > _OF_ALL_CLASSES * rows.sum())


def realigned(model: ClassModel) -> Tensor | None:
    """The reference's probabilities, once group 2's numbers have the reference's means and spreads.

    Those are taken at group 2's mix of classes, so the map has no freedom to fit the labels.
    """
    sample, x = model.sample, model.sample.x
    if not x.numeric_names:
        return None
    at_new_mix = ~sample.second * model.class_weights[model.codes]
    old_mean, old_spread = _moments(x.numeric, sample.dependence.shares(at_new_mix))
    mean, spread = _moments(x.numeric, sample.dependence.shares(sample.second))
    moved_back = (x.numeric - mean) * (old_spread / spread) + old_mean
    x = replace(x, numeric=moved_back.where(sample.second[:, None], x.numeric), model_outputs=None)
    return replace(model, sample=replace(sample, x=x), columns=Columns.of(x, model.rng)).reference


def _moments(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    mean = shares @ values
    return mean, (shares @ (values - mean).square()).sqrt().clamp(min=1e-3)


def describe(model: ClassModel, alpha: float) -> Drifted:
    """Each class's move, the largest first, and what the drift did to a model's error."""
    sample = model.sample
    error = model.errors if sample.loss is None else sample.loss.original[:, 0].float()
    before, after = sample.group_means(error)
    head, count = sample[:_DESCRIBED_ROWS], len(model.labels)
    x = head.x.as_indicators(_INDICATED_LEVELS).numeric
    # Each class of each group is a cell, and what follows is (2, classes, ...).
    cell, ones = head.group * count + model.codes[: len(head)], torch.ones_like(x[:, :1])
    columns = torch.cat([ones, error[: len(head), None], x.square().sum(1, True), x], 1)
    totals = sum_by(head.dependence.weighted(columns), cell, 2 * count).cpu().double()
    averages = (totals / totals[:, :1].clamp(min=1e-12)).view(2, count, -1)
    errors, squares, means = averages[..., 1], averages[..., 2], averages[..., 3:]
    sizes = cell.cpu().bincount(minlength=2 * count).view(2, count)
    spreads = (squares - means.square().sum(2)).clamp(min=1e-12) * sizes / (sizes - 1).clamp(min=1)
    # Less the distance that chance alone would put between the two means.
    apart = (means[1] - means[0]).square().sum(1) - (spreads / sizes).sum(0)
    usual = spreads[0].clamp(min=1e-3 * float(spreads[0].mean()))
    moves, ratios = (apart.clamp(min=0) / usual).sqrt(), (spreads[1] / usual).sqrt()
    compared = (sizes.amin(0) >= _FEWEST_ROWS).nonzero()[:, 0].tolist()
    classes: list[ClassDrift] = [
        {
            "class": model.labels[k],
            "size": float(moves[k]),
            "spread_ratio": float(ratios[k]),
            "before": float(errors[0][k]),
            "after": float(errors[1][k]),
        }
        for k in sorted(compared, key=lambda k: -float(moves[k] ** 2 + (ratios[k] - 1) ** 2))
    ]
    return {
        "classes": classes[:_LISTED_CLASSES],
        "loss": None if sample.loss is None else sample.loss.names[0],
        "before": before,
        "after": after,
        "rise": mean_gap(sample, error).interval(
            alpha, most=float(error.max() - error.min()) or 1.0
        ),
    }
