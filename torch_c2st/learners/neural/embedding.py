"""A network's fixed first layer: curves of single columns, and bumps around some rows.

A few thousand rows cannot teach ReLU layers much, but they can fit these in closed form. So each
member starts as a ridge regression on them, and its layers learn only what is left.
"""

import torch
from torch import Tensor, nn

from torch_c2st.functional.kernels import median_bandwidth, nystrom_map, square_distances

_CURVES = 16
_ANCHORS, _ROWS_AN_ANCHOR = 256, 5
# Lines that stand out get a penalty each. The rest share one for each octave of relevance.
_OWN_PENALTIES = 16
_MOST_LINES = 512
# The penalty group of the bumps. Lines are numbered below it, and curves above.
BUMPS = 99


class Embedding(nn.Module):
    """Appends the curves and bumps to each row."""

    def __init__(self, curved: Tensor, stretch: Tensor, anchors: Tensor, whitener: Tensor) -> None:
        super().__init__()
        self.curved, self.stretch = nn.Buffer(curved), nn.Buffer(stretch)
        self.anchors, self.whitener = nn.Buffer(anchors), nn.Buffer(whitener)

    @classmethod
    def of(cls, x: Tensor, relevance: Tensor) -> "Embedding":
        """Rows are in random order. `relevance` scales each column's part in a distance."""
        varied = (x[:2048].sort(0).values.diff(dim=0) > 0).sum(0) > 2
        order = relevance.argsort(descending=True, stable=True)
        stretch = relevance / median_bandwidth(x * relevance)
        anchors = x[: max(4, min(_ANCHORS, len(x) // _ROWS_AN_ANCHOR))] * stretch
        whitener = nystrom_map(_bumps(anchors, anchors), x)
        return cls(order[varied[order]][:_CURVES], stretch, anchors, whitener)

    def forward(self, x: Tensor) -> Tensor:
        u = x[:, self.curved, None].clamp(-4, 4)
        curves = torch.cat(
            [
                (u.square() - 1) / 2,
                (1.5 * u).sin(),
                (1.5 * u).cos(),
                (3 * u).sin() / 2,
                (3 * u).cos() / 2,
            ],
            2,
        )
        return torch.cat(
            [x, curves.flatten(1), _bumps(x * self.stretch, self.anchors) @ self.whitener], 1
        )

    def start(self, relevance: Tensor) -> tuple[Tensor, Tensor]:
        """The columns that a member's closed-form start uses, and which of them share a penalty."""
        inputs, curves = len(relevance), len(self.curved)
        lines = relevance.argsort(descending=True, stable=True)[:_MOST_LINES]
        clear = (
            inputs if inputs <= _OWN_PENALTIES else int((relevance > 2 * relevance.median()).sum())
        )
        groups = [k + 2 if k < min(clear, _OWN_PENALTIES) else 1 for k in range(len(lines))]
        groups += [BUMPS + 1 + 2 * j + (k > 0) for j in range(curves) for k in range(5)]
        groups += [BUMPS] * self.whitener.shape[1]
        added = torch.arange(inputs, inputs + len(groups) - len(lines), device=lines.device)
        return torch.cat([lines, added]), torch.tensor([0, *groups], device=lines.device)


def _bumps(points: Tensor, anchors: Tensor) -> Tensor:
    """A Matern-3/2 kernel whose length is about the median distance."""
    distance = square_distances(points, anchors).sqrt_().mul_(2)
    return (-distance).exp_().mul_(distance.add_(1))
