"""The paper's weighted classifier, as a Lightning module."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.data.batches import split_batch
from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.tables.containers import as_pandas
from torch_c2st.errors import InputError, blamed_on, require, require_count
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Learner
from torch_c2st.learners.neural.joint import (
    Joint,
    flat,
    is_frozen,
    reads_images,
    reads_tokens,
    summed,
)
from torch_c2st.methods import Classifier
from torch_c2st.modules.backbones import ReluNetwork, logistic_loss, one_output
from torch_c2st.modules.base import Batch, Fitted
from torch_c2st.modules.comparison import Comparison
from torch_c2st.modules.labels import (
    are_classes,
    are_few_integers,
    are_indicators,
    as_indicators,
    levels_of,
    numbers_of,
    with_classes,
    words_among,
)
from torch_c2st.modules.models import DensityRatio
from torch_c2st.modules.probes import as_columns
from torch_c2st.modules.wiring import Wiring, cure_for, try_backbone
from torch_c2st.runtime import global_rng_restored


class WeightedClassifier(Fitted):
    """Learns to tell group 1 from the reweighted group 2 by X and Y.

    `model(x, y)` returns the log-odds of group 2. They are 0 everywhere if Y given X is the same.
    Beside the backbone it fits a model of Y given X, and compares the groups by how well their Y
    fits that. This is what finds a change in a few hundred rows of embeddings or images.

    `Trainer.test` logs `test_pvalue`, that of the debiased classifier test on the test part.

    Args:
        backbone: Has `forward(x, y)`; or takes X and Y side by side; or takes X alone, and a head
            joins Y to its outputs. It returns a logit or features. None is a ReLU network.
        ratio: A trained `DensityRatio`, which stays frozen. None leaves group 2 as it is.
        classes: If Y holds class numbers, how many there are. None reads that from the data.
        learning_rate: AdamW's.

    >>> WeightedClassifier(classes=3)(torch.eye(3), torch.arange(3)).shape
    torch.Size([3])
    """

    parts, task = ("classifier",), "classification"

    def __init__(
        self,
        backbone: nn.Module | None = None,
        ratio: DensityRatio | None = None,
        *,
        classes: int | None = None,
        learning_rate: float = 2e-3,
    ) -> None:
        if classes is not None:
            require_count("classes", classes, 2)
        require(
            not isinstance(backbone, DensityRatio),
            "The first argument is the backbone. Pass a DensityRatio as ratio=.",
        )
        require(ratio is None or isinstance(ratio, DensityRatio), "ratio must be a DensityRatio.")
        if ratio is not None and isinstance(backbone, nn.Module):
            learned = {id(each) for each in ratio.parameters() if each.requires_grad}
            # To train the layers that it shares with the ratio would change the ratio.
            if any(id(each) in learned for each in backbone.parameters()):
                backbone = copy.deepcopy(backbone)
        alone = isinstance(backbone, nn.Module) and (
            reads_images(backbone) or reads_tokens(backbone)
        )
        classes = classes and int(classes)
        wiring = Wiring(classes=classes, one_hot=bool(classes), side_by_side=not alone)
        super().__init__(backbone, learning_rate, wiring)
        self.save_hyperparameters({"classes": classes, "learning_rate": self.learning_rate})
        self.backbone: Joint = Joint(self.backbone, side_by_side=not alone)
        self.comparison = Comparison()
        # In a list, so that it is no submodule: it is neither trained nor saved with this one.
        self._ratio = [] if ratio is None else [copy.deepcopy(ratio) if ratio.trained else ratio]
        self._lost_its_ratio = False

    @property
    def users_backbone(self) -> nn.Module:
        return self.backbone.backbone

    def widths(self, outputs: int) -> set[int]:
        return {1, 2}

    def wiring_when_told(self, size: int) -> Wiring:
        return replace(self.given, classes=size, one_hot=True)

    def find_wiring(self, batch: Batch) -> Wiring:
        """The first way of passing X and Y that the backbone takes."""
        x, y = self.as_input(batch["x"]), self.as_input(self.labels_of(batch), "y")
        first = with_classes(self.given, self._names_in_data, self._classes_in_data)
        if not first.classes and y.ndim == 2 and y.shape[1] > 1 and not (y % 1).any():
            rows = self.probed_rows(self.parts, lambda batch: [as_columns(batch["y"])])
            first = replace(first, classes=y.shape[1] if rows and are_indicators(*rows) else None)
        classes = first.classes
        # A column of 0 and 1 is an indicator already.
        one_hot = bool(classes and (self.given.one_hot or classes > 2))
        first = replace(first, one_hot=one_hot)
        if not self.own_backbone:
            return first
        ways = [first, replace(first, one_hot=not one_hot)] if classes else [first]
        if self.backbone.both:
            ways += [replace(first, one_hot=False, indexed=True)] if classes else []
        elif first.side_by_side:
            # A frozen encoder might take a longer row, but could not learn what Y is doing there.
            place = 0 if is_frozen(self.users_backbone) else len(ways)
            ways.insert(place, replace(first, side_by_side=False))
        failures = {}
        for way in ways:
            with global_rng_restored():
                joint = Joint(self.users_backbone, side_by_side=way.side_by_side)
            arguments = joint.arguments(x, self._for_backbone(y, way))
            try:
                with blamed_on(f"With {_in_words(joint, arguments)} it raised", ""):
                    returns, width = try_backbone(joint.backbone, arguments, {1, 2}, of_logits=True)
            except InputError as error:
                failures[str(error).strip()] = error
            else:
                return way if joint.has_head else replace(way, returns=returns, width=width)
        cure = cure_for(self.users_backbone, x)
        raise InputError(
            f"The backbone failed on the first batch. {' '.join(failures)} {cure}"
        ) from next(iter(failures.values()))

    def takes_for_classes(self, ys: list[Tensor]) -> bool:
        if self.classes or self.trained or (torch.cat(ys).double() % 1).any():
            return bool(self.classes)
        if are_few_integers(ys):
            return True

        def read(batch: Batch) -> list[Tensor]:
            return [flat(batch["y"]).cpu(), self.plain_columns(self.as_input(batch["x"]))]

        rows = self.probed_rows(("test",) if self.trainer.state.fn == "test" else self.parts, read)
        return rows is not None and are_classes(*rows, among=sum(map(len, ys)))

    def rebuild(self, old: Wiring) -> None:
        new, inner = self.wiring, self.users_backbone
        if old.side_by_side != new.side_by_side or _width_of_y(old) != _width_of_y(new):
            inner = inner if self.own_backbone else self.placed(ReluNetwork(1))
            joint = Joint(inner, side_by_side=new.side_by_side)
            if joint.has_head:
                self.placed(joint.head)
            self.backbone = joint
        self.backbone.pool = new.pool

    def finish(self, output: Tensor) -> Tensor:
        return one_output(super().finish(output if self.wiring.settled else summed(output)))

    def forward(self, x: Any, y: Any) -> Tensor:
        return self.mixed(*self.both_logits(x, [y]))[:, 0]

    def guesses(self, x: Any) -> Tensor | None:
        if not self.comparison.fitted:
            return None
        x = self.as_input(x)
        return self.comparison.predict(self._read(x, self.probes_features)[1])

    def backbone_output(self, batch: Batch) -> Tensor:
        y = self._for_backbone(self._as_labels(self.labels_of(batch)), self.wiring)
        return self.finish(self.backbone(self.as_input(batch["x"]), y))[:, None]

    def both_outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self.both_logits(batch["x"], [self.labels_of(batch)])

    def output_loss(self, output: Tensor, batch: Batch) -> Tensor:
        return (self._weights(batch) * logistic_loss(output[:, 0], batch["group"])).mean()

    def _as_labels(self, y: Any) -> Tensor:
        cells, names = levels_of(as_pandas(y), "y"), self.wiring.names
        named = words_among(cells) or (cells and set(map(str, cells)) <= set(names))
        return self.as_input(numbers_of(cells, names) if named else y, "y")

    @staticmethod
    def _for_backbone(y: Tensor, wiring: Wiring) -> Tensor:
        if wiring.indexed:
            return as_indicators(y, wiring).argmax(1)
        return as_indicators(y, wiring).to(y) if wiring.classes and wiring.one_hot else y

    def _for_probe(self, y: Tensor) -> Tensor:
        return as_columns(as_indicators(y, self.wiring) if self.classes else y)

    @property
    def probes_features(self) -> bool:
        return "features" in self.comparison.tensors

    def _read(self, x: Any, with_features: bool) -> tuple[Tensor | None, Tensor]:
        """The output of a backbone that reads X alone, and the columns for the model of Y."""
        columns = self.plain_columns(x)
        if not with_features:
            return None, columns
        seen, features = self.backbone.see(x)
        return seen, torch.cat([columns, features.to(columns)], 1)

    def both_logits(self, x: Any, ys: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """The probe's and the backbone's, with a column for each of several Ys beside one X."""
        x, ys = self.as_input(x), list(map(self._as_labels, ys))
        seen, columns = None, None
        if self.comparison.fitted:
            seen, columns = self._read(x, self.probes_features)
        outputs = (self.backbone(x, self._for_backbone(y, self.wiring), seen) for y in ys)
        learned = torch.stack(list(map(self.finish, outputs)), 1)
        if columns is None:
            return torch.zeros_like(learned), learned
        guess = self.comparison.predict(columns)
        probed = torch.cat([self.comparison(guess, self._for_probe(y)) for y in ys], 1)
        return probed.to(learned), learned

    @torch.no_grad()
    def _ratios(self, batch: Batch) -> Tensor:
        if not self._ratio:
            return torch.ones_like(batch["weight"])
        (ratio,) = self._ratio
        require(
            ratio.trained, "ratio has not been trained. Fit it first, with a Trainer of its own."
        )
        with evaluating(ratio), blamed_on("ratio failed on these rows", "Train it on such rows."):
            return ratio.to(self.device)(batch["x"]).to(batch["weight"])

    def _weights(self, batch: Batch) -> Tensor:
        ratio = batch["ratio"] if "ratio" in batch else self._ratios(batch)
        return batch["weight"] * ratio.where(batch["group"].to(ratio.device) > 0, 1)

    def fit_probe(self) -> None:
        with_features = False

        def read(batch: Batch) -> list[Tensor]:
            nonlocal with_features
            x, y = self.as_input(batch["x"]), self._as_labels(self.labels_of(batch))
            with_features = self.has_whole_weights and self.backbone.reads_alone(x, y)
            batch = {**batch, "ratio": self._ratios(batch)}
            # Overlap weights balance the groups as r does, and are bounded.
            weight = self._weights(batch) / (1 + batch["ratio"])
            columns = self._read(x, with_features)[1]
            return [columns, self._for_probe(y), batch["group"].float(), weight.float()]

        if rows := self.probed_rows(("ratio", "classifier"), read):
            columns, y, group, weight = rows
            again = self._probed_at is not None
            self.comparison.fit(columns, y, group, weight, classes=are_indicators(y), again=again)
            if with_features:
                self.comparison.tensors["features"] = torch.tensor(True, device="cpu")
            if not self.mix.fitted:
                self.mix.tensors = {"trust": torch.tensor(0.5, device="cpu")}

    def needed_for_loss(self, batch: Batch) -> dict[str, Tensor]:
        return {"ratio": self._ratios(batch)}

    def metrics(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        says_second = self.mixed(rows["probe"], rows["backbone"])[:, 0] > 0
        hits = (says_second == (rows["group"] > 0)).to(rows["weight"].dtype)
        weight = self._weights(rows)
        return {"accuracy": weight @ hits / weight.sum()}

    def test_method(self, as_learner: Callable[[Fitted], Learner]) -> Classifier:
        """Without a ratio, the test fits its own."""
        ratio = as_learner(self._ratio[0]) if self._ratio else Splines()
        return Classifier(ratio=ratio, classifier=as_learner(self))

    def takes_as_tokens(self, x: Any) -> bool:
        return super().takes_as_tokens(x) or any(each.takes_as_tokens(x) for each in self._ratio)

    def on_fit_start(self) -> None:
        require(
            not self._lost_its_ratio,
            "This classifier trained with a ratio, which its checkpoint does not hold. Pass ratio= "
            "again to go on training.",
        )
        for ratio in self._ratio:
            self.splits += [split for split in ratio.splits if split not in self.splits]
        super().on_fit_start()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torch_c2st"]["weighted"] = bool(self._ratio) or self._lost_its_ratio

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        weighted = checkpoint.get("torch_c2st", {}).get("weighted", False)
        self._lost_its_ratio = weighted and not self._ratio

    def predict_step(self, batch: Any) -> Tensor:
        x, y = split_batch(batch)
        return self(x, self.labels_of({"y": y}))


def _width_of_y(wiring: Wiring) -> int | None:
    """Of its indicators. None if the backbone gets Y as it is."""
    return wiring.classes if wiring.one_hot else None


def _in_words(joint: Joint, arguments: list[Any]) -> str:
    shapes = [str(tuple(each.shape[1:])) for each in arguments if isinstance(each, Tensor)]
    way = "X alone" if joint.has_head else "X and Y" if joint.both else "X and Y side by side"
    return f"{way}, in rows of shape {' and '.join(shapes)}," if shapes else way
