"""The modules of X alone: a density ratio, a regression and class probabilities."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_c2st.errors import require, require_choice, require_count, require_number
from torch_c2st.modules.backbones import as_indicators, flat, logistic_loss, one_output, tamed
from torch_c2st.modules.base import Batch, FittedOnX, precise

RatioLoss = Literal["logistic", "least-squares"]
# The balance is measured on about so many values of the held-out rows.
_BALANCED_VALUES = 2**23


class DensityRatio(FittedOnX):
    """Learns r = f1/f2, the weight that makes group 2 resemble group 1. `model(x)` returns it.

    The output b gives log r = -L tanh(b / L), with L = log(bound). It logs `val_imbalance`: the
    root mean square of the columns' standardised differences in mean between the held-out groups,
    after weighting and beyond chance. `val_imbalance_before` is the same without the weights.

    Args:
        backbone: Any module with one output a row. None is a ReLU network on flat rows.
        loss: "logistic", or "least-squares", which is mean_2(r^2) / 2 - mean_1(r).
        bound: r stays between 1 / bound and bound.
        learning_rate: AdamW's.

    >>> DensityRatio()(torch.eye(3)).detach()
    tensor([1., 1., 1.])
    """

    parts, link_name = ("ratio",), "logistic"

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
        return self.link(self.output(x)[:, 0])

    def guesses(self, x: Any) -> Tensor:
        return self.log_ratio(x)[:, None]

    def link(self, output: Tensor) -> Tensor:
        return -self.log_bound * torch.tanh(output / self.log_bound)

    def row_loss(self, log_ratio: Tensor, group: Tensor) -> Tensor:
        # The logistic loss is far steadier on few rows, so it always decides when to stop.
        if not (self.least_squares and self.training):
            return logistic_loss(-log_ratio, group)
        ratio = log_ratio.exp()
        return group * ratio.square() - 2 * (1 - group) * ratio

    def backbone_output(self, batch: Batch) -> Tensor:
        return one_output(super().backbone_output(batch))[:, None]

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return (batch["weight"] * self.row_loss(self.link(output[:, 0]), batch["group"])).mean()

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return batch["group"][:, None], batch["weight"]

    def kept(self, batch: Batch, probe: Tensor, backbone: Tensor) -> dict[str, Tensor]:
        x = self.plain_columns(self.as_input(batch["x"]))
        rows = {"x": x, "group": batch["group"], "probe": probe, "backbone": backbone}
        full = len(self._held_out) * x.numel() > _BALANCED_VALUES
        return {key: each[:0].clone() if full else each for key, each in rows.items()}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        x, second = tamed(rows["x"]), rows["group"] > 0
        x = ((x - x.mean(0)) / x.std(0, correction=0).clamp(min=1e-12)).float()
        log_ratio = self.link(self.mixed(rows["probe"], rows["backbone"])[second, 0]).float()
        ratio, even = log_ratio.softmax(0), torch.zeros_like(log_ratio).softmax(0)
        return {
            "imbalance": _imbalance(x[~second], x[second], ratio),
            "imbalance_before": _imbalance(x[~second], x[second], even),
            "effective_share": (even.square().sum() / ratio.square().sum()).nan_to_num(1),
        }


def _imbalance(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """0 if a group has too few rows to tell."""
    mean = weight @ second
    chance = first.var(0) / len(first) + weight.square() @ (second - mean).square()
    return ((mean - first.mean(0)).square() - chance).mean().nan_to_num().clamp(min=0).sqrt()


class Regressor(FittedOnX):
    """Learns E[Y | X] from both groups by least squares. `model(x)` returns it, in Y's units.

    Args:
        backbone: Any module with `outputs` values a row. None is a ReLU network on flat rows.
        outputs: The number of Y's columns.
        learning_rate: AdamW's.

    >>> Regressor()(torch.eye(3)).shape
    torch.Size([3])
    """

    parts, link_name = ("ratio", "classifier"), "gaussian"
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
        return (self.centre + self.scale * self.output(x)).squeeze(1)

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        target = flat(self.labels_of(batch))
        require(
            target.shape == output.shape and target.shape[1] == len(self.scale),
            f"Y has {target.shape[1]} columns. Pass as many outputs=, and a backbone to match.",
        )
        # Centred before it is narrowed, so that a float64 target keeps its digits.
        return (output - (target - self.centre).to(output) / self.scale).square().mean()

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        target = (flat(self.labels_of(batch)) - self.centre) / self.scale
        return target, torch.ones_like(batch["weight"])

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Y's units are taken from the first batch, so that the backbone works near 0 and 1."""
        if not self.trained:
            target = tamed(precise(flat(self.labels_of(batch))))
            moments = torch.stack([target.mean(0), target.std(0, correction=0)])
            centre, scale = self.trainer.strategy.reduce(moments)
            self.centre.copy_(centre)
            self.scale.copy_(scale.where(scale > 0, 1))
        super().on_train_batch_start(batch, batch_idx)


class ClassPredictor(FittedOnX):
    """Learns P(Y | X) from both groups by cross-entropy. `model(x)` returns the probabilities.

    Y holds class numbers from 0, or a row of probabilities such as a one-hot one.

    Args:
        backbone: Any module with a logit for each class, or one for two classes. None is a ReLU
            network on flat rows.
        classes: How many there are.
        learning_rate: AdamW's.

    >>> ClassPredictor(classes=4)(torch.eye(2)).detach()
    tensor([[0.2500, 0.2500, 0.2500, 0.2500],
            [0.2500, 0.2500, 0.2500, 0.2500]])
    """

    parts, link_name = ("ratio", "classifier"), "softmax"

    def __init__(
        self, backbone: nn.Module | None = None, *, classes: int, learning_rate: float = 2e-3
    ) -> None:
        require_count("classes", classes, 2)
        super().__init__(backbone, learning_rate, classes)
        self.classes = int(classes)
        self.save_hyperparameters({"classes": self.classes, "learning_rate": self.learning_rate})

    def forward(self, x: Any) -> Tensor:
        return self.output(x).softmax(1)

    def backbone_output(self, batch: Batch) -> Tensor:
        logits = super().backbone_output(batch)
        if (logits.shape[1], self.classes) == (1, 2):
            return torch.cat([torch.zeros_like(logits), logits], 1)
        require(
            logits.shape[1] == self.classes,
            f"The backbone returns {logits.shape[1]} values a row, and must return one for each "
            f"of the {self.classes} classes.",
        )
        return logits

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return nn.functional.cross_entropy(output, self.probe_target(batch)[0].to(output))

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return as_indicators(self.labels_of(batch), self.classes), torch.ones_like(batch["weight"])

    def kept(self, batch: Batch, probe: Tensor, backbone: Tensor) -> dict[str, Tensor]:
        labels = self.probe_target(batch)[0].argmax(1)
        return {"labels": labels, "probe": probe, "backbone": backbone}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        guessed = self.mixed(rows["probe"], rows["backbone"]).argmax(1)
        return {"accuracy": (guessed == rows["labels"]).float().mean()}
