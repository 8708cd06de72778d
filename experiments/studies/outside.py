"""Anyone's test of (x1, y1, x2, y2), on the same cases and draws as ours."""

import hashlib
import importlib
import inspect
import runpy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.designs.base import Draw
from experiments.studies.base import Cell, Options, Study, Test, Values
from experiments.studies.peers import as_matrix
from torch_c2st.errors import blamed_on, require
from torch_c2st.runtime import global_rng_restored

OURS, THEIRS = "torch-c2st", "yours"


@cache
def _function(name: str) -> Callable[..., Any]:
    source, _, attribute = name.rpartition(":")
    cure = "Name it as FILE.py:FUNCTION or MODULE:FUNCTION."
    require(bool(source), f"{name!r} names no function. {cure}")
    with blamed_on(f"{name} could not be loaded", cure):
        in_file = source.endswith(".py")
        found = runpy.run_path(source) if in_file else vars(importlib.import_module(source))
        function = found[attribute]
    require(callable(function), f"{name} is no function. {cure}")
    return function


@dataclass(frozen=True)
class Outside:
    """`digest` is of the function's file, so that stored runs are not reused after an edit."""

    name: str
    raw: bool
    digest: str

    @classmethod
    def of(cls, name: str, raw: bool) -> "Outside":
        code = getattr(inspect.unwrap(_function(name)), "__code__", None)
        file = Path(code.co_filename if code else name.rpartition(":")[0])
        return cls(
            name, raw, hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()
        )

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        groups = draw.groups
        if not self.raw:
            x, y = as_matrix(draw.x1, draw.x2), as_matrix(draw.y1, draw.y2)
            y, n1 = y[:, 0] if y.shape[1] == 1 else y, len(draw.x1)
            groups = x[:n1], y[:n1], x[n1:], y[n1:]
        with global_rng_restored(seed % 2**31):
            answer = _function(self.name)(*(each.copy() for each in groups))
        pvalue = float(getattr(answer, "pvalue", answer))
        require(0 <= pvalue <= 1, f"{self.name} returned {pvalue}, which is no p-value.")
        return {"pvalue": pvalue}


def beside_ours(study: Study, theirs: Outside) -> Study:
    """The cells of one of the default test's studies, for both tests."""

    def cells(options: Options) -> list[Cell]:
        pairs = ((OURS, Test("auto", checks=False)), (THEIRS, theirs))
        return [
            replace(cell, label=label, contender=contender)
            for cell in study.cells(options)
            for label, contender in pairs
        ]

    return replace(study, name=f"compare-{study.name}", cells=cells)


def scoreboard(table: pd.DataFrame) -> str:
    """Each case's false alarms and power. The last rows are over the cases that both could take."""
    rates = table[table.measure == "rejected"].astype({"mean": float})
    rates = rates.assign(rate=np.where(rates.changed, "power", "false alarms"))
    wide = rates.pivot(index="design", columns=["rate", "contender"], values="mean")
    wide = wide.loc[list(dict.fromkeys(rates.design))].sort_index(axis=1)
    shared = wide.dropna()
    worst = shared.max()
    if "power" in wide:
        worst["power"] = shared["power"].min().to_numpy()
    wide.loc[f"mean of {len(shared)}"], wide.loc["worst"] = shared.mean(), worst
    names = {"index": None, "columns": [None, None]}
    return str(wide.rename_axis(**names).to_string(float_format="{:.3f}".format, na_rep="failed"))
