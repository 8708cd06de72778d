"""Train all members of a split at once, by a `Trainer` that leaves no mark on the process."""

import logging
import math
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from torch_c2st.errors import InputError
from torch_c2st.learners.base import Problem
from torch_c2st.learners.neural.stacks import Separate, StackedMLP
from torch_c2st.modules import ClassPredictor, DensityRatio, Regressor, WeightedClassifier
from torch_c2st.progress import counting
from torch_c2st.runtime import Rng, warnings_ignored

if TYPE_CHECKING:
    from torch_c2st.learners.neural.network import Network

Batch = tuple[Tensor, Tensor, Tensor]
# An epoch counts as idle unless the held-out loss falls by this share.
_LEAST_GAIN = 1.5e-3
# To replace the closed-form start, an epoch must beat it by the loss of so many held-out rows.
_HEAD_START_ROWS = 2


class StackedModule(LightningModule):
    """Keeps each member's weights from its own best epoch.

    `model` is the public module for the task, which holds the stacked backbone and gives the link
    and the loss. `offset` is each member's prior log-odds or mean. A batch is inputs (members,
    rows, d), targets (members, rows, outputs) and row weights.
    """

    def __init__(self, backbone: torch.nn.Module, problem: Problem, network: "Network") -> None:
        super().__init__()
        rate = network.learning_rate or (5e-3 if isinstance(backbone, StackedMLP) else 3e-3)
        train, outputs = problem.split.train, problem.target.shape[1]
        offset = problem.prior_logit(train).view(-1, 1, 1)
        self.model: DensityRatio | WeightedClassifier | Regressor | ClassPredictor
        if problem.task == "ratio":
            self.model = DensityRatio(
                backbone, loss=network.loss, bound=network.bound, learning_rate=rate
            )
        elif problem.task == "classification":
            self.model = WeightedClassifier(torch.nn.Identity(), learning_rate=rate)
        elif problem.task == "classes":
            self.model = ClassPredictor(backbone, classes=outputs, learning_rate=rate)
            offset = (train.float() @ problem.target + 0.5).log()[:, None]
        else:
            self.model = Regressor(backbone, outputs=outputs, learning_rate=rate)
            self.model.scale, weight = problem.target_scale(), train * problem.weights
            offset = (weight @ problem.target / weight.sum(1, keepdim=True))[:, None]
        self.model.add_module("backbone", backbone)
        self.offset, self.patience = torch.nn.Buffer(offset), network.patience
        self.best_loss = torch.nn.Buffer(offset.new_full((len(offset),), torch.inf))
        self._best: list[Tensor] = []
        self._record, self._idle_epochs = math.inf, 0
        self.to(offset.device)

    @property
    def backbone(self) -> torch.nn.Module:
        return self.model.backbone

    def forward(self, x: Tensor) -> Tensor:
        """The log-odds of class 1, the logits, or the regression."""
        output = self.backbone(x)
        if isinstance(self.model, DensityRatio):
            return self.offset - self.model.link(output)
        if isinstance(self.model, Regressor):
            return self.offset + self.model.link(output)
        return self.offset + output

    def member_loss(self, prediction: Tensor, batch: Batch) -> Tensor:
        if isinstance(self.model, DensityRatio):
            losses = self.model.row_loss(self.offset - prediction, batch[1], self.offset)
        else:
            losses = self.model.row_loss(prediction, batch[1])
        return (losses.mean(2) * batch[2]).sum(1)

    def training_step(self, batch: Batch) -> Tensor:
        return self.member_loss(self(batch[0]), batch).sum()

    def validation_step(self, batch: Batch) -> None:
        prediction = self(batch[0])
        self.keep_best(self.member_loss(prediction, batch))
        mean = float(self.best_loss.mean())
        self._idle_epochs += 1
        if mean < self._record - _LEAST_GAIN * abs(mean):
            self._record, self._idle_epochs = mean, 0
        if self._idle_epochs == (self.patience + 1) // 2:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] *= 0.4
        self.trainer.should_stop |= self._idle_epochs >= self.patience
        self.log("val_loss", mean, batch_size=1)
        if isinstance(self.model, WeightedClassifier):
            hits = ((prediction > 0) == (batch[1] > 0))[..., 0]
            self.log("val_accuracy", (hits * batch[2]).sum() / batch[2].sum(), batch_size=1)

    def _states(self) -> list[tuple[Tensor, int | None]]:
        """Each tensor of the backbone, with its member, or None if it is a stack of them all."""
        if not isinstance(self.backbone, Separate):
            return [(tensor.detach(), None) for tensor in self.backbone.parameters()]
        copies = enumerate(self.backbone.copies)
        return [(tensor, k) for k, each in copies for tensor in each.state_dict().values()]

    def keep_best(self, loss: Tensor) -> None:
        better, states = loss < self.best_loss, self._states()
        self.best_loss.copy_(torch.where(better, loss, self.best_loss))
        self._best = [
            torch.where(better.view(-1, 1, 1) if member is None else better[member], now, best)
            for (now, member), best in zip(
                states, self._best or [t for t, _ in states], strict=True
            )
        ]

    def restore_best(self) -> None:
        for (now, _), best in zip(self._states(), self._best, strict=True):
            now.copy_(best)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning's gradient clipping cannot be combined with a fused step under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        learned = [p for p in self.parameters() if p.requires_grad]
        return torch.optim.AdamW(
            learned, self.model.learning_rate, betas=(0.8, 0.99), weight_decay=0.05, fused=fused
        )


class _Batches:
    """Each member's rows, drawn at random and already on the device."""

    def __init__(self, x: Tensor, problem: Problem, mask: Tensor) -> None:
        self.x, self.target, self.weight = x, problem.target, problem.weights
        self.counts = mask.sum(1, keepdim=True)
        self.rows = (~mask).byte().argsort(dim=1, stable=True)[:, : int(self.counts.max())]
        self.mean_weight = (mask * self.weight).sum(1, keepdim=True) / self.counts

    def take(self, places: Tensor) -> Batch:
        rows = self.rows.gather(1, places % self.counts)
        return (
            self.x[rows],
            self.target[rows],
            self.weight[rows] / (self.mean_weight * rows.shape[1]),
        )

    def whole(self) -> Batch:
        return self.take(
            torch.arange(self.rows.shape[1], device=self.x.device).expand_as(self.rows)
        )


class _Epoch:
    """The steps between two looks at the held-out rows: about two thirds of a pass."""

    def __init__(self, batches: _Batches, rng: Rng, on_start: Callable[[], object]) -> None:
        self.batches, self.rng, self.on_start = batches, rng, on_start
        count = batches.rows.shape[1]
        self.size = min(count, 1024, max(128, count // 32))
        self.steps = min(64, max(6, 2 * count // (3 * self.size)))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        self.on_start()
        members, count = self.batches.rows.shape
        order = self.rng.permutation(count).repeat(-(-self.steps * self.size // count))
        for places in order[: self.steps * self.size].view(self.steps, 1, self.size):
            yield self.batches.take(places.expand(members, -1))


class _Once:
    """One batch, in a form that Lightning does not mistake for a list of loaders."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch


class _OwnProcess(LightningEnvironment):
    """Ignores any cluster that the process belongs to, and leaves its variables alone."""

    def set_global_rank(self, rank: int) -> None:
        pass

    def teardown(self) -> None:
        pass


@contextmanager
def silence() -> Iterator[None]:
    def important(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    with ExitStack() as stack, warnings_ignored():
        for name in list(logging.root.manager.loggerDict):
            if name.startswith(
                ("lightning.", "pytorch_lightning.", "lightning_fabric.", "lightning_utilities.")
            ):
                logger = logging.getLogger(name)
                logger.addFilter(important)
                stack.callback(logger.removeFilter, important)
        yield


def quiet_trainer(device: torch.device, options: dict[str, Any]) -> Trainer:
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "plugins": [_OwnProcess()],
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
    }
    if options.get("logger") is not True and not options.get("enable_checkpointing"):
        # Under SLURM, Lightning resumes from any hpc_ckpt file that it finds in this folder.
        defaults["default_root_dir"] = os.devnull
    try:
        trainer = Trainer(**{**defaults, **options})
    except TypeError as error:
        raise InputError(
            f"trainer holds an option that Lightning does not take: {error}."
        ) from error
    # Lightning has no public switch for taking over SIGTERM. Should this private one go, it takes
    # the signal for the length of the fit and then gives it back.
    connector = getattr(trainer, "_signal_connector", None)
    if connector is not None:
        connector.register_signal_handlers = lambda: None
    return trainer


def train(
    module: StackedModule,
    problem: Problem,
    x: Tensor,
    learning: Tensor,
    held_out: Tensor,
    options: dict[str, Any],
    rng: Rng,
) -> None:
    """Train on the rows in `learning`, stop by those in `held_out`, and leave the best weights."""
    validation = _Batches(x, problem, held_out).whole()
    with torch.no_grad():
        start = module.member_loss(module.eval()(validation[0]), validation)
        if isinstance(module.backbone, StackedMLP):
            # It starts at a sound ridge fit, which some epoch would beat on few rows by luck.
            start *= (1 - _HEAD_START_ROWS / held_out.sum(1)).clamp(min=0.5)
        module.keep_best(start)
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning makes its own bookkeeping tensors on the default device, and expects the CPU.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with silence(), on_cpu, counting("training epochs") as advance:
        trainer = quiet_trainer(x.device, options)
        epoch = _Epoch(_Batches(x, problem, learning), rng, advance)
        try:
            trainer.fit(module.train(), epoch, _Once(validation))
        except SystemExit as stop:
            # Lightning answers Ctrl-C by ignoring any more of them and exiting.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
    with torch.no_grad():
        module.to(x.device, x.dtype).eval().restore_best()
