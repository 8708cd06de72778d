"""What the callback reads from a trainer: its loaders, and their batches as rows."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from torch_c2st.data.forms import Form, are_pictures, has_tokens, stack_pictures
from torch_c2st.errors import blamed_on


def _hook(trainer: Trainer, name: str) -> Any:
    """The data module's hook if it has its own, or else the model's, as Lightning chooses."""
    own = getattr(getattr(trainer, "datamodule", None), name, None)
    inherited = own is None or getattr(own, "__qualname__", "").startswith("DataHooks.")
    return getattr(trainer.lightning_module, name) if inherited else own


def _first(loaders: Any) -> Any:
    loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    several = isinstance(loaders, list | tuple) and loaders and isinstance(loaders[0], DataLoader)
    return loaders[0] if several else loaders


def training_loader(trainer: Trainer) -> Any:
    if trainer.train_dataloader is None:
        # Outside a fit, the hook may be absent, or its data not set up.
        with suppress(Exception):
            return _first(_hook(trainer, "train_dataloader")())
    return _first(trainer.train_dataloader)


def validation_loader(trainer: Trainer) -> Any:
    if trainer.val_dataloaders is not None or not trainer.enable_validation:
        return _first(trainer.val_dataloaders)
    # Until a validation has run, a loader that was passed to `fit` has no public name.
    source = getattr(trainer.fit_loop.epoch_loop.val_loop, "_data_source", None)
    if source is not None:
        return _first(source.dataloader())
    with suppress(Exception):
        return _first(_hook(trainer, "val_dataloader")())
    return None


def as_the_model_gets_it(trainer: Trainer, batch: Any) -> Any:
    """A copy of the batch, after the hooks that Lightning runs around moving it."""
    batch = apply_to_collection(batch, Tensor, torch.clone)
    return trainer.strategy.batch_to_device(_hook(trainer, "on_before_batch_transfer")(batch, 0))


def logger_step(trainer: Trainer, model: LightningModule) -> int:
    """The step at which Lightning logs. `global_step` counts every optimiser's steps."""
    if model.automatic_optimization:
        return max(0, trainer.global_step - 1)
    return max(0, trainer.fit_loop.epoch_loop.total_batch_idx)


def inputs_as_tensor(x: Any) -> Tensor:
    if has_tokens(x) or (isinstance(x, list | tuple) and isinstance(x[0], str)):
        warnings.warn(
            "Shift test: X is text or token ids and was read as word counts, which miss meaning "
            "and word order. Pass encoder= or layer=.",
            stacklevel=2,
        )
        return Form(words=True).apply(x, "x")
    return stack_pictures(x, "x") if are_pictures(x) else _numbers(x, "x")


def labels_as_tensor(y: Any, codes: dict[str, int]) -> Tensor:
    """Labels that are words are numbered in `codes`, which both groups share."""
    if isinstance(y, list | tuple) and isinstance(y[0], str):
        y = [codes.setdefault(label, len(codes)) for label in y]
    return _numbers(y, "y")


def _numbers(values: Any, role: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    cure = "Pass unpack=, or encoder=."
    with blamed_on(f"ShiftCallback cannot read a {type(values).__name__} as {role}", cure):
        return torch.from_numpy(np.array(values))
