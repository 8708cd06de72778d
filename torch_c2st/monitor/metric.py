"""Shift as a torchmetrics Metric."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.metric import jit_distributed_available
from torchmetrics.utilities import dim_zero_cat

from torch_c2st import api, limits
from torch_c2st.data.inputs import Types
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.tables.column_kinds import check_types
from torch_c2st.data.tables.precision import loses_digits
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import InputError, blamed_on, require, require_choice, require_count
from torch_c2st.methods import MethodSpec, resolve
from torch_c2st.monitor.look import NAMES, are_labelled, comparable, run, take_look, untested
from torch_c2st.runtime import Rng

_SIDES = ("reference", "current")
_MOST_AXES = 4
_OUTPUTS = ("concept_pvalue", "covariate_pvalue", "effective_sample_size", "ready", "harm")
# The level at which a shift is diagnosed.
_ALPHA = 0.05
# Rows are kept in float32, and go back to these types, whose precision and meaning the test uses.
_DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.uint8, torch.long)


class ShiftMetric(Metric):
    """Test a stream of current rows against a stream of reference rows.

    Each row gets a random key and the rows with the least keys are kept, so the sample stays
    uniform and its size bounded, on one process or merged over many. `compute()` returns
    `covariate_pvalue` and `ready`, and with labels `concept_pvalue`, `effective_sample_size` and
    `harm`. Where either test finds a shift, `report` has its diagnosis, and `harm` is how much
    worse a simple model of the reference does on the current rows. Otherwise they are None and 0.

    Args:
        capacity: How many rows of each stream to keep.
        method: The test of Y given X.
        seed: Of the keys and the tests.
        types: Integer labels are classes, unless this is `{"y": "number"}`.
        output: One of the keys. `compute()` then returns that tensor, as `self.log` needs.

    >>> x1, x2, e1, e2 = torch.randn(4, 300, generator=torch.Generator().manual_seed(0))
    >>> metric = ShiftMetric()
    >>> metric.update(x1, x1 + e1, reference=True)
    >>> metric.update(x2, e2 - x2, reference=False)
    >>> bool(metric.compute()["concept_pvalue"] < 0.001)
    True
    """

    is_differentiable = False
    higher_is_better = None
    full_state_update = True

    plot_lower_bound = 0.0

    # For each side: X's axes, shape and type, then Y's width and type. All 0 until a batch.
    layout: Tensor
    updates: Tensor

    def __init__(
        self,
        capacity: int = 2000,
        method: MethodSpec = "auto",
        seed: int = 0,
        *,
        types: Types | None = None,
        output: str | None = None,
        **kwargs: Any,
    ) -> None:
        # With a cache, a rank that got no new rows would skip the sync, and the others hang.
        super().__init__(**{"compute_with_cache": False, **kwargs})
        require_count("capacity", capacity, limits.MIN_ROWS)
        require_count("seed", seed, 0)
        check_types(types, ["x", "y"])
        if output is not None:
            require_choice("output", output, _OUTPUTS)
        self.capacity, self.method, self.seed = int(capacity), resolve(method), int(seed)
        self.types, self.output = types, output
        self.report: ShiftReport | None = None
        self.add_state("layout", torch.zeros((2, _MOST_AXES + 4), dtype=torch.long), "max")
        self.add_state("updates", torch.tensor(0), "sum")
        # A MetricCollection merges metrics whose states are equal after the first batch.
        self.add_state("room", torch.tensor(self.capacity), "max")
        # One flat (x, y) tensor a row: a rank that saw nothing then has as many axes as the rest.
        for side in _SIDES:
            self.add_state(side, [], "cat")
            self.add_state(f"{side}_keys", [], "cat")

    def update(self, x: Tensor, y: Tensor | None = None, *, reference: bool = False) -> None:
        """Offer a batch to the reference stream or to the current one."""
        with blamed_on("ShiftMetric cannot read this batch", "Pass tensors of numbers."):
            parts = [torch.as_tensor(part).detach() for part in (x, y) if part is not None]
        x, y = parts[0], None if y is None else parts[1]
        require(
            1 <= x.ndim <= _MOST_AXES + 1,
            f"x must have rows first and at most 5 axes, not {x.ndim}.",
        )
        require(
            y is None or y.shape[:1] == x.shape[:1], f"x has {len(x)} rows, so y must have as many."
        )
        if len(x) == 0:
            return
        self._note_layout(x, y, int(not reference))
        self.updates = self.updates + 1
        rank = torch.distributed.get_rank() if jit_distributed_available() else 0
        keys = Rng(hash((self.seed, rank, int(self.updates))), self.device).uniform(len(x))
        for role, part in zip("xy", parts, strict=False):
            if loses_digits(part):
                warnings.warn(
                    f"ShiftMetric keeps its rows in float32, which cannot tell some values of "
                    f"{role} apart. Subtract an offset from timestamps, and number large codes "
                    "from 0.",
                    stacklevel=3,
                )
        flat = [part.reshape(len(x), -1).to(self.device, torch.float32) for part in parts]
        self._offer(_SIDES[not reference], keys, torch.cat(flat, 1))

    def _note_layout(self, x: Tensor, y: Tensor | None, side: int) -> None:
        shape = [x.ndim, *x.shape[1:], *[0] * (_MOST_AXES + 1 - x.ndim)]
        width = 0 if y is None else y[0].numel()
        layouts = self.layout.tolist()
        for k, (*earlier, _, earlier_width, _) in enumerate(layouts):
            # One side may have soft labels and the other classes.
            alike = earlier_width == width if k == side else bool(earlier_width) == bool(width)
            require(
                not any(earlier) or (earlier == shape and alike),
                "This batch differs from the earlier ones in the shape of x or y, or in having "
                "labels. Keep them alike, or call reset().",
            )
        layout = [*shape, _dtype_code(x), width, 0 if y is None else _dtype_code(y)]
        if any(layouts[side]):
            layout = [
                new if new == old else 0 for new, old in zip(layout, layouts[side], strict=True)
            ]
        layouts[side] = layout
        self.layout = torch.tensor(layouts, device=self.device)

    def _offer(self, side: str, keys: Tensor, rows: Tensor) -> None:
        """Keep those with the least keys, in their order. A view would keep its batch alive."""
        old = getattr(self, side)
        keys = torch.cat([*(each.to(keys) for each in getattr(self, f"{side}_keys")), keys])
        least = keys.argsort(stable=True)[: self.capacity].sort().values
        kept = [old[k] if k < len(old) else rows[k - len(old)].clone() for k in least.tolist()]
        setattr(self, side, kept)
        setattr(self, f"{side}_keys", [keys[least]])

    def _sample(self, side: str, layout: list[int]) -> Streamed | None:
        axes, *shape, x_type, y_width, y_type = layout
        if axes == 0:
            return None
        shape = shape[: axes - 1]
        keys, rows = (dim_zero_cat(getattr(self, name)) for name in (f"{side}_keys", side))
        rows = rows.view(len(keys), -1)[keys.argsort(stable=True)[: self.capacity].sort().values]
        x, y = rows.to(self.device).split([math.prod(shape), y_width], 1)
        x, y = x.reshape(-1, *shape).to(_DTYPES[x_type]), y.to(_DTYPES[y_type])
        return Streamed(x, y if y_width else None, learned=True)

    def compute(self) -> Any:
        """Run the tests. With too few rows it warns, and the p-values are 1 with `ready` 0."""
        groups: list[Any] = list(map(self._sample, _SIDES, self.layout.tolist()))
        notes: list[str] = []
        self.report = None
        try:
            tested = comparable(groups, notes) if all(groups) else groups
            values, concept = take_look(tested, self.method, self.seed, self.types, notes)
            if concept and min(concept.pvalue, values["covariate_pvalue"]) <= _ALPHA:
                self.report = run(
                    api.diagnose_shift, tested, _ALPHA, self.seed, self.types, names=NAMES
                )
                values["harm"] = self.report.worse_by if self.report else 0.0
        except InputError:
            raise
        except Exception as error:
            values = untested(are_labelled(groups))
            notes.append(f"The test failed, so ready is 0 ({error!r}).")
        for note in dict.fromkeys(notes):
            warnings.warn(f"Shift test: {note}", stacklevel=3)
        if self.output is None:
            return {key: torch.tensor(value, device=self.device) for key, value in values.items()}
        require(self.output in values, f"output={self.output!r} needs labels. Pass y to update().")
        return torch.tensor(values[self.output], device=self.device)

    def reset(self) -> None:
        """Forget both streams, and the report."""
        super().reset()
        self.report = None

    def forward(self, *args: Any, **kwargs: Any) -> None:
        """Calling the metric only updates it: one batch comes from one stream, and has no value."""
        self.update(*args, **kwargs)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the p-values of one result of `compute()`, or of a list. Returns figure and axes."""

        def pvalues(values: Any) -> Any:
            if not isinstance(values, dict):
                return values
            return {key: value for key, value in values.items() if key.endswith("pvalue")}

        val = self.compute() if val is None else val
        return self._plot(list(map(pvalues, val)) if isinstance(val, list) else pvalues(val), ax)


def _dtype_code(values: Tensor) -> int:
    if values.dtype in _DTYPES:
        return _DTYPES.index(values.dtype)
    return _DTYPES.index(torch.float32 if values.is_floating_point() else torch.long)
