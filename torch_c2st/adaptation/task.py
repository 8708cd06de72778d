"""A frozen model at the rows, in the form that corrections are fitted in and that metrics read."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.adaptation.blending import Variance
from torch_c2st.adaptation.corrections import (
    Alignment,
    Correction,
    Frame,
    HingeBasis,
    Link,
    Mixture,
    Rows,
)
from torch_c2st.adaptation.folds import Folds
from torch_c2st.adaptation.options import Fitting
from torch_c2st.data.features import one_hot
from torch_c2st.data.outputs import Outputs
from torch_c2st.data.predicted import Predicted, positive_place
from torch_c2st.data.sample import Sample
from torch_c2st.learners.scalers import Scaling
from torch_c2st.runtime import Rng

# Float32 would blur a Y that lies so many spreads from 0, or whose spread has such an exponent.
_FAR, _MOST_DIGITS = 1e3, 30
# Of Y's mean, the least that is predicted of amounts, whose deviance would be infinite at 0.
_LEAST_AMOUNT = 1e-4
# The least variance of a cell in the blend, in units of Y's.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Task:
    """The model at the `sample`'s rows. Numbers beyond float32 have a `scale`: mean and spread."""

    sample: Sample
    fitting: Fitting
    probe: Correction | None
    model: Predicted
    scale: Tensor | None
    positive: int

    @classmethod
    def of(cls, sample: Sample, labelled: Tensor, reader: Outputs, rng: Rng) -> "Task":
        values, new, numbers = sample.x.bounded(), sample.second, len(sample.x.numeric_names)
        known, units, bounds, scale, positive = labelled.cpu(), None, None, None, 1
        given = torch.zeros((len(new), len(reader.classes) or reader.width), device="cpu").double()
        for k in range(len(sample.predictions)):
            given[(sample.group == k).cpu()] = reader.read(sample.predicted(k)[0])
        link: Link = "softmax"
        if reader.classes:
            truth = reader.truth(sample.y)
            positive = 1 if reader.flat else positive_place(reader.classes, truth[~new & labelled])
            model = Predicted.of_classes(given, truth, "probabilities", reader.classes, positive)
            target, outputs = one_hot(truth, len(reader.classes)), given.to(values)
        elif (model := Predicted.of_numbers(given, sample.y.original)).kind == "flags":
            link, model = "logistic", replace(model, form="probabilities")
            target, outputs = model.truth.to(values), given.to(values)
        else:
            y, link = model.truth, "gaussian"
            mean, spread = y[known].mean(0), y[known].std(0)
            spread = spread.where(spread > 0, mean.abs().where(mean != 0, 1))
            if ((mean.abs() > _FAR * spread) | (spread.log10().abs() > _MOST_DIGITS)).any():
                scale = torch.stack([mean, spread])
            zero, unit = (0, 1) if scale is None else scale
            units = Scaling(((mean - zero) / unit).to(values), (spread / unit).to(values))
            bounds = ((_range(y[known]) - zero) / unit).to(values)
            target, outputs = (((each - mean) / spread).to(values) for each in (y, given))
        basis = HingeBasis.fit(values, new, numbers, rng)
        shares = torch.stack([sample.dependence.shares(side) for side in (~new, new)])
        alignment = Alignment.fit(values, shares, numbers)
        frame = Frame(basis, alignment, shares @ basis(values), link, units, bounds)
        rows = Rows(values, outputs if sample.predictions else 0 * target, new, frame)
        weights = sample.dependence.weighted(torch.ones_like(new))
        fitting = Fitting(rows, target, labelled, weights, Folds.of(sample, labelled))
        task = cls(sample, fitting, None, model, scale, positive)
        if sample.predictions:
            return task
        # On a copy, which keeps what it learns of the errors of no model at all.
        probe = replace(fitting).probe()
        # The old rows get its held-out outputs, as they would of a model that trained elsewhere.
        rows.outputs = probe(rows)[-1].where(new[:, None], fitting.held_out(probe))
        return replace(task, probe=probe.of_fit(-1), model=task.predicted(rows.outputs))

    def predicted(self, outputs: Tensor) -> Predicted:
        """Of a correction's outputs at all rows."""
        values = self.fitting.rows.frame.in_units(outputs).cpu()
        if self.model.kind == "classes":
            return replace(self.model, values=values)
        values = values.double() if self.scale is None else self.scale[0] + self.scale[1] * values
        values = values if self.model.positive is None else values[:, self.positive, None]
        return replace(self.model, values=values)

    @property
    def of_amounts(self) -> bool:
        bounds = self.fitting.rows.frame.bounds
        return bounds is not None and self.scale is None and bool((bounds[0] > 0).all())

    def variance(self, loss: str) -> Variance | None:
        if loss == "squared":
            return None
        if loss == "absolute":
            return lambda y, mix: (y - mix).abs() + 0.02 * (y - mix).abs().mean() + 1e-6
        if self.fitting.link == "gaussian":
            return lambda _, mix: (1 + self.fitting.rows.variation * mix).clamp(min=_LEAST_VARIANCE)
        tags = self.fitting.link == "logistic"
        return lambda _, mix: (mix * (1 - tags * mix)).clamp(min=_LEAST_VARIANCE)

    def mixture(
        self, fitted: list[Correction], mixes: dict[str, list[float]], odds: dict[str, float]
    ) -> Mixture:
        odds = {name: each if self.positive else 1 / each for name, each in odds.items()}
        kept = [each.of_fit(-1) for each in fitted]
        return Mixture(self.fitting.rows.frame, self.probe, kept, mixes, odds)


def _range(y: Tensor) -> Tensor:
    """(2, columns). An end that labels pile up on is a bound, and so is 0, 1 or 100."""
    low, high = y.aminmax(dim=0)
    floor = torch.where(low >= 0, 0, torch.full_like(low, -torch.inf))
    ceiling = torch.full_like(high, torch.inf).where(high > 0, 0)
    for whole in (100, 1):
        ceiling = ceiling.where((low < 0) | (high > whole), whole)
    floor, ceiling = (
        end.where(((y == end).sum(0) > 1) & (low < high), other)
        for end, other in ((low, floor), (high, ceiling))
    )
    return torch.stack([floor.where(floor != 0, _LEAST_AMOUNT * y.mean(0)), ceiling])
