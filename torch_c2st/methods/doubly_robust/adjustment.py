"""Fit everything that adjusts for X: the group's odds, Y's models and the projection."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.functional.families import GaussianScores
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.functional.wide_scores import WideScores
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Learner, Problem, Task
from torch_c2st.learners.fitting import Prediction, predict
from torch_c2st.methods.doubly_robust.local import find_local_structure
from torch_c2st.methods.doubly_robust.projection import Block, Projection, rich_basis
from torch_c2st.methods.doubly_robust.responses import (
    MOST_RESPONSES,
    PLAIN_KINDS,
    Direction,
    model_responses,
)
from torch_c2st.methods.doubly_robust.ties import find_ties
from torch_c2st.methods.doubly_robust.wide import Wide, surprise_features, wide_features
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Adjustment:
    """`directions` are Y's features, already projected. `wide` has those that are too many to
    follow through X, and `indices` are the fitted summaries.
    """

    columns: Columns
    logit: Tensor
    directions: list[Direction]
    wide: list[Wide]
    indices: Tensor
    projection: Projection
    prediction: Prediction | None
    diagnostics: dict[str, Any]

    def scores(self, features: Block, wide: list[Wide], draws: int, rng: Rng) -> GaussianScores:
        """The scores of residual `features` and of the `wide` ones, with their joint draws."""
        if not wide:
            return GaussianScores.of(*self.projection.scores(features, residual=True), draws, rng)
        terms = self.projection.terms(features)
        multipliers = rng.normal(draws, len(terms.root))
        every = (each.projection.terms(each.values.__getitem__) for each in wide)
        return GaussianScores.beside(terms, [WideScores(each, multipliers) for each in every])


def adjust(
    sample: Sample, folds: int, learner: Learner | None, rng: Rng, known: Tensor | None = None
) -> Adjustment:
    """`known` is the held-out log-odds of the group, if a method has fitted its own."""
    columns = Columns.of(sample.x, rng)
    if sample.timing and sample.units is None:
        columns = replace(columns, span=sample.timing.span)
    split = cross_split(sample.second, folds, sample.clusters)

    guesses: list[Tensor] = []

    def fit(target: Tensor, task: Task, *, robust: bool = False, brief: bool = False) -> SplineFit:
        problem = Problem(sample.x, target, task, split, clusters=sample.clusters)
        model = Splines(robust).fit(problem, columns, rng, brief=brief)
        if task == "ratio" and known is not None:
            guess = known[:, None]
        elif learner is None or brief:
            return model
        else:
            guess = predict(learner, problem, rng)
        guesses.append(guess[:, :3])
        return replace(model, held_out=guess)

    group = fit(sample.z[:, None], "ratio", brief=known is not None)
    responses = model_responses(sample.y, fit, rng)
    indices = torch.cat([*responses.indices, group.fitted], 1)
    logit = group.held_out[:, 0]
    weight = logit.sigmoid() * (-logit).sigmoid()
    effect = design_effect(columns, sample.clusters)
    summaries = torch.cat([indices, *guesses], 1)

    def project_out(fits: list[SplineFit]) -> Projection:
        basis = rich_basis(columns, [group, *fits], summaries, weight, rng)
        return Projection(*basis, sample.z, logit, sample.groupings, effect, columns.comparable)

    projection = project_out(responses.fits)
    directions, diagnostics = responses.directions, dict[str, Any](response_r2=1.0)
    wide = wide_features(responses, projection, rng)
    if directions:
        left = projection.remove(torch.cat([d.values for d in directions], 1))
        parts = left.split([len(d.names) for d in directions], 1)
        directions = [replace(d, values=part) for d, part in zip(directions, parts, strict=True)]
        plain = torch.cat([d.values for d in directions if d.kind in PLAIN_KINDS], 1)
        if sample.clusters is None:
            projection.ties = find_ties(columns, plain, sample.second, projection.weight)
        projection.local, agreement = find_local_structure(
            columns,
            torch.cat(responses.indices, 1),
            torch.cat([each.target for each in responses.predictions], 1)[:, :MOST_RESPONSES],
            plain,
            projection.weight,
            sample.clusters,
            rng,
        )
        if responses.surprises:
            own = project_out([])
            wide += [surprise_features(each, own) for each in responses.surprises]
            own.ties, own.local = projection.ties, projection.local
        diagnostics = {
            "response_r2": responses.predictions[0].r_squared,
            "neighbour_agreement": agreement,
        }
    diagnostics |= {"adjustment_df": projection.freedom, "local": projection.local is not None}
    if responses.pooled_classes:
        diagnostics["pooled_classes"] = responses.pooled_classes
    if projection.ties:
        diagnostics["tied_column"] = projection.ties.column
    prediction = responses.predictions[0] if directions else None
    return Adjustment(
        columns, logit, directions, wide, unit_scale(indices), projection, prediction, diagnostics
    )
