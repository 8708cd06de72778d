"""Shift checks as a Lightning Callback."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pytorch_lightning
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.batches import split_batch
from torch_c2st.data.column_kinds import Types, check_types
from torch_c2st.data.encoders import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.inputs import Data
from torch_c2st.data.pretrained import Pretrained
from torch_c2st.errors import (
    InputError,
    blamed_on,
    require,
    require_choice,
    require_count,
    require_share,
)
from torch_c2st.methods.registry import MethodSpec, resolve
from torch_c2st.monitor import feeds
from torch_c2st.monitor.layers import layer_function, snapshot
from torch_c2st.monitor.look import Look, Rows, check_comparable, take_look
from torch_c2st.monitor.sampling import sample_rows
from torch_c2st.monitor.spending import look_level
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

FORMAT_VERSION = 1
Record = dict[str, float]
Source = Data | Callable[[], Data] | None
T = TypeVar("T")


# Each of Lightning's two import names accepts only its own Callback.
class ShiftCallback(Callback, pytorch_lightning.Callback):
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
        method, seed, types: As in `conditional_test`. Integer labels are classes, unless
            `types={"y": "number"}`.
        name: Tells several callbacks apart. The keys become `shift/<name>/<key>`.

    >>> callback = ShiftCallback(every_n_epochs=5, on_alarm="stop")
    """

    def __init__(
        self,
        reference: Source = None,
        current: Source = None,
        *,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        encoder: EncoderSpec = None,
        layer: str | None = None,
        held_out: bool = False,
        unpack: Callable[[Any], tuple[Any, Any]] | None = None,
        max_rows: int = 500,
        watch: str = "concept",
        on_alarm: str | Callable[[Trainer, LightningModule, Record], Any] = "warn",
        alpha: float = 0.05,
        horizon: int = 20,
        method: MethodSpec = "auto",
        seed: int = 0,
        types: Types | None = None,
        name: str | None = None,
    ) -> None:
        for argument, value, least in (
            ("every_n_epochs", every_n_epochs, 1),
            ("every_n_steps", 1 if every_n_steps is None else every_n_steps, 1),
            ("max_rows", max_rows, limits.MIN_ROWS),
            ("horizon", horizon, 1),
            ("seed", seed, 0),
        ):
            require_count(argument, value, least)
        require_share("alpha", alpha)
        check_types(types, ["x", "y"])
        require(name is None or isinstance(name, str), f"name must be a string, not {name!r}.")
        require_choice("watch", watch, ("concept", "covariate", "both"))
        if not callable(on_alarm):
            require_choice("on_alarm", on_alarm, ("warn", "stop", "log"))
        require(encoder is None or layer is None, "Pass encoder or layer, not both.")
        require(
            not held_out or reference is not None,
            "held_out=True needs a reference: the default one is the training data.",
        )
        self.reference, self.current, self.unpack = reference, current, unpack or split_batch
        # Plain numbers: NumPy's would reach the checkpoint, and fail `weights_only=True`.
        self.every_n_epochs = int(every_n_epochs)
        self.every_n_steps = None if every_n_steps is None else int(every_n_steps)
        self.alpha, self.horizon, self.seed = float(alpha), int(horizon), int(seed)
        self.layer, self.held_out, self.max_rows = layer, held_out, int(max_rows)
        self.watch, self.on_alarm, self.method = watch, on_alarm, resolve(method)
        self.types, self.name = types, name
        self._prefix = "shift/" if name is None else f"shift/{name}/"
        self._doubts: list[str] = []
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
            **({} if self.name is None else {"name": self.name}),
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
        callbacks = getattr(trainer, "callbacks", [])
        if sum(getattr(each, "_prefix", None) == self._prefix for each in callbacks) > 1:
            warnings.warn(
                f"Several ShiftCallbacks log to {self._prefix}. Give each its own name=.",
                stacklevel=2,
            )
        # A model learns its training rows by heart, and its features then give them away.
        if self.layer is not None and not self.held_out and self._weights is None:
            self._weights = snapshot(pl_module)
        labelled = _on_rank_zero(trainer, lambda: self._rehearse(trainer, pl_module))
        # EarlyStopping and ModelCheckpoint may ask for a key before the first look.
        waiting = {**Look(None, None, labelled).values(), "level": 0.0, "alarm": 0.0}
        for key, value in waiting.items():
            value = self.history[-1].get(key, value) if self.history else value
            trainer.callback_metrics.setdefault(self._prefix + key, torch.tensor(value))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        step, last = trainer.global_step, self.history[-1]["step"] if self.history else 0
        if self.every_n_steps and step // self.every_n_steps > last // self.every_n_steps:
            self._look(trainer, pl_module, on_step=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_n_steps is None and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._look(trainer, pl_module, on_step=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "validate":
            return
        if self.reference is None and feeds.training_loader(trainer) is None:
            warnings.warn(
                "ShiftCallback took no look: validate() has no training data to compare with. "
                "Pass reference=.",
                stacklevel=2,
            )
        else:
            self._look(trainer, pl_module, on_step=False)

    def _look(self, trainer: Trainer, model: LightningModule, *, on_step: bool) -> None:
        answer = _on_rank_zero(trainer, lambda: self._measure(trainer, model))
        record = {**answer, "epoch": trainer.current_epoch, "step": trainer.global_step}
        self.history.append(record)
        logged = {self._prefix + key: value for key, value in answer.items()}
        fitting = trainer.state.fn == "fit"
        model.log_dict(
            logged,
            logger=False if fitting else None,
            on_step=on_step,
            on_epoch=not on_step,
            batch_size=1,
            sync_dist=True,
        )
        # Straight to the loggers, since `log` would drop any look between two logging steps.
        for logger in trainer.loggers if fitting else ():
            step = feeds.logger_step(trainer, model)
            logger.log_metrics({**logged, "epoch": trainer.current_epoch}, step)
        if record["alarm"]:
            self._raise_alarm(trainer, model, record)

    def _rehearse(self, trainer: Trainer, model: LightningModule) -> bool:
        """Try a few rows, so that a mistake shows before training. Says if they have labels."""
        read = self._reader(trainer, model)
        # A function may hand out each loader only once.
        loaders = [each for each in self._sources(trainer) if not callable(each)]
        groups = [sample_rows(each, limits.MIN_ROWS, read, Rng(0)) for each in loaders]
        check_comparable([rows for rows in groups if rows], self.types)
        return _labelled(groups)

    def _measure(self, trainer: Trainer, model: LightningModule) -> Record:
        rng, read = Rng(hash((self.seed, len(self.history)))), self._reader(trainer, model)
        groups = [
            sample_rows(source() if callable(source) else source, self.max_rows, read, rng)
            for source in self._sources(trainer)
        ]
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if _labelled(groups) else ["covariate"]
        spent = sum(record["ready"] for record in self.history)
        level = look_level(self.alpha, int(spent) + 1, self.horizon) / len(watched)
        permutations = min(200_000, math.ceil(4 / level)) if "covariate" in watched else 199
        look = take_look(
            *groups,
            labelled=_labelled(groups),
            method=self.method,
            seed=rng.seed(),
            learned=self._learned,
            types=self.types,
            level=level,
            permutations=max(199, permutations),
        )
        values, self._doubts = look.values(), look.concept.warnings if look.concept else []
        alarm = any(values[f"{test}_pvalue"] <= level for test in watched)
        return {**values, "level": level, "alarm": float(alarm)}

    def _reader(self, trainer: Trainer, model: LightningModule) -> Callable[[Any], Rows]:
        """The function from a batch to its encoded rows, on the model's device."""
        encoder, codes = self._encoder, dict[str, int]()
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)
        elif encoder and isinstance(encoder.function, Pretrained):
            encoder = replace(encoder, device=model.device)
        own = self.layer or (encoder and any(encoder.function is m for m in model.modules()))

        def read(batch: Any) -> Rows:
            with blamed_on("ShiftCallback could not take a batch apart", "Pass unpack=."):
                x, y = self.unpack(feeds.as_the_model_gets_it(trainer, batch) if own else batch)
            x = encoder.encode(x) if encoder else feeds.inputs_as_tensor(x)
            labels = None if y is None else feeds.labels_as_tensor(y, codes).to(model.device)
            return x.to(model.device), labels

        return read

    def _sources(self, trainer: Trainer) -> list[Any]:
        sources = {
            "reference": feeds.training_loader(trainer)
            if self.reference is None
            else self.reference,
            "current": feeds.validation_loader(trainer) if self.current is None else self.current,
        }
        for name, source in sources.items():
            require(
                source is not None,
                f"The trainer has no data to use as ShiftCallback's {name}. Pass {name}=.",
            )
        return list(sources.values())

    def _raise_alarm(self, trainer: Trainer, model: LightningModule, record: Record) -> None:
        if callable(self.on_alarm):
            self.on_alarm(trainer, model, record)
            return
        trainer.should_stop |= self.on_alarm == "stop"
        if self.on_alarm != "log" and trainer.is_global_zero:
            pvalues = ", ".join(
                f"{key} = {value:.2g}" for key, value in record.items() if key.endswith("pvalue")
            )
            subject = "The data" if self.name is None else f"The data of {self.name!r}"
            verb = "may have" if self._doubts else "have"
            alarm = f"{subject} {verb} shifted at step {trainer.global_step}: {pvalues}."
            warnings.warn(" ".join([alarm, *self._doubts]), stacklevel=2)


def _labelled(groups: list[Rows | None]) -> bool:
    return all(rows is None or rows[1] is not None for rows in groups)


def _on_rank_zero(trainer: Trainer, work: Callable[[], T]) -> T:
    """Rank 0 works and tells the others. It tells them of a failure too, or they would hang."""
    answer: Any = None
    failure = None
    if trainer.is_global_zero:
        try:
            with global_rng_restored(0), analysis_mode():
                answer = work()
        except Exception as error:
            failure, answer = error, f"ShiftCallback failed on rank 0: {error}"
    answer = trainer.strategy.broadcast(answer)
    if isinstance(answer, str):
        raise failure or InputError(answer)
    return answer
