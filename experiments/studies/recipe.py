"""The paper's route as docs/networks.md gives it: train the modules, then test the other rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.base import Cell, Options, Study, Values, grid
from torch_c2st.data.sample import prepare
from torch_c2st.methods import GCM, MMD, Classifier, DoublyRobust
from torch_c2st.methods.base import Method
from torch_c2st.runtime import global_rng_restored

_EPOCHS, _PATIENCE = 15, 2


def as_tensors(draw: Draw) -> list[tuple[Tensor, Tensor]]:
    """The groups as a training loop has them, with a Y of classes as their numbers."""
    sample, _ = prepare([(draw.x1, draw.y1), (draw.x2, draw.y2)], seed=0)
    x, y = sample.x.dense(), sample.y
    labels = y.codes[:, 0] if y.names == y.category_names[:1] else y.dense()
    return [(x[rows], labels[rows]) for rows in (~sample.second, sample.second)]


def _small_cnn(outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.LazyConv2d(8, 3, 2),
        nn.ReLU(),
        nn.LazyConv2d(16, 3, 2),
        nn.ReLU(),
        nn.Flatten(),
        nn.LazyLinear(outputs),
    )


@dataclass(frozen=True)
class Recipe:
    """Trains once, and runs each of `methods`. The first gives the p-value. Images get a CNN."""

    methods: tuple[str, ...] = ("classifier",)

    def __call__(self, draw: Draw, seed: int, device: str = "cpu") -> Values:
        from lightning.pytorch.callbacks import EarlyStopping

        from torch_c2st import modules
        from torch_c2st.learners.neural.training import quiet_trainer, silence

        (x1, y1), (x2, y2) = as_tensors(draw)
        if images := getattr(draw.x1, "ndim", 0) == 4:
            x1, x2 = (x.unflatten(1, draw.x1.shape[1:]) for x in (x1, x2))
        classes = None if y1.is_floating_point() else max(2, int(torch.cat([y1, y2]).max()) + 1)
        data = modules.TwoSampleData(x1, x2, y1, y2, seed=seed)

        def trained(kind: Any, width: int, **settings: Any) -> Any:
            stop = EarlyStopping("val_loss", patience=_PATIENCE)
            with global_rng_restored(seed), silence():
                module = kind(_small_cnn(width) if images else None, **settings)
                options = {"max_epochs": _EPOCHS, "callbacks": [stop]}
                quiet_trainer(torch.device(device), options).fit(module, data)
            return module

        ratio = trained(modules.DensityRatio, 1)
        classifier = trained(modules.WeightedClassifier, 16, ratio=ratio, classes=classes)
        outcome = None
        if {"gcm", "default"} & set(self.methods) and classes:
            outcome = trained(modules.ClassPredictor, classes, classes=classes)
        elif {"gcm", "default"} & set(self.methods):
            outcome = trained(modules.Regressor, y1.shape[1], outputs=y1.shape[1])
        methods: dict[str, Method] = {
            "classifier": Classifier(ratio=ratio, classifier=classifier),
            "plain": Classifier(ratio=ratio, classifier=classifier, debias=False),
            "mmd-quadratic": MMD(ratio=ratio),
            "mmd-block": MMD(ratio=ratio, gamma=0.5),
            "mmd-linear": MMD(ratio=ratio, gamma=0),
            "gcm": GCM(learner=outcome),
            "default": DoublyRobust(ratio=ratio, outcome=outcome),
        }
        values: Values = {}
        for name in self.methods:
            result = c2st.conditional_test(
                *data.part("test"), method=methods[name], seed=seed, device=device, progress=False
            )
            values.setdefault("pvalue", result.pvalue)
            values[f"{name} rejects"] = float(result.reject)
            if name == "plain":
                values["plain rejects unwarned"] = float(result.reject and not result.warnings)
        return values


def _cells(options: Options) -> list[Cell]:
    designs = ["labelled-embeddings", "labelled-pixels", "brightness", "noisy-copy-lean"]
    names = ("classifier", "plain", "mmd-quadratic", "mmd-block", "mmd-linear", "gcm", "default")
    return grid(designs, options.rows(1300), {"modules": Recipe(names)})


STUDIES = [Study("modules", "The Lightning modules, trained and then tested", _cells, 50)]
