"""Train on cropped and flipped images, while a quarter of the validation labels are wrong."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from experiments import datasets
from torch_c2st.monitor import ShiftCallback


class Images(Dataset[tuple[Tensor, Tensor]]):
    """As torchvision's datasets are: the rows, and a `transform` that each image goes through."""

    def __init__(self, images: Tensor, labels: Tensor, transform: Callable[[Tensor], Tensor]):
        self.images, self.labels, self.transform = images, labels, transform

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        return self.transform(self.images[row]), self.labels[row]


def scaled(image: Tensor) -> Tensor:
    return image / 255


def cropped_and_flipped(image: Tensor) -> Tensor:
    side, (top, left, flip) = image.shape[-1], torch.randint(8, (3,)).tolist()
    image = nn.functional.pad(scaled(image), (4,) * 4)[:, top : top + side, left : left + side]
    return image.flip(-1) if flip % 2 else image


class Classifier(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Flatten(), nn.Linear(8 * 12 * 12, 10)
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


def main(report_dir: Path | None = None) -> list[bool]:
    torch.manual_seed(0)
    images, labels = map(torch.tensor, datasets.fashion())
    right = labels[1500:2500]
    given = torch.where(
        torch.rand(1000) < 0.25, (right + torch.randint(1, 10, (1000,))) % 10, right
    )
    train = Images(images[:1500], labels[:1500], cropped_and_flipped)
    validation = Images(images[1500:2500], given, scaled)

    callback = ShiftCallback(on_alarm="stop", report_dir=report_dir)
    trainer = Trainer(max_epochs=5, callbacks=[callback], logger=False, enable_checkpointing=False)
    trainer.fit(Classifier(), DataLoader(train, 64, shuffle=True), DataLoader(validation, 64))

    print(callback.report)
    suspects = callback.report.suspects[:10] if callback.report else []
    for row in suspects:
        label, truth = datasets.GARMENTS[given[row]], datasets.GARMENTS[right[row]]
        print(f"validation row {row} is labelled {label}, and shows a {truth}")
    return [bool(given[row] != right[row]) for row in suspects]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report-dir", type=Path, help="a folder for the alarm's page")
    main(**vars(parser.parse_args()))
