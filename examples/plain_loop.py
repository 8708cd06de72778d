"""`ShiftMetric` in a plain PyTorch loop. X drifts from the start; the slope flips in epoch 3."""

import argparse

import torch

from torch_c2st.monitor import ShiftMetric


def main(steps: int = 20) -> list[float]:
    torch.manual_seed(0)
    model, metric, pvalues = torch.nn.Linear(4, 1), ShiftMetric(), []
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for epoch in range(4):
        for _ in range(steps):
            x, live = torch.randn(64, 4), torch.randn(64, 4) + 0.2 * (epoch + 1)
            y = x[:, :1] + torch.randn(64, 1)
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x), y).backward()
            optimizer.step()
            metric.update(x, y, reference=True)
            metric.update(
                live, (1 if epoch < 3 else -1) * live[:, :1] + torch.randn(64, 1), reference=False
            )
        values = metric.compute()
        metric.reset()
        pvalues.append(float(values["concept_pvalue"]))
        print(f"epoch {epoch}:", ", ".join(f"{key} = {value:.3g}" for key, value in values.items()))
    return pvalues


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20, help="batches in an epoch")
    main(**vars(parser.parse_args()))
