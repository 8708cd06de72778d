"""Train on cropped and flipped images, while a quarter of the validation labels are wrong."""

import argparse
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from experiments import datasets
from experiments.designs.augmented import Images, cropped_and_flipped, mislabelled, scaled
from torch_c2st.monitor import ShiftCallback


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
    draw = mislabelled(np.random.default_rng(0), 1000, changed=True)
    x1, y1, x2, given = map(torch.tensor, draw.groups)
    # As torchvision's datasets do, these keep their `transform` in an attribute.
    train, validation = Images(x1, y1, cropped_and_flipped), Images(x2, given, scaled)
    right = draw.truth["right"]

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
