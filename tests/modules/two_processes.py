"""Run by test_test_part.py: Lightning starts a second gloo process from this file."""

import torch
from torch import nn
from torch.utils.data import IterableDataset

from tests.monitor.support import trainer
from tests.support import linear, true_ratio
from torch_c2st.modules import DensityRatio, TwoSampleData, WeightedClassifier

X1, Y1, X2, Y2 = (torch.tensor(part).float() for part in linear(rows=2000, rows2=1003, change=1))


class Pairs(IterableDataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __iter__(self):
        return zip(self.x, self.y)


def features():
    return nn.Sequential(nn.LazyLinear(8), nn.ReLU())


def uneven():
    """The test parts have an odd number of rows, and the streams' rows are new to the modules."""
    streams = Pairs(X1[:701] + 1e-3, Y1[:701]), Pairs(X2[:402] + 1e-3, Y2[:402])
    return {"tensors": TwoSampleData(X1, X2, Y1, Y2), "streams": TwoSampleData(*streams)}


if __name__ == "__main__":
    torch.manual_seed(0)
    ratio, run = DensityRatio(), trainer(strategy="ddp", devices=2, max_epochs=8)
    run.fit(ratio, TwoSampleData(X1, X2, Y1, Y2))
    run.save_checkpoint("ratio.ckpt")
    classifier, run = (
        WeightedClassifier(features(), ratio),
        trainer(strategy="ddp", devices=2, max_epochs=2),
    )
    run.fit(classifier, TwoSampleData(X1, X2, Y1, Y2))
    run.save_checkpoint("classifier.ckpt")
    found = {name: run.test(classifier, data, verbose=False)[0] for name, data in uneven().items()}
    found["error"] = (ratio.eval()(X2).detach() - true_ratio(X2)).square().mean()
    torch.save(found, f"{run.global_rank}.pt")
