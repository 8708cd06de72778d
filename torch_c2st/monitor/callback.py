"""Shift checks as a Lightning Callback."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pytorch_lightning
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch.utils.data import DataLoader

from torch_c2st import formats
from torch_c2st.data.language import decoder
from torch_c2st.monitor.layers import require_unsharded
from torch_c2st.monitor.loggers import send_report
from torch_c2st.monitor.sampling import LoopReader
from torch_c2st.monitor.watch import Sources, Watch, named_sets, on_rank_zero


# Each of Lightning's two import names accepts only its own Callback.
class ShiftCallback(Watch, Callback, pytorch_lightning.Callback):
    """Every so often, test the current data against the reference, and log `shift/<key>`.

    `history` has each look, with its `cause`, and `report` the diagnosis of the latest that
    found a shift. Training is the same with and without it. See docs/training-loops.md.

    Args:
        reference, current: A loader, a dataset, or a function that returns one at each look.
            By default they are the trainer's training and validation data. Several validation
            loaders, or a dict as `current`, are each watched under `shift/<set>/<key>`.
        every_n_epochs: How often to look.
        every_n_steps: If given, look after this many optimiser steps and not after epochs.
        encoder: A frozen `nn.Module`, callable or Hugging Face name, applied to X.
        layer: The name of a layer of the model, whose output stands for X.
        held_out: Promise that the model trains on neither loader, so that `layer` may use its
            live weights. Otherwise it uses those from the start of the fit.
        unpack: Turns a batch into (x, y), if it is not such a tuple or a dict with usual keys.
        max_rows: How many rows of each loader a look uses.
        watch: Which test raises alarms: "concept", "covariate" or "both".
        on_alarm: "warn", "stop", "log", or a function of (trainer, model, record).
        alpha: The chance of any false alarm in the whole run.
        horizon: Half of alpha is spent on this many looks, and the rest on all later ones.
        method, seed, types: As in `conditional_test`. Integer labels are classes, unless
            `types={"y": "number"}`.
        name: Tells several callbacks apart. The keys become `shift/<name>/<key>`.
        report_dir: A folder for one HTML page of each look that raises an alarm.

    >>> callback = ShiftCallback(every_n_epochs=5, on_alarm="stop")
    """

    @property
    def state_key(self) -> str:
        return self._generate_state_key(
            every_n_epochs=self.every_n_epochs,
            every_n_steps=self.every_n_steps,
            layer=self.layer,
            watch=self.watch,
            seed=self.seed,
            **({} if self.name is None else {"name": self.name}),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": formats.VERSIONS["state of ShiftCallback"],
            "history": copy.deepcopy(self.history),
            "weights": self._weights,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = formats.upgraded("state of ShiftCallback", state_dict)
        self.history, self._weights = copy.deepcopy(state_dict["history"]), state_dict["weights"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._keep_weights(pl_module)
        read = self._read(trainer, pl_module)
        waiting = _on_rank_zero(trainer, lambda: self._rehearse(self._sources(trainer), read))
        # EarlyStopping and ModelCheckpoint may ask for a key before the first look.
        for key, value in self._logged(self.history[-1] if self.history else waiting).items():
            trainer.callback_metrics.setdefault(key, torch.tensor(value))

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._keep_weights(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._is_due(trainer.global_step):
            self._look(trainer, pl_module, on_step=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._ends_a_period(trainer.current_epoch):
            self._look(trainer, pl_module, on_step=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "validate":
            return
        if self.reference is None and _training_loader(trainer) is None:
            warnings.warn(
                "ShiftCallback took no look: validate() has no training data to compare with. "
                "Pass reference=.",
                stacklevel=2,
            )
        else:
            self._look(trainer, pl_module, on_step=False)

    def _look(self, trainer: Trainer, model: LightningModule, *, on_step: bool) -> None:
        read, step = self._read(trainer, model), trainer.global_step
        answer = _on_rank_zero(trainer, lambda: self._measure(self._sources(trainer), read, step))
        record = {**answer, "epoch": trainer.current_epoch, "step": step}
        self.history.append(record)
        logged = self._logged(answer)
        fitting = trainer.state.fn == "fit"
        model.log_dict(
            logged,
            logger=False if fitting else None,
            on_step=on_step,
            on_epoch=not on_step,
            batch_size=1,
            sync_dist=True,
        )
        # `global_step` counts every optimiser's steps, and Lightning logs at the batch's.
        batches = trainer.fit_loop.epoch_loop.total_batch_idx
        step = max(0, step - 1 if model.automatic_optimization else batches)
        # Straight to the loggers, since `log` would drop any look between two logging steps.
        for logger in trainer.loggers:
            if fitting:
                logger.log_metrics({**logged, "epoch": trainer.current_epoch}, step)
            for name, report in self._explained.items():
                send_report(report, logger, self._prefix_of(name), step)
        if self._react(record, trainer, model, trainer.is_global_zero):
            trainer.should_stop = True

    def _read(self, trainer: Trainer, model: LightningModule) -> LoopReader:
        def prepared(batch: Any) -> Any:
            """A copy, after the hooks that Lightning runs around moving a batch."""
            if not self._runs_the_model(model):
                return batch
            before = _hook(trainer, "on_before_batch_transfer")
            batch = apply_to_collection(batch, torch.Tensor, torch.clone)
            return trainer.strategy.batch_to_device(before(batch, 0))

        if self._runs_the_model(model):
            require_unsharded(model, _shards(trainer))
        collate = getattr(trainer.train_dataloader, "collate_fn", None)
        decode = decoder(model, getattr(trainer, "datamodule", None), collate)
        return self._reader(model, model.device, prepared, decode)

    def _sources(self, trainer: Trainer) -> Sources:
        reference, current = self.reference, self.current
        return self._require_sources(
            _training_loader(trainer) if reference is None else reference,
            _validation_loaders(trainer) if current is None else named_sets(current),
        )


def _on_rank_zero(trainer: Trainer, work: Callable[[], Any]) -> Any:
    return on_rank_zero(work, trainer.is_global_zero, trainer.strategy.broadcast)


def _hook(trainer: Trainer, name: str) -> Any:
    """The data module's hook if it has its own, or else the model's, as Lightning chooses."""
    own = getattr(getattr(trainer, "datamodule", None), name, None)
    inherited = own is None or getattr(own, "__qualname__", "").startswith("DataHooks.")
    return getattr(trainer.lightning_module, name) if inherited else own


def _named(loaders: Any) -> dict[str, Any]:
    """Several loaders by their keys or places. A lone one has the name ""."""
    loaders = getattr(loaders, "iterables", loaders)  # A CombinedLoader.
    if isinstance(loaders, list | tuple) and loaders and isinstance(loaders[0], DataLoader):
        loaders = dict(enumerate(loaders)) if len(loaders) > 1 else loaders[0]
    return named_sets(loaders)


def _training_loader(trainer: Trainer) -> Any:
    """The first, of several."""
    loaders = trainer.train_dataloader
    if loaders is None:
        # Outside a fit, the hook may be absent, or its data not set up.
        with suppress(Exception):
            loaders = _hook(trainer, "train_dataloader")()
    return next(iter(_named(loaders).values()), None)


def _validation_loaders(trainer: Trainer) -> dict[str, Any]:
    if trainer.val_dataloaders is not None or not trainer.enable_validation:
        return _named(trainer.val_dataloaders)
    # Until a validation has run, a loader that was passed to `fit` has no public name.
    return _named(trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader())


def _shards(trainer: Trainer) -> bool:
    """Whether each rank holds only a part of the model's weights."""
    kinds = {each.__name__ for each in type(trainer.strategy).__mro__}
    return "FSDPStrategy" in kinds or bool(getattr(trainer.strategy, "zero_stage_3", False))
