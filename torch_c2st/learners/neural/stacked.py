"""The Lightning modules: a density ratio, a weighted classifier and a regression."""

import math

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import softplus
from torchmetrics import MeanMetric

from torch_c2st.learners.base import Problem
from torch_c2st.learners.neural.backbones import Separate

Batch = tuple[Tensor, Tensor, Tensor]
_LEAST_GAIN = 1.5e-3


class StackedModule(LightningModule):
    """Trains every member at once, and keeps each member's weights from its own best epoch.

    A batch is inputs (members, rows, d), targets (members, rows, outputs) and row weights.
    """

    def __init__(
        self, backbone: nn.Module, offset: Tensor, learning_rate: float, patience: int
    ) -> None:
        super().__init__()
        self.backbone, self.learning_rate, self.patience = backbone, learning_rate, patience
        self.offset = nn.Buffer(offset)
        self.best_loss = nn.Buffer(offset.new_full((len(offset),), torch.inf))
        self._best: list[Tensor] = []
        self._record, self._idle_epochs = math.inf, 0

    def forward(self, x: Tensor) -> Tensor:
        return self.offset + self.backbone(x)

    def row_loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        return softplus(prediction) - target * prediction

    def member_loss(self, prediction: Tensor, batch: Batch) -> Tensor:
        return (self.row_loss(prediction, batch[1]).mean(2) * batch[2]).sum(1)

    def training_step(self, batch: Batch) -> Tensor:
        return self.member_loss(self(batch[0]), batch).sum()

    def validation_step(self, batch: Batch) -> Tensor:
        prediction = self(batch[0])
        self.keep_best(self.member_loss(prediction, batch))
        mean = float(self.best_loss.mean())
        improved = mean < self._record - _LEAST_GAIN * abs(mean)
        self._record, self._idle_epochs = (
            (mean, 0) if improved else (self._record, self._idle_epochs + 1)
        )
        if self._idle_epochs == (self.patience + 1) // 2:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] *= 0.4
        self.trainer.should_stop |= self._idle_epochs >= self.patience
        self.log("val_loss", mean, batch_size=1)
        return prediction

    def _member_states(self) -> list[tuple[Tensor, int | slice]]:
        """Each tensor of the backbone, with the members that it belongs to."""
        if isinstance(self.backbone, Separate):
            return [
                (t, k)
                for k, each in enumerate(self.backbone.copies)
                for t in each.state_dict().values()
            ]
        return [(tensor.detach(), slice(None)) for tensor in self.backbone.parameters()]

    def keep_best(self, loss: Tensor) -> None:
        better = loss < self.best_loss
        self.best_loss.copy_(torch.where(better, loss, self.best_loss))
        states = self._member_states()
        self._best = [
            torch.where(better[k] if isinstance(k, int) else better.view(-1, 1, 1), now, best)
            for (now, k), best in zip(states, self._best or [now for now, _ in states], strict=True)
        ]

    def restore_best(self) -> None:
        for (now, _), best in zip(self._member_states(), self._best, strict=True):
            now.copy_(best)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning's gradient clipping cannot be combined with a fused step under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        learned = [p for p in self.parameters() if p.requires_grad]
        return torch.optim.AdamW(
            learned, self.learning_rate, betas=(0.8, 0.99), weight_decay=0.05, fused=fused
        )


class RatioModule(StackedModule):
    """Predicts the log-odds of group 2, as the prior log-odds minus a bounded log-ratio."""

    log_bound = math.inf
    least_squares = False

    def forward(self, x: Tensor) -> Tensor:
        return self.offset + self.log_bound * torch.tanh(self.backbone(x) / self.log_bound)

    def row_loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        # The logistic loss is far steadier on few rows, so it always decides when to stop.
        if not (self.least_squares and self.training):
            return super().row_loss(prediction, target)
        ratio, share = (self.offset - prediction).exp(), self.offset.sigmoid()
        return target / share * ratio.square() / 2 - (1 - target) / (1 - share) * ratio


class ClassifierModule(StackedModule):
    """Tells the groups apart under row weights, and logs its weighted held-out accuracy."""

    def __init__(
        self, backbone: nn.Module, offset: Tensor, learning_rate: float, patience: int
    ) -> None:
        super().__init__(backbone, offset, learning_rate, patience)
        # Syncing would join the process group of whichever run this fit is nested in.
        with torch.device(offset.device):
            self.accuracy = MeanMetric(nan_strategy="disable", sync_on_compute=False)

    def validation_step(self, batch: Batch) -> Tensor:
        prediction = super().validation_step(batch)
        self.accuracy.update(((prediction > 0) == (batch[1] > 0))[..., 0].float(), batch[2])
        self.log("val_accuracy", self.accuracy, batch_size=1)
        return prediction


class RegressionModule(StackedModule):
    """Least squares, on targets of any scale."""

    def __init__(
        self,
        backbone: nn.Module,
        offset: Tensor,
        learning_rate: float,
        patience: int,
        scale: Tensor,
    ) -> None:
        super().__init__(backbone, offset, learning_rate, patience)
        self.scale = nn.Buffer(scale)

    def forward(self, x: Tensor) -> Tensor:
        return self.offset + self.scale * self.backbone(x)

    def row_loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        return ((prediction - target) / self.scale).square()


def for_problem(
    problem: Problem,
    backbone: nn.Module,
    learning_rate: float,
    patience: int,
    bound: float,
    least_squares: bool,
) -> StackedModule:
    train = problem.split.train
    if problem.task == "regression":
        weight = train * problem.weights
        mean = weight @ problem.target / weight.sum(1, keepdim=True)
        return RegressionModule(
            backbone, mean[:, None], learning_rate, patience, problem.target_scale()
        )
    offset = problem.prior_logit(train).view(-1, 1, 1)
    if problem.task == "classification":
        return ClassifierModule(backbone, offset, learning_rate, patience)
    module = RatioModule(backbone, offset, learning_rate, patience)
    module.log_bound, module.least_squares = math.log(bound), least_squares
    return module
