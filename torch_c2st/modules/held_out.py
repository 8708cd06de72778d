"""Join what the processes kept of their held-out batches, and test the test part."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from torch_c2st.api import conditional_test
from torch_c2st.data.inputs import Types
from torch_c2st.data.rows import concatenate, take_rows
from torch_c2st.modules.trained import TokenRows, Trained

if TYPE_CHECKING:
    from torch_c2st.modules.base import Fitted


def gathered(batches: list[dict[str, Any]], strategy: Strategy, processes: int) -> dict[str, Any]:
    """All processes' rows. If they have a `place`, each comes once and in that order.

    A distributed sampler serves some rows twice, so that every process gets as many.
    """
    shared = [batch for rank in range(processes) for batch in strategy.broadcast(batches, rank)]
    rows = concatenate(shared) if shared else {}
    if "place" not in rows:
        return rows
    return take_rows(rows, np.unique(rows["place"].numpy(), return_index=True)[1])


def balanced(weight: Tensor, group: Tensor) -> Tensor:
    """Scaled so that each group weighs half of the rows."""
    second = group > 0
    totals = torch.where(second, weight[second].sum(), weight[~second].sum())
    return weight * len(weight) / (2 * totals)


def pvalue_of(module: "Fitted", rows: dict[str, Any]) -> float:
    """Of `conditional_test` with the module's own method. It passes on the result's warnings."""
    x, y, tokens = rows["x"], rows["y"], None
    if module.takes_as_tokens(x):
        tokens = TokenRows(x, module.plain_columns(x).cpu())
        x = tokens.columns
    x, y = (v.float() if v.is_floating_point() and v.element_size() < 4 else v for v in (x, y))
    types: Types | None = {"y": "category"} if module.classes and y[0].numel() == 1 else None
    method = module.test_method(lambda each: Trained(each, tokens))
    second = rows["group"] > 0
    result = conditional_test(
        x[~second], y[~second], x[second], y[second], method=method, types=types, progress=False
    )
    for warning in result.warnings if module.trainer.is_global_zero else ():
        warnings.warn(f"About test_pvalue: {warning}", stacklevel=2)
    return result.pvalue
