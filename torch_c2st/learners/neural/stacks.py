"""Modules that hold one model for each member of a split, and run them all at once.

A backbone maps (members, rows, inputs) to (members, rows, outputs).
"""

import copy
import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.errors import InputError, require
from torch_c2st.learners.neural.joint import summed
from torch_c2st.runtime import Rng, chunks, global_rng_restored

BOUND = 10.0
_BATCH_ROWS = 2048


class StackedMLP(nn.Module):
    """ReLU layers beside a linear path, on top of a fixed `start`. Their output begins at 0.

    Rows end with each member's start, (members * outputs) columns that were worked out once.
    """

    def __init__(self, gate: Tensor, hidden: tuple[int, ...], outputs: int, rng: Rng) -> None:
        super().__init__()
        members, inputs = gate.shape
        self.gate = nn.Buffer(gate[:, None])
        sizes = list(pairwise((inputs, *hidden)))
        fan_in: list[Tensor | int] = [
            gate.square().sum(1).view(-1, 1, 1),
            *(size for size, _ in sizes[1:]),
        ]
        self.weights = nn.ParameterList(
            rng.normal(members, *size) / fan**0.5 for size, fan in zip(sizes, fan_in, strict=True)
        )
        self.biases = nn.ParameterList(0.3 * rng.normal(members, 1, size) for size in hidden)
        self.head = nn.Parameter(gate.new_zeros((members, hidden[-1], outputs)))
        self.line = nn.Parameter(gate.new_zeros((members, inputs, outputs)))
        self.shift = nn.Parameter(gate.new_zeros((members, 1, outputs)))

    def forward(self, x: Tensor) -> Tensor:
        members, _, inputs = self.gate.shape
        start = (
            x[..., inputs:].unflatten(2, (members, -1)).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        )
        hidden = x = x[..., :inputs] * self.gate
        for weight, bias in zip(self.weights, self.biases, strict=True):
            hidden = torch.baddbmm(bias, hidden, weight).relu_()
        return torch.baddbmm(self.shift + start, x, self.line).baddbmm_(hidden, self.head)


class Separate(nn.Module):
    """Independent copies of an ordinary module. Rows of pixels reach it as images."""

    def __init__(
        self, module: nn.Module, members: int, shape: tuple[int, ...] | None, outputs: int
    ) -> None:
        super().__init__()
        self.copies = nn.ModuleList(copy.deepcopy(module) for _ in range(members))
        self.shape, self.outputs = shape, outputs

    def forward(self, x: Tensor) -> Tensor:
        batches = x if self.shape is None else x.unflatten(2, self.shape)
        try:
            output = torch.stack(
                [each(batch) for each, batch in zip(self.copies, batches, strict=True)]
            )
        except RuntimeError as error:
            raise InputError(
                f"The module failed on inputs of shape {tuple(batches.shape[1:])}: {error}. "
                "A classifier sees X and Y side by side; a lazy first layer fits any width."
            ) from error
        output = output.reshape(*x.shape[:2], -1)
        if (self.outputs, output.shape[2]) == (1, 2):
            return output[..., 1:] - output[..., :1]
        require(
            output.shape[2] == self.outputs,
            f"The module returns {output.shape[2]} values a row, and must return {self.outputs}.",
        )
        return output


class Parted(nn.Module):
    """Cuts flat rows back into X and Y, each in its own shape, for a module that takes both."""

    def __init__(
        self, module: nn.Module, places: list[Tensor], shapes: list[tuple[int, ...]]
    ) -> None:
        super().__init__()
        self.module, self.shapes = module, shapes
        self.order = nn.Buffer(torch.cat(places), persistent=False)

    def forward(self, rows: Tensor) -> Tensor:
        parts = rows[:, self.order].split([math.prod(shape) for shape in self.shapes], 1)
        x, y = (part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True))
        return summed(self.module(x, y))


class ConvNet(nn.Module):
    """Strided convolutions on each row's leading pixels; other columns, such as Y, join after."""

    def __init__(self, image_shape: tuple[int, ...], inputs: int, outputs: int) -> None:
        super().__init__()
        self.image_shape, self.pixels = image_shape, math.prod(image_shape)
        depth = max(1, min(5, int(math.log2(max(image_shape[1:]) / 3))))
        channels = [image_shape[0], 8, 16, 32, 32, 32][: depth + 1]
        layers = [
            m for c in pairwise(channels) for m in (nn.Conv2d(c[0], c[1], 3, 2, 1), nn.ReLU())
        ]
        self.convolutions = nn.Sequential(*layers, nn.Flatten())
        cells = math.prod(-(-side // 2**depth) for side in image_shape[1:])
        last = nn.Linear(48, outputs)
        nn.init.zeros_(last.weight)
        self.head = nn.Sequential(
            nn.Linear(cells * channels[-1] + inputs - self.pixels, 48), nn.ReLU(), last
        )

    def forward(self, x: Tensor) -> Tensor:
        images = x[:, : self.pixels].unflatten(1, self.image_shape)
        return self.head(torch.cat([self.convolutions(images), x[:, self.pixels :]], 1))


def rotated(x: Tensor, rotation: Tensor) -> Tensor:
    return torch.cat([x[:, : len(rotation)] @ rotation, x[:, len(rotation) :]], 1)


class Members(nn.Module):
    """Maps dense rows to (members, rows, outputs): log-odds, or a regression.

    The backbone's output is multiplied by `scale`, held within `log_bound` if that is given, and
    added to `offset`.
    """

    def __init__(
        self,
        rotation: Tensor,
        start: nn.Module | None,
        backbone: nn.Module,
        offset: Tensor,
        scale: Tensor,
        log_bound: float | None,
    ) -> None:
        super().__init__()
        self.rotation, self.offset, self.scale = map(nn.Buffer, (rotation, offset, scale))
        self.start, self.backbone, self.log_bound = start, backbone, log_bound

    def forward(self, x: Tensor) -> Tensor:
        x = rotated(x.clamp(-BOUND, BOUND), self.rotation)
        x = x if self.start is None else self.start(x)
        return self.of_inputs(x.expand(len(self.offset), -1, -1))

    def of_inputs(self, x: Tensor) -> Tensor:
        """From each member's own rows, which are already rotated and carry their start."""
        output = self.scale * self.backbone(x)
        if self.log_bound is not None:
            output = self.log_bound * torch.tanh(output / self.log_bound)
        return self.offset + output

    def predict(self, x: Tensor, owner: Tensor) -> Tensor:
        """Each row's (outputs,) from the member that owns it."""
        places = torch.arange(len(x), device=x.device) % _BATCH_ROWS
        return torch.cat(
            [self(x[rows])[owner[rows], places[rows]] for rows in chunks(len(x), _BATCH_ROWS)]
        )

    def state(self) -> dict[str, Any]:
        """Its float32 tensors, and what `from_state` needs to build the backbone."""
        backbone: Any = self.backbone
        if isinstance(backbone, StackedMLP):
            build = {"kind": "mlp", "hidden": [weight.shape[2] for weight in backbone.weights]}
        elif isinstance(backbone.copies[0], ConvNet):
            build = {"kind": "conv", "shape": backbone.copies[0].image_shape}
        else:
            build = {"kind": "own", "shape": backbone.shape}
        tensors = {
            name: tensor.float() if tensor.is_floating_point() else tensor
            for name, tensor in self.state_dict().items()
            if not name.startswith("start.")
        }
        return {**build, "log_bound": self.log_bound, "tensors": tensors, "start": self.start}

    @classmethod
    def from_state(cls, state: dict[str, Any], own: nn.Module | None) -> "Members":
        """Of a ratio. A backbone that was the user's `own` is code, so it must be given again."""
        require(
            (own is not None) == (state["kind"] == "own"),
            "Pass backbone= exactly if the ratio was fitted with your own: code is not saved.",
        )
        tensors, shape = state["tensors"], tuple(state.get("shape") or ())
        rotation, offset, scale = tensors["rotation"], tensors["offset"], tensors["scale"]
        weights = {k.partition(".")[2]: t for k, t in tensors.items() if k.startswith("backbone.")}
        backbone: nn.Module
        with global_rng_restored(0), torch.device("cpu"):
            if own is not None:
                backbone = Separate(own, len(offset), shape or None, 1)
            elif state["kind"] == "conv":
                backbone = Separate(ConvNet(shape, math.prod(shape), 1), len(offset), None, 1)
            else:
                backbone = StackedMLP(weights["gate"][:, 0], tuple(state["hidden"]), 1, Rng(0))
        backbone.load_state_dict(weights)
        return cls(rotation, state["start"], backbone, offset, scale, state["log_bound"])
