"""Correct a model that stays frozen: fit the options, blend them, and measure the gain."""

from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torch_c2st.adaptation.blending import stack
from torch_c2st.adaptation.corrections import Alignment, Blend, Correction, HingeBasis, Rows
from torch_c2st.adaptation.options import (
    ENSEMBLE,
    NOTHING,
    Fitting,
    with_new_labels,
    without_new_labels,
)
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.data.outputs import Outputs, reliability_bins, row_losses
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.findings import Interval, Measured, Option, ReliabilityBin
from torch_c2st.inference.influence import Influence
from torch_c2st.learners.scalers import Scaling
from torch_c2st.progress import track
from torch_c2st.runtime import Rng

BEST, FOLDS = "best", 5
_BINS = 8


def _set_up(
    sample: Sample, reader: Outputs, labelled: Tensor, rng: Rng
) -> tuple[Fitting, Correction | None]:
    """The target is the classes' indicators, or Y's numbers in standard units."""
    values, new, numbers = sample.x.bounded(), sample.second, len(sample.x.numeric_names)
    if reader.classes:
        target, units = one_hot(reader.truth(sample.y), len(reader.classes)), None
    else:
        y = sample.y.original.float()
        units = Scaling(y[labelled].mean(0), y[labelled].std(0).clamp(min=1e-12))
        target = units(y)
    outputs = torch.zeros_like(target)
    for k in range(len(sample.predictions)):
        own = reader.read(sample.predicted(k)[0]).to(target)
        outputs[sample.group == k] = own if units is None else units(own)
    basis = HingeBasis.fit(values, new, numbers, rng)
    alignment = Alignment.fit(values[~new], values[new], numbers)
    rows = Rows(values, outputs, new, basis, alignment, units)
    split = cross_split(new, FOLDS, sample.blocks)
    train = torch.cat([split.train & labelled, labelled[None]]).float()
    fitting, probe = Fitting(rows, target, train, split.owner), None
    if not sample.predictions:
        # On a copy, which keeps what it learns of the errors of no model at all.
        probe = replace(fitting).probe()
        # The old rows get its held-out outputs, as they would of a model that trained elsewhere.
        rows.outputs = probe(rows)[-1].where(new[:, None], fitting.held_out(probe))
    return fitting, probe and probe.of_fold(-1)


def _blend(
    rows: Rows, probe: Correction | None, fitted: list[Correction], mixes: dict[str, list[float]]
) -> Blend:
    kept = [each.of_fold(-1) for each in fitted]
    return Blend(rows.basis, rows.alignment, probe, rows.units, kept, mixes)


def offered(
    sample: Sample, reader: Outputs, class_weights: Tensor | None, apply: bool, rng: Rng
) -> tuple[Blend, Measured]:
    """With no new labels. `class_weights` were estimated from X, and are the choice if `apply`."""
    fitting, probe = _set_up(sample, reader, ~sample.second, rng)
    fitted = list(without_new_labels(fitting))
    if class_weights is not None:
        fitted.append(fitting.constant("class weights", class_weights.clamp(min=1e-3).log()))
    mixes = {each.option: [float(each is other) for other in fitted] for each in fitted}
    choice = "class weights" if apply else NOTHING
    options: list[Option] = [
        {"name": name, "loss": None, "gain": None, "weight": float(name == choice)}
        for name in mixes
    ]
    blend = _blend(fitting.rows, probe, fitted, mixes | {BEST: mixes[choice]})
    return blend, {"gain": None, "options": options}


def measured(
    sample: Sample, reader: Outputs, loss: str, alpha: float, rng: Rng
) -> tuple[Blend, Measured]:
    new = sample.second
    fitting, probe = _set_up(sample, reader, torch.ones_like(new), rng)
    fitted = list(track(chain(without_new_labels(fitting), with_new_labels(fitting)), "remedies"))
    outputs = torch.stack([fitting.held_out(each) for each in fitted])
    names = [each.option for each in fitted]

    def mix(among: Tensor, *options: str) -> tuple[Tensor, Tensor]:
        """The weights that suit the rows in `among`, and their outputs, of some options alone."""
        places = [k for k, name in enumerate(names) if name in options]
        weights = outputs.new_zeros(len(names))
        weights[places], mixed = stack(
            outputs[places][:, among], fitting.target[among], fitting.fold[among]
        )
        return weights, mixed

    truth = reader.truth(sample.y[new]) if reader.classes else sample.y.original[new].float()

    def losses(values: Tensor) -> Tensor:
        # The variance of a squared error of 1e10 is past float32.
        return row_losses(loss, fitting.rows.in_units(values).cpu().double(), truth.cpu())

    before = losses(outputs[0, new])

    def gain(after: Tensor, slack: float = 0.0) -> Interval:
        return fall_in_loss(before, after, sample.dependence[new].cpu(), loss, alpha, slack)

    alone = {name: mix(new, name) for name in dict.fromkeys(names)}
    weights, blended = mix(new, *names)
    brier = [(each - fitting.target[new]).square().sum() for each in (blended, outputs[0, new])]
    if not (brier[0] < brier[1] and losses(blended).mean() <= before.mean()):
        weights, blended = alone[NOTHING]
    # How much the choice of weights flatters the rows that chose them is how unsure that choice is.
    in_sample = losses(torch.einsum("m,mrw->rw", weights, outputs[:, new]))
    slack = abs(float((losses(blended) - in_sample).mean())) / 2
    # The old rows alone choose this mix, so it owes nothing to the shift.
    ensemble = torch.einsum("m,mrw->rw", mix(~new, NOTHING, ENSEMBLE)[0], outputs[:, new])
    options: list[Option] = [
        {
            "name": name,
            "loss": float(losses(own).mean()),
            "gain": gain(losses(own)),
            "weight": round(float(weights[[each == name for each in names]].sum()), 4),
        }
        for name, (_, own) in alone.items()
    ]
    found: Measured = {
        "gain": gain(losses(blended), slack),
        "options": options,
        "ensemble": gain(losses(ensemble)),
        "calibration": [
            _calibration(fitting.rows.in_units(each), truth) for each in (outputs[0, new], blended)
        ],
    }
    mixes = {name: own.tolist() for name, (own, _) in alone.items()} | {BEST: weights.tolist()}
    return _blend(fitting.rows, probe, fitted, mixes), found


def fall_in_loss(
    before: Tensor,
    after: Tensor,
    dependence: Dependence,
    loss: str,
    alpha: float,
    slack: float = 0.0,
) -> Interval:
    """The mean of `before` less `after`. It is exactly 0 if they are of the same outputs."""
    if torch.allclose(before, after, rtol=1e-4, atol=0):
        return {"estimate": 0.0, "low": 0.0, "high": 0.0}
    fall = Influence.of_mean(before - after, torch.ones_like(before), dependence)
    # Errors are counts, and a few of them understate their own spread by about one row's worth.
    found = fall.interval(alpha, slack=slack + (1 / len(before) if loss == "error" else 0))
    # A few rows often hold most of a loss. The skewness is rough too, so it only ever widens.
    shift = fall.skew_shift(alpha)
    found["high" if shift > 0 else "low"] += shift
    return found


def _calibration(outputs: Tensor, truth: Tensor) -> list[ReliabilityBin]:
    """What the model states of its first number, or of its likeliest class."""
    if truth.is_floating_point():
        return reliability_bins(outputs[:, 0], truth[:, 0], _BINS)
    return reliability_bins(outputs.amax(1), outputs.argmax(1) == truth, _BINS)
