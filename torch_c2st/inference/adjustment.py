"""The first two steps for two groups: fit the propensity and Y's models, then residualise.

With g(x) = P(group 2 | x), the features a of Y, and the weights g (1 - g), what is left is ready to
be summed against Z - g. The bias of that sum is the product of the two models' errors (Robins and
Rotnitzky, 2001).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.losses import as_adjusted_columns
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.findings import Diagnostics
from torch_c2st.functional.transforms import compress
from torch_c2st.inference.directions import (
    LEADING,
    MOST_RESPONSES,
    PLAIN_KINDS,
    Direction,
    Responses,
)
from torch_c2st.inference.local import find_local_structure, find_ties
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import ResponseModel
from torch_c2st.inference.sums import Scorer
from torch_c2st.inference.wide import Wide, surprise_features, wide_features
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.regression import Regression
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import Prediction, estimate_ratio
from torch_c2st.learners.outcome import fit_outcome
from torch_c2st.learners.scalers import Ranker, Scaling
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Models:
    """What was fitted, to apply to other rows. `ranker` and `scaling` are of the fitted values."""

    propensity: Regression
    responses: ResponseModel | None
    ranker: Ranker
    scaling: Scaling


@dataclass(frozen=True)
class Adjustment:
    """`directions` are Y's features, already residualised, and `responses` the same before that.

    `wide` has those that are too many to follow through X. `indices` are the fitted summaries.
    `group_residual` is Z - g, without any sampling weight.
    """

    y: Features
    fit: Fitter
    models: Models
    responses: Responses
    logit: Tensor
    group_residual: Tensor
    indices: Tensor
    scorer: Scorer
    directions: list[Direction]
    wide: list[Wide]
    diagnostics: Diagnostics

    @property
    def columns(self) -> Columns:
        return self.fit.columns

    @property
    def residualiser(self) -> Residualiser:
        return self.scorer.residualiser

    @property
    def prediction(self) -> Prediction | None:
        return next(iter(self.responses.predictions), None)


def adjust(
    sample: Sample,
    folds: int,
    learner: Learner | None,
    rng: Rng,
    known: Tensor | None = None,
    most_rows: int | None = None,
    chances: Guesses | None = None,
) -> Adjustment:
    """`known` is the held-out log-odds of the group, if a method has fitted its own."""
    fit = replace(
        Fitter.of(sample, folds, rng), learner=learner, most_rows=most_rows, chances=chances
    )
    columns, dependence = fit.columns, sample.dependence
    group = fit(sample.z[:, None], "ratio", additive=known is not None)
    if known is not None:
        group = replace(group, held_out=known[:, None], learned_elsewhere=True)
    model, responses = ResponseModel.fit(sample.y, fit, rng)

    indices = torch.cat([*responses.indices, group.fitted], 1)
    guesses = [f.held_out[:, :LEADING] for f in (group, *responses.fits) if f.learned_elsewhere]
    ranker = Ranker.fit(summaries := torch.cat([indices, *guesses], 1))
    summarised, logit = replace(columns, summaries=ranker(summaries)), group.held_out[:, 0]
    error, weight = group_errors(sample.z, logit, dependence.weighted(columns.comparable))
    effect = design_effect(columns, sample.blocks)

    def residualiser_of(fits: list[SplineFit]) -> Residualiser:
        return Residualiser.after([group, *fits], summarised, weight, effect)

    plain = residualiser = residualiser_of(responses.fits)
    directions = residualised(responses.directions, plain.remove)
    diagnostics: Diagnostics = {"response_r2": 1.0}
    if directions:
        left = torch.cat([d.values for d in directions if d.kind in PLAIN_KINDS], 1)
        ties = (
            None
            if sample.blocks is not None
            else find_ties(columns, left, sample.second, plain.weight)
        )
        # A second pass would bring back a pull of each weight that cannot be undone.
        passes = 2 if dependence.weights is None else 1
        local, agreement = find_local_structure(
            columns, responses, left, plain.weight, sample.blocks, rng, passes
        )
        residualiser = plain.beside(ties, local)
        diagnostics = {
            "response_r2": responses.predictions[0].r_squared,
            "neighbour_agreement": agreement,
        }
        if ties:
            diagnostics["tied_column"] = ties.column
        if responses.pooled_classes:
            diagnostics["pooled_classes"] = responses.pooled_classes
    scorer = Scorer.of(residualiser, error, dependence)
    wide = wide_features(responses, plain, scorer, rng)
    if responses.surprises:
        # Y's own residualiser has spent much of a small sample on terms that these lack.
        light = residualiser_of([])
        own = Scorer.of(light.beside(residualiser.ties, residualiser.local), error, dependence)
        wide += [surprise_features(each, light, own) for each in responses.surprises]
    diagnostics |= {
        "adjustment_df": plain.freedom,
        "local": residualiser.local is not None,
        "nuisance_rows": fit.rows,
    }
    models = Models(group.regression, model, ranker, scaling := Scaling.fit(indices))
    return Adjustment(
        sample.y,
        fit,
        models,
        responses,
        logit,
        (sample.z - logit.sigmoid()) * columns.comparable,
        scaling(indices),
        scorer,
        directions,
        wide,
        diagnostics,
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
    left = remove(torch.cat([each.values for each in directions], 1))
    parts = left.split([len(each.names) for each in directions], 1)
    return [replace(each, values=part) for each, part in zip(directions, parts, strict=True)]


def adjust_with_own(
    sample: Sample,
    folds: int,
    rng: Rng,
    *,
    learner: Learner | None = None,
    ratio: Learner | None = None,
    outcome: Learner | None = None,
    logit: Tensor | None = None,
    guesses: Sequence[Guesses] = (),
) -> Adjustment:
    """`adjust`, beside the outputs of `ratio`, of `outcome`, of a trained `learner`, and `guesses`.

    The outputs of users' models join X as columns, and are not trusted: the built-in regressions
    recalibrate them, and the residualiser projects them out. So a model that overfits, or that
    trained on other rows, costs at most power. A known ratio is used as it is. So is `logit`, the
    held-out log-odds of the group, if a method has fitted its own.
    """
    split, found = cross_split(sample.second, folds, sample.blocks), list(guesses)
    if ratio is not None:
        log_ratio = estimate_ratio(ratio, sample.x, sample.second, split, rng, sample.blocks)
        logit = log_ratio.logit(sample.second) if ratio.exact else None
        found += [] if ratio.exact else [Guesses(log_ratio.log[:, None])]
    if learner is not None and learner.frozen:
        found, learner = [*found, *learner.guesses(sample.x, sample.y)], None
    if outcome is not None and outcome.frozen:
        found += outcome.guesses(sample.x, sample.y)
    elif outcome is not None:
        found.append(fit_outcome(outcome, sample.x, sample.y, split, sample.blocks, rng))
    chances = next((each for each in found if each.classes), None)
    if found:
        columns = [_as_columns(each, rng) for each in found]
        columns += [] if sample.x.model_outputs is None else [sample.x.model_outputs]
        x = replace(sample.x, model_outputs=torch.cat(columns, 1))
        sample = replace(sample, x=x, y=sample.y.as_classes() if chances else sample.y)
    return adjust(sample, folds, learner, rng, logit, chances=chances)


def _as_columns(guesses: Guesses, rng: Rng) -> Tensor:
    values = guesses.values
    if guesses.classes is None:
        return compress(values, MOST_RESPONSES, rng)
    return values[:, 1:].logit(1e-4) if values.shape[1] == 2 else as_adjusted_columns(values)
