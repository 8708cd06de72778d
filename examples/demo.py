"""Real diamonds: first only X moves, and then some prices really change."""

from pathlib import Path

import numpy as np

import torch_c2st as c2st
from experiments import datasets
from experiments.designs.base import gaussianized, select


def main(folder: Path = Path("results")) -> list[c2st.ShiftReport]:
    table = datasets.table("diamonds")
    x = table[["carat", "cut", "color", "clarity", "depth", "table"]]
    lean = 0.7 * gaussianized(table.carat)
    x1, y1, x2, y2 = select(np.random.default_rng(0), x, table.price, lean, 2000).groups
    shops = ("shop A", "shop B")
    print("Real diamonds (ggplot2, Wickham), dealt to two shops. Shop B gets more large ones.")
    print(f"Mean price: {y1.mean():,.0f} in A and {y2.mean():,.0f} in B. Is B dearer?\n")

    same = c2st.diagnose_shift(x1, y1, x2, y2, names=shops)
    gap = same.gaps[0]["unexplained"]
    print(f"1. {str(same).splitlines()[0]}")
    print(f"   For like stones, B charges {gap['estimate']:+.0f}", end=" ")
    print(f"({gap['low']:+.0f} to {gap['high']:+.0f}). Size explains the rest.\n")

    print("Now B quietly raises the price of colour G by a fifth.\n")
    dearer = y2.where(x2.color != "G", (1.2 * y2).round())
    changed = c2st.diagnose_shift(x1, y1, x2, dearer, names=shops, tolerance=50)
    print(f"2. {str(changed).splitlines()[0]}")
    for region in changed.regions[:1]:
        print(f"   It is largest where {region['label']}: {region['gap']['estimate']:+.0f}.\n")
    folder.mkdir(exist_ok=True)
    (path := folder / "demo.html").write_text(changed.to_html(), "utf-8")
    print(f"Open {path} for the report.")
    return [same, changed]


if __name__ == "__main__":
    main()
