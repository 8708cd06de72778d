"""Compare ways to retrain the caller's own model, on new rows that none of them trained on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.adaptation.frozen import fall_in_loss
from torch_c2st.data.class_columns import possible_orders
from torch_c2st.data.outputs import CLASS_LOSSES, Outputs, model_losses, read_guess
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
    stands for its own, which may be spelt or stored in another way.
    """

    fit: Fit
    groups: list[tuple[Any, Any]]
    seed: int
    exemplars: np.ndarray

    def __call__(self, recipe: Recipe) -> Predict:
        x, y = self._inputs(recipe), self._labels(recipe)
        weights = np.ones(len(recipe.old) + len(recipe.new), np.float32)
        if recipe.weights is not None:
            weights[: len(recipe.old)] = recipe.weights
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


def exemplars(sample: Sample) -> np.ndarray:
    """As `Trainer` takes them."""
    found = np.full(sample.given[1], -1)
    if sample.target.classes:
        codes, new = sample.target.codes(sample.y).cpu().numpy(), sample.second.cpu().numpy()
        of_class = np.full(len(sample.target.classes), -1)
        of_class[codes[~new]] = places(sample, ~sample.second, 0)
        found[places(sample, sample.second, 1)] = of_class[codes[new]]
    return found


def _in_form(predict: Predict, no_rows: Any, x: Any) -> Any:
    """Later rows reach the user's model in the form and column order that it trained on."""
    return predict(concatenate([no_rows, x]))


def places(sample: Sample, marks: Tensor, group: int) -> np.ndarray:
    """The marked rows' places in the caller's own group. Both are counted from 0."""
    return (sample.origin[marks] - group * sample.given[0]).cpu().numpy()


def _losses(guess: Table, loss: str, recipe: Recipe, sample: Sample, held: Tensor) -> Tensor:
    """The order of a model's columns must not be judged on new labels, which may have changed."""
    outputs, target = None, sample.target
    if loss in CLASS_LOSSES and not (loss == "error" and guess.holds_labels):
        # Some libraries give a column only to each class that they trained on.
        trained = sample.origin.new_tensor(np.r_[recipe.old, sample.given[0] + recipe.new])
        codes = target.codes(sample.y)[torch.isin(sample.origin, trained)].unique().tolist()
        keys = target.keys
        orders = possible_orders(guess, target, {keys[k] for k in codes})
        outputs = Outputs.with_columns(next(iter(orders.values())), guess, target)
    return model_losses(loss, [(guess, sample.y[held])], [], outputs)[0]


def compare(
    train: Trainer,
    baseline: Predict,
    recipes: dict[str, Recipe],
    sample: Sample,
    held: Tensor,
    loss: str,
    alpha: float,
) -> tuple[Predict, Measured]:
    """Score `recipes` on the rows that `held` marks. A winner with new rows then gets those too.

    `baseline` is the model of the old rows, which has been trained already. The intervals hold
    together, by Bonferroni's inequality, so the winner's allows for its winning.
    """
    rows, dependence = places(sample, held, 1), sample.dependence[held].cpu()
    losses, winner, best = dict[str, Tensor](), OLD, baseline
    for name, recipe in track(recipes.items(), "retraining"):
        predict = baseline if name == OLD else train(recipe)
        losses[name] = _losses(train.predictions(predict, rows), loss, recipe, sample, held)
        if losses[name].mean() < losses[winner].mean():
            winner, best = name, predict
    level = alpha / (len(recipes) - 1)
    options: list[Option] = [
        {
            "name": name,
            "loss": float(each.mean()),
            "gain": fall_in_loss(losses[OLD], each, dependence, loss, level),
            "weight": float(name == winner),
        }
        for name, each in losses.items()
    ]
    recipe, fits = recipes[winner], len(recipes)
    if len(recipe.new):
        best, fits = train(replace(recipe, new=np.union1d(recipe.new, rows))), fits + 1
    gain = options[list(recipes).index(winner)]["gain"]
    no_rows = take_rows(train.groups[0][0], rows[:0])
    return partial(_in_form, best, no_rows), {"gain": gain, "options": options, "fits": fits}
