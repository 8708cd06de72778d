"""The default backbone, and ways for any backbone to see X and Y together."""

import inspect

import torch
from torch import Tensor, nn

from torch_c2st.errors import require

_HEAD_WIDTH, _BOUND = 32, 10.0


def flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


class ReluNetwork(nn.Module):
    """ReLU layers on flat, standardised rows. It takes its width from the first batch.

    The means and spreads are learned only while it is `observing`. So a row's output never
    depends on its batch, even if the module is left in training mode.
    """

    observing = False

    def __init__(self, hidden: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.scaling = nn.LazyBatchNorm1d(eps=1e-12, affine=False, momentum=None)
        layers = [layer for width in hidden for layer in (nn.LazyLinear(width), nn.ReLU())]
        self.layers = nn.Sequential(*layers, last := nn.Linear(hidden[-1], outputs))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, x: Tensor) -> Tensor:
        if self.observing and len(x) > 1:
            self.scaling.train()(flat(x).detach())
        scaled = self.scaling.eval()(flat(x)).clamp(-_BOUND, _BOUND)
        self.scaling.training = self.training
        return self.layers(scaled)


def takes_two(module: nn.Module) -> bool:
    parameters = inspect.signature(module.forward).parameters.values()
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


class Joint(nn.Module):
    """One logit from X and Y.

    A backbone with `forward(x, y)` gets both. Any other gets them side by side, unless one of
    them is an image and it is not `side_by_side`: then it gets the image, and a small head joins
    its outputs to the rest.
    """

    def __init__(self, backbone: nn.Module, *, side_by_side: bool) -> None:
        super().__init__()
        self.backbone, self.both, self.side_by_side = backbone, takes_two(backbone), side_by_side
        if not (self.both or side_by_side):
            self.head = nn.Sequential(
                nn.LazyLinear(_HEAD_WIDTH), nn.ReLU(), nn.Linear(_HEAD_WIDTH, 1)
            )

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        if self.both:
            return self.backbone(x, y)
        if self.side_by_side:
            return self.backbone(torch.cat([flat(x), flat(y)], 1))
        image, rest = (x, flat(y)) if x.ndim >= y.ndim else (y, flat(x))
        seen = flat(self.backbone(image))
        # Products let the head ask whether the label fits the image.
        products = flat(seen[:, :_HEAD_WIDTH, None] * rest[:, None, :_HEAD_WIDTH])
        return self.head(torch.cat([seen, rest, products], 1))


def one_output(output: Tensor) -> Tensor:
    """Log-odds (n,) from one output a row, or from two logits."""
    output = flat(output)
    require(
        output.shape[1] in (1, 2),
        f"The backbone returns {output.shape[1]} values a row, and must return 1.",
    )
    return output[:, -1] - output[:, 0] * (output.shape[1] - 1)
