"""Run by test_modules.py: Lightning starts a second gloo process from this file."""

import torch

from tests.monitor.support import trainer
from tests.support import linear
from torch_c2st.modules import DensityRatio, TwoSampleData

if __name__ == "__main__":
    torch.manual_seed(0)
    x1, _, x2, _ = linear(rows=2000, rows2=1000)
    model, run = DensityRatio(), trainer(strategy="ddp", devices=2, max_epochs=8)
    run.fit(model, TwoSampleData(x1, x2))
    torch.save(model.eval()(x2).detach(), f"{run.global_rank}.pt")
