"""Train a CNN's density ratio under your own Trainer, save it, and reweight a training loss.

The labelled images are mostly clothes, and the live ones, which have no labels, mostly shoes and
bags. The weights make the first resemble the second.
"""

import tempfile
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from experiments import datasets
from torch_c2st.modules import DensityRatio, TwoSampleData

SHOES_AND_BAGS = torch.tensor([5, 7, 8, 9])


def cnn() -> nn.Module:
    """It returns feature maps, and the module adds a head."""
    return nn.Sequential(nn.Conv2d(1, 8, 5, 3), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU())


def live_error(x: Tensor, y: Tensor, weights: Tensor, live: Tensor, truth: Tensor) -> float:
    """Of a model too small to fit every class at once, which is when reweighting helps."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(49, 10))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        losses = nn.functional.cross_entropy(model(x / 255), y, reduction="none")
        (weights * losses).mean().backward()
        optimizer.step()
    return float((model(live / 255).argmax(1) != truth).float().mean())


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    images, labels = map(torch.tensor, datasets.fashion())
    is_live = torch.rand(len(labels)) < torch.where(torch.isin(labels, SHOES_AND_BAGS), 0.9, 0.1)
    live, x = images[is_live], images[~is_live]
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(Path(folder), monitor="val_loss")
        trainer = Trainer(max_epochs=5, callbacks=[best], logger=False, enable_progress_bar=False)
        # f1/f2 weights the second group, so the live images come first.
        trainer.fit(DensityRatio(cnn(), learning_rate=0.01), TwoSampleData(live, x, batch_size=64))
        ratio = DensityRatio.load_from_checkpoint(best.best_model_path, backbone=cnn()).eval()
    weights = ratio(x).detach().cpu()
    plain, weighted = (
        live_error(x, labels[~is_live], each, live, labels[is_live])
        for each in (torch.ones_like(weights), weights)
    )
    print(f"Error on the live images: {plain:.1%} as it is, and {weighted:.1%} reweighted.")
    return plain, weighted


if __name__ == "__main__":
    main()
