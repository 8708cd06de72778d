"""Shift checks as a Lightning Callback."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.encoders import Encoder, load_encoder, may_have_trained
from torch_c2st.data.streams import split_batch
from torch_c2st.errors import InputError, require, require_choice, require_count, require_share
from torch_c2st.methods.registry import resolve
from torch_c2st.monitor.layers import layer_function, snapshot
from torch_c2st.monitor.look import Rows, take_look
from torch_c2st.monitor.sampling import sample_rows
from torch_c2st.monitor.spending import look_level
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

FORMAT_VERSION = 1
Record = dict[str, float]


class ShiftCallback(Callback):
    """Every so often, test the current data against the reference, and log `shift/<key>`.

    Training is the same with and without it. See docs/training-loops.md.

    Args:
        reference, current: A loader, a dataset, or a function that returns one at each look.
            By default they are the trainer's training and validation data.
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
        method, seed: As in `conditional_test`.

    >>> callback = ShiftCallback(every_n_epochs=5, on_alarm="stop")
    """

    def __init__(
        self,
        reference: Any = None,
        current: Any = None,
        *,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        encoder: Any = None,
        layer: str | None = None,
        held_out: bool = False,
        unpack: Callable[[Any], tuple[Any, Any]] | None = None,
        max_rows: int = 500,
        watch: str = "concept",
        on_alarm: str | Callable[[Trainer, LightningModule, Record], Any] = "warn",
        alpha: float = 0.05,
        horizon: int = 20,
        method: Any = "auto",
        seed: int = 0,
    ) -> None:
        for name, value, least in (
            ("every_n_epochs", every_n_epochs, 1),
            ("every_n_steps", 1 if every_n_steps is None else every_n_steps, 1),
            ("max_rows", max_rows, limits.MIN_ROWS),
            ("horizon", horizon, 1),
            ("seed", seed, 0),
        ):
            require_count(name, value, least)
        require_share("alpha", alpha)
        require_choice("watch", watch, ("concept", "covariate", "both"))
        if not callable(on_alarm):
            require_choice("on_alarm", on_alarm, ("warn", "stop", "log"))
        require(encoder is None or layer is None, "Pass encoder or layer, not both.")
        require(
            not held_out or reference is not None,
            "held_out=True needs a reference: the default one is the training data.",
        )
        self.reference, self.current, self.unpack = reference, current, unpack or split_batch
        self.every_n_epochs, self.every_n_steps = every_n_epochs, every_n_steps
        self.layer, self.held_out, self.max_rows = layer, held_out, max_rows
        self.watch, self.on_alarm, self.alpha, self.horizon = watch, on_alarm, alpha, horizon
        self.method, self.seed = resolve(method), seed
        self.history: list[Record] = []
        self._encoder = load_encoder(encoder, "encoder", None)
        self._learned = layer is not None or may_have_trained(encoder)
        self._weights: dict[str, Tensor] | None = None

    @property
    def state_key(self) -> str:
        return self._generate_state_key(
            every_n_epochs=self.every_n_epochs,
            every_n_steps=self.every_n_steps,
            layer=self.layer,
            watch=self.watch,
            seed=self.seed,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "history": copy.deepcopy(self.history),
            "weights": self._weights,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version = state_dict.get("format_version")
        require(
            version == FORMAT_VERSION,
            f"ShiftCallback's saved state has format version {version!r}, and this release "
            f"reads {FORMAT_VERSION}. Upgrade torch-c2st.",
        )
        self.history, self._weights = copy.deepcopy(state_dict["history"]), state_dict["weights"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.layer is None:
            return
        layer_function(pl_module, self.layer, None)
        # A model learns its training rows by heart, and its features then give them away.
        if not self.held_out and self._weights is None:
            self._weights = snapshot(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        step, last = trainer.global_step, self.history[-1]["step"] if self.history else 0
        if self.every_n_steps and step // self.every_n_steps > last // self.every_n_steps:
            self._look(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_n_steps is None and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._look(trainer, pl_module)

    def _look(self, trainer: Trainer, model: LightningModule) -> None:
        # Rank 0 tests and tells the others. It tells them of a failure too, or they would hang.
        answer: Record | str = {}
        failure = None
        if trainer.is_global_zero:
            try:
                with global_rng_restored(0), analysis_mode():
                    answer = self._measure(trainer, model)
            except Exception as error:
                failure, answer = error, f"ShiftCallback failed on rank 0: {error}"
        answer = trainer.strategy.broadcast(answer)
        if isinstance(answer, str):
            raise failure or InputError(answer)
        record = {**answer, "epoch": trainer.current_epoch, "step": trainer.global_step}
        self.history.append(record)
        logged = {f"shift/{key}": value for key, value in answer.items()}
        model.log_dict(
            logged,
            logger=False,
            on_step=bool(self.every_n_steps),
            on_epoch=not self.every_n_steps,
            batch_size=1,
            sync_dist=True,
        )
        # Straight to the loggers, since `log` would drop any look between two logging steps.
        for logger in trainer.loggers:
            logger.log_metrics(logged, trainer.global_step)
        if record["alarm"]:
            self._raise_alarm(trainer, model, record)

    def _measure(self, trainer: Trainer, model: LightningModule) -> Record:
        rng, encoder = Rng(hash((self.seed, len(self.history)))), self._encoder
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)

        def encode(batch: Any) -> Rows:
            x, y = self.unpack(batch)
            x = encoder.encode(x) if encoder else x
            require(
                isinstance(x, Tensor) and (y is None or isinstance(y, Tensor)),
                "ShiftCallback needs x and y as tensors. Pass unpack=, or encoder= for texts.",
            )
            return x.detach().to(model.device), None if y is None else y.detach().to(model.device)

        groups = [
            sample_rows(loader, self.max_rows, encode, rng) for loader in self._loaders(trainer)
        ]
        labelled = all(rows is None or rows[1] is not None for rows in groups)
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if labelled else ["covariate"]
        spent = sum(record["ready"] for record in self.history)
        level = look_level(self.alpha, int(spent) + 1, self.horizon) / len(watched)
        permutations = min(200_000, math.ceil(4 / level)) if "covariate" in watched else 199
        values = take_look(
            *groups,
            labelled=labelled,
            method=self.method,
            seed=rng.seed(),
            learned=self._learned,
            level=level,
            permutations=max(199, permutations),
        ).values()
        return {
            **values,
            "level": level,
            "alarm": float(any(values[f"{test}_pvalue"] <= level for test in watched)),
        }

    def _loaders(self, trainer: Trainer) -> list[Any]:
        validation = trainer.val_dataloaders
        if self.current is None and validation is None and trainer.enable_validation:
            # Lightning has not asked for it yet if no validation has run.
            validation = trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()
        loaders = []
        for name, given, own in (
            ("reference", self.reference, trainer.train_dataloader),
            ("current", self.current, validation),
        ):
            if given is None:
                own = list(own.values()) if isinstance(own, Mapping) else own
                given = (
                    own[0]
                    if isinstance(own, list | tuple)
                    and own
                    and isinstance(own[0], torch.utils.data.DataLoader)
                    else own
                )
            require(
                given is not None,
                f"The trainer has no data to use as ShiftCallback's {name}. Pass {name}=.",
            )
            loaders.append(given() if callable(given) else given)
        return loaders

    def _raise_alarm(self, trainer: Trainer, model: LightningModule, record: Record) -> None:
        if callable(self.on_alarm):
            self.on_alarm(trainer, model, record)
            return
        trainer.should_stop |= self.on_alarm == "stop"
        if self.on_alarm != "log" and trainer.is_global_zero:
            pvalues = ", ".join(
                f"{key} = {value:.2g}" for key, value in record.items() if key.endswith("pvalue")
            )
            warnings.warn(
                f"The data have shifted at step {trainer.global_step}: {pvalues}.", stacklevel=2
            )
