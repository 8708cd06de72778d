"""One look at a reference and a current sample, as both monitors take it."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st import api, limits
from torch_c2st.api.calls import checked_call
from torch_c2st.checks.leaks import row_fingerprints
from torch_c2st.checks.overlap import BARELY_MEET
from torch_c2st.data.sample import prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.data.tables.matching import hard_labels, read_tables
from torch_c2st.data.tables.table import to_table
from torch_c2st.methods.base import Method
from torch_c2st.result import Result
from torch_c2st.verdict import run_method

Rows = tuple[Tensor, Tensor | None]
_FEWEST_EFFECTIVE = 10


@dataclass(frozen=True)
class Look:
    """Either result is None if its test could not run."""

    covariate: Result | None
    concept: Result | None
    labelled: bool

    def values(self) -> dict[str, float]:
        """What is logged. Without a result a p-value is 1, which is valid and raises no alarm."""
        values = {
            "covariate_pvalue": self.covariate.pvalue if self.covariate else 1.0,
            "ready": float(
                self.covariate is not None and (self.concept is not None or not self.labelled)
            ),
        }
        if self.labelled:
            values["concept_pvalue"] = self.concept.pvalue if self.concept else 1.0
            values["effective_sample_size"] = (
                self.concept.diagnostics["effective_sample_size"] if self.concept else 0.0
            )
            values["ready"] *= self.concept is not None and _has_evidence(self.concept)
        return values


def _has_evidence(concept: Result) -> bool:
    """Where the groups hardly meet, a test that finds nothing has said nothing."""
    found = concept.diagnostics
    thin = found["effective_sample_size"] < _FEWEST_EFFECTIVE or found["group_auc"] > BARELY_MEET
    return not concept.inconclusive and (not thin or (concept.reject and not concept.fragile))


def usable_rows(x: Tensor, y: Tensor | None) -> Rows:
    keep = usable(x, y)
    return x[keep], None if y is None else y[keep]


def usable(x: Tensor, y: Tensor | None) -> Tensor:
    """Marks the rows that are finite, and no copy that a sampler or a second epoch made.

    Equal rows are taken for copies only if X is so fine-grained that chance would not repeat it.
    """
    flat = [t.reshape(len(t), -1) for t in (x, y) if t is not None]
    flat = [t if t.dtype in (torch.float64, torch.long) else t.float() for t in flat]
    keep = torch.stack([t.isfinite().all(1) for t in flat]).all(0)
    if not keep.all():
        # No count in the text, so that Python shows it once and not at every look.
        warnings.warn("Shift test: rows with NaN or infinity are left out.", stacklevel=4)
    distinct, codes = row_fingerprints(*flat).unique(return_inverse=True)
    if len(distinct) < len(x):
        places = torch.arange(len(x), device=x.device)
        first = torch.zeros_like(distinct).scatter_reduce_(
            0, codes, places, "amin", include_self=False
        )
        inputs = flat[0][first]
        unrepeated = len(row_fingerprints(inputs).unique()) > 0.98 * len(first)
        if unrepeated and (inputs.shape[1] >= 64 or bool((inputs % 1 != 0).any())):
            keep &= first[codes] == places
    return keep


def take_look(
    reference: Rows | None,
    current: Rows | None,
    *,
    labelled: bool,
    method: Method,
    seed: int,
    learned: bool,
    types: Types | None = None,
    level: float = 0.05,
    permutations: int = 999,
) -> Look:
    """`learned` says that X may be a trained model's features. Doubts are judged at `level`."""
    groups = [
        usable_rows(*rows) for rows in (reference, current) if rows is not None and len(rows[0])
    ]
    counts = [len(x) for x, _ in groups]
    if len(groups) < 2 or min(counts) < limits.MIN_ROWS:
        warnings.warn(
            f"Too few rows for a shift test: it needs {limits.MIN_ROWS} distinct, finite rows "
            "of both the reference and the current data. The p-values are reported as 1, with "
            "ready=0.",
            stacklevel=3,
        )
        return Look(None, None, labelled)
    (x1, y1), (x2, y2) = groups
    # A row whose label is missing still says where X is.
    inputs = [
        x
        if rows[1] is None or rows[1].isfinite().all()
        else usable_rows(rows[0], rows[1].nan_to_num(0, 0, 0))[0]
        for x, rows in zip((x1, x2), (reference, current), strict=True)
        if rows is not None
    ]
    covariate = api.marginal_test(*inputs, seed=seed, permutations=permutations, progress=False)
    if y1 is None or y2 is None:
        return Look(covariate, None, labelled)
    with checked_call(level, progress=False):
        sample, rng = prepare(groups, seed=seed, types=label_types([y1, y2], types))
        concept = run_method(method, replace(sample, learned_x=learned), level, {}, rng)
    for doubt in concept.warnings:
        warnings.warn(f"Shift test: {doubt}", stacklevel=3)
    return Look(covariate, concept, labelled)


def label_types(labels: list[Tensor], types: Types | None) -> Types:
    """In a training loop, one column of integers holds classes unless `types` says otherwise."""
    whole = all(not y.is_floating_point() and y.numel() == len(y) for y in labels)
    return {"y": "category", **(types or {})} if whole else types or {}


def check_comparable(groups: list[Rows], types: Types | None) -> None:
    """Raise now the error that a look at such rows would raise later."""
    labels = [y for _, y in groups if y is not None]
    if len(groups) == 2:
        read_tables([x for x, _ in groups], "x", types, [])
    if len(labels) == 2:
        read_tables(
            hard_labels([to_table(y, "y") for y in labels], []), "y", label_types(labels, types), []
        )
