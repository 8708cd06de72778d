"""Draw docs/shifts.png: covariate shift, label shift and concept drift, side by side."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROWS, COLOURS = 260, np.array(["#0072b2", "#e69f00"])
ADVICE = {
    "Reference": "the rows you trained on",
    "Covariate shift": "X moved, the rule did not: reweight rows",
    "Label shift": "the mix of classes moved: reweight classes",
    "Concept drift": "the rule changed: retrain",
}


def main() -> None:
    rng, figure = np.random.default_rng(0), Figure(figsize=(11, 2.9), layout="constrained")
    for axes, (title, advice) in zip(figure.subplots(1, 4), ADVICE.items(), strict=True):
        y = (rng.random(ROWS) < (0.88 if title == "Label shift" else 0.5)).astype(int)
        x = rng.normal(np.outer(2 * y - 1, [1.1, 0]), 0.7)
        x[:, 1] += 1.3 * (title == "Covariate shift")
        axes.axvline(0, color="0.45", linestyle="--", linewidth=1)
        if title == "Concept drift":
            y = (x[:, 0] + 1.5 * x[:, 1] > rng.normal(0, 0.4, ROWS)).astype(int)
            axes.axline((0, 0), slope=-1 / 1.5, color="black", linewidth=1.2)
        axes.scatter(*x.T, c=COLOURS[y], s=11, linewidths=0)
        axes.set(xlim=(-3.2, 3.2), ylim=(-2.4, 3.4), xticks=[], yticks=[])
        axes.set_title(title, fontweight="bold")
        axes.set_xlabel(advice.replace(": ", ":\n"), fontsize=11)
    figure.savefig(Path(__file__).parents[1] / "docs" / "shifts.png", dpi=110)


if __name__ == "__main__":
    main()
