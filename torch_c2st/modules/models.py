"""A density ratio, a weighted classifier and a regression. A batch is a dict of tensors.

It holds `x`, `group` (0 or 1), `weight`, which makes both groups count alike, and perhaps `y`.
"""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn
from torch.nn.functional import one_hot, softplus
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from torch_c2st.data.batches import split_batch
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.loaders import generators_restored
from torch_c2st.data.tables.forms import Form, has_tokens
from torch_c2st.data.tables.table import as_pandas, in_order
from torch_c2st.errors import (
    blamed_on,
    listing,
    require,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from torch_c2st.modules.backbones import (
    Joint,
    ReluNetwork,
    Scaling,
    flat,
    one_output,
    run_backbone,
    takes_two,
    tamed,
)
from torch_c2st.runtime import has_float64

FORMAT_VERSION = 2
Batch = Mapping[str, Any]
RatioLoss = Literal["logistic", "least-squares"]
_HIDDEN, _WEIGHT_DECAY = (64, 64), 0.05
# Enough batches to know each column's mean and spread.
_OBSERVED_STEPS = 50


class Fitted(LightningModule):
    """What the three share. `parts` names the rows of `TwoSampleData` that it trains on."""

    parts: ClassVar[tuple[str, ...]]
    steps: Tensor

    def __init__(self, backbone: nn.Module | None, learning_rate: float, outputs: int = 1) -> None:
        super().__init__()
        require(
            backbone is None or isinstance(backbone, nn.Module),
            f"backbone must be an instance of nn.Module or None, not {backbone!r:.60}.",
        )
        require_positive("learning_rate", learning_rate)
        self.own_backbone, self.learning_rate = backbone is not None, float(learning_rate)
        self.backbone = ReluNetwork(_HIDDEN, outputs) if backbone is None else backbone
        # The names of X's and Y's columns, if it trained on frames.
        self.columns: dict[str, list[str]] = {}
        self.register_buffer("steps", torch.zeros((), dtype=torch.long, device="cpu"))

    @property
    def trained(self) -> bool:
        return bool(self.steps > 0)

    def batch_loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def as_input(self, values: Any, role: str = "x") -> Any:
        """On this module's device. Bytes are images, and integers stay such for an embedding."""
        like = next(self.parameters())
        if has_tokens(values) and self.own_backbone:
            return {key: torch.as_tensor(part, device=like.device) for key, part in values.items()}
        values = Form(words=True).apply(values, role) if has_tokens(values) else values
        if not isinstance(values, Tensor):
            values = in_order(as_pandas(values), self.columns.get(role), role)
            values = torch.from_numpy(np.array(values, float if _is_mixed(values) else None))
        if values.dtype == torch.uint8 and values.ndim > 2:
            values = values / 255
        values = values[:, None] if values.ndim == 1 else values
        if not values.is_floating_point() and role == "x" and reads_tokens(self):
            return values.to(like.device)
        # The default backbone centres such numbers before it narrows them.
        wide = values.element_size() == 8 and not self.own_backbone and has_float64(like.device)
        return values.to(like.device, torch.float64 if wide else like.dtype)

    def configure_callbacks(self) -> list[Callback]:
        # This hook runs before the callbacks' `setup`, in which weight averaging copies the model.
        self._try_first_batch()
        return []

    def setup(self, stage: str) -> None:
        if self._is_lazy:
            self._try_first_batch()

    @property
    def _is_lazy(self) -> bool:
        return any(map(is_lazy, self.parameters()))

    def _try_first_batch(self) -> None:
        """Give lazy layers their sizes, as DDP needs, and find a misfit before training."""
        data = getattr(self.trainer, "datamodule", None)
        for role, names in getattr(data, "columns", {}).items():
            require(
                self.columns.setdefault(role, names) == names,
                f"This module trained on the columns {listing(self.columns[role])}, and the data "
                f"have {listing(names)}. Pass them in the same order.",
            )
        if (
            self.own_backbone
            and getattr(data, "needs_float64", False)
            and "64" not in self.trainer.precision
        ):
            warnings.warn(
                "Some columns, such as timestamps, differ too little for float32 to tell their "
                "values apart. Subtract an offset from them, or train with precision='64-true'.",
                stacklevel=2,
            )
        if (batch := self._first_batch(data)) is not None:
            cure = "Check that the backbone takes such rows."
            with evaluating(self), torch.no_grad(), blamed_on("The first batch failed", cure):
                self.batch_loss(batch)

    def _first_batch(self, data: Any) -> Batch | None:
        if hasattr(data, "example_batch"):
            return data.example_batch()
        # A loader that was passed to `fit` has no public name yet.
        loader = getattr(getattr(self.trainer.fit_loop, "_data_source", None), "instance", None)
        if not (self._is_lazy and isinstance(loader, DataLoader)):
            return None
        with generators_restored(loader):
            return next(iter(loader), None)

    def training_step(self, batch: Batch) -> Tensor:
        self.steps += 1
        self._observe(self.global_step < _OBSERVED_STEPS)
        loss = self.batch_loss(batch)
        self._observe(False)
        self.log("train_loss", loss, batch_size=len(batch["group"]))
        return loss

    def _observe(self, observing: bool) -> None:
        for part in self.modules():
            if isinstance(part, Scaling):
                part.observing = observing

    def validation_step(self, batch: Batch) -> None:
        self._log_held_out("val", batch)

    def test_step(self, batch: Batch) -> None:
        self._log_held_out("test", batch)

    def _log_held_out(self, stage: str, batch: Batch) -> None:
        self.log(
            f"{stage}_loss", self.batch_loss(batch), batch_size=len(batch["group"]), sync_dist=True
        )

    def predict_step(self, batch: Any) -> Tensor:
        return self(split_batch(batch)[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = [each for each in self.parameters() if is_lazy(each) or each.requires_grad]
        return torch.optim.AdamW(learned, self.learning_rate, weight_decay=_WEIGHT_DECAY)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_c2st"] = {
            "format_version": FORMAT_VERSION,
            "own_backbone": self.own_backbone,
            "columns": self.columns,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torch_c2st", {})
        require(
            stored.get("format_version", 1) <= FORMAT_VERSION,
            "This checkpoint is newer. Upgrade torch-c2st.",
        )
        require(
            self.own_backbone or not stored.get("own_backbone"),
            "A checkpoint holds a backbone's weights but not its code. Pass backbone= to "
            "load_from_checkpoint.",
        )
        self.columns = stored.get("columns", self.columns)


def _is_mixed(values: Any) -> bool:
    return hasattr(values, "columns") and values.dtypes.nunique() > 1


def reads_tokens(module: nn.Module) -> bool:
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def _precise(output: Tensor) -> Tensor:
    """Mixed precision gives half floats, which cannot hold a loss's sums."""
    return output if output.dtype == torch.float64 else output.float()


def logistic_loss(logit: Tensor, group: Tensor) -> Tensor:
    return softplus(logit) - group * logit


class DensityRatio(Fitted):
    """Learns r = f1/f2, the weight that makes group 2 resemble group 1. `model(x)` returns it.

    The backbone's output b gives log r = -L tanh(b / L), with L = log(bound).

    Args:
        backbone: Any module with one output a row. None is a ReLU network on flat rows.
        loss: "logistic", or "least-squares", which is mean_2(r^2) / 2 - mean_1(r).
        bound: r stays between 1 / bound and bound.
        learning_rate: AdamW's.

    >>> DensityRatio()(torch.eye(3)).detach()
    tensor([1., 1., 1.])
    """

    parts = ("ratio",)

    def __init__(
        self,
        backbone: nn.Module | None = None,
        *,
        loss: RatioLoss = "logistic",
        bound: float = 50.0,
        learning_rate: float = 2e-3,
    ) -> None:
        super().__init__(backbone, learning_rate)
        require_choice("loss", loss, ("logistic", "least-squares"))
        require_number("bound", bound, "a number above 1", lambda bound: bound > 1)
        self.save_hyperparameters(
            {"loss": loss, "bound": float(bound), "learning_rate": self.learning_rate}
        )
        self.log_bound, self.least_squares = math.log(bound), loss == "least-squares"

    def forward(self, x: Any) -> Tensor:
        return self.log_ratio(x).exp()

    def log_ratio(self, x: Any) -> Tensor:
        return self.link(_precise(one_output(run_backbone(self.backbone, self.as_input(x)))))

    def link(self, output: Tensor) -> Tensor:
        return -self.log_bound * torch.tanh(output / self.log_bound)

    def row_loss(self, log_ratio: Tensor, group: Tensor, prior: Tensor | float = 0.0) -> Tensor:
        """`prior` is the log-odds of group 2 among the rows, at their weights."""
        # The logistic loss is far steadier on few rows, so it always decides when to stop.
        if not (self.least_squares and self.training):
            return logistic_loss(prior - log_ratio, group)
        ratio, share = log_ratio.exp(), (prior + torch.zeros_like(log_ratio)).sigmoid()
        return group / share * ratio.square() / 2 - (1 - group) / (1 - share) * ratio

    def batch_loss(self, batch: Batch) -> Tensor:
        return (batch["weight"] * self.row_loss(self.log_ratio(batch["x"]), batch["group"])).mean()


def _labels(batch: Batch, model: Fitted) -> Tensor:
    require("y" in batch, f"{type(model).__name__} needs labels. Pass y1 and y2 to TwoSampleData.")
    return batch["y"]


class WeightedClassifier(Fitted):
    """Learns to tell group 1 from the reweighted group 2 by X and Y.

    `model(x, y)` returns the log-odds of group 2. They are 0 everywhere if Y given X is the same.

    Args:
        backbone: Has `forward(x, y)`; or takes X and Y side by side; or, if it has convolutions,
            takes the images alone, and a head joins Y to its outputs. None is a ReLU network.
        ratio: A trained `DensityRatio`, which stays frozen. None leaves group 2 as it is.
        classes: If Y holds class numbers, how many there are. They are then made one-hot.
        learning_rate: AdamW's.

    >>> WeightedClassifier(classes=3)(torch.eye(3), torch.arange(3)).shape
    torch.Size([3])
    """

    parts = ("classifier",)

    def __init__(
        self,
        backbone: nn.Module | None = None,
        ratio: DensityRatio | None = None,
        *,
        classes: int | None = None,
        learning_rate: float = 2e-3,
    ) -> None:
        super().__init__(backbone, learning_rate)
        if classes is not None:
            require_count("classes", classes, 2)
        require(ratio is None or isinstance(ratio, DensityRatio), "ratio must be a DensityRatio.")
        self.classes = classes and int(classes)
        self.save_hyperparameters({"classes": self.classes, "learning_rate": self.learning_rate})
        alone = reads_images(self.backbone) or (
            reads_tokens(self.backbone) and not takes_two(self.backbone)
        )
        self.backbone = Joint(self.backbone, side_by_side=not alone)
        # In a list, so that it is no submodule: it is neither trained nor saved with this one.
        self._ratio = [] if ratio is None else [copy.deepcopy(ratio).eval()]

    def forward(self, x: Any, y: Any) -> Tensor:
        y = self.as_input(y, "y")
        y = one_hot(y.long().flatten(), self.classes).to(y) if self.classes else y
        return _precise(one_output(self.backbone(self.as_input(x), y)))

    def row_loss(self, logit: Tensor, group: Tensor) -> Tensor:
        return logistic_loss(logit, group)

    def _weights(self, batch: Batch) -> Tensor:
        weight = batch["weight"]
        for ratio in self._ratio:
            with torch.no_grad():
                values = ratio.to(self.device)(batch["x"]).to(weight)
                weight = weight * values.where(batch["group"].to(values.device) > 0, 1)
        return weight

    def batch_loss(self, batch: Batch) -> Tensor:
        logit = self(batch["x"], _labels(batch, self))
        return (self._weights(batch) * self.row_loss(logit, batch["group"])).mean()

    def _log_held_out(self, stage: str, batch: Batch) -> None:
        logit, weight, group = (
            self(batch["x"], _labels(batch, self)),
            self._weights(batch),
            batch["group"],
        )
        hits = ((logit > 0) == (group > 0)).to(weight.dtype)
        values = {
            "loss": (weight * self.row_loss(logit, group)).mean(),
            "accuracy": weight @ hits / weight.sum(),
        }
        self.log_dict(
            {f"{stage}_{key}": value for key, value in values.items()},
            batch_size=len(group),
            sync_dist=True,
        )

    def predict_step(self, batch: Any) -> Tensor:
        return self(*split_batch(batch))


def reads_images(module: nn.Module) -> bool:
    return not takes_two(module) and any(isinstance(part, nn.Conv2d) for part in module.modules())


class Regressor(Fitted):
    """Learns E[Y | X] from both groups by least squares. `model(x)` returns it, in Y's units.

    Args:
        backbone: Any module with `outputs` values a row. None is a ReLU network on flat rows.
        outputs: The number of Y's columns.
        learning_rate: AdamW's.

    >>> Regressor()(torch.eye(3)).shape
    torch.Size([3])
    """

    parts = ("ratio", "classifier")
    centre: Tensor
    scale: Tensor

    def __init__(
        self, backbone: nn.Module | None = None, *, outputs: int = 1, learning_rate: float = 2e-3
    ) -> None:
        require_count("outputs", outputs, 1)
        super().__init__(backbone, learning_rate, outputs)
        self.save_hyperparameters({"outputs": int(outputs), "learning_rate": self.learning_rate})
        self.register_buffer("centre", torch.zeros(outputs, device="cpu"))
        self.register_buffer("scale", torch.ones(outputs, device="cpu"))

    def forward(self, x: Any) -> Tensor:
        return self.link(_precise(flat(run_backbone(self.backbone, self.as_input(x))))).squeeze(1)

    def link(self, output: Tensor) -> Tensor:
        return self.centre + self.scale * output

    def row_loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        return ((prediction - target) / self.scale).square()

    def batch_loss(self, batch: Batch) -> Tensor:
        target = flat(_labels(batch, self))
        output = _precise(flat(run_backbone(self.backbone, self.as_input(batch["x"]))))
        require(
            target.shape == output.shape and target.shape[1] == len(self.scale),
            f"Y has {target.shape[1]} columns. Pass as many outputs=, and a backbone to match.",
        )
        # Centred before it is narrowed, so that a float64 target keeps its digits.
        return self.row_loss(self.scale * output, (target - self.centre).to(output)).mean()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Y's units are taken from the first batch, so that the backbone works near 0 and 1."""
        if not self.trained:
            target = tamed(_precise(flat(_labels(batch, self))))
            moments = torch.stack([target.mean(0), target.std(0, correction=0)])
            centre, scale = self.trainer.strategy.reduce(moments)
            self.centre.copy_(centre)
            self.scale.copy_(scale.where(scale > 0, 1))
