"""Take a random sample of a loader's rows, without disturbing whoever else is reading it."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from torch_c2st.data.batches import concatenate
from torch_c2st.data.encoders.encoder import BATCH_ROWS
from torch_c2st.data.loaders import as_loader, generators_restored
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.monitor.look import Rows
from torch_c2st.runtime import Rng

_STREAM_FACTOR = 10


class _Chosen(Subset):
    """The rows of one look."""


def _copied(thing: Any, dataset: Any) -> Any:
    """A copy whose state can be spent, that still shares the data."""
    try:
        return copy.deepcopy(thing, {} if dataset is thing else {id(dataset): dataset})
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"A {type(thing).__name__} cannot be read without using it up. Give the callback "
            "reference= and current= loaders of its own."
        ) from error


@dataclass(frozen=True)
class Sampled:
    """`indices` are the rows' in `dataset`. Without one, they are places in the order served."""

    rows: Rows
    indices: list[int]
    dataset: Any = None

    def taken(self, rows: Tensor) -> "Sampled":
        x, y = self.rows
        indices = torch.tensor(self.indices, device="cpu")[rows.cpu()].tolist()
        return Sampled((x[rows], None if y is None else y[rows]), indices, self.dataset)


def private_batches(loader: Any, rows: int, rng: Rng) -> Iterable[Any]:
    """A new loader over some of the rows that `loader` serves, in this process."""
    loader = as_loader(loader)
    if not isinstance(loader, DataLoader):
        require(
            iter(loader) is not loader,
            "The callback reads its data many times. Pass a loader or a list, not an iterator.",
        )
        return loader
    dataset = loader.dataset
    if isinstance(dataset, IterableDataset):
        return DataLoader(
            _copied(dataset, dataset), loader.batch_size, collate_fn=loader.collate_fn
        )
    if loader.batch_sampler is None:
        return DataLoader(
            dataset, None, sampler=_copied(loader.sampler, dataset), collate_fn=loader.collate_fn
        )
    served = sorted(
        {int(index) for batch in _copied(loader.batch_sampler, dataset) for index in batch}
    )
    chosen = [served[place] for place in rng.permutation(len(served))[:rows].tolist()]
    return DataLoader(
        _Chosen(dataset, chosen), loader.batch_size or BATCH_ROWS, collate_fn=loader.collate_fn
    )


def sample_rows(loader: Any, rows: int, encode: Callable[[Any], Rows], rng: Rng) -> Sampled | None:
    """Encode up to `rows` random rows. Of a stream, only the first ten times as many are read."""
    parts, seen = [], 0
    cure = "Check that it yields batches."
    with generators_restored(loader), blamed_on("The callback could not read a loader", cure):
        for batch in (batches := private_batches(loader, rows, rng)):
            parts.append(encode(batch))
            if (seen := seen + len(parts[-1][0])) >= _STREAM_FACTOR * rows:
                break
    if not parts:
        return None
    require(
        len({(x.shape[1:], y is None) for x, y in parts}) == 1,
        "The batches differ in shape. Pad them to one shape, or pass encoder=.",
    )
    x = torch.cat([x for x, _ in parts])
    labels = [y for _, y in parts if y is not None]
    found = Sampled((x, concatenate(labels, labels=True) if labels else None), list(range(seen)))
    chosen = getattr(batches, "dataset", None)
    # A collate function that drops rows leaves their indices unknown.
    if isinstance(chosen, _Chosen) and len(chosen) == seen:
        found = Sampled(found.rows, list(chosen.indices), chosen.dataset)
    return found.taken(rng.permutation(seen)[:rows].to(x.device))
