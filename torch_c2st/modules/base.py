"""What the Lightning modules share. A batch is a dict of tensors.

It holds `x`, `group` (0 or 1), `weight`, which makes both groups count alike, and perhaps `y`.

The backbone trains by itself. A module's output mixes it with a closed-form probe,

    output = trust * backbone + (1 - trust) * probe,

where `trust` is the value from 0 to 1 that does best on the validation rows (stacking; Wolpert,
1992). Without a probe this is temperature scaling. So a backbone that overfits does no harm.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from torch_c2st.data.batches import split_batch
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.groups import Group
from torch_c2st.data.labels import Hints
from torch_c2st.data.passes import generators_restored, loader_of, plan_of
from torch_c2st.data.tables.keys import whole_as_int
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import blamed_on, listing, require, require_positive
from torch_c2st.learners.base import Learner, Task
from torch_c2st.learners.neural.joint import flat, is_frozen, reads_tokens
from torch_c2st.limits import MIN_ROWS
from torch_c2st.methods.base import Method
from torch_c2st.modules.backbones import Scaling
from torch_c2st.modules.data import TwoSampleData
from torch_c2st.modules.held_out import balanced, gathered, pvalue_of
from torch_c2st.modules.labels import numbers_of, read
from torch_c2st.modules.probes import Estimates
from torch_c2st.modules.trained import Trained
from torch_c2st.modules.wired import Wired
from torch_c2st.modules.wiring import Wiring, cure_for
from torch_c2st.runtime import analysis_mode, has_float64

Batch = Mapping[str, Any]
_WEIGHT_DECAY = 0.05
# The labels of so many batches of a user's own loader are read, since it may never end.
_MOST_BATCHES = 1024
# Enough batches to know each column's mean and spread.
_OBSERVED_STEPS = 50
# A probe learns from at most so many rows and values. Past that the backbone is the better model.
_PROBED_ROWS, _PROBED_VALUES = 8192, 2**25
# The values that are tried, with the backbone alone first, so that it wins a tie.
_TRUSTS = (1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0)


class Fitted(Wired):
    """`parts` names the rows of `TwoSampleData` that the backbone trains on."""

    parts: ClassVar[tuple[str, ...]]
    task: ClassVar[Task]

    def __init__(self, backbone: nn.Module | None, learning_rate: float, wiring: Wiring) -> None:
        super().__init__(backbone, wiring)
        require_positive("learning_rate", learning_rate)
        self.learning_rate = float(learning_rate)
        self.mix = Estimates()
        self._probed_at: int | None = None
        self._names_in_data: list[str] = []
        self._classes_in_data: list[float] = []
        self._held_out: dict[str, list[dict[str, Any]]] = {}

    def find_wiring(self, batch: Batch) -> Wiring:
        """From the first batch, and from the classes in the data."""
        raise NotImplementedError

    def backbone_output(self, batch: Batch) -> Tensor:
        """(rows, outputs), before any link."""
        raise NotImplementedError

    def both_outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The probe's and the backbone's."""
        raise NotImplementedError

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        """The batch's mean loss."""
        raise NotImplementedError

    def fit_probe(self) -> None:
        raise NotImplementedError

    @property
    def probes_features(self) -> bool:
        """Whether the probe reads what the backbone makes of X."""
        raise NotImplementedError

    def test_method(self, as_learner: Callable[["Fitted"], Learner]) -> Method:
        """The test that gives `test_pvalue`."""
        raise NotImplementedError

    def as_learner(self) -> Learner:
        require(
            self.trained,
            f"This {type(self).__name__} has not been trained. Fit it with a new Trainer, since "
            "one that has reached max_epochs trains no more. Or pass its backbone to a method, to "
            "have copies of that trained.",
        )
        return Trained(self)

    def guesses(self, x: Any) -> Tensor | None:
        """What it has learned of X, as columns that a test can adjust for."""
        return flat(self(x))

    def batch_loss(self, batch: Batch) -> Tensor:
        return self.output_loss(self.backbone_output(batch), batch)

    def mixed(self, probe: Tensor, backbone: Tensor) -> Tensor:
        if not self.mix.fitted:
            return backbone
        return torch.lerp(probe.to(backbone), backbone, self.mix.read("trust", backbone))

    def takes_as_tokens(self, x: Any) -> bool:
        return has_tokens(x) or (not x.is_floating_point() and reads_tokens(self))

    def labels_of(self, batch: Batch) -> Tensor:
        """Classes get the numbers that their names had when it first trained."""
        require(
            "y" in batch,
            f"{type(self).__name__} needs labels. Pass y1 and y2 to TwoSampleData, or datasets "
            "that yield them as numbers.",
        )
        y, names = batch["y"], self._names_in_data
        if not (names and self.wiring.names) or names == self.wiring.names:
            return y
        labels = [names[k] if k >= 0 else k for k in y.long().flatten().tolist()]
        return y.new_tensor(numbers_of(labels, self.wiring.names)).view(y.shape)

    def takes_for_classes(self, ys: list[Tensor]) -> bool:
        """Whether the groups' plain numbers are classes to this module."""
        return self.task == "classes" or bool(self.classes)

    def _labels_in_loader(self) -> list[Tensor]:
        """Each group's Y in a loader of the user's own, if it is one column of whole numbers."""
        ys, groups = [], []
        for batch in islice(_another_pass(self._own_loader()), _MOST_BATCHES):
            y = flat(self.labels_of(batch))
            if y.shape[1] > 1 or (y.double() % 1).any():
                return []
            ys.append(y[:, 0])
            groups.append(batch["group"])
        group = torch.cat(groups)
        return [torch.cat(ys)[group == k] for k in group.unique()]

    def _read_labels(self) -> None:
        """Of a Y of one column. The test part counts, since a rare class may be only there."""
        data, self._classes_in_data = self._data, []
        ys = data.labels() if data else self._labels_in_loader()
        if not ys:
            return
        labels, classes = data.categorical if data else None, True
        if labels is None:
            names = self._names_in_data or None
            classes = bool(names) or self.takes_for_classes(ys)
            groups = [Group(None, y, str(k), numbering=names) for k, y in enumerate(ys, 1)]
            labels = read(groups, Hints("classes" if classes else "numbers"))
        unlabelled = np.concatenate(labels.unlabelled)
        if data:
            data.unlabelled = unlabelled
        else:
            require(not unlabelled.any(), "Leave out the rows with no label, or use TwoSampleData.")
        values = torch.cat(ys).cpu().double()[~unlabelled].unique()
        if labels.target.kind != "numbers" or (classes and len(values) == 1):
            self._classes_in_data = list(map(whole_as_int, values.tolist()))

    def configure_callbacks(self) -> list[Callback]:
        # This hook runs before the callbacks' `setup`, in which weight averaging copies the model.
        self._meet_data(ready=self.trainer.datamodule is None or bool(self._data))  # type: ignore[attr-defined]
        return []

    def setup(self, stage: str) -> None:
        # A DataModule of the user's own has no loaders until now.
        if not self._data and not self.wiring.settled:
            self._meet_data(ready=True)

    @property
    def _data(self) -> TwoSampleData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, TwoSampleData) else None

    @property
    def has_whole_weights(self) -> bool:
        """Under these strategies a backbone's weights are whole only inside a step."""
        sharded = DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
        return not isinstance(self.trainer.strategy, sharded)

    def _own_loader(self) -> Any:
        # A loader that was passed to `fit` has no public name yet.
        fitting = self.trainer.state.fn == "fit"
        loop = self.trainer.fit_loop if fitting else self.trainer.validate_loop
        return loop._data_source.dataloader()

    def _meet_data(self, *, ready: bool) -> None:
        """Give every layer its size, as DDP and optimisers need, and find a misfit early."""
        data, is_new = self._data, not (self.trained or self.wiring.settled)
        self._names_in_data = data.class_names if data else []
        if data:
            self._match(data)
            data.unlabelled = None
            if self.task != "ratio" and self.trainer.state.fn != "predict":
                with generators_restored(None):
                    self._read_labels()
        # A module that is only to be tested gets its wiring from its checkpoint.
        if not (ready and (data or is_new) and self.trainer.state.fn in ("fit", "validate")):
            return
        loader = data.in_one_order(self.parts) if data else self._own_loader()
        with generators_restored(loader):
            batch = next(iter(loader if data else _another_pass(loader)), None)
        if batch is None:
            return
        require(
            isinstance(batch, Mapping) and {"x", "group", "weight"} <= batch.keys(),
            "A batch must be a dict of x, group, weight and perhaps y. Pass a TwoSampleData.",
        )
        with blamed_on("The first batch failed", cure_for(self.users_backbone, batch["x"])):
            if is_new:
                with generators_restored(loader):
                    if not data and self.task in ("classes", "classification"):
                        self._read_labels()
                    wiring = self.find_wiring(batch)
                self.rewire(replace(wiring, settled=True))
            with evaluating(self), torch.no_grad():
                self.batch_loss(batch)

    def _match(self, data: TwoSampleData) -> None:
        for role, names in data.columns.items():
            require(
                self.columns.setdefault(role, names) == names,
                f"This module trained on the columns {listing(self.columns[role])}, and the data "
                f"have {listing(names)}. Pass them in the same order.",
            )
        if self.own_backbone and data.needs_float64 and "64" not in self.trainer.precision:
            warnings.warn(
                "Some columns, such as timestamps, differ too little for float32 to tell their "
                "values apart. Subtract an offset from them, or train with precision='64-true'.",
                stacklevel=2,
            )

    def probed_rows(self, parts: Sequence[str], read: Any) -> list[Tensor] | None:
        """The tensors that `read` makes of some training batches, joined. None if they are few."""
        if self._data:
            loader: Iterable[Batch] = self._data.in_one_order(parts)
        else:
            loader = _another_pass(self.trainer.train_dataloader or self._own_loader())
        found, rows, values = list[Sequence[Tensor]](), 0, 0
        for batch in self._batches(loader):
            found.append(read(batch))
            rows, values = rows + len(found[-1][0]), values + sum(map(Tensor.numel, found[-1]))
            if rows >= _PROBED_ROWS or (values >= _PROBED_VALUES and rows >= MIN_ROWS):
                break
        return None if rows < MIN_ROWS else [torch.cat(c) for c in zip(*found, strict=True)]

    def _batches(self, loader: Iterable[Batch]) -> Iterator[Batch]:
        return (self.transfer_batch_to_device(batch, self.device, 0) for batch in loader)

    def refresh_probe(self) -> None:
        """Fit it without a trace on the run, and give every process the first one's."""
        with analysis_mode(), evaluating(self), generators_restored(self.trainer.train_dataloader):
            self.fit_probe()
            for part in self.modules() if self.trainer.world_size > 1 else ():
                if isinstance(part, Estimates):
                    own = {name: each.cpu() for name, each in part.tensors.items()}
                    part.tensors = self.trainer.strategy.broadcast(own)
        self._probed_at = self.global_step

    def on_fit_start(self) -> None:
        self._probed_at = None
        if self._data:
            if self._data.split not in self.splits:
                self.splits.append(self._data.split)
            self._data.earlier_splits += self.splits

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self._probed_at is None:
            self.refresh_probe()

    def training_step(self, batch: Batch) -> Tensor:
        self.steps += 1
        self._observe(self.global_step < _OBSERVED_STEPS)
        loss = self.batch_loss(batch)
        self._observe(False)
        self.log("train_loss", loss, batch_size=len(batch["group"]))
        return loss

    def _observe(self, observing: bool) -> None:
        for part in self.modules():
            if isinstance(part, Scaling):
                part.observing = observing

    def _follow_the_features(self) -> None:
        """A probe of the backbone's features is out of date once they have trained."""
        stale = self._probed_at not in (None, self.global_step)
        if stale and self.probes_features and not is_frozen(self.users_backbone):
            self.refresh_probe()

    def on_train_epoch_end(self) -> None:
        self._follow_the_features()

    def on_validation_epoch_start(self) -> None:
        self._held_out = {}
        if self.trainer.state.fn == "fit":
            self._follow_the_features()

    def validation_step(self, batch: Batch) -> None:
        probe, backbone = self.both_outputs(batch)
        scores = {"probe": probe.to(backbone), "backbone": backbone, "weight": batch["weight"]}
        self.keep("scores", batch, **scores, **self.needed_for_loss(batch))

    def needed_for_loss(self, batch: Batch) -> dict[str, Tensor]:
        """What `output_loss` reads of a batch, beside `group` and `weight`."""
        return {}

    def keep(self, name: str, batch: Batch, **rows: Any) -> None:
        """Until the end of this pass over the held-out rows."""
        rows |= {key: batch[key] for key in ("group", "place") if key in batch}
        self._held_out.setdefault(name, []).append(move_data_to_device(rows, torch.device("cpu")))

    def kept(self, name: str) -> dict[str, Any]:
        """By all processes."""
        return gathered(
            self._held_out.pop(name, []), self.trainer.strategy, self.trainer.world_size
        )

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        """What is logged of the held-out rows, beside their loss."""
        return {}

    def on_validation_epoch_end(self) -> None:
        fitting = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        self.log_dict(self._sum_up_held_out("val", choosing=fitting), sync_dist=True)

    def _sum_up_held_out(self, stage: str, *, choosing: bool) -> dict[str, Tensor]:
        rows = move_data_to_device(self.kept("scores"), self.device)
        if not rows:
            return {}
        rows["weight"] = balanced(rows["weight"], rows["group"])
        outputs = rows["probe"], rows["backbone"]
        if choosing:
            losses = torch.stack([self.output_loss(torch.lerp(*outputs, t), rows) for t in _TRUSTS])
            best = _TRUSTS[int(losses.nan_to_num(torch.inf).argmin())]
            with torch.inference_mode(False):
                self.mix.tensors = {"trust": torch.tensor(float(best), device="cpu")}
        found = {"loss": self.output_loss(self.mixed(*outputs), rows), **self.metrics(rows)}
        return {f"{stage}_{name}": value.to(self.device) for name, value in found.items()}

    def on_test_start(self) -> None:
        self._held_out = {}
        if self.task != "ratio":
            self.as_learner()
            if self._data:
                self._data.require_unseen(self.splits)

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)
        if self.task != "ratio":
            require(
                "place" in batch or self.trainer.world_size == 1,
                "With loaders of your own, several processes may serve a row twice. Test in one "
                "process, or pass a TwoSampleData.",
            )
            self.keep("rows", batch, x=batch["x"], y=self.labels_of(batch))

    def on_test_epoch_end(self) -> None:
        found, rows = self._sum_up_held_out("test", choosing=False), self.kept("rows")
        if rows and self.has_whole_weights:
            kind = torch.float64 if has_float64(self.device) else torch.float32
            found["test_pvalue"] = torch.tensor(
                pvalue_of(self, rows), dtype=kind, device=self.device
            )
        elif rows:
            warnings.warn(
                "No test_pvalue is logged, since this strategy shards the weights. Test the "
                "checkpoint with one device, or with strategy='ddp'.",
                stacklevel=2,
            )
        self.log_dict(found, sync_dist=True)

    def on_train_end(self) -> None:
        """A Trainer that never validates still leaves `TwoSampleData`'s rows to choose by."""
        if self._data and not self.trainer.enable_validation:
            loader = self._data.val_dataloader()
            with torch.no_grad(), evaluating(self), generators_restored(loader):
                self.on_validation_epoch_start()
                for batch in self._batches(loader):
                    self.validation_step(batch)
                self._sum_up_held_out("val", choosing=True)

    def predict_step(self, batch: Any) -> Tensor:
        return self(split_batch(batch)[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = [each for each in self.parameters() if is_lazy(each) or each.requires_grad]
        return torch.optim.AdamW(learned, self.learning_rate, weight_decay=_WEIGHT_DECAY)


def _another_pass(loader: Any) -> Iterable[Batch]:
    """The batches of a user's own loader, read so that its pass in progress goes on undisturbed."""
    if not isinstance(loader, DataLoader):
        return loader if isinstance(loader, Sequence) else ()
    if plan := plan_of(loader):
        return loader_of(loader, plan.drawn)
    return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
