"""A model's own draws of Y at each row's X, however the model is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from torch_c2st.data.batches import concatenate, row_count, take_rows
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.losses import class_places
from torch_c2st.data.tables.table import as_pandas
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, chunks, global_rng_restored

# m draws a row keep m / (m + 1) of the evidence. A function may be costly, and a formula is not.
_COSTLY_DRAWS, _CHEAP_DRAWS, _MOST_ANSWERS = 19, 49, 200_000
_SUM_SLACK = 0.02


@dataclass(frozen=True)
class Drawn:
    """`draws` has `count` runs of one Y for each row. `observed` is Y in the same form.

    `likelihood` is the model's log-density of the draws and then of Y, and `probabilities` its
    probabilities of the `classes`, where it gives those.
    """

    draws: Any
    observed: Any
    count: int
    likelihood: Tensor | None = None
    probabilities: Tensor | None = None
    classes: list[Any] | None = None
    notes: tuple[str, ...] = ()


def draw(x: Any, y: Any, model: Any, count: int | None, batch_size: int, rng: Rng) -> Drawn:
    y, rows = as_pandas(y), row_count(y)
    affordable = max(1, _MOST_ANSWERS // rows)
    with global_rng_restored(rng.seed()):
        if isinstance(model, Categorical):
            model = model.probs
        if isinstance(model, Distribution):
            return _of_distribution(y, model, count or min(_CHEAP_DRAWS, affordable))
        if callable(model):
            count = count or min(_COSTLY_DRAWS, affordable)
            return Drawn(_of_function(x, y, model, count, batch_size), y, count)
        if _are_probabilities(model, y):
            return _of_probabilities(y, model, count or min(_CHEAP_DRAWS, affordable))
    return _made_before(y, model)


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(values.shape if hasattr(values, "shape") else np.asarray(values, object).shape)


def _is_finite(values: Any) -> Tensor:
    """Of each row."""
    import pandas as pd

    if isinstance(values, Tensor):
        return values.isfinite().reshape(len(values), -1).all(1).cpu()
    cells = np.asarray(values)
    sound = np.isfinite(cells) if cells.dtype.kind == "f" else ~pd.isna(cells)
    return torch.from_numpy(sound.reshape(len(cells), -1).all(1))


def _like(values: Any, y: Any, what: str, rows: Any) -> Any:
    """The draws in Y's shape, once they are known to be whole. `rows` are their rows of X."""
    wanted = (len(rows), *_shape(y)[1:])
    found = _shape(values) if hasattr(values, "__len__") and not isinstance(values, str) else ()
    require(
        found in (wanted, (*wanted, 1)) or (*found, 1) == wanted,
        f"{what} has shape {found}, and must have {wanted}: one draw of Y for each row.",
    )
    if not (sound := _is_finite(values)).all():
        raise InputError(
            f"{what} has NaN or infinity for row {int(rows[int((~sound).nonzero()[0])])} of x. "
            "Mend the model there, or leave the row out."
        )
    return (
        values
        if found == wanted
        else (values if isinstance(values, Tensor) else np.asarray(values)).reshape(wanted)
    )


def _of_function(x: Any, y: Any, model: Any, count: int, batch_size: int) -> Any:
    """X's rows are repeated to fill each batch, so that the calls are few."""
    require(x is not None, "A model that is a function needs x.")
    rows, parts = np.tile(np.arange(row_count(y)), count), []
    for some in track(chunks(len(rows), batch_size), "drawing"):
        batch, cure = take_rows(x, rows[some]), "It must draw one Y for each row that it is given."
        with blamed_on("model failed", cure), evaluating(model):
            values = model(batch)
            values = values.sample() if isinstance(values, Distribution) else as_pandas(values)
        parts.append(_like(values, y, "What model returned", rows[some]))
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else concatenate(parts)


def _of_distribution(y: Any, model: Distribution, count: int) -> Drawn:
    rows = np.arange(row_count(y))
    with blamed_on("model could not be drawn from", "Check its parameters."):
        draws = model.sample(torch.Size([count]))
        observed = (y if isinstance(y, Tensor) else torch.from_numpy(np.array(y))).to(draws)
    shaped = torch.cat([_like(each, y, "A draw of model", rows) for each in draws])
    try:
        logs = model.log_prob(torch.cat([draws, observed.view_as(draws[0])[None]]))
    except (NotImplementedError, ValueError):
        # It has no density, or Y lies outside its support, which the other features will show.
        return Drawn(shaped, observed, count)
    logs = logs.reshape((count + 1) * len(rows), -1).sum(1)
    return Drawn(shaped, observed, count, logs.float().nan_to_num(0, 0, -1e4))


def _are_probabilities(model: Any, y: Any) -> bool:
    shape = _shape(model)
    if len(shape) not in (1, 2) or shape[0] != row_count(y) or np.prod(_shape(y)[1:]) != 1:
        return False
    try:
        values = model if isinstance(model, Tensor) else torch.from_numpy(np.array(model, float))
    except (TypeError, ValueError):
        return False
    values = values.reshape(len(values), -1)[_is_finite(values).to(values.device)].float()
    cells = y.cpu().numpy() if isinstance(y, Tensor) else np.asarray(y)
    if cells.dtype.kind == "f" and (cells % 1 > 0).any():
        return False
    if values.shape[1] == 1:
        return bool(((values >= 0) & (values <= 1)).all() and (values % 1).any())
    if not ((values.sum(1) - 1).abs() < _SUM_SLACK).all() or (values < 0).any():
        require(
            not (values % 1).any() or len(np.unique(cells)) > values.shape[1],
            "model holds neither probabilities that add up to 1 nor draws of Y's classes. "
            "Apply a softmax to logits.",
        )
        return False
    return True


def _of_probabilities(y: Any, model: Any, count: int) -> Drawn:
    if not (sound := _is_finite(model)).all():
        raise InputError(
            f"model has NaN or infinity in row {int((~sound).nonzero()[0])}. Mend it, "
            "or leave the row out."
        )
    notes: list[str] = []
    values, classes, places = class_places(model, y, notes)
    probabilities = torch.from_numpy(values / values.sum(1, keepdims=True)).float()
    draws = torch.multinomial(probabilities, count, replacement=True).T
    codes = torch.cat([draws, torch.from_numpy(places).clamp(min=0)[None]])
    likelihood = probabilities.T.gather(0, codes).clamp(min=1e-7).log().flatten()
    labels = np.array([*classes, None], object)
    return Drawn(
        labels[draws.flatten().numpy()],
        labels[places],
        count,
        likelihood,
        probabilities,
        classes,
        tuple(notes),
    )


def _made_before(y: Any, model: Any) -> Drawn:
    """(draws, rows, ...), (rows, draws, ...), or one draw in Y's own shape."""
    wanted, shape, rows = _shape(y), _shape(model), np.arange(row_count(y))
    values = model if isinstance(model, Tensor) else np.asarray(model)
    if shape == wanted:
        return Drawn(_like(model, y, "model", rows), y, 1)
    first, second = shape[1:2] == wanted[:1], shape[:1] == wanted[:1] and len(shape) > 1
    require(
        first != second,
        f"model has shape {shape}, and y has {wanted}. Draws made in advance must be (draws, rows, "
        "...) "
        "or (rows, draws, ...), and not as many draws as rows.",
    )
    runs = [
        _like(each, y, "A draw of model", rows)
        for each in (values if first else values.swapaxes(0, 1))
    ]
    return Drawn((torch.cat if isinstance(values, Tensor) else np.concatenate)(runs), y, len(runs))
