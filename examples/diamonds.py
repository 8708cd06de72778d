"""Real diamonds in two groups that differ in carat: as they are, and with dearer prices."""

import numpy as np

import torch_c2st as c2st
from experiments import datasets
from experiments.designs.base import gaussianized, select


def main() -> None:
    table = datasets.table("diamonds")
    x = table[["carat", "cut", "color", "clarity", "depth", "table"]]
    x1, y1, x2, y2 = select(
        np.random.default_rng(0), x, table.price, 0.7 * gaussianized(table.carat), 2000
    ).groups
    print("Diamonds from ggplot2 (Wickham). Whole rows are sent to a group by carat alone.")
    print(
        f"Mean carat: {x1.carat.mean():.2f} and {x2.carat.mean():.2f}. Mean price: "
        f"{y1.mean():,.0f} and {y2.mean():,.0f}."
    )
    for title, prices in (("As they are", y2), ("With group 2's prices raised by 20%", 1.2 * y2)):
        print(f"\n=== {title} ===")
        for method in ("auto", "classifier", "mmd-quadratic", "gcm"):
            print(f"\n{c2st.conditional_test(x1, y1, x2, prices, method=method)}", flush=True)


if __name__ == "__main__":
    main()
