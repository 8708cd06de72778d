"""`ShiftCallback` over fifty looks in one training run, and on an augmented training set."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch.utils.data import TensorDataset

from experiments.designs.augmented import Images, cropped_and_flipped, scaled
from experiments.designs.base import Draw
from experiments.designs.nonlinear import curved
from experiments.studies.base import Values
from torch_c2st.learners.neural.training import quiet_trainer, silence
from torch_c2st.monitor import ShiftCallback


class _Idle(LightningModule):
    def training_step(self, batch: int) -> None:
        return None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1)


def looks(callback: ShiftCallback, count: int, device: str = "cpu") -> list[dict[str, float]]:
    """The callback's history, after so many epochs of a model that does nothing."""
    with silence():
        options = {"callbacks": [callback], "max_epochs": count}
        quiet_trainer(torch.device(device), options).fit(_Idle(), [0])
    return callback.history


@dataclass(frozen=True)
class ManyLooks:
    """The reference is fixed. Each look has fresh current rows, whose Y may rise after `start`."""

    looks: int = 50
    start: int = 25

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        rng, rise = np.random.default_rng([seed, 1]), draw.truth["rise"]

        def current() -> TensorDataset:
            fresh = curved("curved", rng, len(draw.x1), False)
            y = fresh.y2 + rise * (len(callback.history) >= self.start)
            return TensorDataset(torch.tensor(fresh.x2), torch.tensor(y))

        reference = TensorDataset(torch.tensor(draw.x1), torch.tensor(draw.y1))
        callback = ShiftCallback(reference, current, on_alarm="stop", seed=seed)
        values = {"alarm": looks(callback, self.looks, device)[-1]["alarm"]}
        if rise and values["alarm"] and len(callback.history) > self.start:
            values["looks_to_alarm"] = len(callback.history) - self.start
        return values


@dataclass(frozen=True)
class Augmented:
    """The reference is cropped and flipped at each read, as a training set is."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x1, y1, x2, y2 = map(torch.tensor, draw.groups)
        train, held = Images(x1, y1, cropped_and_flipped), Images(x2, y2, scaled)
        callback = ShiftCallback(train, held, seed=seed)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return {"alarm": looks(callback, 1, device)[0]["alarm"]}
