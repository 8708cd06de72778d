"""Two samples as mini-batches, cut into the paper's parts."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    Subset,
    TensorDataset,
)

from torch_c2st import formats, limits
from torch_c2st.data.batches import collate
from torch_c2st.data.groups import require_same_order, row_labels
from torch_c2st.data.inputs import Data
from torch_c2st.data.passes import generators_restored, plan_of
from torch_c2st.data.tables.precision import loses_digits
from torch_c2st.data.tables.table import as_pandas, in_order
from torch_c2st.errors import InputError, blamed_on, require, require_choice, require_count
from torch_c2st.modules.batching import Source, Tagged, collate_groups, match_classes
from torch_c2st.modules.iterables import ROUND, Alternating, Dealt, InTurn, Order
from torch_c2st.runtime import Rng

PARTS = ("ratio", "classifier", "test")
_LABELLED_SHARES, _UNLABELLED_SHARES = (0.35, 0.35, 0.3), (0.9, 0.0, 0.1)
# One in this many of a part's rows validates it.
_VALIDATE_EVERY = 7


def as_tensor(values: Any, argument: str) -> Tensor:
    if isinstance(values, Tensor):
        return values
    with blamed_on(f"{argument} is not all numbers", "Encode it, or use fit_ratio for a table."):
        array = np.array(values)
        return torch.from_numpy(array.astype(float) if array.dtype == object else array)


def _finite(values: Tensor, argument: str) -> Tensor:
    require(values.ndim > 0, f"{argument} is a single number. Pass one value for each row.")
    if values.is_floating_point() and not (finite := values.isfinite()).all():
        row = int((~finite).reshape(len(values), -1).any(1).nonzero()[0])
        raise InputError(f"{argument} has NaN or infinity at row {row}. Drop or fill it.")
    return values.detach()


def _as_tensors(groups: list[list[Any]]) -> tuple[dict[str, list[str]], bool]:
    """Convert each group's [x, y] in place. Returns the frames' names, and if float64 was kept."""
    columns, kept = dict[str, list[str]](), False
    for k, (x, y) in enumerate(groups, 1):
        require_same_order(row_labels({f"x{k}": as_pandas(x), f"y{k}": as_pandas(y)}))
    for j, role in enumerate("xy"):
        given = {
            k: g
            for k, g in enumerate(groups, 1)
            if not isinstance(g[j], Dataset | DataLoader | None)
        }
        for k, group in given.items():
            values = in_order(as_pandas(group[j]), columns.get(role), f"{role}{k}")
            if hasattr(values, "columns"):
                columns[role] = list(map(str, values.columns))
            group[j] = _finite(as_tensor(values, f"{role}{k}"), f"{role}{k}")
        doubles = [group for group in given.values() if group[j].dtype == torch.float64]
        lossy = any(
            loses_digits(group[j].flatten(1) if group[j].ndim > 1 else group[j])
            for group in given.values()
        )
        for group in () if lossy else doubles:
            group[j] = group[j].float()
        kept |= lossy
    return columns, kept


def _source(x: Any, y: Any, k: int) -> Source:
    name = f"x{k}"
    if not isinstance(x, Dataset | DataLoader):
        parts = [part for part in (x, y) if part is not None]
        require(
            len(x) == len(parts[-1]), f"{name} has {len(x)} rows but y{k} has {len(parts[-1])}."
        )
        return Source(name, TensorDataset(*parts), collate)
    require(y is None, f"{name} yields its own labels, so pass None as y{k}.")
    if isinstance(x, Dataset):
        return Source(name, x, collate)
    if isinstance(x.dataset, IterableDataset) and x.batch_sampler is not None:
        return Source(name, x.dataset, x.collate_fn)
    plan = plan_of(x)
    if plan is None:
        raise InputError(
            f"{name} serves whole batches, or has no plain sampler. Pass a dataset of rows."
        )
    # A loader that drops its last batch still stands for its whole dataset.
    whole = x.drop_last and len(x.sampler) == len(x.dataset)  # type: ignore[arg-type]
    return Source(
        name, x.dataset if whole else Subset(x.dataset, sorted(plan.places)), x.collate_fn
    )


class _Pooled(Dataset):
    def __init__(self, groups: list[Subset], rng: Rng) -> None:
        self.groups, self.sizes = groups, [len(each) for each in groups]
        # Validation is not shuffled by its loader, and each batch should hold both groups.
        self.order = rng.permutation(sum(self.sizes)).tolist()

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, place: int) -> Tagged:
        group = int(self.order[place] >= self.sizes[0])
        row = self.groups[group][self.order[place] - group * self.sizes[0]]
        return row, group, len(self) / (2 * self.sizes[group])


class TwoSampleData(LightningDataModule):
    """Serves each module its part of two samples: D_ratio, D_clf, or the rows kept for the test.

    Rows are read only as batches need them. A seventh of each training part validates it. If both
    datasets name their classes, group 2's get the numbers that those names have in group 1.

    Args:
        x1, x2: Tensors, arrays, Datasets or DataLoaders. The last two may yield (x, y), and the
            first two may come as such a pair.
        y1, y2: The labels of tensors or arrays.
        shares: Of the ratio's, the classifier's and the test's part. By default (0.35, 0.35, 0.3),
            or (0.9, 0, 0.1) without labels.
        batch_size, num_workers: For the loaders.
        seed: Of the split and the shuffling. Streams without a length are dealt in turn, so
            they must keep one order.

    >>> data = TwoSampleData(torch.zeros(140, 2), torch.ones(280, 2))
    >>> [len(rows) for rows in data.part("test")]
    [14, 28]
    """

    def __init__(
        self,
        x1: Data,
        x2: Data,
        y1: Data | None = None,
        y2: Data | None = None,
        *,
        shares: Sequence[float] | None = None,
        batch_size: int = 128,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for name, value, least in (
            ("batch_size", batch_size, 2),
            ("num_workers", num_workers, 0),
            ("seed", seed, 0),
        ):
            require_count(name, value, least)
        require((y1 is None) == (y2 is None), "Pass both y1 and y2, or neither.")
        groups = [
            list(x) if isinstance(x, tuple) and len(x) == 2 and y is None else [x, y]
            for x, y in ((x1, y1), (x2, y2))
        ]
        self.columns, self.needs_float64 = _as_tensors(groups)
        self._sources = [_source(x, y, k) for k, (x, y) in enumerate(groups, 1)]
        self._streamed = any(source.is_stream for source in self._sources)
        self._collate = partial(collate_groups, self._sources)
        self.batch_size, self.num_workers, self.seed = int(batch_size), int(num_workers), int(seed)
        for source in self._sources:
            enough = source.is_stream or len(source.dataset) >= limits.MIN_ROWS
            require(enough, f"{source.name} has too few rows. Pass at least {limits.MIN_ROWS}.")
        with self._reading():
            match_classes(*self._sources)
        usual = _LABELLED_SHARES if "y" in self.example_batch() else _UNLABELLED_SHARES
        self.shares = np.array(usual if shares is None else shares, float)
        require(
            self.shares.shape == (3,)
            and self.shares.min() >= 0
            and abs(self.shares.sum() - 1) < 1e-6,
            f"shares must be three numbers that add up to 1, not {shares!r}.",
        )
        self._epochs = torch.Generator().manual_seed(self.seed)
        self._orders = [
            Order(source.dataset, source.name) if source.is_stream else None
            for source in self._sources
        ]

    def _split(self) -> dict[str, Any]:
        sizes = [None if self._streamed else len(source.dataset) for source in self._sources]
        return {"seed": self.seed, "shares": self.shares.tolist(), "sizes": sizes}

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run needs to shuffle as an unbroken one would."""
        return {
            "format_version": formats.VERSIONS["state of TwoSampleData"],
            "split": self._split(),
            "shuffling": self._epochs.get_state(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = formats.upgraded("state of TwoSampleData", state_dict)
        if state_dict["split"] != self._split():
            warnings.warn(
                f"The checkpoint's rows were split with {state_dict['split']}, and these with "
                f"{self._split()}. If they are the same rows, some that trained will be tested.",
                stacklevel=2,
            )
        self._epochs.set_state(state_dict["shuffling"].cpu())

    def example_batch(self) -> dict[str, Tensor]:
        """A row of each group."""
        with self._reading():
            return self._collate(
                [(each.head(1)[0], k, 1.0) for k, each in enumerate(self._sources)]
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        cure = "Both groups must yield tensors of one shape."
        with generators_restored(None), blamed_on("The two groups' rows cannot be batched", cure):
            yield

    def part(self, name: str) -> tuple[Dataset, Dataset]:
        """Each group's rows of "ratio", "classifier" or "test", fit for `conditional_test`."""
        require_choice("part", name, PARTS)
        first, second = self._select([name], validating=None)
        return first, second

    def _select(self, names: Sequence[str], validating: bool | None) -> list[Any]:
        chosen = []
        for k, source in enumerate(self._sources):
            count = ROUND if self._streamed else len(source.dataset)
            order = Rng(2 * self.seed + k).permutation(count).numpy()
            parts = np.split(order, (self.shares.cumsum()[:2] * count).round().astype(int))
            rows = np.concatenate([parts[PARTS.index(name)] for name in names])
            require(len(rows) > 1, f"The {names[0]} part has no rows. Give it some with shares=.")
            if validating is not None:
                rows = rows[(np.arange(len(rows)) % _VALIDATE_EVERY == 0) == validating]
            chosen.append(
                Dealt(source.dataset, self._orders[k], set(rows.tolist()))
                if self._streamed
                else Subset(source.dataset, rows.tolist())
            )
        return chosen

    def _loader(self, names: Sequence[str] | None, validating: bool | None) -> DataLoader:
        trainer, training = self.trainer, validating is False
        names = names or getattr(trainer and trainer.lightning_module, "parts", PARTS[:1])
        groups = self._select(names, validating)
        options: dict[str, Any] = {"collate_fn": self._collate}
        if self._streamed:
            # One reader, since whether a stream shares itself out among workers is its own affair.
            place = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
            self._require_one_order()
            return DataLoader(
                Alternating(groups, *place),
                self.batch_size // 2 * 2,
                num_workers=min(1, self.num_workers),
                **options,
            )
        rows = _Pooled(groups, Rng(self.seed))
        # Batch normalisation cannot train on a last batch of one row.
        whole_batches = training and len(rows) > self.batch_size * (
            trainer.world_size if trainer else 1
        )
        return DataLoader(
            rows,
            self.batch_size,
            shuffle=training,
            num_workers=self.num_workers,
            drop_last=whole_batches,
            generator=self._epochs,
            **options,
        )

    def in_one_order(self, parts: Sequence[str]) -> DataLoader:
        """The training rows of some parts, in an order that is random but always the same."""
        groups = self._select(parts, validating=False)
        rows = Alternating(groups, 0, 1) if self._streamed else _Pooled(groups, Rng(self.seed))
        return DataLoader(rows, self.batch_size // 2 * 2, collate_fn=self._collate)

    def _require_one_order(self) -> None:
        """A stream that shards itself by rank would give each process its own split."""
        if self.trainer is None or self.trainer.world_size == 1:
            return
        strategy = self.trainer.strategy
        for order in filter(None, self._orders):
            head = order.head if order.fixed else None
            if not strategy.reduce_boolean_decision(strategy.broadcast(head) == head):
                raise order.refusal()

    def train_dataloader(self) -> DataLoader:
        return self._loader(None, False)

    def val_dataloader(self) -> DataLoader:
        return self._loader(None, True)

    def test_dataloader(self) -> DataLoader:
        return self._loader(["test"], None)

    def predict_dataloader(self) -> DataLoader:
        """The test part, in the order of `part("test")`: group 1's rows, and then group 2's."""
        return DataLoader(
            InTurn(self._select(["test"], None)), self.batch_size, collate_fn=self._collate
        )
