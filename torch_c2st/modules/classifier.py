"""The paper's weighted classifier, as a Lightning module."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import Tensor, nn

from torch_c2st.data.batches import split_batch
from torch_c2st.data.groups import Group
from torch_c2st.data.labels import Hints, read_labels
from torch_c2st.errors import require, require_count
from torch_c2st.modules.backbones import (
    Joint,
    as_indicators,
    logistic_loss,
    one_output,
    reads_images,
    reads_tokens,
)
from torch_c2st.modules.base import Batch, Fitted, precise
from torch_c2st.modules.comparison import Comparison
from torch_c2st.modules.models import DensityRatio
from torch_c2st.modules.probes import as_columns

# Under these a backbone's weights are whole only inside a step.
_SHARDED = DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy


class WeightedClassifier(Fitted):
    """Learns to tell group 1 from the reweighted group 2 by X and Y.

    `model(x, y)` returns the log-odds of group 2. They are 0 everywhere if Y given X is the same.
    Beside the backbone it fits a model of Y given X, and compares the groups by how well their Y
    fits that. This is what finds a change in a few hundred rows of embeddings or images.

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
        alone = reads_images(self.backbone) or reads_tokens(self.backbone)
        self.backbone: Joint = Joint(self.backbone, side_by_side=not alone)
        self.comparison = Comparison()
        # In a list, so that it is no submodule: it is neither trained nor saved with this one.
        self._ratio = [] if ratio is None else [copy.deepcopy(ratio).eval()]

    def forward(self, x: Any, y: Any) -> Tensor:
        return self.logits(x, [y])[:, 0]

    def logits(self, x: Any, ys: Sequence[Any]) -> Tensor:
        """A column for each of several Ys beside the same X, which the backbone reads once."""
        return self.mixed(*self._both(x, ys))

    def guesses(self, x: Any) -> Tensor | None:
        if not self.comparison.fitted:
            return None
        x = self.as_input(x)
        return self.comparison.predict(self._read(x, self._probes_features)[1])

    def backbone_output(self, batch: Batch) -> Tensor:
        y = self._as_labels(self.labels_of(batch))
        return precise(one_output(self.backbone(self.as_input(batch["x"]), y)))[:, None]

    def both_outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._both(batch["x"], [self.labels_of(batch)])

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return (self._weights(batch) * logistic_loss(output[:, 0], batch["group"])).mean()

    def _as_labels(self, y: Any) -> Tensor:
        y = self.as_input(y, "y")
        return as_indicators(y, self.classes).to(y) if self.classes else y

    @property
    def _probes_features(self) -> bool:
        return "features" in self.comparison.tensors

    def _read(self, x: Any, with_features: bool) -> tuple[Tensor | None, Tensor]:
        """The output of a backbone that reads X alone, and the columns for the model of Y."""
        columns = self.plain_columns(x)
        if not with_features:
            return None, columns
        seen, features = self.backbone.see(x)
        return seen, torch.cat([columns, precise(features).to(columns)], 1)

    def _both(self, x: Any, ys: Sequence[Any]) -> tuple[Tensor, Tensor]:
        x, ys = self.as_input(x), list(map(self._as_labels, ys))
        seen, columns = None, None
        if self.comparison.fitted:
            seen, columns = self._read(x, self._probes_features)
        learned = precise(torch.stack([one_output(self.backbone(x, y, seen)) for y in ys], 1))
        if columns is None:
            return torch.zeros_like(learned), learned
        guess = self.comparison.predict(columns)
        return torch.cat([self.comparison(guess, as_columns(y)) for y in ys], 1), learned

    @torch.no_grad()
    def _ratios(self, batch: Batch) -> Tensor:
        if not self._ratio:
            return torch.ones_like(batch["weight"])
        return self._ratio[0].to(self.device)(batch["x"]).to(batch["weight"])

    def _weights(self, batch: Batch) -> Tensor:
        ratio = batch["ratio"] if "ratio" in batch else self._ratios(batch)
        return batch["weight"] * ratio.where(batch["group"].to(ratio.device) > 0, 1)

    def fit_probe(self) -> None:
        whole, with_features = not isinstance(self.trainer.strategy, _SHARDED), False

        def read(batch: Batch) -> list[Tensor]:
            nonlocal with_features
            x, y = self.as_input(batch["x"]), self._as_labels(self.labels_of(batch))
            with_features = whole and self.backbone.reads_alone(x, y)
            batch = {**batch, "ratio": self._ratios(batch)}
            # Overlap weights balance the groups as r does, and are bounded.
            weight = self._weights(batch) / (1 + batch["ratio"])
            columns = self._read(x, with_features)[1]
            return [columns, as_columns(y), batch["group"].float(), weight.float()]

        if rows := self.probed_rows(("ratio", "classifier"), read):
            columns, y, group, weight = rows
            again = self._probed_at is not None
            self.comparison.fit(columns, y, group, weight, classes=_are_classes(y), again=again)
            if with_features:
                self.comparison.tensors["features"] = torch.tensor(True, device="cpu")
            if not self.mix.fitted:
                self.mix.tensors = {"trust": torch.tensor(0.5, device="cpu")}

    def _follow_the_features(self) -> None:
        """A probe of the backbone's features is out of date once they have trained."""
        if self._probes_features and self._probed_at not in (None, self.global_step):
            self.refresh_probe()

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit":
            self._follow_the_features()

    def on_train_epoch_end(self) -> None:
        self._follow_the_features()

    def validation_step(self, batch: Batch) -> None:
        super().validation_step({**batch, "ratio": self._ratios(batch)})

    def kept(self, batch: Batch, probe: Tensor, backbone: Tensor) -> dict[str, Tensor]:
        weight = self._weights(batch)
        return {"group": batch["group"], "weight": weight, "probe": probe, "backbone": backbone}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        says_second = self.mixed(rows["probe"], rows["backbone"])[:, 0] > 0
        hits = (says_second == (rows["group"] > 0)).to(rows["weight"].dtype)
        return {"accuracy": rows["weight"] @ hits / rows["weight"].sum()}

    def predict_step(self, batch: Any) -> Tensor:
        return self(*split_batch(batch))


def _are_classes(y: Tensor) -> bool:
    """Whether Y is classes, held as indicators. `classes=` makes those of class numbers."""
    labels = read_labels([Group(None, y)], None, [np.ones(len(y), int)], None, Hints(), "drop", [])
    require(
        not labels.unlabelled[0].any(),
        "Y holds -100 or -1, which means no label. Leave those rows out of TwoSampleData.",
    )
    return labels.target.kind == "classes" and bool(((y == 0) | (y == 1)).all())
