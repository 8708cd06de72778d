"""Shift as a torchmetrics Metric."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torch_c2st import limits
from torch_c2st.errors import require, require_count
from torch_c2st.methods.registry import resolve
from torch_c2st.monitor.look import Rows, take_look
from torch_c2st.runtime import Rng

_SIDES = ("reference", "current")
_MOST_AXES = 4


class ShiftMetric(Metric):
    """Test a stream of current rows against a stream of reference rows.

    Each row gets a random key and the rows with the least keys are kept, so the sample stays
    uniform and its size bounded, on one process or merged over many. `compute()` returns
    `covariate_pvalue` and `ready`, and with labels `concept_pvalue` and `effective_sample_size`.

    Args:
        capacity: How many rows of each stream to keep.
        method: The test of Y given X.
        seed: Of the keys and the tests.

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

    # X's number of axes, its shape, Y's width, and whether Y holds integers. All 0 until a batch.
    layout: Tensor
    updates: Tensor

    def __init__(
        self, capacity: int = 2000, method: Any = "auto", seed: int = 0, **kwargs: Any
    ) -> None:
        # With a cache, a rank that got no new rows would skip the sync, and the others hang.
        super().__init__(**{"compute_with_cache": False, **kwargs})
        require_count("capacity", capacity, limits.MIN_ROWS)
        require_count("seed", seed, 0)
        self.capacity, self.method, self.seed = capacity, resolve(method), seed
        self.add_state("layout", torch.zeros(_MOST_AXES + 3, dtype=torch.long), "max")
        self.add_state("updates", torch.tensor(0), "sum")
        # Flat (key, x, y) rows: a rank that saw nothing then has as many axes as the rest.
        for side in _SIDES:
            self.add_state(side, [], "cat")

    def update(self, x: Tensor, y: Tensor | None = None, *, reference: bool = False) -> None:
        """Offer a batch to the reference stream or to the current one."""
        x = torch.as_tensor(x).detach()
        y = None if y is None else torch.as_tensor(y).detach()
        require(
            1 <= x.ndim <= _MOST_AXES + 1,
            f"x must have rows first and at most 5 axes, not {x.ndim}.",
        )
        require(
            y is None or y.shape[:1] == x.shape[:1], f"x has {len(x)} rows, so y must have as many."
        )
        if len(x) == 0:
            return
        shape = [*x.shape[1:], *[0] * (_MOST_AXES + 1 - x.ndim)]
        labels = [0, 0] if y is None else [y[0].numel(), int(not y.is_floating_point())]
        layout = torch.tensor([x.ndim, *shape, *labels], device=self.device)
        require(
            not self.layout.any() or torch.equal(layout, self.layout),
            "This batch differs from the earlier ones in the shape of x or y, or in having labels. "
            "Keep them alike, or call reset().",
        )
        self.layout = layout
        self.updates = self.updates + 1
        rank = (
            torch.distributed.get_rank()
            if torch.distributed.is_available() and torch.distributed.is_initialized()
            else 0
        )
        keys = Rng(hash((self.seed, rank, int(self.updates))), self.device).uniform(len(x), 1)
        parts = [
            t.reshape(len(x), -1).to(self.device, torch.float32) for t in (x, y) if t is not None
        ]
        rows, side = torch.cat([keys, *parts], 1), _SIDES[not reference]
        kept = self._least(torch.cat([self._stored(side, rows.shape[1]), rows]))
        setattr(self, side, [kept.flatten()])

    def _stored(self, side: str, width: int) -> Tensor:
        state = getattr(self, side)
        flat = dim_zero_cat(state) if len(state) else torch.zeros(0)
        return flat.to(self.device, torch.float32).view(-1, width)

    def _least(self, rows: Tensor) -> Tensor:
        return (
            rows
            if len(rows) <= self.capacity
            else rows[rows[:, 0].argsort(stable=True)[: self.capacity]]
        )

    def compute(self) -> dict[str, Tensor]:
        """Run the tests. With too few rows it warns, and the p-values are 1 with `ready` 0."""
        axes, *shape, y_width, whole = self.layout.tolist()
        shape = shape[: max(axes - 1, 0)]
        x_width, groups = math.prod(shape), list[Rows]()
        for side in _SIDES:
            rows = self._least(self._stored(side, 1 + x_width + y_width))
            x, y = rows[:, 1 : 1 + x_width].reshape(len(rows), *shape), rows[:, 1 + x_width :]
            groups.append((x, None if y_width == 0 else y.long() if whole else y))
        look = take_look(
            *groups,
            labelled=y_width > 0 or axes == 0,
            method=self.method,
            seed=self.seed,
            learned=True,
        )
        return {
            key: torch.tensor(value, device=self.device) for key, value in look.values().items()
        }

    def forward(self, *args: Any, **kwargs: Any) -> None:
        """Calling the metric only updates it: one batch comes from one stream, and has no value."""
        self.update(*args, **kwargs)
