"""One look at a reference and a current sample, as the callbacks and the metric take it."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import api, limits
from torch_c2st.checks.overlap import BARELY_MEET
from torch_c2st.data.inputs import Types
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import checksum
from torch_c2st.data.repeats import row_fingerprints
from torch_c2st.errors import TooFewRowsError
from torch_c2st.methods.base import Method
from torch_c2st.result import Result

_FEWEST_EFFECTIVE = 10


def untested(labelled: bool) -> dict[str, float]:
    """What is logged where no test could run. A p-value of 1 is valid, and raises no alarm."""
    of_labels = {"concept_pvalue": 1.0, "effective_sample_size": 0.0} if labelled else {}
    return {"covariate_pvalue": 1.0, "ready": 0.0, **of_labels}


def _has_evidence(concept: Result) -> bool:
    """Where the groups hardly meet, a test that finds nothing has said nothing."""
    found = concept.diagnostics
    thin = found["effective_sample_size"] < _FEWEST_EFFECTIVE or found["group_auc"] > BARELY_MEET
    return not concept.inconclusive and (not thin or (concept.reject and not concept.fragile))


def are_labelled(groups: list[Streamed | None]) -> bool:
    """A group is None if it served no rows."""
    return all(rows is None or rows.y is not None for rows in groups)


def usable(rows: Streamed) -> Streamed:
    """Those whose X is finite, and that are no copy that a sampler or a second epoch made.

    Equal rows are taken for copies only if X is so fine-grained that chance would not repeat it.
    """
    x = _flat(rows.x)
    keep = x.isfinite().all(1).cpu().numpy()
    if not keep.all():
        # No count in the text, so that Python shows it once and not at every look.
        warnings.warn("Shift test: rows with NaN or infinity are left out.", stacklevel=4)
    columns = [x]
    if rows.y is not None:
        y = rows.y if isinstance(rows.y, Tensor) else torch.tensor(list(map(checksum, rows.y)))
        columns.append(_flat(y).to(x.device))
    _, first = np.unique(row_fingerprints(*columns).cpu().numpy(), return_index=True)
    if len(first) < len(x):
        inputs = x[first]
        unrepeated = len(row_fingerprints(inputs).unique()) > 0.98 * len(first)
        if unrepeated and (inputs.shape[1] >= 64 or bool((inputs % 1 != 0).any())):
            keep &= np.isin(np.arange(len(x)), first)
    return rows if keep.all() else rows.taken(np.flatnonzero(keep))


def _flat(values: Tensor) -> Tensor:
    values = values.reshape(len(values), -1)
    return values if values.dtype in (torch.float64, torch.long) else values.float()


def take_look(
    groups: list[Streamed | None],
    method: Method,
    seed: int,
    types: Types | None,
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
            for doubt in concept.warnings:
                warnings.warn(f"Shift test: {doubt}", stacklevel=3)
            values["ready"] = float(_has_evidence(concept))
            values["concept_pvalue"] = concept.pvalue
            values["effective_sample_size"] = concept.diagnostics["effective_sample_size"]
            return values, concept
    warnings.warn(
        f"Too few rows for a shift test: it needs {limits.MIN_ROWS} distinct, finite rows "
        "of both the reference and the current data, with labels if there are any. The "
        "p-values are reported as 1, with ready=0.",
        stacklevel=3,
    )
    return values, None


def run(
    call: Any, groups: list[Any], alpha: float, seed: int, types: Types | None, **own: Any
) -> Any:
    """A public call on two samples. A row with no label is dropped, as it must not end a run."""
    own |= {"device": groups[1].x.device, "missing": "drop", "progress": False}
    return call(x1=groups[0], x2=groups[1], alpha=alpha, seed=seed, types=types, **own)
