"""Run by test_distributed.py: Lightning starts a second gloo process from this file."""

import json
import signal
import sys
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.data import DataLoader

from tests.monitor.support import Model, dataset, loader, trainer
from torch_c2st.monitor import ShiftCallback, ShiftMetric


class Watched(Model):
    def __init__(self):
        super().__init__()
        self.metric, self.lopsided = ShiftMetric(method="gcm"), ShiftMetric()

    def training_step(self, batch):
        self.metric.update(*batch, reference=True)
        return super().training_step(batch)

    def validation_step(self, batch):
        self.metric.update(*batch, reference=False)
        if self.global_rank == 1:
            self.lopsided.update(batch[0], reference=True)
            self.lopsided.update(batch[0] + 1, reference=False)

    def on_validation_epoch_end(self):
        # Here the outer trainer has inference mode on, and every rank fits networks.
        handler = signal.getsignal(signal.SIGTERM)
        self.found = {
            "metric": {key: float(value) for key, value in self.metric.compute().items()},
            "lopsided": float(self.lopsided.compute()["covariate_pvalue"]),
            "untouched": signal.getsignal(signal.SIGTERM) is handler
            and rank_zero_only.rank == self.global_rank,
        }


if __name__ == "__main__":
    torch.set_num_threads(1)
    model, callback = Watched(), ShiftCallback(method="gcm", on_alarm="log")
    run = trainer(
        callback, strategy="ddp", devices=2, precision="bf16-mixed", num_sanity_val_steps=0
    )
    # An odd number of rows makes the sampler repeat one.
    run.fit(model, DataLoader(dataset(0, 301, noise=2), 32, shuffle=True), loader(1, 201, noise=2))
    Path(sys.argv[1], f"{run.global_rank}.json").write_text(
        json.dumps({**model.found, "history": callback.history})
    )
