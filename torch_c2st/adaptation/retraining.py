"""Compare ways to retrain the caller's own model, on new rows that none of them trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.adaptation.frozen import fall_in_loss
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.losses import read_losses
from torch_c2st.data.rows import concatenate, take_rows
from torch_c2st.data.tables import class_columns
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.table import Table, as_pandas, to_table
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
    """`groups` hold the caller's own containers. `classes` are Y's, if it has any."""

    fit: Fit
    groups: list[tuple[Any, Any]]
    seed: int
    classes: tuple[str, ...] = ()
    loss: str = "squared"

    def __call__(self, recipe: Recipe) -> Predict:
        x, y = (self._joined(role, recipe) for role in (0, 1))
        weights = np.ones(len(recipe.old) + len(recipe.new), np.float32)
        if recipe.weights is not None:
            weights[: len(recipe.old)] = recipe.weights
        given = torch.from_numpy(weights).to(x.device) if isinstance(x, Tensor) else weights
        cure = "It must take (x, y, weights), and return a function that predicts."
        with global_rng_restored(self.seed), blamed_on("fit failed", cure):
            predict = self.fit(x, y, given)
        require(callable(predict), f"fit returned a {type(predict).__name__}. {cure}")
        return predict

    def _joined(self, role: int, recipe: Recipe) -> Any:
        chosen = zip(self.groups, (recipe.old, recipe.new), strict=True)
        parts = [take_rows(group[role], rows) for group, rows in chosen if len(rows)]
        return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else concatenate(parts)

    def predictions(self, predict: Predict, rows: np.ndarray) -> Table:
        """At these rows of group 2."""
        with (
            global_rng_restored(self.seed),
            torch.no_grad(),
            blamed_on("fit's function failed", _CURE),
        ):
            found = predict(take_rows(self.groups[1][0], rows))
            guess = to_table(as_pandas(found), "the predictions of fit's function")
        require(
            len(guess) == len(rows),
            f"fit's function gave {len(guess)} rows for {len(rows)}. {_CURE}",
        )
        return guess

    def losses(self, predict: Predict, recipe: Recipe, rows: np.ndarray) -> Tensor:
        import pandas as pd

        guess, y = self.predictions(predict, rows), take_rows(self.groups[1][1], rows)
        if self.classes and len(guess.names) > 1 and not guess.named:
            # Some libraries give a column only to each class that they trained on.
            seen = {level_key(each) for each in to_list(self._joined(1, recipe))}
            for keys in (self.classes, sorted(seen, key=class_columns.natural_order)):
                if len(keys) == len(guess.names):
                    frame = pd.DataFrame(guess.numeric.cpu().numpy(), columns=list(keys))
                    guess = to_table(
                        frame.reindex(columns=list(self.classes), fill_value=0.0), "predictions"
                    )
                    break
        (table,) = read_losses(self.loss, [guess], [to_table(as_pandas(y), "y2")], [])
        require(
            bool(table.numeric.isfinite().all()), f"fit's function gave a missing value. {_CURE}"
        )
        return table.numeric[:, 0].float()


def to_list(labels: Any) -> list[Any]:
    labels = labels.cpu() if isinstance(labels, Tensor) else as_pandas(labels)
    return np.asarray(labels, object).ravel().tolist()


def compare(
    train: Trainer,
    baseline: Predict,
    recipes: dict[str, Recipe],
    finals: dict[str, Recipe],
    held: np.ndarray,
    dependence: Dependence,
    alpha: float,
) -> tuple[Predict, Measured]:
    """Score `recipes` on the `held` rows. A winner that is in `finals` is trained again so.

    `baseline` is the model of the old rows, which has been trained already. The intervals hold
    together, by Bonferroni's inequality, so the winner's allows for its winning.
    """
    best, losses = None, dict[str, Tensor]()
    for name, recipe in track(recipes.items(), "retraining"):
        predict = baseline if name == OLD else train(recipe)
        losses[name] = train.losses(predict, recipe, held)
        if best is None or losses[name].mean() < losses[best[0]].mean():
            best = name, predict
    assert best is not None
    (winner, predict), level = best, alpha / (len(recipes) - 1)
    options: list[Option] = [
        {
            "name": name,
            "loss": float(each.mean()),
            "gain": fall_in_loss(losses[OLD], each, dependence, train.loss, level),
            "weight": float(name == winner),
        }
        for name, each in losses.items()
    ]
    predict = train(finals[winner]) if winner in finals else predict
    gain = next(each["gain"] for each in options if each["name"] == winner)
    return predict, {"gain": gain, "options": options, "fits": len(recipes) + (winner in finals)}
