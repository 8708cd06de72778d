"""A small model and its data, for the monitors' tests."""

import warnings

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torch_c2st.monitor import ShiftCallback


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


def blobs(seed, rows, wrong=False, classes=4):
    """A cloud for each class. If `wrong`, every third row has the next class's label."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(classes, (rows,), generator=generator)
    x = 2 * torch.eye(4)[y] + torch.randn(rows, 4, generator=generator)
    return x, (y + wrong * (torch.arange(rows) % 3 == 0)) % classes


def hot(y):
    return torch.eye(4)[y]


class Rows(Dataset):
    def __init__(self, x, y, transform=None, target_transform=None):
        self.x, self.y, self.transform, self.target_transform = x, y, transform, target_transform

    def __len__(self):
        return len(self.y)

    def __getitem__(self, k):
        steps = (self.transform, self.x[k]), (self.target_transform, self.y[k])
        return tuple(step(part) if step else part for step, part in steps)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows())


class Idle(LightningModule):
    """Takes any batches, and keeps them."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5))
        self.batches = []

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        self.batches.append(batch)
        return self.net[0].weight.square().sum()

    def validation_step(self, batch, place, dataloader_idx=0):
        return None

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def watched(train, val, model=Idle, fit=None, **options):
    """The callback after one step and one look, and what it said."""
    torch.manual_seed(0)
    callback, short = ShiftCallback(**options), {"limit_train_batches": 1, "limit_val_batches": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer(callback, max_epochs=1, **short, **fit or {}).fit(model(), train, val)
    return callback, [str(each.message) for each in caught if "hift" in str(each.message)]
