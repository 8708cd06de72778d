"""One look at a reference and a current sample, as the callbacks and the metric take it."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_c2st import api, limits
from torch_c2st.checks.leaks import row_fingerprints
from torch_c2st.checks.overlap import BARELY_MEET
from torch_c2st.data.inputs import Types
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import checksum
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import TooFewRowsError
from torch_c2st.methods.base import Method
from torch_c2st.result import Result

_FEWEST_EFFECTIVE = 10


@dataclass(frozen=True)
class Look:
    """Either result is None if its test could not run."""

    covariate: Result | None
    concept: Result | None
    labelled: bool

    def values(self) -> dict[str, float]:
        """What is logged. Without a result a p-value is 1, which is valid and raises no alarm."""
        covariate, concept = self.covariate, self.concept
        values = {"covariate_pvalue": covariate.pvalue if covariate else 1.0}
        if not self.labelled:
            return values | {"ready": float(covariate is not None)}
        if concept is None:
            return values | {"ready": 0.0, "concept_pvalue": 1.0, "effective_sample_size": 0.0}
        return values | {
            "ready": float(_has_evidence(concept)),
            "concept_pvalue": concept.pvalue,
            "effective_sample_size": concept.diagnostics["effective_sample_size"],
        }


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
    keep = x.isfinite().all(1)
    if not keep.all():
        # No count in the text, so that Python shows it once and not at every look.
        warnings.warn("Shift test: rows with NaN or infinity are left out.", stacklevel=4)
    columns = [x]
    if rows.y is not None:
        y = rows.y if isinstance(rows.y, Tensor) else torch.tensor(list(map(checksum, rows.y)))
        columns.append(_flat(y).to(x.device))
    distinct, codes = row_fingerprints(*columns).unique(return_inverse=True)
    if len(distinct) < len(x):
        places = torch.arange(len(x), device=x.device)
        first = torch.zeros_like(distinct).scatter_reduce_(
            0, codes, places, "amin", include_self=False
        )
        inputs = x[first]
        unrepeated = len(row_fingerprints(inputs).unique()) > 0.98 * len(first)
        if unrepeated and (inputs.shape[1] >= 64 or bool((inputs % 1 != 0).any())):
            keep &= first[codes] == places
    return rows if keep.all() else rows.taken(keep.nonzero()[:, 0].cpu().numpy())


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
) -> Look:
    """Of the reference's `usable` rows and the current ones. Doubts are judged at `level`."""
    labelled, (reference, current) = are_labelled(groups), groups
    covariate = concept = None
    if reference and current:
        with suppress(TooFewRowsError):
            covariate = api.marginal_test(
                reference.x, current.x, seed=seed, permutations=permutations, progress=False
            )
            if labelled:
                arguments = _arguments(reference, current, level, seed, types)
                concept = api.conditional_test(**arguments, method=method)
    if covariate is None or (labelled and concept is None):
        warnings.warn(
            f"Too few rows for a shift test: it needs {limits.MIN_ROWS} distinct, finite rows "
            "of both the reference and the current data, with labels if there are any. The "
            "p-values are reported as 1, with ready=0.",
            stacklevel=3,
        )
    for doubt in concept.warnings if concept else ():
        warnings.warn(f"Shift test: {doubt}", stacklevel=3)
    return Look(covariate, concept, labelled)


def explain(groups: list[Streamed], alpha: float, seed: int, types: Types | None) -> ShiftReport:
    """At the run's alpha, since the look has already paid for its alarm."""
    reference, current = groups
    arguments = _arguments(reference, current, alpha, seed, types)
    return api.diagnose_shift(**arguments, names=("the reference", "the current data"))


def _arguments(
    reference: Streamed, current: Streamed, alpha: float, seed: int, types: Types | None
) -> dict[str, Any]:
    """A row that has no label is dropped, since it must not end a run."""
    return {
        "x1": reference,
        "x2": current,
        "alpha": alpha,
        "seed": seed,
        "types": types,
        "device": current.x.device,
        "missing": "drop",
        "progress": False,
    }
