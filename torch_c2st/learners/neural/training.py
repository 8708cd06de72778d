"""Train all members of a split at once, by a `Trainer` that leaves no mark on the process."""

import logging
import math
import os
import signal
from collections import UserList
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.nn.functional import softplus

from torch_c2st.errors import InputError
from torch_c2st.learners.base import Problem, Task
from torch_c2st.learners.neural.network import Network, hold_out
from torch_c2st.learners.neural.stacks import Members, Separate, StackedMLP
from torch_c2st.progress import counting
from torch_c2st.runtime import Rng, marked_places, warnings_ignored

Batch = tuple[Tensor, Tensor, Tensor]
# An epoch counts as idle unless the held-out loss falls by this share.
_LEAST_GAIN = 1.5e-3
# To replace the closed-form start, an epoch must beat it by the loss of so many held-out rows.
_HEAD_START_ROWS = 2


class StackedModule(LightningModule):
    """Keeps each member's weights from its own best epoch.

    A batch is inputs (members, rows, d), targets (members, rows, outputs) and row weights.
    """

    def __init__(
        self, members: Members, task: Task, network: Network, on_epoch: Callable[[], object]
    ) -> None:
        super().__init__()
        self.members, self.task, self.network, self.on_epoch = members, task, network, on_epoch
        self._best_loss = torch.full((len(members.offset),), torch.inf, device="cpu")
        self._best: dict[int, list[Tensor]] = {}
        self._record, self._idle_epochs = math.inf, 0
        self.to(members.offset.device)

    def on_train_epoch_start(self) -> None:
        self.on_epoch()

    def member_loss(self, batch: Batch) -> Tensor:
        x, target, weight = batch
        return (self._row_loss(self.members.of_inputs(x), target).mean(2) * weight).sum(1)

    def _row_loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.task == "regression":
            return ((prediction - target) / self.members.scale).square()
        if self.task == "classes":
            return -(target * prediction.log_softmax(2)).sum(2, keepdim=True)
        # The logistic loss is far steadier on few rows, so it always decides when to stop.
        if self.task == "ratio" and self.network.loss == "least-squares" and self.training:
            ratio, share = (self.members.offset - prediction).exp(), self.members.offset.sigmoid()
            return target / share * ratio.square() / 2 - (1 - target) / (1 - share) * ratio
        return softplus(prediction) - target * prediction

    def training_step(self, batch: Batch) -> Tensor:
        return self.member_loss(batch).sum()

    def validation_step(self, batch: Batch) -> None:
        self.keep_best(self.member_loss(batch))
        mean = float(self._best_loss.mean())
        self._idle_epochs += 1
        if mean < self._record - _LEAST_GAIN * abs(mean):
            self._record, self._idle_epochs = mean, 0
        if self._idle_epochs == (self.network.patience + 1) // 2:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] *= 0.4
        self.trainer.should_stop |= self._idle_epochs >= self.network.patience
        self.log("val_loss", mean, batch_size=1)

    def _state(self, member: int) -> list[Tensor]:
        backbone = self.members.backbone
        if isinstance(backbone, Separate):
            return list(backbone.copies[member].state_dict().values())
        return [tensor.detach()[member] for tensor in backbone.parameters()]

    def keep_best(self, loss: Tensor) -> None:
        loss = loss.cpu()
        for member in marked_places(loss < self._best_loss):
            self._best[member] = [tensor.clone() for tensor in self._state(member)]
        self._best_loss = self._best_loss.fmin(loss)

    def restore_best(self) -> None:
        for member, tensors in self._best.items():
            for now, best in zip(self._state(member), tensors, strict=True):
                now.copy_(best)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning's gradient clipping cannot be combined with a fused step under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        learned = [p for p in self.parameters() if p.requires_grad]
        usual = 5e-3 if isinstance(self.members.backbone, StackedMLP) else 3e-3
        rate = self.network.learning_rate or usual
        return torch.optim.AdamW(learned, rate, betas=(0.8, 0.99), weight_decay=0.05, fused=fused)


class _Batches:
    """Each member's rows, already on the device. An epoch draws about two thirds of them."""

    def __init__(self, x: Tensor, problem: Problem, mask: Tensor, rng: Rng) -> None:
        self.x, self.target, self.weight, self.rng = x, problem.target, problem.weights, rng
        self.counts = mask.sum(1, keepdim=True)
        self.most = int(self.counts.max())
        self.rows = (~mask).byte().argsort(dim=1, stable=True)
        self.mean_weight = (mask * self.weight).sum(1, keepdim=True) / self.counts
        self.size = min(self.most, 1024, max(128, self.most // 32))

    def take(self, places: Tensor) -> Batch:
        rows = self.rows.gather(1, places % self.counts)
        weight = self.weight[rows] / (self.mean_weight * len(places))
        return self.x[rows], self.target[rows], weight

    def __len__(self) -> int:
        return min(64, max(6, 2 * self.most // (3 * self.size)))

    def __iter__(self) -> Iterator[Batch]:
        drawn = len(self) * self.size
        order = self.rng.permutation(self.most).repeat(math.ceil(drawn / self.most))
        yield from map(self.take, order[:drawn].split(self.size))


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


@torch.no_grad()
def train(members: Members, problem: Problem, x: Tensor, network: Network, rng: Rng) -> None:
    """On the backbone's inputs `x`. Each member is left with its best weights."""
    learning, held_out = (_Batches(x, problem, mask, rng) for mask in hold_out(problem))
    validation = held_out.take(torch.arange(held_out.most, device=x.device))
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning makes its own bookkeeping tensors on the default device, and expects the CPU.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with silence(), on_cpu, counting("training epochs") as advance:
        module = StackedModule(members, problem.task, network, advance)
        start = module.eval().member_loss(validation)
        if isinstance(members.backbone, StackedMLP):
            # It starts at a sound ridge fit, which some epoch would beat on few rows by luck.
            start *= (1 - _HEAD_START_ROWS / held_out.counts[:, 0]).clamp(min=0.5)
        module.keep_best(start)
        trainer = quiet_trainer(x.device, {"max_epochs": network.max_epochs, **network.trainer})
        try:
            # Lightning would mistake a plain list for several loaders.
            with torch.enable_grad():
                trainer.fit(module.train(), learning, UserList([validation]))
        except SystemExit as stop:
            # Lightning answers Ctrl-C by ignoring any more of them and exiting.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
    module.to(x.device, x.dtype).eval().restore_best()
