"""Real diamonds and real images: first only X or the mix moves, and then the rule changes."""

from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_c2st as c2st
from experiments import datasets
from experiments.designs.base import gaussianized, select


def diamonds() -> list[c2st.ShiftReport]:
    table = datasets.table("diamonds")
    x = table[["carat", "cut", "color", "clarity", "depth", "table"]]
    lean = 0.7 * gaussianized(table.carat)
    x1, y1, x2, y2 = select(np.random.default_rng(0), x, table.price, lean, 2000).groups
    shops = ("shop A", "shop B")
    print("A table: diamonds (ggplot2, Wickham), dealt to two shops. B gets more large ones.")
    print(f"Mean price: {y1.mean():,.0f} in A and {y2.mean():,.0f} in B. Is B dearer?")

    same = c2st.diagnose_shift(x1, y1, x2, y2, names=shops)
    gap = same.gaps[0]["unexplained"]
    print(f"  {str(same).splitlines()[0]}")
    print(f"  For like stones, B charges {gap['estimate']:+.0f}", end=" ")
    print(f"({gap['low']:+.0f} to {gap['high']:+.0f}). Size explains the rest.")

    print("Now B quietly raises the price of colour G by a fifth.")
    dearer = y2.where(x2.color != "G", (1.2 * y2).round())
    changed = c2st.diagnose_shift(x1, y1, x2, dearer, names=shops, tolerance=50)
    print(f"  {str(changed).splitlines()[0]}")
    for region in changed.regions[:1]:
        if size := region["gap"]:
            print(f"  It is largest where {region['label']}: {size['estimate']:+.0f}.\n")
    return [same, changed]


def trained_encoder(images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(28 * 28, 96), nn.ReLU())
    model = nn.Sequential(encoder, nn.Linear(96, len(datasets.GARMENTS)))
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for batch in torch.randint(len(images), (300, 64)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimiser.step()
    return encoder


def garments() -> list[c2st.ShiftReport]:
    pixels, labels = datasets.fashion()
    images, rng = torch.tensor(pixels) / 255, np.random.default_rng(0)
    encoder = trained_encoder(images[:1000], torch.tensor(labels[:1000]))
    names = np.array(datasets.GARMENTS)[labels[1000:]]
    shoes = np.isin(names, ["sandal", "sneaker", "ankle boot"])
    x1, y1, x2, y2 = select(rng, images[1000:].numpy(), names, 1.5 * shoes - 0.5, 1200).groups
    print("Embeddings: a small network's, of Fashion-MNIST (Zalando). More shoes arrive.")
    mix = c2st.diagnose_shift(x1, y1, x2, y2, x_encoder=encoder)
    print(f"  {str(mix).splitlines()[0]}")

    print("Now a third of the new sneakers are filed as bags.")
    wrong = np.where((y2 == "sneaker") & (rng.random(len(y2)) < 1 / 3), "bag", y2)
    changed = c2st.diagnose_shift(x1, y1, x2, wrong, x_encoder=encoder)
    print(f"  {str(changed).splitlines()[0]}\n")
    return [mix, changed]


def main(folder: Path = Path("results")) -> list[c2st.ShiftReport]:
    reports = diamonds() + garments()
    folder.mkdir(exist_ok=True)
    for name, report in (("demo", reports[1]), ("demo-images", reports[3])):
        (folder / f"{name}.html").write_text(report.to_html(), "utf-8")
    print(f"Open {folder / 'demo.html'} and {folder / 'demo-images.html'} for the reports.")
    return reports


if __name__ == "__main__":
    main()
