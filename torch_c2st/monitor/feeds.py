"""What the callback reads from a trainer: its loaders, its hooks and its step."""

from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from torch_c2st.monitor.watch import named_sets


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


def training_loader(trainer: Trainer) -> Any:
    """The first, of several."""
    loaders = trainer.train_dataloader
    if loaders is None:
        # Outside a fit, the hook may be absent, or its data not set up.
        with suppress(Exception):
            loaders = _hook(trainer, "train_dataloader")()
    return next(iter(_named(loaders).values()), None)


def validation_loaders(trainer: Trainer) -> dict[str, Any]:
    if trainer.val_dataloaders is not None or not trainer.enable_validation:
        return _named(trainer.val_dataloaders)
    # Until a validation has run, a loader that was passed to `fit` has no public name.
    source = getattr(trainer.fit_loop.epoch_loop.val_loop, "_data_source", None)
    if source is not None:
        return _named(source.dataloader())
    with suppress(Exception):
        return _named(_hook(trainer, "val_dataloader")())
    return {}


def shards(trainer: Trainer) -> bool:
    """Whether each rank holds only a part of the model's weights."""
    kinds = {each.__name__ for each in type(trainer.strategy).__mro__}
    return "FSDPStrategy" in kinds or bool(getattr(trainer.strategy, "zero_stage_3", False))


def as_the_model_gets_it(trainer: Trainer, batch: Any) -> Any:
    """A copy of the batch, after the hooks that Lightning runs around moving it."""
    batch = apply_to_collection(batch, Tensor, torch.clone)
    return trainer.strategy.batch_to_device(_hook(trainer, "on_before_batch_transfer")(batch, 0))


def logger_step(trainer: Trainer, model: LightningModule) -> int:
    """The step at which Lightning logs. `global_step` counts every optimiser's steps."""
    if model.automatic_optimization:
        return max(0, trainer.global_step - 1)
    return max(0, trainer.fit_loop.epoch_loop.total_batch_idx)
