"""One look at a reference and a current sample, as the callbacks and the metric take it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from torch_c2st import api, limits
from torch_c2st.checks.overlap import BARELY_MEET
from torch_c2st.data.inputs import Types
from torch_c2st.data.loaders import Streamed
from torch_c2st.errors import TooFewRowsError
from torch_c2st.findings import without
from torch_c2st.methods.base import Method
from torch_c2st.monitor.blends import without_blends
from torch_c2st.result import Result

_FEWEST_EFFECTIVE = 10
NAMES = "the reference", "the current data"


def untested(labelled: bool) -> dict[str, float]:
    """What is logged where no test could run. A p-value of 1 is valid, and raises no alarm."""
    of_labels = {"concept_pvalue": 1.0, "effective_sample_size": 0.0, "harm": 0.0}
    return {"covariate_pvalue": 1.0, "ready": 0.0, **(of_labels if labelled else {})}


def _has_evidence(concept: Result) -> bool:
    """Where the groups hardly meet, a test that finds nothing has said nothing."""
    found = concept.diagnostics
    thin = found["effective_sample_size"] < _FEWEST_EFFECTIVE or found["group_auc"] > BARELY_MEET
    return not concept.inconclusive and (not thin or (concept.reject and not concept.fragile))


def are_labelled(groups: Sequence[Streamed | None]) -> bool:
    """A group is None if it served no rows."""
    return all(rows is None or rows.y is not None for rows in groups)


def comparable(groups: list[Streamed], notes: list[str]) -> list[Streamed]:
    """Without the rows that no test should see."""
    groups = [_finite(rows, notes) for rows in groups]
    pure = without_blends(groups)
    if any(rows is not was for rows, was in zip(pure, groups, strict=True)):
        notes.append(
            "Some labels are blended, as by MixUp or CutMix, and those rows are left out. A test "
            "has more rows if it gets them from before the blending."
        )
    return pure


def _finite(rows: Streamed, notes: list[str]) -> Streamed:
    keep = rows.x.reshape(len(rows), -1).isfinite().all(1)
    if keep.all():
        return rows
    # No count in the text, so that it is shown once and not at every look.
    notes.append("Rows with NaN or infinity are left out.")
    return rows.taken(np.flatnonzero(keep.cpu()))


def doubts(warnings: list[str]) -> list[str]:
    """Without the notes of what a test has already allowed for."""
    return without(warnings, "copies", "in time")


def take_look(
    groups: Sequence[Streamed | None],
    method: Method,
    seed: int,
    types: Types | None,
    notes: list[str],
    level: float = 0.05,
    permutations: int = 999,
) -> tuple[dict[str, float], Result | None]:
    """What is logged, and the test of Y given X if it ran. Doubts are judged at `level`."""
    labelled, (reference, current) = are_labelled(groups), groups
    values = untested(labelled)
    if reference and current:
        with suppress(TooFewRowsError):
            values["covariate_pvalue"] = api.marginal_test(
                reference.x, current.x, seed=seed, permutations=permutations, progress=False
            ).pvalue
            if not labelled:
                return values | {"ready": 1.0}, None
            concept = run(api.conditional_test, groups, level, seed, types, method=method)
            notes += doubts(concept.warnings)
            values["ready"] = float(_has_evidence(concept))
            values["concept_pvalue"] = concept.pvalue
            values["effective_sample_size"] = concept.diagnostics["effective_sample_size"]
            return values, concept
    notes.append(
        f"Too few rows for a shift test: it needs {limits.MIN_ROWS} distinct, finite rows "
        "of both the reference and the current data, with labels if there are any. The "
        "p-values are reported as 1, with ready=0."
    )
    return values, None


def run(
    call: Any, groups: Sequence[Any], alpha: float, seed: int, types: Types | None, **own: Any
) -> Any:
    """A public call on two samples. A row with no label is dropped, as it must not end a run."""
    own |= {"device": groups[1].x.device, "missing": "drop", "progress": False}
    return call(x1=groups[0], x2=groups[1], alpha=alpha, seed=seed, types=types, **own)
