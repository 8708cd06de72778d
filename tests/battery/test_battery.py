"""Every public call gives one answer to the same rows, however they are given."""

import contextlib
import functools
import inspect
import pickle
import random
import re
import tempfile
from fnmatch import fnmatchcase

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torch_c2st as c2st
from tests.battery.calls import CALLS
from tests.battery.groups import draw
from tests.battery.refusals import REFUSALS
from tests.battery.variations import VARIATIONS, Variation
from torch_c2st import modules, monitor
from torch_c2st.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")

# How far figures may lie from the plain call's, as a share of their size: rounding, and the luck
# of other draws.
SAME, ALIKE = 0.02, 0.35


def cases():
    for call in CALLS:
        for variation in VARIATIONS:
            data = [name for name in variation.data if name in call.data]
            if not data or not set(variation.needs.split()) <= set(call.reads.split()):
                continue
            if variation.name == "new columns reversed" and len(call.roles) == 1:
                continue
            quick = call.name in ("conditional_test", "c2st test") or (
                call.main and variation.always
            )
            marks = () if quick else pytest.mark.slow
            yield pytest.param(
                call, variation, data[0], id=f"{call.name} | {variation.name}", marks=marks
            )


def contents(value):
    """All that a caller could find changed in their data."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv(), str(value.dtypes)
    if isinstance(value, np.ndarray | torch.Tensor):
        return value.tolist(), value.dtype, getattr(value, "grad", None)
    if sparse.issparse(value):
        return contents(value.toarray())
    if isinstance(value, datasets.Dataset):
        return value.format, value.features, value.to_dict()
    if isinstance(value, dict):
        return {key: contents(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [contents(each) for each in value]
    if isinstance(value, torch.utils.data.Dataset | torch.utils.data.DataLoader):
        return contents(vars(value))
    return value


def state(groups):
    seeds = random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()
    return {"global seeds": pickle.dumps(seeds), "data": repr(contents(list(map(vars, groups))))}


def answer(call, variation, data):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        groups = [variation.apply(draw(data, role), call.form) for role in call.roles]
        before = state(groups)
        found = call.run(*groups, **groups[0].options)
        changed = [name for name, now in state(groups).items() if now != before[name]]
    assert not changed, f"{call.name} changed the caller's {changed}"
    return found


@functools.cache
def plain_answer(name, data):
    call = next(call for call in CALLS if call.name == name)
    return answer(call, Variation("plain"), data)


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def allowed_causes(call, variation):
    return [
        cause
        for calls, variations, cause in REFUSALS
        if matches(call.name, calls) and matches(variation.name, variations)
    ]


def agree(name, found, expected, redrawn):
    if name == "rows" and redrawn:
        return bool(set(found) & set(expected))
    if name in ("rows", "action", "transitions"):
        return found == expected
    if np.shape(found) != np.shape(expected):
        return False
    size = max(np.linalg.norm(expected), 0.2)
    return np.linalg.norm(np.subtract(found, expected)) <= size * (ALIKE if redrawn else SAME)


@pytest.mark.parametrize(("call", "variation", "data"), list(cases()))
def test_one_answer(call, variation, data):
    expected = plain_answer(call.like or call.name, data)
    try:
        found = answer(call, variation, data)
    except c2st.InputError as error:
        if any(re.search(cause, str(error)) for cause in allowed_causes(call, variation)):
            return
        raise
    redrawn = variation.reorders or matches(variation.name, call.redrawn_by)
    for name, figure in expected.items():
        assert agree(name, found[name], figure, redrawn), f"{name} is {found[name]}, not {figure}"


def test_no_public_call_is_missing(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    commands = re.search(r"\{([\w,-]+)\}", capsys.readouterr().out)[1].split(",")
    public = {
        *(name for name in c2st.__all__ if inspect.isfunction(getattr(c2st, name))),
        *monitor._HOMES,
        *modules.__all__,
        *(f"c2st {name}" for name in commands),
    }
    assert public == {name for call in CALLS for name in call.name.split(":")[0].split(", ")}
