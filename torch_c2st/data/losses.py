"""A model's loss at each row: given as such, or worked out from its predictions."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.arguments import read_tables
from torch_c2st.data.features import column_medians, one_hot
from torch_c2st.data.tables import class_columns, pooling
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.table import Table, as_pandas, to_table
from torch_c2st.errors import InputError, listing, require, require_choice
from torch_c2st.functional.transforms import normal_scores

LossName = Literal["error", "log", "squared", "absolute"]
LOSS_NAMES = {
    "error": "error",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
}
_LEAST_CHANCE, _SUM_SLACK = 1e-7, 0.02
_MOST_LABELS = 128


def read_predictions(predictions: Any, ys: list[Table]) -> list[Table]:
    require(
        _is_pair(predictions, len(ys)),
        "predictions must be (p1, p2): a model's numbers, labels or probabilities for each group.",
    )
    return [
        _table(given, y, k) for k, (y, given) in enumerate(zip(ys, predictions, strict=True), 1)
    ]


def usual_loss(guesses: list[Table], ys: list[Table]) -> LossName:
    """The error for classes, and for numbers the squared error."""
    y, guess = ys[0], guesses[0]
    binary = (
        len(y.numeric.nan_to_num().unique()) == 2
        and not ((guess.numeric < 0) | (guess.numeric > 1)).any()
    )
    classes = len(y.names) == 1 and (bool(y.categories) or len(guess.names) > 1 or binary)
    return "error" if classes else "squared"


def model_outputs(guesses: list[Table]) -> Tensor:
    """Predictions as bounded columns to adjust for. For classes, how sure they are leads."""
    import pandas as pd

    first = guesses[0]
    aligned = [
        pooling.align(each, first, f"predictions{k}", "predictions1")
        for k, each in enumerate(guesses, 1)
    ]
    if any(each.categories for each in aligned) and len(first.names) == 1:
        codes = torch.from_numpy(pd.factorize(np.concatenate(list(map(_cells, aligned))))[0])
        values = one_hot(codes, min(int(codes.max()) + 1, _MOST_LABELS))
    else:
        values = torch.cat([each.numeric.cpu().double() for each in aligned])
        sound = values.isfinite().all(1)
        values = values.where(sound[:, None], column_medians(values[sound]))
        return as_adjusted_columns(values)
    return values.float()


def as_adjusted_columns(values: Tensor) -> Tensor:
    """Probabilities beside the normal score of the largest, or else each column's normal score."""
    sums_to_1 = ((values.sum(1) - 1).abs() < _SUM_SLACK).float().mean() > 0.5
    if values.shape[1] > 1 and (values >= 0).all() and sums_to_1:
        return torch.cat([normal_scores(values.amax(1, True)), values], 1).float()
    return normal_scores(values).float()


def read_losses(
    loss: Any, guesses: list[Table] | None, ys: list[Table], notes: list[str]
) -> list[Table]:
    """One table of one column for each group."""
    if isinstance(loss, str):
        if guesses is None:
            raise InputError(f"Pass predictions=(p1, p2) together with loss={loss!r}.")
        loss = (
            "log" if loss.replace("-", " ").replace("_", " ") in ("log loss", "logloss") else loss
        )
        require_choice("loss", loss, LOSS_NAMES)
        if loss in ("error", "log"):
            values = _class_losses(loss, guesses, ys, notes)
        else:
            values = [
                _distance(loss, *each, k) for k, each in enumerate(zip(ys, guesses, strict=True), 1)
            ]
        return [Table(torch.from_numpy(each)[:, None], [LOSS_NAMES[loss]]) for each in values]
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


def _table(given: Any, y: Table, k: int) -> Table:
    guess = to_table(as_pandas(given), f"predictions{k}")
    require(len(guess) == len(y), f"y{k} has {len(y)} rows but predictions{k} has {len(guess)}.")
    return guess


def _cells(table: Table) -> np.ndarray:
    import pandas as pd

    require(len(table.names) == 1, "The error and the log loss need Y as one column of classes.")
    cells = next(iter((table.exact | table.categories).values()), None)
    codes, levels = pd.factorize(table.numeric[:, 0].cpu().numpy() if cells is None else cells)
    return np.array([*map(level_key, levels), None], object)[codes]


def _distance(loss: str, y: Table, guess: Table, k: int) -> np.ndarray:
    """NaN where Y or the prediction is missing, which `missing=` then deals with."""
    truth, values = _numbers(y, f"y{k}", loss), _numbers(guess, f"predictions{k}", loss)
    require(values.shape == truth.shape, f"predictions{k} needs a column for each column of Y.")
    if names := guess.named and y.named and class_columns.by_name(guess.names, y.names):
        values = values[:, [names.index(name) for name in y.names]]
    return (np.abs(truth - values) ** (2 if loss == "squared" else 1)).mean(1)


def _class_losses(
    loss: str, guesses: list[Table], ys: list[Table], notes: list[str]
) -> list[np.ndarray]:
    """The columns' order is judged on group 1 alone, since later labels may really have changed."""
    labels = list(map(_cells, ys))
    classes = sorted(
        {key for each in labels for key in each} - {None}, key=class_columns.natural_order
    )
    declared = list(map(level_key, next(iter(ys[0].orders.values()), ())))
    losses, how = [], None
    for k, (guess, truth) in enumerate(zip(guesses, labels, strict=True), 1):
        argument, known = f"predictions{k}", np.not_equal(truth, np.array(None))
        if loss == "error" and _are_labels(guess):
            guessed = _cells(guess)
            require(
                bool(set(guessed) & set(classes)),
                f"{argument} holds none of Y's classes, {listing(classes)}. Use the same labels.",
            )
            known, values = known & np.not_equal(guessed, np.array(None)), guessed != truth
        else:
            probabilities = read_probabilities(guess, argument, need_probabilities=loss == "log")
            known, top = (
                known & ~np.isnan(probabilities).any(1),
                np.nan_to_num(probabilities).argmax(1),
            )
            orders = _orders(guess, probabilities.shape[1], classes, declared, argument)
            how = _best_order(orders, top[known], truth[known], notes) if how is None else how
            columns = orders.get(how) or next(iter(orders.values()))
            place, guessed = (
                {key: j for j, key in enumerate(columns)},
                np.array(columns, object)[top],
            )
            own = probabilities[np.arange(len(truth)), [place.get(label, 0) for label in truth]]
            values = -np.log(own.clip(_LEAST_CHANCE)) if loss == "log" else guessed != truth
        if k == 1 and known.any():
            notes += class_columns.doubt_order(guessed[known], truth[known], "predictions")
        losses.append(np.where(known, values, np.nan))
    return losses


def class_places(
    probabilities: Any, y: Any, notes: list[str], from_0: bool
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """A model's probabilities, each column's class, and the column of each row's label or -1."""
    labels, guess = to_table(y, "y"), to_table(as_pandas(probabilities), "model")
    truth, values = _cells(labels), read_probabilities(guess, "model", need_probabilities=True)
    known, top = np.not_equal(truth, np.array(None)), values.argmax(1)
    classes = sorted(set(truth[known]), key=class_columns.natural_order)
    declared = list(map(level_key, next(iter(labels.orders.values()), ())))
    orders = _orders(guess, values.shape[1], classes, declared, "model")
    orders = {how: each for how, each in orders.items() if how == "counted from 0" or not from_0}
    columns = orders[_best_order(orders, top[known], truth[known], notes)]
    notes += class_columns.doubt_order(np.array(columns, object)[top[known]], truth[known], "model")
    place = {key: j for j, key in enumerate(columns)}
    return values, columns, np.array([place.get(label, -1) for label in truth])


def class_columns_of(
    guess: Table, truth: np.ndarray, classes: list[str], argument: str, notes: list[str]
) -> list[str]:
    """The class of each column of probabilities. `truth` has the rows' labels as keys, or None."""
    require(
        len(guess) == len(truth), f"{argument} has {len(guess)} rows, and its X has {len(truth)}."
    )
    values = read_probabilities(guess, argument, need_probabilities=True)
    known, top = np.not_equal(truth, np.array(None)), np.nan_to_num(values).argmax(1)
    orders = _orders(guess, values.shape[1], classes, [], argument)
    columns = orders[_best_order(orders, top[known], truth[known], notes)]
    notes += class_columns.doubt_order(
        np.array(columns, object)[top[known]], truth[known], argument
    )
    return columns


def _are_labels(guess: Table) -> bool:
    fractions = guess.numeric.nan_to_num() % 1
    return len(guess.names) == 1 and not fractions.any()


def _orders(
    guess: Table, width: int, classes: list[str], declared: list[str], argument: str
) -> dict[str, list[str]]:
    """Each way in which the columns may stand for the classes. Names leave only one."""
    if len(guess.names) == 1:
        named = class_columns.named_class(guess.names[0], classes) if len(classes) == 2 else None
        if named is not None:
            return {"by name": sorted(classes, key=named.__eq__)}
    names = class_columns.by_name(guess.names, classes) if guess.named else None
    # Names such as p0, p1 and p2 may only count the columns.
    if names and len(names) == width and names != [str(j) for j in range(width)]:
        return {"by name": names}
    orders = class_columns.usual_orders(width, classes, declared)
    require(
        bool(orders),
        f"{argument} has {width} columns, and Y has the classes {listing(classes)}. "
        "Pass a frame with a column named for each class.",
    )
    return orders


def _best_order(
    orders: dict[str, list[str]], top: np.ndarray, labels: np.ndarray, notes: list[str]
) -> str:
    hits = {how: np.array(order, object)[top] == labels for how, order in orders.items()}
    first, best = next(iter(orders)), max(orders, key=lambda how: hits[how].sum())
    if not class_columns.fits_far_better(hits[best], hits[first]):
        return first
    notes.append(
        f"The columns of predictions were taken to be {listing(orders[best])} ({best}), which "
        f"gets {hits[best].mean():.0%} of group 1 right, against {hits[first].mean():.0%} {first}. "
        "To be sure, pass a frame with a column named for each class."
    )
    return best


def _numbers(table: Table, argument: str, loss: str) -> np.ndarray:
    try:
        cells = [np.asarray(values, float)[:, None] for values in table.categories.values()]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"loss={loss!r} needs numbers, and {argument} holds classes. Use 'error' or 'log'."
        ) from error
    values = np.concatenate([table.numeric.cpu().double().numpy(), *cells], 1)
    stored = [*table.numeric_names, *table.categories]
    return values[:, [stored.index(name) for name in table.names]] if cells else values


def read_probabilities(guess: Table, argument: str, *, need_probabilities: bool) -> np.ndarray:
    """Rows of scores, with two columns where one was given for two classes."""
    values = guess.numeric.cpu().double().numpy()
    single = values.shape[1] == 1
    values = np.c_[1 - values, values] if single else values
    sound = not (values < 0).any() and not (np.abs(values.sum(1) - 1) > _SUM_SLACK).any()
    require(
        not guess.categories and (sound or not (need_probabilities or single)),
        f"{argument} must hold probabilities: a column for each class, or for two classes the "
        "chance of the later one. Apply a softmax or a sigmoid to logits.",
    )
    return values
