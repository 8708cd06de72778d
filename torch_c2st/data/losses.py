"""A model's loss at each row: given as such, or worked out from its predictions."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch

from torch_c2st.data.column_kinds import level_key
from torch_c2st.data.reading import read_tables
from torch_c2st.data.table import Table, as_pandas, to_table
from torch_c2st.errors import InputError, listing, require, require_choice

LossName = Literal["error", "log", "squared", "absolute"]
LOSS_NAMES = {
    "error": "error",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
}
_LEAST_CHANCE, _SUM_SLACK = 1e-7, 0.02


def read_losses(loss: Any, predictions: Any, ys: list[Table]) -> list[Table]:
    """One table of one column for each group."""
    if isinstance(loss, str) or predictions is not None:
        require(
            isinstance(loss, str) and _is_pair(predictions, len(ys)),
            f"Pass predictions=(p1, p2) together with loss= one of {listing(LOSS_NAMES)}.",
        )
        loss = (
            "log" if loss.replace("-", " ").replace("_", " ") in ("log loss", "logloss") else loss
        )
        require_choice("loss", loss, LOSS_NAMES)
        classes = (
            sorted({key for y in ys for key in _keys(y)}, key=_natural)
            if loss in ("error", "log")
            else []
        )
        return [
            Table(
                torch.from_numpy(_named_loss(loss, y, given, classes, k))[:, None],
                [LOSS_NAMES[loss]],
            )
            for k, (y, given) in enumerate(zip(ys, predictions, strict=True), 1)
        ]
    require(
        _is_pair(loss, len(ys)),
        "loss must be (loss1, loss2): one number for each row of each group.",
    )
    given = [as_pandas(each) for each in loss]
    tables = read_tables(given, "loss", None, [])
    if any(isinstance(cells[0], bool | np.bool_) for cells in tables[0].categories.values()):
        tables = read_tables(given, "loss", {"loss": "number"}, [])
    require(len(tables[0].names) == 1, "loss must be one column for each group.")
    return tables


def _is_pair(given: Any, groups: int) -> bool:
    return isinstance(given, tuple | list) and len(given) == groups


def _natural(key: str) -> tuple[int, float | str]:
    try:
        return 0, float(key)
    except ValueError:
        return 1, key


def _cells(table: Table) -> list[str | None]:
    import pandas as pd

    require(len(table.names) == 1, "The error and the log loss need Y as one column of classes.")
    cells = next(iter(table.categories.values()), None)
    codes, levels = pd.factorize(table.numeric[:, 0].cpu().numpy() if cells is None else cells)
    return np.array([*map(level_key, levels), None], object)[codes].tolist()


def _keys(table: Table) -> set[str]:
    return {cell for cell in _cells(table) if cell is not None}


def _named_loss(loss: str, y: Table, given: Any, classes: list[str], k: int) -> np.ndarray:
    """NaN where Y or the prediction is missing, which `missing=` then deals with."""
    argument = f"predictions{k}"
    guess = to_table(as_pandas(given), argument)
    require(len(guess) == len(y), f"y{k} has {len(y)} rows but {argument} has {len(guess)}.")
    values = guess.numeric.cpu().double().numpy()
    if loss in ("squared", "absolute"):
        truth = _numbers(y, f"y{k}", loss)
        values = _numbers(guess, argument, loss)
        require(values.shape == truth.shape, f"{argument} needs a column for each column of Y.")
        if guess.named and set(guess.names) == set(y.names):
            values = values[:, [guess.names.index(name) for name in y.names]]
        return (np.abs(truth - values) ** (2 if loss == "squared" else 1)).mean(1)
    labels = _cells(y)
    if (
        loss == "error"
        and len(guess.names) == 1
        and (guess.categories or not np.nansum(values % 1))
    ):
        guessed = _cells(guess)
        require(
            bool(set(guessed) & set(classes)),
            f"{argument} holds none of Y's classes, {listing(classes)}. Use the same labels.",
        )
        pairs = zip(labels, guessed, strict=True)
        return np.array([np.nan if None in pair else pair[0] != pair[1] for pair in pairs], float)
    chances, columns = _chances(guess, classes, argument, need_chances=loss == "log")
    place = {key: j for j, key in enumerate(columns)}
    own = chances[np.arange(len(y)), [place.get(label or "", 0) for label in labels]]
    own[np.array([label is None for label in labels]) | np.isnan(chances).any(1)] = np.nan
    if loss == "log":
        return -np.log(own.clip(_LEAST_CHANCE))
    right = chances.argmax(1) == [place.get(label or "", 0) for label in labels]
    return np.where(np.isnan(own), np.nan, ~right)


def _numbers(table: Table, argument: str, loss: str) -> np.ndarray:
    try:
        cells = [np.asarray(values, float)[:, None] for values in table.categories.values()]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"loss={loss!r} needs numbers, and {argument} holds classes. Use 'error' or 'log'."
        ) from error
    return np.concatenate([table.numeric.cpu().double().numpy(), *cells], 1)


def _chances(
    guess: Table, classes: Sequence[str], argument: str, *, need_chances: bool
) -> tuple[np.ndarray, Sequence[str]]:
    """Rows of scores, and each column's class: by name, by number, or in sorted order."""
    values = guess.numeric.cpu().double().numpy()
    single = values.shape[1] == 1
    values = np.c_[1 - values, values] if single else values
    sound = not (values < 0).any() and not (np.abs(values.sum(1) - 1) > _SUM_SLACK).any()
    require(
        not guess.categories and (sound or not (need_chances or single)),
        f"{argument} must hold probabilities: a column for each class, or for two classes the "
        "chance of the later one. Apply a softmax or a sigmoid to logits.",
    )
    by_name = [level_key(name) for name in guess.names]
    for columns in (by_name, [str(j) for j in range(values.shape[1])], classes):
        if len(columns) == values.shape[1] and set(classes) <= set(columns):
            return values, columns
    raise InputError(
        f"{argument} has {values.shape[1]} columns, and Y has the classes {listing(classes)}. "
        "Pass a frame with a column named for each class."
    )
