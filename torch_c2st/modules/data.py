"""Two samples as mini-batches, cut into the paper's parts."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import islice, product
from typing import Any

import numpy as np
import scipy
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from torch_c2st import formats
from torch_c2st.data.groups import require_same_order, row_labels
from torch_c2st.data.inputs import Data
from torch_c2st.data.passes import checksum, generators_restored
from torch_c2st.data.tables.containers import as_pandas, in_order
from torch_c2st.data.tables.precision import loses_digits
from torch_c2st.errors import InputError, blamed_on, require, require_choice, require_count
from torch_c2st.modules import sources
from torch_c2st.modules.labels import as_served
from torch_c2st.modules.sources import ROUND, Generated, Pooled, Source, alternating
from torch_c2st.modules.survey import Survey, digests
from torch_c2st.runtime import Rng

PARTS = ("ratio", "classifier", "test")
_LABELLED_SHARES, _UNLABELLED_SHARES = (0.35, 0.35, 0.3), (0.9, 0.0, 0.1)
# One in this many of a part's rows validates it.
_VALIDATE_EVERY = 7
# A group is known again by so many first rows.
_TELLING_ROWS = 16


def as_tensor(values: Any, argument: str) -> Tensor:
    sparse = (
        values.layout != torch.strided
        if isinstance(values, Tensor)
        else scipy.sparse.issparse(values)
    )
    require(
        not sparse,
        f"{argument} is sparse, and a backbone takes dense rows. Convert it, or pass a Dataset "
        "that yields one dense row at a time.",
    )
    if isinstance(values, Tensor):
        return values
    cure = "Encode it, as pd.get_dummies does, or pass the table to fit_ratio or conditional_test."
    for name in values.select_dtypes(exclude="number") if hasattr(values, "columns") else ():
        with blamed_on(f"Column {name!r} of {argument} is not all numbers", cure):
            values[name].astype(float)
    with blamed_on(f"{argument} is not all numbers", cure):
        array = np.asarray(values)
        return torch.from_numpy(
            array.astype(float if array.dtype.kind in "OU" else array.dtype.type)
        )


def _finite(values: Tensor, argument: str) -> Tensor:
    require(values.ndim > 0, f"{argument} is a single number. Pass one value for each row.")
    if values.is_floating_point() and not (finite := values.isfinite()).all():
        row = int((~finite).reshape(len(values), -1).any(1).nonzero()[0])
        raise InputError(f"{argument} has NaN or infinity at row {row}. Drop or fill it.")
    return values.detach()


def _source(x: Any, y: Any, k: int, names: list[str]) -> Source:
    if isinstance(x, Dataset | DataLoader):
        require(y is None, f"x{k} yields its own labels, so pass None as y{k}.")
        return Source(k - 1, x)
    parts = [part for part in (x, y) if part is not None]
    require(len(x) == len(parts[-1]), f"x{k} has {len(x)} rows but y{k} has {len(parts[-1])}.")
    dataset = TensorDataset(*parts)
    if names:
        dataset.classes = names  # type: ignore[attr-defined]
    return Source(k - 1, dataset)


class TwoSampleData(LightningDataModule):
    """Serves each module its part of two samples: D_ratio, D_clf, or the rows kept for the test.

    Rows need not fit in memory. They are read once before they are cut, so that exact copies of a
    row go to one part. A seventh of each training part validates it. If both datasets
    name their classes, group 2's get the numbers that those names have in group 1.

    Args:
        x1, x2: Tensors, arrays, Datasets or DataLoaders. The last two may yield (x, y), and the
            first two may come as such a pair.
        y1, y2: The labels of tensors or arrays: numbers, or the names of classes.
        shares: Of the ratio's, the classifier's and the test's part. By default (0.35, 0.35, 0.3),
            or (0.9, 0, 0.1) without labels.
        batch_size, num_workers: For the loaders.
        seed: Of the split and the shuffling. Streams without a length are dealt in turn, so
            each pass over them must be the same.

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
        require_count("batch_size", batch_size, 2)
        require_count("num_workers", num_workers, 0)
        require_count("seed", seed, 0)
        require((y1 is None) == (y2 is None), "Pass both y1 and y2, or neither.")
        self.batch_size, self.num_workers, self.seed = int(batch_size), int(num_workers), int(seed)
        self.columns: dict[str, list[str]] = {}
        self.needs_float64 = False
        groups = []
        for k, (x, y) in enumerate(((x1, y1), (x2, y2)), 1):
            pair = x if isinstance(x, tuple) and len(x) == 2 and y is None else (x, y)
            groups.append(list(map(as_pandas, pair)))
            require_same_order(row_labels({f"x{k}": pair[0], f"y{k}": pair[1]}))
        given_xs, given_ys = zip(*groups, strict=True)
        numbers, names, self.categorical = as_served(given_ys)
        xs, ys = self._as_tensors("x", given_xs), self._as_tensors("y", numbers)
        cure = "Both groups must yield tensors of one shape."
        with generators_restored(None), blamed_on("The two groups' rows cannot be batched", cure):
            self._sources = [_source(xs[k], ys[k], k + 1, names) for k in (0, 1)]
            self._collate = partial(sources.collate_groups, self._sources)
            self.class_names = sources.match_classes(*self._sources)
            heads = [list(islice(source, _TELLING_ROWS)) for source in self._sources]
            self.example_batch = self._collate([(heads[k][0], k, 1.0, 0) for k in (0, 1)])
            self._heads = [digests(self._sources[k].read(heads[k])[0]) for k in (0, 1)]
        self._streamed = any(source.is_stream for source in self._sources)
        usual = _LABELLED_SHARES if "y" in self.example_batch else _UNLABELLED_SHARES
        self.shares = np.array(usual if shares is None else shares, float)
        require(
            self.shares.shape == (3,)
            and self.shares.min() >= 0
            and abs(self.shares.sum() - 1) < 1e-6,
            f"shares must be three numbers that add up to 1, not {shares!r}.",
        )
        self._epochs = torch.Generator().manual_seed(self.seed)
        # The `split` of all the data that the modules which it served have trained on.
        self.earlier_splits: list[dict[str, Any]] = []
        # Marks the surveyed rows that the module now served cannot use, since they have no label.
        self.unlabelled: np.ndarray | None = None

    def _as_tensors(self, role: str, given: Sequence[Any]) -> list[Any]:
        """Both groups' X or Y, but for datasets. Frames are put in the order of the first."""
        found = []
        for k, values in enumerate(given, 1):
            if not isinstance(values, Dataset | DataLoader | None):
                values = in_order(values, self.columns.get(role), f"{role}{k}")
                if hasattr(values, "columns"):
                    self.columns[role] = list(map(str, values.columns))
                values = _finite(as_tensor(values, f"{role}{k}"), f"{role}{k}")
            found.append(values)
        if any(isinstance(each, Tensor) and loses_digits(each) for each in found):
            self.needs_float64 = True
            return found
        return [
            each.float() if isinstance(each, Tensor) and each.dtype == torch.float64 else each
            for each in found
        ]

    def _split(self) -> dict[str, Any]:
        sizes = [None if self._streamed else len(source.dataset) for source in self._sources]
        return {"seed": self.seed, "shares": self.shares.tolist(), "sizes": sizes}

    @property
    def split(self) -> dict[str, Any]:
        """How it is cut, with a mark of each group by which the same rows are known again."""
        marks = [checksum(head) if len(set(head)) == len(head) else None for head in self._heads]
        return self._split() | {"marks": marks}

    def require_unseen(self, splits: list[dict[str, Any]]) -> None:
        """That no group was cut in another way for training, which would put it in the test."""
        now = self.split
        for then, (k, mark) in product(splits, enumerate(now["marks"])):
            if mark is None or mark not in then["marks"]:
                continue
            require(
                (then["marks"][k], then["sizes"][k], then["seed"])
                == (mark, now["sizes"][k], self.seed)
                and self.shares[2] <= then["shares"][2],
                f"A module trained on the rows of x{k + 1} as they were cut with seed="
                f"{then['seed']} and shares={then['shares']}, from groups of the sizes "
                f"{then['sizes']}. So this test part holds rows that it has seen. Pass the same "
                "groups and settings, or only new rows.",
            )

    @cached_property
    def _survey(self) -> Survey:
        with blamed_on("A row could not be read", "All rows must be tensors of one shape."):
            return Survey.of(self._sources, self.num_workers)

    def labels(self) -> list[Tensor]:
        """Each group's Y, if it is one column. Of a long stream, the first rows'."""
        y = self.example_batch.get("y")
        if y is None or y[0].numel() > 1:
            return []
        return list(self._survey.y[:, 0].to(y.dtype).split(self._survey.sizes))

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

    def part(self, name: str) -> tuple[Dataset, Dataset]:
        """Each group's rows of "ratio", "classifier" or "test", fit for `conditional_test`."""
        require_choice("part", name, PARTS)
        if name == "test":
            self.require_unseen(self.earlier_splits)
        first, second = self._select([name], None, whole=True)
        return first, second

    def _select(
        self, names: Sequence[str], validating: bool | None, whole: bool = False
    ) -> list[Any]:
        """Each group's rows of those parts. A copy goes where the first of its kind goes."""
        survey, orders, turns = self._survey, [], []
        for k, size in enumerate(survey.sizes):
            count = ROUND if self._streamed else size
            orders.append(Rng(2 * self.seed + k).permutation(count).numpy())
            parts = np.split(orders[k], (self.shares.cumsum()[:2] * count).round().astype(int))
            rows = np.concatenate([parts[PARTS.index(name)] for name in names])
            require(len(rows) > 1, f"The {names[0]} part has no rows. Give it some with shares=.")
            if validating is not None:
                rows = rows[(np.arange(len(rows)) % _VALIDATE_EVERY == 0) == validating]
            turns.append(np.bincount(rows, minlength=count) > 0)
        own = np.concatenate(list(map(np.resize, turns, survey.sizes)))
        usable = True if whole or self.unlabelled is None else ~self.unlabelled
        chosen = np.split(own[survey.leaders] & usable, survey.sizes[:1])
        if self._streamed:
            return self._dealt(chosen, turns)
        groups = []
        for source, order, rows in zip(self._sources, orders, chosen, strict=True):
            require(
                bool(rows.any()),
                f"{source.name} has too few rows that have a label and are not copies of each "
                f"other to fill the {names[0]} part. Add rows that are new.",
            )
            groups.append(Subset(source.dataset, order[rows[order]].tolist()))
        return groups

    def _dealt(self, chosen: list[np.ndarray], turns: list[np.ndarray]) -> list[Generated]:
        """Past the surveyed rows, they are dealt by value, unless chance repeats values."""
        later = [partial(sources.by_place, each) for each in turns]
        if self._survey.rarely_repeat:
            known = {
                mark: taken
                for source, rows in zip(self._sources, chosen, strict=True)
                for mark, taken in zip(source.marks, rows.tolist(), strict=False)
            }
            later = [partial(sources.by_value, turns[0], known)] * 2
        return [
            Generated(sources.dealt, *each)
            for each in zip(self._sources, chosen, later, strict=True)
        ]

    def _loader(self, names: Sequence[str] | None, validating: bool | None) -> DataLoader:
        trainer, training = self.trainer, validating is False
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        names = names or getattr(trainer and trainer.lightning_module, "parts", PARTS[:1])
        groups = self._select(names, validating)
        if self._streamed:
            # A stream that shards itself by rank would give each process its own split.
            if trainer and processes > 1:
                for source in self._sources:
                    same = trainer.strategy.broadcast(source.marks) == source.marks
                    source.require_order(trainer.strategy.reduce_boolean_decision(same))
            # One reader, since whether a stream shares itself out among workers is its own affair.
            return DataLoader(
                Generated(
                    sources.every_row if validating is None else alternating,
                    groups,
                    rank,
                    processes,
                ),
                self.batch_size // 2 * 2,
                num_workers=min(1, self.num_workers),
                collate_fn=self._collate,
            )
        rows = Pooled(groups, self.seed)
        return DataLoader(
            rows,
            self.batch_size,
            shuffle=training,
            num_workers=self.num_workers,
            collate_fn=self._collate,
            # Batch normalisation cannot train on a last batch of one row.
            drop_last=training and len(rows) > self.batch_size * processes,
            generator=self._epochs,
        )

    def in_one_order(self, parts: Sequence[str]) -> DataLoader:
        """The training rows of some parts, in an order that is random but always the same."""
        groups = self._select(parts, validating=False)
        rows = Generated(alternating, groups, 0, 1) if self._streamed else Pooled(groups, self.seed)
        return DataLoader(rows, self.batch_size // 2 * 2, collate_fn=self._collate)

    def train_dataloader(self) -> DataLoader:
        return self._loader(None, False)

    def val_dataloader(self) -> DataLoader:
        return self._loader(None, True)

    def test_dataloader(self) -> DataLoader:
        return self._loader(["test"], None)

    def predict_dataloader(self) -> DataLoader:
        """The test part, in the order of `part("test")`: group 1's rows, and then group 2's."""
        rows = Generated(sources.in_turn, self._select(["test"], None, whole=True))
        return DataLoader(rows, self.batch_size, collate_fn=self._collate)
