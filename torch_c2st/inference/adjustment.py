"""The first two steps for two groups: fit the propensity and Y's models, then residualise.

With g(x) = P(group 2 | x), the features a of Y, and the weights g (1 - g), what is left is ready to
be summed against Z - g. The bias of that sum is the product of the two models' errors (Robins and
Rotnitzky, 2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.outputs import as_adjusted_columns
from torch_c2st.data.sample import Sample
from torch_c2st.formats import Stored
from torch_c2st.functional.transforms import compress
from torch_c2st.inference.local import find_local_structure, find_ties
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import (
    LEADING,
    MOST_RESPONSES,
    PLAIN_KINDS,
    Direction,
    ResponseModel,
    Responses,
)
from torch_c2st.inference.sums import Scorer
from torch_c2st.inference.wide import Wide, surprise_features, wide_features
from torch_c2st.learners.additive.columns import Columns, Coordinates, design_effect
from torch_c2st.learners.additive.terms import Regression
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.scalers import Ranker, Scaling
from torch_c2st.runtime import Rng


class Models(Stored):
    """What was fitted, to apply to other rows. `ranker` and `scaling` are of the fitted values."""

    coordinates: Coordinates
    propensity: Regression
    responses: ResponseModel
    ranker: Ranker
    scaling: Scaling


@dataclass(frozen=True)
class Adjustment:
    """`directions` are Y's features, already residualised, and `responses` the same before that.

    `wide` has those that are too many to follow through X. `indices` are the fitted summaries.
    `sample` has any guesses among its X. `group_residual` is Z - g, without any sampling weight.
    """

    sample: Sample
    fit: Fitter
    models: Models
    responses: Responses
    logit: Tensor
    group_residual: Tensor
    indices: Tensor
    scorer: Scorer
    directions: list[Direction]
    wide: list[Wide]

    @property
    def columns(self) -> Columns:
        return self.fit.columns

    @property
    def residualiser(self) -> Residualiser:
        return self.scorer.residualiser

    @property
    def prediction(self) -> Prediction | None:
        return next(iter(self.responses.predictions), None)

    @cached_property
    def lost_scales(self) -> list[Tensor]:
        """The slope of each direction's columns on what the local projection leaves of them."""
        if self.residualiser.local is None:
            return [each.values.new_ones(len(each.names)) for each in self.directions]
        projected = residualised(self.directions, self.residualiser.remove_locally)
        variance = self.scorer.variance
        return [
            variance @ (f.values * a.values) / (variance @ a.values.square()).clamp(min=1e-12)
            for f, a in zip(self.directions, projected, strict=True)
        ]


def adjust(
    sample: Sample,
    folds: int,
    rng: Rng,
    *,
    learner: Learner | None = None,
    logit: Tensor | None = None,
    guesses: Sequence[Guesses] = (),
    most_rows: int | None = None,
) -> Adjustment:
    """`logit` is the held-out log-odds of the group, if they are known or a method has its own.

    Users' models give `guesses`, as does a `learner` that was trained beforehand. These join X as
    columns, and are not trusted: the built-in regressions recalibrate them, and the residualiser
    projects them out. So a model that overfits, or that trained on other rows, costs at most power.
    """
    if learner is not None and learner.frozen:
        guesses, learner = [*guesses, *learner.guesses(sample.x, sample.y)], None
    probabilities = next((each for each in guesses if each.classes), None)
    if guesses:
        x = _with_guesses(sample.x, guesses, rng)
        sample = replace(sample, x=x, y=sample.y.as_classes() if probabilities else sample.y)
    fit = Fitter.of(sample, folds, rng)
    fit = replace(fit, learner=learner, most_rows=most_rows, probabilities=probabilities)
    columns, dependence = fit.columns, sample.dependence
    group = fit(sample.z[:, None], "ratio", additive=logit is not None)
    if logit is not None:
        group = replace(group, held_out=logit[:, None], learned_elsewhere=True)
    model, responses = ResponseModel.fit(sample.y, fit)

    indices = torch.cat([*responses.indices, group.fitted], 1)
    outside = [f.held_out[:, :LEADING] for f in (group, *responses.fits) if f.learned_elsewhere]
    summaries = torch.cat([indices, *outside], 1)
    ranker, scaling = Ranker.fit(summaries), Scaling.fit(indices)
    summarised, logit = replace(columns, summaries=ranker(summaries)), group.held_out[:, 0]
    error, weight = group_errors(sample.z, logit, dependence.weighted(columns.comparable))
    effect = design_effect(columns, sample.blocks)
    plain = Residualiser.after([group, *responses.fits], summarised, weight, effect)
    directions = residualised(responses.directions, plain.remove)
    ties = local = None
    if directions:
        residuals = torch.cat([d.values for d in directions if d.kind in PLAIN_KINDS], 1)
        if sample.blocks is None:
            ties = find_ties(columns, residuals, sample.second, plain.weight)
        # A second pass would bring back a pull of each weight that cannot be undone.
        twice = dependence.weights is None
        local = find_local_structure(
            columns, responses, residuals, plain.weight, sample.blocks, rng, twice
        )
    scorer = Scorer.of(replace(plain, ties=ties, local=local), error, dependence)
    wide = wide_features(responses, plain, scorer, rng)
    responses = replace(responses, many_classes=[])  # They are large, and `wide` has them now.
    if responses.surprises:
        # Y's own residualiser has spent much of a small sample on terms that these lack.
        light = plain.after_fewer([group], weight, effect)
        own = Scorer.of(replace(light, ties=ties, local=local), error, dependence)
        wide += [surprise_features(each, light, own) for each in responses.surprises]
    return Adjustment(
        sample,
        fit,
        Models(columns.coordinates, group.regression, model, ranker, scaling),
        responses,
        logit,
        (sample.z - logit.sigmoid()) * columns.comparable,
        scaling(indices),
        scorer,
        directions,
        wide,
    )


def group_errors(z: Tensor, logit: Tensor, included: Tensor) -> tuple[Tensor, Tensor]:
    """Z - g and g (1 - g), each times the row's weight, which is 0 if it is not `included`."""
    propensity = logit.sigmoid()
    return (z - propensity) * included, propensity * (-logit).sigmoid() * included


def residualised(
    directions: list[Direction], remove: Callable[[Tensor], Tensor]
) -> list[Direction]:
    if not directions:
        return []
    residuals = remove(torch.cat([each.values for each in directions], 1))
    parts = residuals.split([len(each.names) for each in directions], 1)
    return [replace(each, values=part) for each, part in zip(directions, parts, strict=True)]


def _with_guesses(x: Features, guesses: Sequence[Guesses], rng: Rng) -> Features:
    columns = []
    for each in guesses:
        if each.classes is None:
            columns.append(compress(each.values, MOST_RESPONSES, rng))
        elif each.values.shape[1] == 2:
            columns.append(each.values[:, 1:].logit(1e-4))
        else:
            columns.append(as_adjusted_columns(each.values))
    if x.model_outputs is not None:
        columns.append(x.model_outputs)
    return replace(x, model_outputs=torch.cat(columns, 1))
