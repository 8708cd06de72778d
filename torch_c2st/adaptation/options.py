"""Fit every plain remedy, once for each fold of the rows and once on all of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.adaptation.corrections import Correction, Link, Reads, Rows
from torch_c2st.adaptation.folds import Folds
from torch_c2st.functional.links import fit_wide
from torch_c2st.runtime import widen

NOTHING, ENSEMBLE = "nothing", "old rows' head"
# Conjugate gradients settle on a penalised head within so many steps, or twice that for a median.
_STEPS = 12
# A head's prior variance of its output, spread over the features. A fresh head has everything to
# learn, and one that corrects the model has little. Classes that X all but separates need more.
FRESH, _CORRECTING, _RECALIBRATING, _SEPARATING = 8.0, 0.5, (0.3, 3.0), 128.0
# Of Y's variance, the least that is taken for noise; and of that, the least that a shift may add.
_LEAST_NOISE, _LEAST_RISE = 1e-4, 0.1
# The absolute loss is rounded off within this share of the model's mean absolute error.
_ROUNDED = 0.05
_TEMPERATURES = (0.25, 0.35, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 3.0)
# Importance weights are capped at this many times their mean, since a few rows would dominate.
_HEAVIEST = 10.0
# Past this many outputs, recalibration moves only the intercepts.
_MOST_RECALIBRATED = 256
# Beside a new row, what an old one weighs in a head that leans to the new.
OLD_SHARE = 0.3


@dataclass(frozen=True)
class Fitting:
    """`target` means nothing at rows that are not `labelled`. With `median`, heads fit Y's."""

    rows: Rows
    target: Tensor
    labelled: Tensor
    weights: Tensor
    folds: Folds
    median: bool = False

    @property
    def link(self) -> Link:
        return self.rows.frame.link

    @cached_property
    def train(self) -> Tensor:
        """(fits, rows): what each row's label weighs in each fit."""
        return self.folds.seen * self.labelled * self.weights

    def held_out(self, correction: Correction) -> Tensor:
        return self.folds.held_out(correction(self.rows))

    def head(
        self,
        option: str,
        reads: Reads,
        train: Tensor,
        variance: float,
        temperature: float,
        *,
        link: Link | None = None,
        target: Tensor | None = None,
        hinges: bool = True,
    ) -> Correction:
        """A penalised regression on top of the tempered model. `train` weighs each fit's rows."""
        used, link = train.any(0), link or self.link
        design = self.rows.features(reads, link)[used]
        offset = temperature * self.rows.offset(reads, link)[used]
        target = (self.target if target is None else target)[..., used, :]
        loss, steps, unit, dispersion = str(link), _STEPS, 1.0, 1.0
        if link == "poisson":
            target = 1 + self.rows.variation * target
            dispersion = max(_LEAST_NOISE, float((target - offset.exp()).square().mean()))
        elif link == "gaussian":
            # A fresh head has Y's variance to explain, and a correction what the shift added. Both
            # are in units of the noise's.
            noise, added, absolute = self._errors
            if self.median:
                # A median may lie as far from the model as the noise reaches.
                added, dispersion = max(added, noise), _ROUNDED
                loss, steps, unit = "absolute", 2 * _STEPS, _ROUNDED * absolute
            variance = (variance * added if temperature else variance / FRESH) / noise
        penalty = widen(torch.full_like(design[0], design.shape[1] / variance))
        # The intercept is all but free, and a group's own moves by about one.
        penalty[0] = 1.0
        if reads not in ("nothing", "outputs"):
            penalty[-1] = 1.0
        if not hinges:
            penalty[-1 - self.rows.frame.basis.knots.numel() : -1] *= 1e4
        penalty *= dispersion
        beta = fit_wide(design, target / unit, train[:, used], penalty, loss, steps, offset / unit)
        return Correction(option, reads, link, temperature, beta * unit)

    @cached_property
    def _errors(self) -> tuple[float, float, float]:
        """The model's squared error on the old rows, its rise on the new, and its absolute one."""
        errors, known = self.target - self.rows.outputs, self.train[-1]
        old, new = (known * side for side in (~self.rows.new, self.rows.new))
        noise = min(1.0, max(_LEAST_NOISE, float(old @ errors.square().mean(1) / old.sum())))
        rise = float(new @ errors.square().mean(1) / new.sum().clamp(min=1)) - noise
        absolute = float(known @ errors.abs().mean(1) / known.sum())
        return noise, max(rise, _LEAST_RISE * noise), max(absolute, _LEAST_NOISE)

    def constant(self, option: str, shift: Tensor, temperature: float = 1.0) -> Correction:
        """`shift` is added to f, and is (outputs,) or has a line for each fit."""
        beta = shift.expand(len(self.train), -1)[..., None]
        return Correction(option, "nothing", self.link, temperature, beta)

    def probe(self) -> Correction:
        """A model of the old rows, for a caller who has none."""
        variance = 4 * FRESH if self.link == "gaussian" else FRESH
        found = self.head("probe", "x", self.train * ~self.rows.new, variance, 0.0)
        found.beta[..., -1] = 0
        return found

    def likelihoods(self, scores: Tensor, rows: Tensor) -> Tensor:
        """(temperatures, rows): the log-likelihood of the marked rows' labels under `scores`."""
        scores, target = scores[rows], self.target[rows]
        if self.link == "logistic":
            scores, target = (
                torch.stack(p, 2) for p in ((scores, 0 * scores), (target, 1 - target))
            )
        tempered = ((each * scores).log_softmax(-1) * target for each in _TEMPERATURES)
        return torch.stack([each.flatten(1).sum(1) for each in tempered])

    @cached_property
    def temperature(self) -> float:
        """The one under which the model fits the old rows' labels best."""
        if self.link == "gaussian":
            return 1.0
        old = ~self.rows.new & self.labelled
        fits = self.likelihoods(self.rows.offset("x", self.link), old) @ self.weights[old]
        return _TEMPERATURES[int(fits.argmax())]

    def sharpened(self, found: Correction) -> Correction:
        """Each fit, as sure as suits the held-out new rows that it may see."""
        held = self.folds.held
        fits = self.likelihoods(self.folds.held_out(found.scores(self.rows)), held)
        scales = fits.new_tensor(_TEMPERATURES)
        best = (self.train[:, held] @ fits.T - scales.log().square()).argmax(1)
        scale = scales[best].view(-1, 1, 1)
        parts = scale * found.temperature, scale * found.beta
        return Correction(found.option, found.reads, found.link, *parts)

    def aligned(self) -> Correction:
        """The model cannot be run again, so a regression of f on X says how it would move."""
        design, offset = self.rows.x, self.rows.offset("alignment", self.link)
        penalty = widen(torch.full_like(design[0], 1e-3 * len(design)))
        beta = fit_wide(design, offset, self.weights[None], penalty, "gaussian", 2)
        beta = beta.expand(len(self.train), -1, -1)
        return Correction("align X", "alignment", self.link, 1.0, beta)

    @cached_property
    def group_logit(self) -> Tensor:
        """Of being a new row, from a held-out logistic regression."""
        design, new = self.rows.x[:, :-1], self.rows.new
        penalty = widen(torch.full_like(design[0], design.shape[1] / 2))
        penalty[0] = 1e-3
        train = self.folds.seen[:-1] * self.weights
        beta = fit_wide(design, new[:, None].float(), train, penalty, "logistic", _STEPS)
        return (design * beta[self.folds.owner, 0]).sum(1)

    def importance(self) -> Tensor:
        """Weights that make the old rows resemble the new."""
        logit, old = self.group_logit, ~self.rows.new
        odds = (logit - logit[old].max()).clamp(max=0).exp() * old
        weights = (odds / odds[old].mean()).clamp(max=_HEAVIEST)
        return weights / weights[old].mean()

    def class_weights(self) -> Correction:
        """From each fit's counts, with a row added to each class."""
        sides = (~self.rows.new, self.rows.new)
        before, after = ((self.train * side) @ self.target + 1 for side in sides)
        return self.constant("class weights", (after / before).log(), self.temperature)


def without_new_labels(fitting: Fitting) -> Iterator[Correction]:
    """The first is the model as it is."""
    yield fitting.constant(NOTHING, torch.zeros_like(fitting.target[0]))
    yield fitting.aligned()
    weighted = fitting.train * fitting.importance()
    yield fitting.head("importance weights", "x", weighted, _CORRECTING, fitting.temperature)


def with_new_labels(fitting: Fitting) -> Iterator[Correction]:
    rows, both, head = fitting.rows, fitting.train, fitting.head
    old, new, numbers = both * ~rows.new, both * rows.new, fitting.link == "gaussian"
    tempered, width = fitting.temperature, fitting.target.shape[1]
    if fitting.link == "softmax":
        yield fitting.class_weights()
    if width <= _MOST_RECALIBRATED:
        # A model that has become unreliable needs less trust, as well as new intercepts.
        for variance, trust in zip(_RECALIBRATING, (1.0, 0.5), strict=True):
            yield head(
                "recalibrate", "outputs", new, variance * width, 1 if numbers else tempered * trust
            )
    else:
        yield head("recalibrate", "nothing", new, 1.0, tempered)
    if (stretch := fitting.folds.stretch) is not None:
        # Each stretch counts half as much as the next.
        recent = new * 2.0**stretch / (2.0**stretch * (new > 0)).amax(1, True).clamp(min=1)
        yield head("recent rows", "nothing", recent, 1.0, tempered)
    yield head(ENSEMBLE, "x", old, FRESH, 0.0)
    yield head("pooled rows", "x", both, FRESH, 0.0)
    yield head("pooled rows", "x", both, _CORRECTING, tempered)
    yield head("pooled rows", "aligned x", both, FRESH, 0.0)
    if not numbers:
        yield head("pooled rows", "x", both, _SEPARATING, 0.0, hinges=False)
        yield head("centred rows", "directions", new + OLD_SHARE * old, FRESH, 0.0)
    yield head("new rows", "x", new, FRESH, 0.0)
    yield head("new rows", "x", new, 4 * _CORRECTING, tempered)


def by_factors(fitting: Fitting) -> Iterator[Correction]:
    """Amounts that start at 0 more often change by a factor than by a step."""
    new = fitting.train * fitting.rows.new
    yield fitting.head("recalibrate", "nothing", new, 1.0, 1.0, link="poisson")
    yield fitting.head("pooled rows", "x", fitting.train, _CORRECTING, 1.0, link="poisson")
    yield fitting.head("new rows", "x", new, _CORRECTING, 1.0, link="poisson")
