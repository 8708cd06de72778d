"""Images as a training loop holds them: behind a transform that may be random."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from experiments import datasets
from experiments.designs.base import Draw, Generator

_WRONG = 0.25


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


def mislabelled(rng: Generator, rows: int, changed: bool) -> Draw:
    """Fashion-MNIST dealt by a coin. The change makes a quarter of group 2's labels wrong."""
    images, labels = datasets.fashion()
    one, two = rng.permutation(len(labels))[: 2 * rows].reshape(2, -1)
    wrong = changed & (rng.random(rows) < _WRONG)
    given = np.where(wrong, (labels[two] + rng.integers(1, 10, rows)) % 10, labels[two])
    return Draw(images[one], labels[one], images[two], given, truth={"right": labels[two]})
