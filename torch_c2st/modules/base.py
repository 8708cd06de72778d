"""What the Lightning modules share. A batch is a dict of tensors.

It holds `x`, `group` (0 or 1), `weight`, which makes both groups count alike, and perhaps `y`.

The backbone trains by itself. A module's output mixes it with a closed-form probe,

    output = trust * backbone + (1 - trust) * probe,

where `trust` is the value from 0 to 1 that does best on the validation rows (stacking; Wolpert,
1992). Without a probe this is temperature scaling. So a backbone that overfits does no harm.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from torch_c2st import formats
from torch_c2st.data.batches import split_batch
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.passes import generators_restored, loader_of, plan_of
from torch_c2st.data.tables.containers import as_pandas, in_order
from torch_c2st.data.tables.forms import Form, has_tokens
from torch_c2st.errors import blamed_on, listing, require, require_positive
from torch_c2st.limits import MIN_ROWS
from torch_c2st.modules.backbones import ReluNetwork, Scaling, flat, reads_tokens, run_backbone
from torch_c2st.modules.data import TwoSampleData, as_tensor
from torch_c2st.modules.probes import Estimates, LinearProbe, as_columns
from torch_c2st.runtime import analysis_mode, has_float64

Batch = Mapping[str, Any]
_HIDDEN, _WEIGHT_DECAY = (64, 64), 0.05
# Enough batches to know each column's mean and spread.
_OBSERVED_STEPS = 50
# A probe learns from at most so many rows and values. Past that the backbone is the better model.
_PROBED_ROWS, _PROBED_VALUES = 8192, 2**25
# The values that are tried, with the backbone alone first, so that it wins a tie.
_TRUSTS = (1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0)


class Fitted(LightningModule):
    """`parts` names the rows of `TwoSampleData` that the backbone trains on."""

    parts: ClassVar[tuple[str, ...]]
    steps: Tensor

    def __init__(self, backbone: nn.Module | None, learning_rate: float, outputs: int = 1) -> None:
        super().__init__()
        require(
            backbone is None or isinstance(backbone, nn.Module),
            f"backbone must be an instance of nn.Module or None, not {backbone!r:.60}.",
        )
        require_positive("learning_rate", learning_rate)
        self.own_backbone, self.learning_rate = backbone is not None, float(learning_rate)
        self.backbone = ReluNetwork(_HIDDEN, outputs) if backbone is None else backbone
        self.mix = Estimates()
        # The names of X's and Y's columns, if it trained on frames.
        self.columns: dict[str, list[str]] = {}
        self.register_buffer("steps", torch.zeros((), dtype=torch.long, device="cpu"))
        self._probed_at: int | None = None
        self._held_out: list[dict[str, Tensor]] = []

    @property
    def trained(self) -> bool:
        return bool(self.steps > 0)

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

    def guesses(self, x: Any) -> Tensor | None:
        """What it has learned of X, as columns that a test can adjust for."""
        return flat(self(x))

    def batch_loss(self, batch: Batch) -> Tensor:
        return self.output_loss(self.backbone_output(batch), batch)

    def mixed(self, probe: Tensor, backbone: Tensor) -> Tensor:
        if not self.mix.fitted:
            return backbone
        return torch.lerp(probe.to(backbone), backbone, self.mix.read("trust", backbone))

    def as_input(self, values: Any, role: str = "x") -> Any:
        """On this module's device. Bytes are images, and integers stay such for an embedding."""
        like = next(self.parameters())
        if has_tokens(values) and self.own_backbone:
            return {key: torch.as_tensor(part, device=like.device) for key, part in values.items()}
        values = Form(words=True).apply(values, role) if has_tokens(values) else values
        if not isinstance(values, Tensor):
            values = as_tensor(in_order(as_pandas(values), self.columns.get(role), role), role)
        if values.dtype == torch.uint8 and values.ndim > 2:
            values = values / 255
        values = values[:, None] if values.ndim == 1 else values
        if not values.is_floating_point() and role == "x" and reads_tokens(self):
            return values.to(like.device)
        # The default backbone centres such numbers before it narrows them.
        wide = values.element_size() == 8 and not self.own_backbone and has_float64(like.device)
        return values.to(like.device, torch.float64 if wide else like.dtype)

    def plain_columns(self, x: Any) -> Tensor:
        """What `as_input` gave, as numbers for a probe. Tokens become counts of words."""
        if isinstance(x, Tensor) and x.is_floating_point():
            return as_columns(x)
        counts = Form(words=True).apply(x if has_tokens(x) else {"input_ids": flat(x)}, "x")
        return counts.to(self.device)

    def labels_of(self, batch: Batch) -> Tensor:
        require(
            "y" in batch, f"{type(self).__name__} needs labels. Pass y1 and y2 to TwoSampleData."
        )
        return batch["y"]

    def configure_callbacks(self) -> list[Callback]:
        # This hook runs before the callbacks' `setup`, in which weight averaging copies the model.
        self._try_first_batch()
        return []

    def setup(self, stage: str) -> None:
        if self._is_lazy:
            self._try_first_batch()

    @property
    def _is_lazy(self) -> bool:
        return any(map(is_lazy, self.parameters()))

    @property
    def _data(self) -> TwoSampleData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, TwoSampleData) else None

    def _try_first_batch(self) -> None:
        """Give lazy layers their sizes, as DDP needs, and find a misfit before training."""
        batch = None
        if self._data:
            self._match(self._data)
            batch = self._data.example_batch
        elif self._is_lazy:
            # A loader that was passed to `fit` has no public name yet.
            loader = self.trainer.fit_loop._data_source.instance
            if isinstance(loader, DataLoader):
                with generators_restored(loader):
                    batch = next(iter(loader), None)
        if batch is not None:
            cure = "Check that the backbone takes such rows."
            with evaluating(self), torch.no_grad(), blamed_on("The first batch failed", cure):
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
        data, trainer = self._data, self.trainer
        loader = data.in_one_order(parts) if data else _another_pass(trainer.train_dataloader)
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

    def validation_step(self, batch: Batch) -> None:
        probe, backbone = self.both_outputs(batch)
        tried = [torch.lerp(probe.to(backbone), backbone, trust) for trust in _TRUSTS]
        outputs = [*tried, self.mixed(probe, backbone)]
        losses = torch.stack([self.output_loss(each, batch) for each in outputs])
        totals = torch.cat([losses, losses.new_ones(1)]) * len(backbone)
        self._held_out.append({"totals": totals[None], **self.kept(batch, probe, backbone)})

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def kept(self, batch: Batch, probe: Tensor, backbone: Tensor) -> dict[str, Tensor]:
        """What `metrics` needs of a held-out batch, with rows first."""
        return {}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        """What is logged of the held-out rows, beside their loss."""
        return {}

    def on_validation_epoch_end(self) -> None:
        fitting = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        self.log_dict(self._sum_up_held_out("val", choosing=fitting), sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._sum_up_held_out("test", choosing=False), sync_dist=True)

    def _sum_up_held_out(self, stage: str, *, choosing: bool) -> dict[str, Tensor]:
        batches, self._held_out = self._held_out, []
        if not batches:
            return {}
        rows = {key: torch.cat([each[key] for each in batches]) for key in batches[0]}
        totals = self.trainer.strategy.reduce(rows["totals"].sum(0), reduce_op="sum")
        losses, best = totals[:-1] / totals[-1], len(_TRUSTS)
        if choosing:
            best = int(losses[:best].nan_to_num(torch.inf).argmin())
            with torch.inference_mode(False):
                self.mix.tensors = {"trust": torch.tensor(float(_TRUSTS[best]), device="cpu")}
        found = {"loss": losses[best], **self.metrics(rows)}
        return {f"{stage}_{name}": value for name, value in found.items()}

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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_c2st"] = {
            "format_version": formats.VERSIONS["module checkpoint"],
            "own_backbone": self.own_backbone,
            "columns": self.columns,
        }
        # Weight averaging saves its own copy's state, which was made before these were fitted.
        for name, part in self.named_modules():
            if isinstance(part, Estimates):
                checkpoint["state_dict"].update(part.state_dict(prefix=f"{name}."))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A checkpoint that the user's own code put together has only the weights.
        if "torch_c2st" not in checkpoint:
            return
        stored = formats.upgraded("module checkpoint", checkpoint["torch_c2st"])
        require(
            self.own_backbone or not stored["own_backbone"],
            "A checkpoint holds a backbone's weights but not its code. Pass backbone= to "
            "load_from_checkpoint.",
        )
        self.columns = stored["columns"] or self.columns


class FittedOnX(Fitted):
    """A module of X alone. The default backbone has a probe beside it, and a user's has none."""

    link_name: ClassVar[str]

    def __init__(self, backbone: nn.Module | None, learning_rate: float, outputs: int = 1) -> None:
        super().__init__(backbone, learning_rate, outputs)
        self.probe = LinearProbe()

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The (rows, outputs) that the probe regresses on X, and the rows' weights."""
        raise NotImplementedError

    def backbone_output(self, batch: Batch) -> Tensor:
        return precise(flat(run_backbone(self.backbone, self.as_input(batch["x"]))))

    def both_outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        batch = {**batch, "x": self.as_input(batch["x"])}
        backbone = self.backbone_output(batch)
        if not self.probe.fitted:
            return torch.zeros_like(backbone), backbone
        return self.probe(self.plain_columns(batch["x"])), backbone

    def output(self, x: Any) -> Tensor:
        return self.mixed(*self.both_outputs({"x": x}))

    def fit_probe(self) -> None:
        def read(batch: Batch) -> list[Tensor]:
            target = (each.float() for each in self.probe_target(batch))
            return [self.plain_columns(self.as_input(batch["x"])), *target]

        if not self.own_backbone and (rows := self.probed_rows(self.parts, read)):
            x, target, weight = rows
            self.probe.fit(x, target, weight, self.link_name)


def precise(output: Tensor) -> Tensor:
    """Mixed precision gives half floats, which cannot hold a loss's sums."""
    return output if output.dtype == torch.float64 else output.float()


def _another_pass(loader: Any) -> Iterable[Batch]:
    """The batches of a user's own loader, read so that its pass in progress goes on undisturbed."""
    if not isinstance(loader, DataLoader):
        return loader if isinstance(loader, Sequence) else ()
    if plan := plan_of(loader):
        return loader_of(loader, plan.drawn)
    return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
