"""The call that tests a model against real outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_c2st.api.calls import Options, checked_call, recorded, shared_options
from torch_c2st.data.drawing import draw
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.groups import require_same_order, row_labels
from torch_c2st.data.inputs import Device, Missing, Types, Values
from torch_c2st.data.pairing import pair_up, without_copied_inputs
from torch_c2st.data.row_arguments import read_column
from torch_c2st.data.rows import row_count
from torch_c2st.data.sample import choose_device, prepare
from torch_c2st.data.tables.column_kinds import check_types
from torch_c2st.diagnosis.same_inputs import paired_test
from torch_c2st.errors import require, require_count
from torch_c2st.result import Result
from torch_c2st.runtime import Rng


def model_test(
    x: Values | None,
    y: Values,
    model: Any,
    *,
    draws: int | None = None,
    row_axis: int | None = None,
    batch_size: int = 4096,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    clusters: Values | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether Y given X is as a model says. For independent rows, the level is exact.

    If the model is right, each real Y is exchangeable with the model's own draws at its X. So any
    statistic has the same law when a draw takes its place, which gives the p-value.

    Args:
        x, y: Rows that the model did not train on.
        model: Probabilities of Y's classes or tags; a batched `torch.distributions.Distribution`; a
            function that returns probabilities, or one draw of Y, for each row of the X that it
            is given; or draws made in advance, such as (draws, rows) or (chains, draws, rows).
        draws: For each row. None is 19 of a function, 49 of a formula, and fewer of many rows.
        row_axis: Of draws made in advance, the axis that runs over the rows, if its size is not
            unique.
        batch_size: The most rows that a function gets at once. X's rows are repeated to fill it.
        clusters: An id for each row, when rows depend on each other. The level is then approximate.

    Other arguments are those of `conditional_test`.

    Returns:
        A `Result`. `details["findings"]` says what is off, and `details["inputs"]` at which rows.

    References:
        Besag and Clifford (1989), Biometrika 76, for Monte Carlo tests.

    >>> x, noise = torch.randn(2, 300, generator=torch.Generator().manual_seed(0))
    >>> result = model_test(x, x + noise, torch.distributions.Normal(x, 0.7))
    >>> str(result).startswith("The model is off")
    True
    """
    require_count("seed", seed, 0)
    require_count("batch_size", batch_size, 1)
    if row_axis is not None:
        require_count("row_axis", row_axis, 0)
    if draws is not None:
        require_count("draws", draws, 1)
    require(hasattr(y, "__len__"), "y must hold one outcome for each row of x.")
    rows = row_count(y)
    require(x is None or row_count(x) == rows, f"y has {rows} rows, so x must have as many.")
    require_same_order(row_labels({"x": x, "y": y, "model": model, "clusters": clusters}))
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    with checked_call(alpha, progress):
        where, ids = device or choose_device(device, [x, y]), np.arange(rows)
        # X is read once, and not for each draw. It is read first, since drawing may be costly.
        of_x: Options = options | {"types": _of_role(types, x, "x")}
        given = ids * 0 if x is None else x
        inputs, _ = prepare([(given, None)], device=where, labelled=False, exact=True, **of_x)
        inputs = inputs[inputs.origin.argsort()]
        if clusters is not None:
            clusters = read_column("clusters", clusters, rows, "x", "id").to_numpy()
        drawn = draw(x, y, model, draws, batch_size, row_axis, missing, Rng(int(seed)).branch())
        of_y: Options = options | {
            "x_encoder": None,
            "types": _of_role(types, y, "y") if drawn.likeliest is None else {"y": "category"},
        }
        groups = [(None, drawn.draws), (None, drawn.observed)]
        units = None if clusters is None else (np.tile(clusters, drawn.count), clusters)
        sample, rng = prepare(groups, device=where, clusters=units, same_inputs=True, **of_y)
        notes = (*inputs.notes, *drawn.notes, *sample.notes)
        used = inputs.origin[~torch.isin(inputs.origin, inputs.origin.new_tensor(drawn.unlabelled))]
        sample = replace(sample[torch.isin(sample.origin % rows, used)], notes=notes)
        # Copies can be told only once the rows have their X.
        paired = pair_up(sample, (np.tile(ids, drawn.count), ids), with_copies=True)
        paired = replace(paired, x=inputs.x[torch.isin(inputs.origin, used.new_tensor(paired.ids))])
        paired = without_copied_inputs(paired, sides=(1,))
        return paired_test(paired, float(alpha), recorded(options), rng, drawn)[0]


def _of_role(types: Types | None, values: Any, role: str) -> Types:
    """The part of `types` that names this role, or one of its columns."""
    check_types(types, None)
    names = {role, *map(str, getattr(values, "columns", [getattr(values, "name", role)]))}
    return {name: kind for name, kind in (types or {}).items() if str(name) in names}
