"""Train all members of a split at once, with the links and losses of the public modules."""

import math

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torch_c2st.learners.neural.stacks import Separate
from torch_c2st.modules import ClassPredictor, DensityRatio, Regressor, WeightedClassifier

Batch = tuple[Tensor, Tensor, Tensor]
_LEAST_GAIN = 1.5e-3


class StackedModule(LightningModule):
    """Keeps each member's weights from its own best epoch.

    `model` holds the stacked backbone, and `offset` each member's prior log-odds or mean. A batch
    is inputs (members, rows, d), targets (members, rows, outputs) and row weights.
    """

    def __init__(
        self,
        model: DensityRatio | WeightedClassifier | Regressor | ClassPredictor,
        backbone: torch.nn.Module,
        offset: Tensor,
        patience: int,
    ) -> None:
        super().__init__()
        self.model, self.patience = model, patience
        model.add_module("backbone", backbone)
        self.offset = torch.nn.Buffer(offset)
        self.best_loss = torch.nn.Buffer(offset.new_full((len(offset),), torch.inf))
        self._best: list[Tensor] = []
        self._record, self._idle_epochs = math.inf, 0

    @property
    def backbone(self) -> torch.nn.Module:
        return self.model.backbone

    def forward(self, x: Tensor) -> Tensor:
        """The log-odds of class 1, the logits, or the regression."""
        output = self.backbone(x)
        if isinstance(self.model, DensityRatio):
            return self.offset - self.model.link(output)
        return self.offset + (
            self.model.link(output) if isinstance(self.model, Regressor) else output
        )

    def member_loss(self, prediction: Tensor, batch: Batch) -> Tensor:
        if isinstance(self.model, DensityRatio):
            losses = self.model.row_loss(self.offset - prediction, batch[1], self.offset)
        else:
            losses = self.model.row_loss(prediction, batch[1])
        return (losses.mean(2) * batch[2]).sum(1)

    def training_step(self, batch: Batch) -> Tensor:
        return self.member_loss(self(batch[0]), batch).sum()

    def validation_step(self, batch: Batch) -> None:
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
        if isinstance(self.model, WeightedClassifier):
            hits = ((prediction > 0) == (batch[1] > 0))[..., 0]
            self.log("val_accuracy", (hits * batch[2]).sum() / batch[2].sum(), batch_size=1)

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
            learned, self.model.learning_rate, betas=(0.8, 0.99), weight_decay=0.05, fused=fused
        )
