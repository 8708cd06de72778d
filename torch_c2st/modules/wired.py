"""A backbone with its inputs, its head and its checkpoint: all of a module but its training."""

import json
from dataclasses import asdict, replace
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torch_c2st import formats
from torch_c2st.data.tables.containers import as_pandas, in_order
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import require
from torch_c2st.learners.neural.joint import flat, reads_tokens
from torch_c2st.modules.backbones import ReluNetwork, precise
from torch_c2st.modules.data import as_tensor
from torch_c2st.modules.probes import Estimates, as_columns
from torch_c2st.modules.wiring import Wiring, as_logits, linear_head
from torch_c2st.runtime import has_float64

Part = TypeVar("Part", bound=nn.Module)


class Wired(LightningModule):
    """A backbone, and how it is joined to the data. A `state_dict` holds that too.

    Attributes:
        columns: The names of X's and Y's columns, if it trained on frames.
        splits: How each `TwoSampleData` that it trained on was cut.
    """

    steps: Tensor

    def __init__(self, backbone: nn.Module | None, wiring: Wiring) -> None:
        super().__init__()
        require(
            backbone is None or isinstance(backbone, nn.Module),
            f"backbone must be an instance of nn.Module or None, not {backbone!r:.60}.",
        )
        self.own_backbone = backbone is not None
        self.backbone = ReluNetwork(wiring.outputs) if backbone is None else backbone
        self.head: nn.Linear | None = None
        self.given = self.wiring = wiring
        self.columns: dict[str, list[str]] = {}
        self.splits: list[dict[str, Any]] = []
        self.register_buffer("steps", torch.zeros((), dtype=torch.long, device="cpu"))
        self.register_state_dict_post_hook(_save_wiring)
        self.register_load_state_dict_pre_hook(_load_wiring)

    @property
    def trained(self) -> bool:
        return bool(self.steps > 0)

    @property
    def classes(self) -> int | None:
        return self.wiring.classes

    @property
    def users_backbone(self) -> nn.Module:
        return self.backbone

    def widths(self, outputs: int) -> set[int]:
        """The numbers of values a row that the task can take from a backbone."""
        return {outputs}

    def wiring_when_told(self, size: int) -> Wiring:
        """What `classes=` or `outputs=` makes of the constructor's."""
        return self.given

    def rewire(self, wiring: Wiring) -> None:
        """Make anew the layers that this changes. The user's own are never touched."""
        old, self.wiring = self.wiring, wiring
        self.rebuild(old)
        if wiring.returns != "features":
            self.head = None
        elif self.head is None or (old.width, old.outputs) != (wiring.width, wiring.outputs):
            self.head = self.placed(linear_head(wiring, self.widths(wiring.outputs)))

    def rebuild(self, old: Wiring) -> None:
        if not self.own_backbone and old.outputs != self.wiring.outputs:
            self.backbone = self.placed(ReluNetwork(self.wiring.outputs))

    def placed(self, layers: Part) -> Part:
        return layers.to(self._like.device, self._like.dtype)

    @property
    def _like(self) -> Tensor:
        return next(self.parameters(), torch.empty(0, dtype=self.dtype, device=self.device))  # type: ignore[arg-type]

    def finish(self, output: Tensor) -> Tensor:
        """From what the backbone returned to the task's outputs."""
        if self.head is not None:
            return precise(self.head(output.to(self.head.weight.dtype)))
        probabilities = self.wiring.returns == "probabilities"
        return as_logits(precise(output)) if probabilities else precise(output)

    def as_input(self, values: Any, role: str = "x") -> Any:
        """On this module's device. Bytes are images, and integers stay such for an embedding."""
        like = self._like
        if has_tokens(values) and self.own_backbone:
            return {key: torch.as_tensor(part, device=like.device) for key, part in values.items()}
        values = Form(words=True).apply(values, role) if has_tokens(values) else values
        if not isinstance(values, Tensor):
            values = as_tensor(in_order(as_pandas(values), self.columns.get(role), role), role)
        if values.dtype == torch.uint8 and values.ndim > 2:
            values = values / 255
        values = values[:, None] if values.ndim == 1 else values
        if not values.is_floating_point() and role == "x" and reads_tokens(self):
            return values.to(like.device)
        # The default backbone centres such numbers before it narrows them.
        wide = values.element_size() == 8 and not self.own_backbone and has_float64(like.device)
        return values.to(like.device, torch.float64 if wide else like.dtype)

    def plain_columns(self, x: Any) -> Tensor:
        """What `as_input` gave, as numbers for a probe. Tokens become counts of words."""
        if isinstance(x, Tensor) and x.is_floating_point():
            return as_columns(x)
        counts = Form(words=True).apply(x if has_tokens(x) else {"input_ids": flat(x)}, "x")
        return counts.to(self.device)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_c2st"] = {
            "format_version": formats.VERSIONS["module checkpoint"],
            "own_backbone": self.own_backbone,
            "columns": self.columns,
        }
        # Weight averaging saves its own copy's state, which was made before these were set.
        _save_wiring(self, checkpoint["state_dict"], "")
        for name, part in self.named_modules():
            if isinstance(part, Estimates):
                checkpoint["state_dict"].update(part.state_dict(prefix=f"{name}."))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A checkpoint that the user's own code put together has only the weights.
        if "torch_c2st" not in checkpoint:
            return
        stored = formats.upgraded("module checkpoint", checkpoint["torch_c2st"])
        require(
            self.own_backbone or not stored["own_backbone"],
            "A checkpoint holds a backbone's weights but not its code. Pass backbone= to "
            "load_from_checkpoint.",
        )
        self.columns = stored["columns"] or self.columns
        # Before version 4 the wiring was the constructor's, whose arguments these were.
        told = checkpoint.get("hyper_parameters", {})
        if size := told.get("classes") or told.get("outputs"):
            self.given = self.wiring_when_told(size)


def _save_wiring(module: Wired, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """As the bytes of JSON, since much code takes a `state_dict` to hold only tensors."""
    text = json.dumps({"wiring": asdict(module.wiring), "splits": module.splits})
    state[f"{prefix}wiring"] = torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def _load_wiring(module: Wired, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """It comes before the weights, whose layers it makes."""
    if f"{prefix}wiring" in state:
        stored = json.loads(bytes(state.pop(f"{prefix}wiring").byte().tolist()))
        module.splits = stored["splits"]
        module.rewire(Wiring(**stored["wiring"]))
    elif f"{prefix}steps" in state:
        module.rewire(replace(module.given, pool=False))
