"""Shift checks as a Lightning Callback."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import pytorch_lightning
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_c2st import formats
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.language import decoder
from torch_c2st.monitor.layers import require_unsharded
from torch_c2st.monitor.loggers import send_report
from torch_c2st.monitor.reading import loaders_in
from torch_c2st.monitor.state import state_restored
from torch_c2st.monitor.watch import Loop, Watch, on_rank_zero


# Each of Lightning's two import names accepts only its own Callback.
class ShiftCallback(Watch, Callback, pytorch_lightning.Callback):
    """Every so often, test the current data against the reference, and log `shift/<key>`.

    `history` has each look, with its `cause`, and `report` the diagnosis of the latest that
    found a shift. Training is the same with and without it, and no failure of a look ends it.
    See docs/training-loops.md.

    Args:
        reference, current: A loader, a dataset, or a function that returns one at each look.
            By default they are the trainer's training and validation data. Several training
            loaders are pooled. Several current ones are each watched under `shift/<set>/<key>`.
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
        waiting = self._start(trainer, pl_module)
        # EarlyStopping and ModelCheckpoint may ask for a key before the first look.
        for key, value in self._logged(self.history[-1] if self.history else waiting).items():
            trainer.callback_metrics.setdefault(key, torch.tensor(value))

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *at: Any) -> None:
        # An epoch's first batch may find new modules.
        (self._notice_a_thaw if at[1] else self._keep_weights)(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._is_due(trainer.global_step):
            self._look(trainer, pl_module, on_step=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._ends_a_period(trainer.current_epoch):
            self._look(trainer, pl_module, on_step=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "validate":
            return
        self._start(trainer, pl_module)
        self._look(trainer, pl_module, on_step=False)

    def _start(self, trainer: Trainer, model: LightningModule) -> dict[str, Any]:
        if self._runs_the_model(model):
            require_unsharded(model, _shards(trainer))
        return _on_rank_zero(trainer, lambda: self._rehearse(self._loop(trainer, model)))

    def _look(self, trainer: Trainer, model: LightningModule, *, on_step: bool) -> None:
        step, offer = trainer.global_step, partial(self._loop, trainer, model)
        answer = _on_rank_zero(trainer, lambda: self._measure(offer, step))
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
                with self._harmless("A report could not be logged"):
                    send_report(report, logger, self._prefix_of(name), step)
        if self._react(record, trainer, model, trainer.is_global_zero):
            trainer.should_stop = True

    def _loop(self, trainer: Trainer, model: LightningModule) -> Loop:
        module, training = getattr(trainer, "datamodule", None), trainer.train_dataloader
        collators = [getattr(each, "collate_fn", None) for each in loaders_in(training).values()]
        runs = self._runs_the_model(model)
        prepared = partial(_as_in_validation, trainer, model) if runs else None
        reader = self._reader(model, model.device, prepared, decoder(model, module, *collators))
        held, owners = trainer.val_dataloaders, [module, model if runs else None]
        needs_training = training is None and self.reference is None
        needs_held = held is None and self.current is None and trainer.enable_validation
        if needs_training or needs_held:
            # The hooks that make loaders may seed or count, and outside a fit may fail.
            with self._harmless("A loader could not be made"), state_restored([module, model]):
                if needs_held:
                    # Until a validation has run, a loader passed to `fit` has no public name.
                    held = trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()
                if needs_training:
                    with suppress(Exception):
                        training = _hook(trainer, "train_dataloader")()
        reference = training if self.reference is None else self.reference
        sets = loaders_in(held if self.current is None else self.current)
        return Loop(reference, sets, reader, [loaders_in(training), loaders_in(held), *owners])


def _as_in_validation(trainer: Trainer, model: LightningModule, batch: Any) -> Any:
    """After the hooks that Lightning runs around moving a batch, which augment only in training."""
    stage, trainer.validating = trainer.state.stage, True
    try:
        with evaluating(model):
            before = _hook(trainer, "on_before_batch_transfer")
            return trainer.strategy.batch_to_device(before(batch, 0))
    finally:
        trainer.state.stage = stage


def _on_rank_zero(trainer: Trainer, work: Callable[[], Any]) -> Any:
    return on_rank_zero(work, trainer.is_global_zero, trainer.strategy.broadcast)


def _hook(trainer: Trainer, name: str) -> Any:
    """The data module's hook if it has its own, or else the model's, as Lightning chooses."""
    own = getattr(getattr(trainer, "datamodule", None), name, None)
    inherited = own is None or getattr(own, "__qualname__", "").startswith("DataHooks.")
    return getattr(trainer.lightning_module, name) if inherited else own


def _shards(trainer: Trainer) -> bool:
    """Whether each rank holds only a part of the model's weights."""
    kinds = {each.__name__ for each in type(trainer.strategy).__mro__}
    return "FSDPStrategy" in kinds or bool(getattr(trainer.strategy, "zero_stage_3", False))
