"""Fit every plain remedy, once for each fold of the rows and once on all of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.adaptation.corrections import Correction, Reads, Rows
from torch_c2st.data.splits import Split
from torch_c2st.functional.links import fit_folds
from torch_c2st.runtime import widen

NOTHING, ENSEMBLE = "nothing", "old rows' head"
# Conjugate gradients settle on a penalised head within so many steps.
_STEPS = 12
# A head's prior variance of its output, spread over the features. A fresh head has everything to
# learn, and one that corrects the model has little.
_FRESH, _CORRECTING, _RECALIBRATING = 8.0, 0.5, (0.3, 3.0)
# Of Y's variance, the least that is taken for noise; and of that, the least that a shift may add.
_LEAST_NOISE, _LEAST_RISE = 1e-4, 0.1
_TEMPERATURES = (0.25, 0.35, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5)
# Importance weights are capped at this many times their mean, since a few rows would dominate.
_HEAVIEST = 10.0
# Past this many outputs, recalibration moves only the intercepts.
_MOST_RECALIBRATED = 256


@dataclass(frozen=True)
class Fitting:
    """`train` is (folds + 1, rows), and its last line has every row that has a label."""

    rows: Rows
    target: Tensor
    train: Tensor
    fold: Tensor

    def held_out(self, correction: Correction) -> Tensor:
        """Each row's output from the fit that left its fold out."""
        places = torch.arange(len(self.fold), device=self.fold.device)
        return correction(self.rows)[self.fold, places]

    def head(
        self, option: str, reads: Reads, weights: Tensor, variance: float, temperature: float
    ) -> Correction:
        """A penalised regression on the rows that have `weights`, on top of the tempered model."""
        used = weights > 0
        design = self.rows.features(reads)[used]
        offset = temperature * self.rows.offset(reads)[used]
        if not self.rows.classes:
            # A fresh head has Y's variance to explain, and a correction what the shift added. Both
            # are in units of the noise's.
            noise, added = self._errors
            variance = (variance * added if temperature else variance / _FRESH) / noise
        penalty = widen(torch.full_like(design[0], design.shape[1] / variance))
        # The intercept is all but free, and a group's own moves by about one.
        penalty[0] = 1.0
        if reads in ("x", "aligned x"):
            penalty[-1] = 1.0
        link = "softmax" if self.rows.classes else "gaussian"
        train = (self.train * weights)[:, used]
        beta = fit_folds(design, self.target[used], train, penalty, link, _STEPS, offset)
        return Correction(option, reads, temperature, beta)

    @cached_property
    def _errors(self) -> tuple[float, float]:
        """The model's mean squared error on the old rows, and its rise on the labelled new ones."""
        squares, new = (self.target - self.rows.outputs).square().mean(1), self.rows.new
        noise = min(1.0, max(_LEAST_NOISE, float(squares[~new].mean())))
        labelled = self.train[-1] * new
        rise = float(squares @ labelled / labelled.sum().clamp(min=1)) - noise
        return noise, max(rise, _LEAST_RISE * noise)

    def constant(self, option: str, shift: Tensor) -> Correction:
        """`shift` is added to f, and is (outputs,) or has a line for each fit."""
        return Correction(option, "nothing", 1.0, shift.expand(len(self.train), -1)[..., None])

    def probe(self) -> Correction:
        """A model of the old rows, for a caller who has none."""
        variance = _FRESH if self.rows.classes else 4 * _FRESH
        found = self.head("probe", "x", (~self.rows.new).float(), variance, 0.0)
        found.beta[..., -1] = 0
        return found

    def temperature(self) -> float:
        """The one under which the model fits the old rows' labels best."""
        if not self.rows.classes:
            return 1.0
        old = ~self.rows.new
        scores = self.rows.offset("x")[old] * self.target.new_tensor(_TEMPERATURES)[:, None, None]
        return _TEMPERATURES[int((scores.log_softmax(2) * self.target[old]).sum((1, 2)).argmax())]

    def aligned(self) -> Correction:
        """The model cannot be run again, so a regression of f on X says how it would move."""
        design, offset = self.rows.x, self.rows.offset("alignment")
        penalty = widen(torch.full_like(design[0], 1e-3 * len(design)))
        beta = fit_folds(design, offset, torch.ones_like(self.train[:1]), penalty, "gaussian", 2)
        return Correction("align X", "alignment", 1.0, beta.expand(len(self.train), -1, -1))

    def importance(self) -> Tensor:
        """Weights that make the old rows resemble the new, from a held-out logistic regression."""
        design, new = self.rows.x[:, :-1], self.rows.new
        penalty = widen(torch.full_like(design[0], design.shape[1] / 2))
        penalty[0] = 1e-3
        train = Split.crossed(self.fold, len(self.train) - 1).train.float()
        beta = fit_folds(design, new[:, None].float(), train, penalty, "logistic", _STEPS)
        logit = (design * beta[self.fold, 0]).sum(1)
        odds = (logit - logit[~new].max()).exp() * ~new
        weights = (odds / odds[~new].mean()).clamp(max=_HEAVIEST)
        return weights / weights[~new].mean()

    def class_weights(self) -> Correction:
        """From each fit's counts, with a row added to each class."""
        sides = (~self.rows.new, self.rows.new)
        before, after = ((self.train * side) @ self.target + 1 for side in sides)
        return self.constant("class weights", (after / before).log())


def without_new_labels(fitting: Fitting) -> Iterator[Correction]:
    """The first is the model as it is."""
    tempered = fitting.temperature()
    yield fitting.constant(NOTHING, torch.zeros_like(fitting.target[0]))
    yield fitting.aligned()
    yield fitting.head("importance weights", "x", fitting.importance(), _CORRECTING, tempered)


def with_new_labels(fitting: Fitting) -> Iterator[Correction]:
    rows = fitting.rows
    old, new = (~rows.new).float(), rows.new.float()
    tempered, width = fitting.temperature(), fitting.target.shape[1]
    if rows.classes:
        yield fitting.class_weights()
    if width <= _MOST_RECALIBRATED:
        # A model that has become unreliable needs less trust, as well as new intercepts.
        for variance, trust in zip(_RECALIBRATING, (1.0, 0.5), strict=True):
            trust = tempered * trust if rows.classes else 1.0
            yield fitting.head("recalibrate", "outputs", new, variance * width, trust)
    else:
        yield fitting.head("recalibrate", "nothing", new, 1.0, tempered)
    yield fitting.head(ENSEMBLE, "x", old, _FRESH, 0.0)
    yield fitting.head("pooled rows", "x", old + new, _FRESH, 0.0)
    yield fitting.head("pooled rows", "x", old + new, _CORRECTING, tempered)
    yield fitting.head("pooled rows", "aligned x", old + new, _FRESH, 0.0)
    yield fitting.head("new rows", "x", new, _FRESH, 0.0)
    yield fitting.head("new rows", "x", new, 4 * _CORRECTING, tempered)
