"""Fashion-MNIST: picking brighter images is covariate shift, and 5% wrong labels is not."""

import argparse
from pathlib import Path

import numpy as np

import torch_c2st as c2st
from experiments import datasets
from experiments.designs.base import gaussianized, select


def main(data: Path | None = None, encoder: str | None = None) -> list[c2st.Result]:
    rng, (images, labels) = np.random.default_rng(0), datasets.fashion(data)
    x1, y1, x2, y2 = select(
        rng, images, labels, gaussianized(images.mean((1, 2, 3))), len(images)
    ).groups
    wrong = np.where(rng.random(len(y2)) < 0.05, (y2 + rng.integers(1, 10, len(y2))) % 10, y2)
    results = {
        "Did the images change?": c2st.marginal_test(x1, x2, x_encoder=encoder),
        # As strings, the labels are classes.
        "Brighter images alone": c2st.conditional_test(
            x1, y1.astype(str), x2, y2.astype(str), x_encoder=encoder
        ),
        "With 5% wrong labels": c2st.conditional_test(
            x1, y1.astype(str), x2, wrong.astype(str), x_encoder=encoder
        ),
    }
    for title, result in results.items():
        print(f"{title}\n{result}\n")
    return list(results.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the full Fashion-MNIST")
    parser.add_argument("--encoder", help="such as facebook/dinov2-small")
    main(**vars(parser.parse_args()))
