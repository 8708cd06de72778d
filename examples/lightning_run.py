"""A Fashion-MNIST run whose live data change midway: first the images, then their labels."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_c2st as c2st
from experiments import datasets
from torch_c2st.monitor import ShiftCallback


class Model(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(16, 32, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(32 * 7 * 7, 10),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y, weight = batch
        return (weight * nn.functional.cross_entropy(self(x), y, reduction="none")).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 2e-3)


class TinyModel(Model):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Flatten(), nn.Linear(784, 2), nn.Linear(2, 10))


def load(data: Path | None) -> tuple[Tensor, Tensor]:
    images, labels = datasets.fashion(data)
    return torch.tensor(images) / 255, torch.tensor(labels)


def batches(x: Tensor, y: Tensor, weight: Tensor | None = None) -> DataLoader[Any]:
    return DataLoader(
        TensorDataset(x, y, torch.ones(len(x)) if weight is None else weight), 64, shuffle=True
    )


def trainer(epochs: int, *callbacks: ShiftCallback, device: str = "cpu") -> Trainer:
    quiet: dict[str, Any] = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(
        accelerator=device.partition(":")[0],
        devices=1,
        max_epochs=epochs,
        callbacks=list(callbacks),
        **quiet,
    )


def one_epoch(rows: int, device: str, watched: bool, data: str | None) -> Callable[[], None]:
    """For the benchmark: an epoch of this example, with or without the callback's defaults."""
    x, y = load(Path(data) if data else None)
    train, live = batches(x[1000:][:rows], y[1000:][:rows]), batches(x[:1000], y[:1000])
    return lambda: trainer(1, *[ShiftCallback(current=live)] * watched, device=device).fit(
        Model(), train
    )


def main(
    data: Path | None = None, seeds: int = 3, report_dir: Path | None = None
) -> list[dict[str, Any]]:
    x, y = load(data)
    half = len(x) // 2
    train, (pool_x, pool_y) = (x[:half], y[:half]), (x[half:], y[half:])
    # From the third epoch the live stream leans to garments with wide shoulders.
    shoulders = pool_x[:, 0, 3:9].mean((1, 2))
    leaning = (
        torch.rand(len(pool_x), generator=torch.Generator().manual_seed(0))
        < (30 * (shoulders - shoulders.quantile(0.6))).sigmoid()
    )
    live_x, live_y = pool_x[leaning], pool_y[leaning]
    # From the fifth, its coats (class 4) are labelled as shirts (class 6).
    phases = [
        batches(pool_x, pool_y),
        batches(live_x, live_y),
        batches(live_x, live_y.where(live_y != 4, 6)),
    ]

    callback = ShiftCallback(
        current=lambda: phases[run.current_epoch // 2], on_alarm="stop", report_dir=report_dir
    )
    run: Trainer = trainer(6, callback)
    run.fit(Model(), batches(*train))
    for look in callback.history:
        print(
            f"epoch {look['epoch']}: covariate p = {look['covariate_pvalue']:.3f}, concept p = "
            f"{look['concept_pvalue']:.2g}" + ", alarm" * int(look["alarm"])
        )
    if callback.report:
        print(callback.report)
        print("The first suspects' true classes:", live_y[callback.report.suspects[:10]].tolist())

    # While only X has moved, weights from unlabelled live images can aim training at them.
    seen = len(live_x) // 2
    weights = c2st.importance_weights(live_x[:seen], train[0])
    weights /= weights.mean()
    # Weights help most when a model is too small to fit all of X at once.
    for kind, epochs in ((Model, 3), (TinyModel, max(3, 40_000 // half))):
        for title, weight in (("unweighted", None), ("reweighted", weights)):
            errors = []
            for seed in range(seeds):
                torch.manual_seed(seed)
                model = kind()
                trainer(epochs).fit(model, batches(*train, weight))
                with torch.no_grad():
                    wrong = model(live_x[seen:]).argmax(1) != live_y[seen:]
                errors.append(round(float(wrong.float().mean()), 3))
            print(f"{kind.__name__}, {title}: live error {np.mean(errors):.1%}, by seed {errors}")
    return callback.history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the full Fashion-MNIST")
    parser.add_argument("--seeds", type=int, default=3, help="training runs behind each error")
    parser.add_argument("--report-dir", type=Path, help="a folder for the alarm's page of images")
    main(**vars(parser.parse_args()))
