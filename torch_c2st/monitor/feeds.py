"""What the callback reads from a trainer: its loaders, its hooks and its step."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader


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
