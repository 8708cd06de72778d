"""The one way to train a network: a `Trainer` that leaves no mark on the process around it."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from torch_c2st.errors import InputError
from torch_c2st.learners.base import Problem
from torch_c2st.learners.neural.stacked import Batch, StackedModule
from torch_c2st.learners.neural.stacks import StackedMLP
from torch_c2st.progress import counting
from torch_c2st.runtime import Rng, warnings_ignored

_HEAD_START_ROWS = 2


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
    if connector := getattr(trainer, "_signal_connector", None):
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
