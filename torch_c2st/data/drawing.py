"""A model's own draws of Y at each row's X, however the model is given."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, constraints

from torch_c2st import limits
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.features import Features
from torch_c2st.data.groups import Group
from torch_c2st.data.labels import Hints, read_labels
from torch_c2st.data.outputs import Outputs, read_guess
from torch_c2st.data.rows import concatenate, row_count, take_rows
from torch_c2st.data.tables.cells import as_list
from torch_c2st.data.tables.containers import as_pandas
from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.tables.table import are_probabilities
from torch_c2st.data.tables.tokens import PADDING, are_token_labels, with_tokens
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, chunks, global_rng_restored

# m draws a row keep m / (m + 1) of the evidence. A function may be costly, and a formula is not.
_COSTLY_DRAWS, _CHEAP_DRAWS, _MOST_ANSWERS = 19, 49, 200_000
# A wide Y gets fewer draws, since the test holds about ten copies of them.
_MOST_VALUES = 14_000_000
_ROUNDING = 6e-8


@dataclass(frozen=True)
class Drawn:
    """`draws` has `count` runs of one Y for each row. `observed` is Y in the same form.

    `likelihood` is the model's log-density of the draws and then of Y. Of a model of classes,
    `likeliest` has each row's largest probability, and whether that class came. `rarest` is the
    row whose outcome it found least likely, with a bound on the chance of any outcome so unlikely.
    The `unlabelled` rows hold some class in `observed`, and are to be left out.
    """

    draws: Any
    observed: Any
    count: int
    likelihood: Tensor | None = None
    likeliest: Tensor | None = None
    notes: tuple[str, ...] = ()
    rarest: tuple[int, float] | None = None
    unlabelled: tuple[int, ...] = ()


def draw(
    x: Any,
    y: Any,
    model: Any,
    count: int | None,
    batch_size: int,
    row_axis: int | None,
    missing: str,
    rng: Rng,
) -> Drawn:
    y, rows = as_pandas(y), row_count(y)
    values = rows * math.prod(_shape(y)[1:])
    affordable = max(1, min(_MOST_ANSWERS // rows, _MOST_VALUES // values))
    most = min(limits.MAX_ANSWERS // rows, limits.MAX_DRAWN_VALUES // values)
    require(
        count is None or count <= max(1, most),
        f"draws={count} for each of {rows:,} rows would not fit in memory. Pass at most "
        f"{max(1, most):,}. With 49, a test has 98% of the evidence that any number could give.",
    )
    if isinstance(model, list | tuple) and model and isinstance(model[0], Tensor):
        with blamed_on("The draws in model cannot be joined", "Give them one shape and device."):
            model = torch.stack(list(model))
    if row_axis is not None:
        require(
            not (callable(model) or isinstance(model, Distribution)),
            "row_axis is for draws that were made in advance. Leave it out.",
        )
        return _as_tags(_made_before(y, model, row_axis), x)
    with global_rng_restored(rng.seed()):
        if callable(model):
            draws = count or min(_COSTLY_DRAWS, affordable)
            model, drew = _of_function(x, y, model, draws, batch_size)
            if drew:
                return _as_tags(Drawn(model, y, draws), x)
        count = count or min(_CHEAP_DRAWS, affordable)
        if isinstance(model, Categorical) and model.batch_shape == (rows,) and not _row_shape(y):
            from_0 = _as_numbers(y) is not None
            return _of_probabilities(y, model.probs, count, missing, from_0=from_0)
        if isinstance(model, Distribution):
            return _of_distribution(y, model, count)
        if not _are_probabilities(model, y):
            return _as_tags(_made_before(y, model, None), x)
        _require_finite(model, "model", range(rows))
        if _row_shape(y):
            return _of_several_labels(y, model, count)
        return _of_probabilities(y, model, count, missing)


def _as_tags(drawn: Drawn, x: Any) -> Drawn:
    """Draws of token labels, with their tokens. If they have no padding, they get that of Y."""
    draws, y = drawn.draws, drawn.observed
    if not are_token_labels(y):
        return drawn
    rows = np.tile(np.arange(row_count(y)), drawn.count)
    tags, labels = _as_numbers(draws), _as_numbers(y)
    if tags is not None and labels is not None and not ((tags == PADDING) | (tags % 1 != 0)).any():
        draws = tags.long().masked_fill(labels[rows] == PADDING, PADDING)
    if x is not None:
        draws, y = with_tokens(draws, take_rows(x, rows), known=True), with_tokens(y, x)
    return replace(drawn, draws=draws, observed=y)


def _as_numbers(values: Any) -> Tensor | None:
    """On the CPU. None if they are not all numbers."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    cells = values if isinstance(values, np.ndarray) else np.asarray(values, object)
    try:
        words = cells.size and isinstance(cells.flat[0], str)
        return None if words else torch.from_numpy(np.array(cells, float))
    except (TypeError, ValueError):
        return None


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(values.shape if hasattr(values, "shape") else np.asarray(values, object).shape)


def _row_shape(values: Any) -> list[int]:
    """Without the axes of size 1, which may be on either side alone."""
    return [size for size in _shape(values)[1:] if size != 1]


def _as_array(values: Any) -> Any:
    """Texts stay objects, since an array of strings gives each the room of the longest."""
    if isinstance(values, Tensor):
        return values
    first = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    return np.asarray(values, object if isinstance(first, str) else None)


def _is_finite(values: Any) -> Tensor:
    """Of each row."""
    import pandas as pd

    cells = as_numpy(values) if isinstance(values, Tensor) else _as_array(values)
    sound = np.isfinite(cells) if cells.dtype.kind == "f" else ~pd.isna(cells)
    return torch.from_numpy(sound.reshape(len(cells), -1).all(1))


def _require_finite(values: Any, what: str, rows: Any) -> None:
    """`rows` are their rows of X."""
    if not (sound := _is_finite(values)).all():
        raise InputError(
            f"{what} has NaN or infinity for row {rows[int((~sound).nonzero()[0])]} of x. "
            "Mend the model there, or leave the row out."
        )


def _like(values: Any, y: Any, what: str, rows: Any) -> Any:
    """The draws in Y's shape, once they are known to be whole."""
    wanted, found = (len(rows), *_shape(y)[1:]), _shape(values)
    require(
        found in (wanted, (*wanted, 1)) or (*found, 1) == wanted,
        f"{what} has shape {found}, and must have {wanted}: one draw of Y for each row.",
    )
    _require_finite(values, what, rows)
    return values if found == wanted else _as_array(values).reshape(wanted)


def _of_function(x: Any, y: Any, model: Any, count: int, batch_size: int) -> tuple[Any, bool]:
    """Its draws and True, or if it returns probabilities, those and False.

    X's rows are repeated to fill each batch, so that the calls are few.
    """
    require(x is not None, "A model that is a function needs x.")
    total, drew = row_count(y), True
    rows, parts = np.tile(np.arange(total), count), list[Any]()
    for some in track(chunks(len(rows), batch_size), "drawing"):
        batch, cure = take_rows(x, rows[some]), "It must draw one Y for each row that it is given."
        with blamed_on("model failed", cure), evaluating(model):
            values = model(batch)
            values = values.sample() if isinstance(values, Distribution) else as_pandas(values)
        if not parts:
            drew = not _are_probabilities(values, take_rows(y, rows[some]))
        parts.append(_like(values, y, "What model returned", rows[some]) if drew else values)
        if not drew and some.stop >= total:
            break
    joined = concatenate(parts)
    return joined if drew else take_rows(joined, slice(total)), drew


def _of_distribution(y: Any, model: Distribution, count: int) -> Drawn:
    rows = np.arange(row_count(y))
    while isinstance(model, Independent) and (
        not model.batch_shape or isinstance(model.base_dist, Categorical)
    ):
        model = model.base_dist
    require(
        model.batch_shape != () or model.event_shape[:1] != (len(rows),),
        "model is one joint law over all the rows, and this test needs rows that are independent. "
        "Pass a law for each row, or whiten Y by the law's covariance and test that.",
    )
    with blamed_on("model could not be drawn from", "Check its parameters."):
        draws = model.sample(torch.Size([count]))
        observed = (y if isinstance(y, Tensor) else torch.from_numpy(np.array(y))).to(draws)
    shaped = torch.cat([_like(each, y, "A draw of model", rows) for each in draws])
    # That is a missing label, and no outcome that the model rules out.
    unlabelled = (observed == PADDING) & isinstance(model, Bernoulli | Categorical)
    padding = unlabelled & bool(isinstance(model, Categorical) and _row_shape(y))
    if padding.any():
        shaped = shaped.masked_fill(torch.cat([padding] * count), PADDING)
    elif unlabelled.any():
        observed = observed.float().masked_fill(unlabelled, torch.nan)
    padding, rarest = padding.view_as(draws[0]), None
    outcomes = observed.view_as(draws[0]).masked_fill(padding, 0)
    with suppress(NotImplementedError):
        possible = (model.support or constraints.real).check(outcomes).reshape(len(rows), -1).all(1)
        if (impossible := ~possible.cpu() & _is_finite(observed)).any():
            return Drawn(shaped, observed, count, rarest=(int(impossible.nonzero()[0]), 0.0))
    try:
        logs = model.log_prob(torch.cat([draws, outcomes[None]]))
    except (NotImplementedError, ValueError):
        # It has no density, or Y has a missing value.
        return Drawn(shaped, observed, count)
    if isinstance(model, Bernoulli | Categorical) and _is_finite(observed).all():
        table = model.probs
        table = torch.stack([1 - table, table], -1) if isinstance(model, Bernoulli) else table
        rarest = _rarest(table.masked_fill(padding[..., None], 1), outcomes.long())
        logs = logs.masked_fill(padding, 0)
    logs = logs.reshape((count + 1) * len(rows), -1).sum(1)
    return Drawn(shaped, observed, count, logs.float().nan_to_num(0, 0, -1e4), rarest=rarest)


def _rarest(probabilities: Tensor, codes: Tensor) -> tuple[int, float]:
    """The row of the least likely outcome, and Boole's bound on the chance of any as unlikely.

    A probability within float32's rounding of 1 leaves that much for the other classes.
    """
    probabilities = probabilities.cpu().double()
    rounded = (probabilities.amax(-1, True) == 1) & (probabilities == 0)
    probabilities = probabilities.masked_fill(rounded, _ROUNDING)
    own = probabilities.gather(-1, codes.cpu()[..., None]).reshape(len(codes), -1).amin(1)
    return int(own.argmin()), float(probabilities[probabilities <= own.min()].sum())


def _are_probabilities(model: Any, y: Any) -> bool:
    """Of Y's classes, or of several labels a row, such as tags or tokens. Draws would be whole."""
    labels, own, shape = _as_numbers(y), _row_shape(y), _row_shape(model)
    amounts = labels is not None and (labels.nan_to_num() % 1).any()
    if amounts or _shape(model)[:1] != (row_count(y),) or own not in (shape, shape[:-1]):
        return False
    values = _as_numbers(model)
    if values is None or (own and labels is None):
        return False
    values = values[_is_finite(values)].reshape(-1, *shape)
    fractional = bool((values % 1).any())
    if shape == own:
        within = bool(((values >= 0) & (values <= 1)).all())
        binary = labels is not None and set(labels[labels.isfinite()].unique().tolist()) <= {0, 1}
        require(
            within or not (binary and fractional),
            "model holds neither probabilities nor draws of 0 and 1. Apply a sigmoid to logits.",
        )
        return fractional and within and (binary or not own)
    if are_probabilities(values).all():
        return fractional or not own
    require(
        bool(own) or not fractional or len(set(map(str, np.ravel(as_list(y))))) > shape[-1],
        "model holds neither probabilities that add up to 1 nor draws of Y's classes. "
        "Apply a softmax to logits.",
    )
    return False


def _of_several_labels(y: Any, model: Any, count: int) -> Drawn:
    values, labels = _as_numbers(model), _as_numbers(y)
    assert values is not None and labels is not None
    if values.numel() > labels.numel():
        return _of_distribution(labels, Categorical(values), count)
    if labels.ndim == 2 and are_probabilities(values).all() and (labels.sum(1) == 1).all():
        return _of_probabilities(labels.argmax(1), values, count, "raise", from_0=True)
    return _of_distribution(labels, Bernoulli(values), count)


def _of_probabilities(
    y: Any, model: Any, count: int, missing: str, *, from_0: bool = False
) -> Drawn:
    """With `from_0`, column k is known to be class k."""
    guess, notes, rows = read_guess(model, "model"), list[str](), row_count(y)
    group = Group(None, None).with_y(y)
    labels = read_labels(
        [group], None, [np.ones(rows, int)], None, Hints("classes", guess), missing, notes
    )
    (table,), (unlabelled,) = labels.tables, labels.unlabelled
    known = np.flatnonzero(~table.incomplete)
    require(len(known) > 0, "y has no labels. Pass one for each row.")
    classes = Features.first(table[known], torch.device("cpu"), labels.target)
    classes = classes if classes.schema.target.classes else classes.as_classes()
    if from_0 and not labels.target.numbering:
        keys = [str(k) for k in range(len(guess.names))]
        outputs = Outputs.with_columns(keys, guess, classes.schema.target)
    else:
        outputs = Outputs.of_classes(guess[known], classes, notes)
    values = outputs.read(guess)
    probabilities = (values / values.sum(1, keepdim=True)).float()
    draws = torch.multinomial(probabilities, count, replacement=True).T
    observed = torch.zeros_like(draws[0])
    observed[known] = outputs.truth(classes)
    likelihood = probabilities.T.gather(0, torch.cat([draws, observed[None]]))
    names = np.array(list(map(level_key, outputs.classes)), object)
    row, chance = _rarest(probabilities[known], observed[known])
    return Drawn(
        names[draws.flatten().numpy()],
        np.where(table.incomplete & ~unlabelled, np.array(None), names[observed.numpy()]),
        count,
        likelihood.clamp(min=1e-30).log().flatten(),
        torch.stack([probabilities.amax(1), probabilities.argmax(1) == observed]),
        tuple(notes),
        (int(known[row]), chance),
        tuple(np.flatnonzero(unlabelled).tolist()),
    )


def _made_before(y: Any, model: Any, row_axis: int | None) -> Drawn:
    """One draw in Y's own shape, or many: every axis beside the rows' and Y's runs over draws."""
    wanted, shape, rows = _shape(y), _shape(model), np.arange(row_count(y))
    if shape == wanted and not row_axis:
        return Drawn(_like(model, y, "model", rows), y, 1)
    own = _row_shape(y)
    shape = shape[:-1] if len(shape) > 2 and shape[-1] == 1 else shape
    leading = shape[: len(shape) - len(own)]
    axes = [k for k, size in enumerate(leading) if size == len(rows) and row_axis in (None, k)]
    require(
        bool(axes) and list(shape[len(leading) :]) == own,
        f"model has shape {shape}, and y has {wanted}. Draws made in advance need an axis for the "
        f"rows{'' if row_axis is None else f' at row_axis={row_axis}'}, before any of Y's own.",
    )
    require(
        len(axes) == 1,
        f"model has shape {shape}, with as many draws as rows. Pass row_axis= to say which axis "
        "runs over the rows.",
    )
    values = _as_array(model).reshape(shape)
    library = torch if isinstance(values, Tensor) else np
    values = library.moveaxis(values, axes[0], len(leading) - 1)
    count = math.prod(leading) // len(rows)
    values = values.reshape(count * len(rows), *wanted[1:])
    _require_finite(values, "A draw of model", np.tile(rows, count))
    return Drawn(values, y, count)
