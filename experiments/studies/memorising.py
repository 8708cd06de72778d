"""A model's features of its own training rows, against its features of fresh rows."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.base import Values
from torch_c2st.learners.neural.training import quiet_trainer, silence
from torch_c2st.monitor import ShiftCallback, ShiftMetric
from torch_c2st.runtime import global_rng_restored

ROUTES = ("x_encoder", "encoder", "layer", "metric")


class _Memoriser(LightningModule):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU())
        self.head = nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.body(x))

    def training_step(self, batch: int) -> None:
        return None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


@dataclass(frozen=True)
class Memorised:
    """Train on group 1 of a draw of labelled images, then test by one of `ROUTES`."""

    route: str
    steps: int = 120

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x1, x2 = (
            torch.tensor(x[..., ::2, ::2] / 255).flatten(1).float() for x in (draw.x1, draw.x2)
        )
        y1, y2 = (torch.tensor(np.asarray(y)) for y in (draw.y1, draw.y2))
        with global_rng_restored(seed % 2**31):
            model = _Memoriser(x1.shape[1])
        optimizer = model.configure_optimizers()
        for _ in range(self.steps):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x1), y1).backward()
            optimizer.step()
        if self.route == "x_encoder":
            result = c2st.conditional_test(
                x1, draw.y1, x2, draw.y2, x_encoder=model.body, seed=seed
            )
            return _values(result.reject, result.warnings)
        with silence(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejected = self._monitor(model, TensorDataset(x1, y1), TensorDataset(x2, y2), seed)
        return _values(rejected, [str(each.message) for each in caught])

    def _monitor(
        self, model: _Memoriser, old: TensorDataset, new: TensorDataset, seed: int
    ) -> bool:
        if self.route == "metric":
            metric = ShiftMetric(seed=seed)
            for rows in (old, new):
                metric.update(model.body(rows.tensors[0]), rows.tensors[1], reference=rows is old)
            return bool(metric.compute()["concept_pvalue"] <= 0.05)
        encoder, layer = (model.body, None) if self.route == "encoder" else (None, "body")
        callback = ShiftCallback(old, new, encoder=encoder, layer=layer, seed=seed)
        quiet_trainer(model.device, {"callbacks": [callback], "max_epochs": 1}).fit(model, [0])
        return bool(callback.history[0]["alarm"] or callback.history[0]["fragile"])


def _values(rejected: bool, said: list[str]) -> Values:
    warned = any("memorised" in message for message in said)
    return {"rejected": float(rejected), "unwarned_rejection": float(rejected and not warned)}
