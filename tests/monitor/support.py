"""A small model and its data, for the monitors' tests."""

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


def dataset(seed, rows=128, flipped=False, columns=4, noise=0.5):
    values = torch.randn(rows, columns + 1, generator=torch.Generator().manual_seed(seed))
    x = values[:, 1:]
    return TensorDataset(x, ((x[:, 0] + noise * values[:, 0] > 0) != flipped).long())


def loader(*args, **kwargs):
    return DataLoader(dataset(*args, **kwargs), batch_size=32)


class Model(LightningModule):
    def __init__(self, columns=4, width=8, dropout=0.3):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(columns, width),
            nn.BatchNorm1d(width),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(width, 2),
        )

    def forward(self, x):
        return self.body(x)

    def training_step(self, batch):
        x, y = batch.values() if isinstance(batch, dict) else batch
        return nn.functional.cross_entropy(self(x), y)

    def validation_step(self, batch):
        return self.training_step(batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def trainer(*callbacks, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(
        callbacks=list(callbacks), **{"accelerator": "cpu", "max_epochs": 2, **quiet, **options}
    )
