"""The modules of X alone: a density ratio, a regression and class probabilities."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torch_c2st.errors import require, require_choice, require_count, require_number
from torch_c2st.learners.base import Learner
from torch_c2st.learners.neural.joint import flat, is_frozen, run_backbone
from torch_c2st.limits import MAX_LEVELS
from torch_c2st.methods import DoublyRobust
from torch_c2st.modules.backbones import logistic_loss, one_output, precise, tamed
from torch_c2st.modules.base import Batch, Fitted
from torch_c2st.modules.labels import as_indicators, with_classes
from torch_c2st.modules.probes import LinearProbe, as_columns
from torch_c2st.modules.wiring import Wiring, try_backbone

RatioLoss = Literal["logistic", "least-squares"]
# The balance is measured on about so many values of the held-out rows.
_BALANCED_VALUES = 2**23


class FittedOnX(Fitted):
    """A module of X alone. Its probe reads X, or the features of a frozen backbone.

    A backbone of the user's that trains has none, since its features have learned the same rows.
    """

    link_name: ClassVar[str]

    def __init__(self, backbone: nn.Module | None, learning_rate: float, wiring: Wiring) -> None:
        super().__init__(backbone, learning_rate, wiring)
        self.probe = LinearProbe()

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The (rows, outputs) that the probe regresses on X, and the rows' weights."""
        raise NotImplementedError

    def wiring_for_y(self, batch: Batch) -> Wiring:
        """With what the constructor was not told of Y."""
        return self.given

    def find_wiring(self, batch: Batch) -> Wiring:
        wiring = self.wiring_for_y(batch)
        if not self.own_backbone:
            return wiring
        x, widths = self.as_input(batch["x"]), self.widths(wiring.outputs)
        returns, width = try_backbone(
            self.backbone, [x], widths, of_logits=self.task != "regression"
        )
        return replace(wiring, returns=returns, width=width)

    @property
    def probes_features(self) -> bool:
        return self.own_backbone and self.probe.fitted

    def backbone_output(self, batch: Batch) -> Tensor:
        return self.finish(run_backbone(self.backbone, self.as_input(batch["x"])))

    def both_outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        x = self.as_input(batch["x"])
        returned = run_backbone(self.backbone, x)
        backbone = self.finish(returned)
        if not self.probe.fitted:
            return torch.zeros_like(backbone), backbone
        columns = as_columns(returned) if self.own_backbone else self.plain_columns(x)
        return self.probe(columns), backbone

    def output(self, x: Any) -> Tensor:
        return self.mixed(*self.both_outputs({"x": x}))

    def fit_probe(self) -> None:
        def read(batch: Batch) -> list[Tensor]:
            x = self.as_input(batch["x"])
            columns = run_backbone(self.backbone, x) if self.own_backbone else x
            target = (each.float() for each in self.probe_target(batch))
            return [self.plain_columns(columns), *target]

        frozen = is_frozen(self.backbone) and self.has_whole_weights
        wanted = frozen or self.probe.fitted or not self.own_backbone
        if wanted and (rows := self.probed_rows(self.parts, read)):
            x, target, weight = rows
            self.probe.fit(x, target, weight, self.link_name)

    def test_method(self, as_learner: Callable[[Fitted], Learner]) -> DoublyRobust:
        return DoublyRobust(outcome=as_learner(self))


class DensityRatio(FittedOnX):
    """Learns r = f1/f2, the weight that makes group 2 resemble group 1. `model(x)` returns it.

    The output b gives log r = -L tanh(b / L), with L = log(bound). It logs `val_imbalance`: the
    root mean square of the columns' standardised differences in mean between the held-out groups,
    after weighting and beyond chance. `val_imbalance_before` is the same without the weights.

    Args:
        backbone: Returns one logit a row, or features, which get a linear head. None is a ReLU
            network on flat rows.
        loss: "logistic", or "least-squares", which is mean_2(r^2) / 2 - mean_1(r).
        bound: r stays between 1 / bound and bound.
        learning_rate: AdamW's.

    >>> DensityRatio()(torch.eye(3)).detach()
    tensor([1., 1., 1.])
    """

    parts, task, link_name = ("ratio",), "ratio", "logistic"

    def __init__(
        self,
        backbone: nn.Module | None = None,
        *,
        loss: RatioLoss = "logistic",
        bound: float = 50.0,
        learning_rate: float = 2e-3,
    ) -> None:
        super().__init__(backbone, learning_rate, Wiring())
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

    def widths(self, outputs: int) -> set[int]:
        return {1, 2}

    def finish(self, output: Tensor) -> Tensor:
        return one_output(super().finish(output))[:, None]

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return (batch["weight"] * self.row_loss(self.link(output[:, 0]), batch["group"])).mean()

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return batch["group"][:, None], batch["weight"]

    def validation_step(self, batch: Batch) -> None:
        super().validation_step(batch)
        x, scores = self.plain_columns(self.as_input(batch["x"])), self._held_out["scores"]
        if (len(scores) - 1) * x.numel() <= _BALANCED_VALUES:
            self.keep("balance", batch, x=x, **scores[-1])

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        rows = self.kept("balance")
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
        backbone: Returns a value for each column of Y, or features, which get a linear head. None
            is a ReLU network on flat rows.
        outputs: The number of Y's columns. None reads it from the data.
        learning_rate: AdamW's.

    >>> Regressor()(torch.eye(3)).shape
    torch.Size([3])
    """

    parts, task, link_name = ("ratio", "classifier"), "regression", "gaussian"
    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        backbone: nn.Module | None = None,
        *,
        outputs: int | None = None,
        learning_rate: float = 2e-3,
    ) -> None:
        if outputs is not None:
            require_count("outputs", outputs, 1)
        super().__init__(backbone, learning_rate, Wiring(outputs=int(outputs or 1)))
        self.save_hyperparameters(
            {"outputs": outputs and int(outputs), "learning_rate": self.learning_rate}
        )
        self.register_buffer("centre", torch.zeros(self.wiring.outputs, device="cpu"))
        self.register_buffer("scale", torch.ones(self.wiring.outputs, device="cpu"))

    def wiring_for_y(self, batch: Batch) -> Wiring:
        return Wiring(outputs=self.hparams["outputs"] or flat(self.labels_of(batch)).shape[1])

    def wiring_when_told(self, size: int) -> Wiring:
        return Wiring(outputs=size)

    def rebuild(self, old: Wiring) -> None:
        super().rebuild(old)
        if old.outputs != self.wiring.outputs:
            self.centre = self.centre.new_zeros(self.wiring.outputs)
            self.scale = self.scale.new_ones(self.wiring.outputs)

    def needed_for_loss(self, batch: Batch) -> dict[str, Tensor]:
        return {"y": batch["y"]}

    def forward(self, x: Any) -> Tensor:
        return (self.centre + self.scale * self.output(x)).squeeze(1)

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        target = flat(self.labels_of(batch))
        require(
            target.shape == output.shape and target.shape[1] == len(self.scale),
            f"Y has {target.shape[1]} columns, and this module has {len(self.scale)} outputs. "
            "Leave outputs= out of a new one.",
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

    Y holds class numbers from 0, their names, or a row of probabilities such as a one-hot one.

    Args:
        backbone: Returns a logit for each class, or one for two classes, or features, which get a
            linear head. None is a ReLU network on flat rows.
        classes: How many there are. None reads it from the data.
        learning_rate: AdamW's.

    >>> ClassPredictor(classes=4)(torch.eye(2)).detach()
    tensor([[0.2500, 0.2500, 0.2500, 0.2500],
            [0.2500, 0.2500, 0.2500, 0.2500]])
    """

    parts, task, link_name = ("ratio", "classifier"), "classes", "softmax"

    def __init__(
        self,
        backbone: nn.Module | None = None,
        *,
        classes: int | None = None,
        learning_rate: float = 2e-3,
    ) -> None:
        if classes is not None:
            require_count("classes", classes, 2)
        classes = classes and int(classes)
        super().__init__(backbone, learning_rate, Wiring(outputs=classes or 2, classes=classes))
        self.save_hyperparameters({"classes": classes, "learning_rate": self.learning_rate})

    def forward(self, x: Any) -> Tensor:
        require(
            self.classes is not None,
            "This ClassPredictor has seen no data, and so knows no classes. Fit it first.",
        )
        return self.output(x).softmax(1)

    def widths(self, outputs: int) -> set[int]:
        return {1, 2} if outputs == 2 else {outputs}

    def wiring_when_told(self, size: int) -> Wiring:
        return Wiring(outputs=size, classes=size)

    def wiring_for_y(self, batch: Batch) -> Wiring:
        wiring = with_classes(self.given, self._names_in_data, self._classes_in_data)
        classes = wiring.classes or flat(self.labels_of(batch)).shape[1]
        declared = self._data and self._data.categorical
        require(
            classes > 1 and bool(declared or max(wiring.values, default=0) < MAX_LEVELS),
            "Y must hold class numbers from 0, or be a categorical. For amounts use Regressor.",
        )
        return replace(wiring, outputs=classes, classes=classes)

    def finish(self, output: Tensor) -> Tensor:
        logits = super().finish(output)
        if (logits.shape[1], self.wiring.outputs) == (1, 2):
            return torch.cat([torch.zeros_like(logits), logits], 1)
        require(
            logits.shape[1] == self.wiring.outputs,
            f"The backbone returns {logits.shape[1]} values a row, and needs a head for the "
            f"{self.wiring.outputs} classes. Fit the module with a Trainer first.",
        )
        return logits

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return nn.functional.cross_entropy(output, self._target(batch).to(output))

    def _target(self, batch: Batch) -> Tensor:
        return as_indicators(self.labels_of(batch), self.wiring)

    def probe_target(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._target(batch), torch.ones_like(batch["weight"])

    def needed_for_loss(self, batch: Batch) -> dict[str, Tensor]:
        return {"y": batch["y"]}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        guessed = self.mixed(rows["probe"], rows["backbone"]).argmax(1)
        return {"accuracy": (guessed == self._target(rows).argmax(1)).float().mean()}
