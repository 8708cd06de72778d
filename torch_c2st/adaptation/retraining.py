"""Compare ways to retrain the caller's own model, on new rows that none of them trained on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.adaptation.goal import Goal, Wish
from torch_c2st.data.class_columns import possible_orders
from torch_c2st.data.outputs import Outputs, read_guess
from torch_c2st.data.predicted import RARE, Predicted, class_values, positive_place
from torch_c2st.data.rows import concatenate, row_count, take_rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.table import Table
from torch_c2st.errors import blamed_on, require
from torch_c2st.findings import Measured, Option
from torch_c2st.progress import track
from torch_c2st.runtime import global_rng_restored

Predict = Callable[[Any], Any]
Fit = Callable[[Any, Any, Any], Predict]
OLD = "old rows"
_CURE = "It must take rows of X, and return numbers, labels or probabilities."
_UNREPEATABLE = (
    "fit gave another model when it was called again on the same rows, so the one returned is not "
    "quite the one that was scored. Start each call from a fresh model."
)


@dataclass(frozen=True)
class Recipe:
    """The rows of each group to train on, and the old rows' weights if they have any."""

    old: np.ndarray
    new: np.ndarray
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Trainer:
    """`groups` hold the caller's own containers, and rows are places in them.

    `exemplars` has, for each new row, an old row of the same class, or else -1. That row's label
    stands for its own, which may be spelt or stored in another way. `weights` are the
    sampling weights of both groups' rows, stacked.
    """

    fit: Fit
    groups: list[tuple[Any, Any]]
    seed: int
    exemplars: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, fit: Fit, groups: list[tuple[Any, Any]], seed: int, sample: Sample) -> "Trainer":
        weights, exemplars = np.ones(sum(sample.given), np.float32), np.full(sample.given[1], -1)
        if sample.dependence.weights is not None:
            weights[sample.origin.cpu().numpy()] = sample.dependence.weights.cpu().numpy()
        if sample.target.classes:
            codes, new = sample.target.codes(sample.y).cpu().numpy(), sample.second.cpu().numpy()
            of_class = np.full(len(sample.target.classes), -1)
            of_class[codes[~new]] = places(sample, ~sample.second, 0)
            exemplars[places(sample, sample.second, 1)] = of_class[codes[new]]
        return cls(fit, groups, seed, exemplars, weights)

    def __call__(self, recipe: Recipe) -> Predict:
        x, y = self._inputs(recipe), self._labels(recipe)
        weights = self.weights[
            np.r_[recipe.old, len(self.weights) - len(self.exemplars) + recipe.new]
        ]
        if recipe.weights is not None:
            weights[: len(recipe.old)] *= recipe.weights
        given = torch.from_numpy(weights).to(x.device) if isinstance(x, Tensor) else weights
        cure = "It must take (x, y, weights), and return a function that predicts."
        with global_rng_restored(self.seed), blamed_on("fit failed", cure):
            predict = self.fit(x, y, given)
        require(callable(predict), f"fit returned a {type(predict).__name__}. {cure}")
        return predict

    def _inputs(self, recipe: Recipe) -> Any:
        """Always in group 1's form and column order, also where no old row is used."""
        (old, _), (new, _) = self.groups
        return concatenate([take_rows(old, recipe.old), take_rows(new, recipe.new)])

    def _labels(self, recipe: Recipe) -> Any:
        (_, old), (_, new) = self.groups
        rows = self.exemplars[recipe.new]
        own = rows < 0
        if own.any():
            rows[own] = row_count(old) + np.arange(own.sum())
            old = concatenate([old, take_rows(new, recipe.new[own])])
        return take_rows(old, np.r_[recipe.old, rows])

    def predictions(self, predict: Predict, rows: np.ndarray) -> Table:
        """At these rows of group 2."""
        with (
            global_rng_restored(self.seed),
            torch.no_grad(),
            blamed_on("fit's function failed", _CURE),
        ):
            found = predict(self._inputs(Recipe(rows[:0], rows)))
            guess = read_guess(found, "what fit's function returns")
        require(
            len(guess) == len(rows),
            f"fit's function gave {len(guess)} rows for {len(rows)}. {_CURE}",
        )
        require(not guess.incomplete.any(), f"fit's function gave a missing value. {_CURE}")
        return guess


def _in_form(predict: Predict, no_rows: Any, x: Any) -> Any:
    """Later rows reach the user's model in the form and column order that it trained on."""
    return predict(concatenate([no_rows, x]))


def places(sample: Sample, marks: Tensor, group: int) -> np.ndarray:
    """The marked rows' places in the caller's own group. Both are counted from 0."""
    return (sample.origin[marks] - group * sample.given[0]).cpu().numpy()


def _predicted(
    guess: Table, recipe: Recipe, sample: Sample, held: Tensor, classes: bool
) -> Predicted:
    """The order of a model's columns must not be judged on new labels, which may have changed."""
    y, target = sample.y[held], sample.target
    if not classes:
        return Predicted.of_numbers(Outputs.of_numbers(guess, y).read(guess), y.original)
    codes = target.codes(sample.y)
    if guess.holds_labels:
        outputs = Outputs.of_classes(None, y, [])
    else:
        # Some libraries give a column only to each class that they trained on.
        trained = sample.origin.new_tensor(np.r_[recipe.old, sample.given[0] + recipe.new])
        seen = codes[torch.isin(sample.origin, trained)].unique().tolist()
        orders = possible_orders(guess, target, {target.keys[k] for k in seen})
        outputs = Outputs.with_columns(next(iter(orders.values())), guess, target)
    values, form = class_values([guess], y, outputs)
    # Every model must flag the same class, whatever the order of its columns.
    flagged = target.classes[positive_place(target.classes, codes[~sample.second])]
    positive = 1 if outputs.flat else outputs.classes.index(flagged)
    return Predicted.of_classes(values, outputs.truth(y), form, outputs.classes, positive)


@dataclass(frozen=True)
class Contest:
    """The `recipes`, and the new rows that are `held` out to score them."""

    sample: Sample
    recipes: dict[str, Recipe]
    held: Tensor
    classes: bool


def compare(
    train: Trainer, baseline: Predict, contest: Contest, wish: Wish, notes: list[str]
) -> tuple[Predict, Measured]:
    """A winner that trains on new rows then gets those that were held out too.

    `baseline` is the model of the old rows, which has been trained already. The intervals hold
    together, by Bonferroni's inequality, so the winner's allows for its winning.
    """
    sample, recipes, held = contest.sample, contest.recipes, contest.held
    rows, dependence = places(sample, held, 1), sample.dependence[held]
    everything = torch.ones_like(held[held])

    def scored(predict: Predict, name: str) -> Predicted:
        guess = train.predictions(predict, rows)
        return _predicted(guess, recipes[name], sample, held, contest.classes)

    if len(sample.target.classes) == 2 and wish.metric is None and wish.loss is None:
        # As for a frozen model, the old rows say whether a class is rare.
        share = sample.target.codes(sample.y)[~sample.second].float().mean()
        wish = replace(wish, loss="error" if RARE <= share <= 1 - RARE else None)
    goal = Goal.of(scored(baseline, OLD), wish, everything, everything, dependence)
    found, winner, best = {OLD: goal.model}, OLD, baseline
    for name in track(list(recipes)[1:], "retraining"):
        predict = train(recipes[name])
        found[name] = scored(predict, name).at_threshold(wish.threshold)
        require(
            math.isfinite(goal.value(found[name])),
            f"The model of {name!r} has no finite {goal.metric.name}. Choose another metric.",
        )
        if goal.merit(found[name]) > goal.merit(found[winner]):
            winner, best = name, predict
    recipe, fits = recipes[winner], len(recipes)
    if len(recipe.new):
        best, fits = train(replace(recipe, new=np.union1d(recipe.new, rows))), fits + 1
    elif not scored(best, winner).values.allclose(found[winner].values):
        # Later calls of fit have overwritten it, as they do to one estimator that they share.
        best, fits = train(recipe), fits + 1
        if not scored(best, winner).values.allclose(found[winner].values):
            notes.append(_UNREPEATABLE)
    jointly = replace(goal, alpha=wish.alpha / (len(recipes) - 1))
    options: list[Option] = [
        {
            "name": name,
            "loss": goal.value(each),
            "gain": jointly.gain(each),
            "weight": float(name == winner),
        }
        for name, each in found.items()
    ]
    no_rows = take_rows(train.groups[0][0], rows[:0])
    measured = jointly.measured(found[winner], jointly.gain(found[winner]), options)
    return partial(_in_form, best, no_rows), measured | {"fits": fits}
