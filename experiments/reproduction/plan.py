"""The sizes and repetitions behind docs/paper-tables.md."""

import pandas as pd

from experiments.runner.running import Runner
from experiments.studies import STUDIES
from experiments.studies.base import Options

_MANY, _FEW = 200, 50
_CLOSED_FORM = " (mmd-[a-z]+(, one split| [LK]LR)?|d?cp( [LK]LR)?|rcit)$"

# Each batch is a pattern for `--only`, the sizes and the repetitions. Later batches may repeat
# cells, with more repetitions.
PLAN: dict[str, list[tuple[str, tuple[int, ...], int]]] = {
    "level-and-power": [
        ("", (200,), _FEW),
        ("[^)]$", (500,), _FEW),  # All but the tests on networks.
        (f"{_CLOSED_FORM}|auto", (200, 500), _MANY),
    ],
    "real-ratio": [("", (200, 800), _FEW), (_CLOSED_FORM, (200, 800), _MANY)],
    "real-independence": [("", (200,), _FEW), ("auto", (800,), _FEW), (" rcit", (200, 800), _MANY)],
    "split-proportion": [("", (200, 1000), _MANY)],
    "algorithm-1": [("^(?!.*wgsc rf unpaired)", (500,), _FEW), (" rcit", (500, 2000), _MANY)],
    "boosters": [("", (500,), _FEW)],
    "epsilon": [("", (200,), _FEW), (" rcit", (200, 500), _MANY)],
    "oracle-sampling": [("", (100, 250), _FEW), (" rcit", (100, 250, 500, 1000), _MANY)],
    "bandwidth": [("", (200, 1000), _MANY)],
    "block-exponent": [("", (200, 1000), _MANY)],
    "oracle-nuisances": [("", (200, 1000), _FEW), ("(ratio|LLR)$", (200, 1000), _MANY)],
    "ratio-error": [("", (200, 800), _FEW)],
    "cost": [("", (200, 2000), 3)],
}


def run_batches(name: str, runner: Runner) -> tuple[pd.DataFrame, list[str]]:
    """One study's whole table, and the errors of its failed runs."""
    tables, errors = [], []
    for only, sizes, count in PLAN[name]:
        options = Options(sizes=sizes, superconductivity=runner.context.superconductivity)
        table, failed = runner.run(STUDIES[name], options, only, {False: count, True: count})
        tables.append(table)
        errors += failed
    cell = ["design", "rows", "changed", "contender", "measure"]
    return pd.concat(tables).groupby(cell, sort=False, as_index=False).last(), errors
