"""A fitted stack of networks with its preprocessing, and its stored form."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.errors import require
from torch_c2st.learners.neural.stacks import ConvNet, Separate, StackedMLP
from torch_c2st.runtime import Rng, chunks, global_rng_restored

BOUND = 10.0
_BATCH_ROWS = 2048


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
        output = self.scale * self.backbone(x.expand(len(self.offset), -1, -1))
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
