"""The sizes and repetitions behind docs/paper-tables.md."""

import pandas as pd

from experiments.runner.running import Runner, matching
from experiments.studies import STUDIES
from experiments.studies.base import Options

# The repetitions follow the cost of a test: milliseconds in closed form, tenths of a second with
# networks, and seconds with trees.
_CLOSED, _NEURAL, _TREES = 200, 100, 20
_CLOSED_FORM = " (mmd-[a-z]+(, one split| [LK]LR)?|d?cp( [LK]LR)?|rcit)$"

# Each batch is a pattern for `--only`, the sizes and the repetitions. Later batches may repeat
# cells, with more repetitions.
PLAN: dict[str, list[tuple[str, tuple[int, ...], int]]] = {
    "level-and-power": [
        ("", (200,), _TREES),
        ("neural|auto", (200,), _NEURAL),
        (_CLOSED_FORM, (200, 500), _CLOSED),
    ],
    "real-ratio": [("", (200,), _TREES), (_CLOSED_FORM, (200, 800), _CLOSED // 2)],
    "real-independence": [
        ("", (200,), _TREES // 2),
        ("neural|auto", (200,), _NEURAL),
        (" rcit", (200, 800), _CLOSED),
    ],
    "split-proportion": [("", (200, 1000), _CLOSED)],
    # WGSC with forests grows 10,000 trees for one p-value.
    "algorithm-1": [("^(?!.*wgsc rf)", (500,), _TREES // 2), (" rcit", (500, 2000), _CLOSED)],
    "boosters": [("", (500,), _TREES)],
    "epsilon": [(" (gcm|pcm)", (200,), _TREES // 2), (" rcit", (200, 500), _CLOSED)],
    "oracle-sampling": [("", (100,), _TREES), (" rcit", (100, 250, 500, 1000), _CLOSED)],
    "bandwidth": [("", (200, 1000), _CLOSED)],
    "block-exponent": [("", (200, 1000), _CLOSED)],
    "oracle-nuisances": [("", (200,), _TREES), ("(ratio|LLR)$", (200, 1000), _CLOSED)],
    "ratio-error": [("", (200, 800), _TREES)],
    "cost": [("", (200, 2000), 1)],
}


def run_batches(
    name: str, runner: Runner, times: int = 1, among: str = "", kept: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """One study's table, at `times` the planned repetitions, and its failed runs' errors.

    Only the cells that match `among` are run, and the others come from the table that is `kept`.
    """
    study, tables, errors = STUDIES[name], [] if kept is None else [kept], []
    for pattern, sizes, count in PLAN[name]:
        options = Options(sizes=sizes, superconductivity=runner.context.superconductivity)
        only = f"^(?=.*(?:{pattern}))(?=.*(?:{among}))"
        if not matching(study.cells(options), only):
            continue
        counts = dict.fromkeys((False, True), times * count)
        table, failed = runner.run(study, options, only, counts)
        tables.append(table)
        errors += failed
    cell = ["design", "rows", "changed", "contender", "measure"]
    return pd.concat(tables).groupby(cell, sort=False, as_index=False).last(), errors
