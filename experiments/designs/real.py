"""Designs on real rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized, select


def _unit_range(values: np.ndarray) -> np.ndarray:
    spread = np.ptp(values, axis=0)
    return (values - values.min(0)) / np.where(spread > 0, spread, 1)


def resampled(name: str, path: str | None, rng: Generator, rows: int, changed: bool) -> Draw:
    """The paper's design. Y is drawn apart from X, so there is no dependence to adjust for."""
    x, y = map(_unit_range, datasets.regression(name, path))
    tilt, y_tilt = np.exp(-(x[:, 0] ** 2) / 2), np.exp(-y * changed)
    x1, y1 = (rng.choice(values, rows) for values in (x, y))
    x2, y2 = (rng.choice(v, rows, p=w / w.sum()) for v, w in ((x, tilt), (y, y_tilt)))
    level = tilt.mean()
    return Draw(x1, y1, x2, y2, ratio=lambda at: level * np.exp(np.asarray(at)[:, 0] ** 2 / 2))


def whole_rows(name: str, path: str | None, rng: Generator, rows: int, changed: bool) -> Draw:
    """The same data with each row kept whole, selected on the first column. Y may rise by 10%."""
    x, y = map(_unit_range, datasets.regression(name, path))
    draw = select(rng, x, y, gaussianized(x[:, 0]), rows)
    return replace(draw, y2=draw.y2 * (1 + 0.1 * changed))


def diamonds(rng: Generator, rows: int, changed: bool) -> Draw:
    x, price = datasets.regression("diamonds", None)
    draw = select(rng, x, price, gaussianized(x[:, 0]), rows)
    return replace(draw, y2=draw.y2 * (1 + 0.05 * changed))


def bikes(rng: Generator, rows: int, changed: bool) -> Draw:
    frame = datasets.table("bikeshare")
    commute = frame.hr.between(7, 9) | frame.hr.between(16, 19)
    x = frame[["hr", "day", "workingday", "temp", "hum", "windspeed"]]
    draw = select(rng, x, frame.bikers, commute - 0.3 + 0.7 * gaussianized(frame.temp), rows)
    return replace(draw, y2=(draw.y2 * (1 + 0.1 * changed)).round())


def wages(rng: Generator, rows: int, changed: bool) -> Draw:
    frame = datasets.table("wage")
    x = frame[["year", "age", "maritl", "race", "education", "jobclass", "health"]]
    degree = pd.factorize(frame.education, sort=True)[0]
    draw = select(
        rng, x, frame.wage, 0.8 * gaussianized(degree) + 0.5 * gaussianized(frame.age), rows
    )
    return replace(draw, y2=draw.y2 * (1 + 0.06 * changed))


def households(rng: Generator, rows: int, changed: bool) -> Draw:
    frame = datasets.table("caravan")
    logit = 0.7 * gaussianized(frame.MINKGEM) - 0.5 * gaussianized(frame.MOSHOOFD)
    draw = select(rng, *datasets.regression("caravan", None), logit, rows)
    return replace(draw, y2=draw.y2 + rng.binomial(1, 0.15 * changed, len(draw.y2)))


def image_labels(rng: Generator, rows: int, changed: bool) -> Draw:
    """X is the image, and group 2 is brighter. The change redraws 5% of its labels."""
    images, labels = datasets.fashion()
    draw = select(rng, images, labels, gaussianized(images.mean((1, 2, 3))), rows)
    redrawn = rng.random(len(draw.y2)) < 0.05 * changed
    y2 = np.where(redrawn, rng.integers(10, size=len(redrawn)), draw.y2)
    return replace(draw, y1=pd.Categorical(draw.y1), y2=pd.Categorical(y2))


def same_images(rng: Generator, rows: int, changed: bool) -> Draw:
    """Two random samples of labelled images."""
    images, labels = datasets.fashion()
    return select(rng, images, pd.Categorical(labels), np.zeros(len(labels)), rows)


def image_contrast(rng: Generator, rows: int, changed: bool) -> Draw:
    """Group 2 leans to images with more fine texture, which pooling averages away."""
    images, labels = datasets.fashion()
    texture = abs(np.diff(images.astype(np.float32), axis=2)).mean((1, 2, 3))
    return select(rng, images, pd.Categorical(labels), gaussianized(texture), rows)


def label_images(rng: Generator, rows: int, changed: bool) -> Draw:
    """X is the class and Y the image. The change moves a fifth of the images by one pixel."""
    images, labels = datasets.fashion()
    draw = select(rng, pd.Categorical(labels), images, (labels - 4.5) / 3, rows)
    moved = rng.random((len(draw.y2), 1, 1, 1)) < 0.2 * changed
    return replace(draw, y2=np.where(moved, np.roll(draw.y2, 1, 3), draw.y2))


def planted(subgroup: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Diamonds with all their columns. Prices rise by 15% in one subgroup of group 2."""
    frame = datasets.table("diamonds")
    draw = select(
        rng,
        frame[["carat", "cut", "color", "clarity", "depth", "table"]],
        frame.price,
        gaussianized(frame.carat),
        rows,
    )
    inside = {"color": draw.x2.color == "G", "depth": draw.x2.depth > 62.5}[subgroup]
    truth = {"column": subgroup, "starts": {"color": "color = G", "depth": "depth > "}[subgroup]}
    return replace(draw, y2=draw.y2 * (1 + 0.15 * changed * inside), truth=truth)


def known_gap(name: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Real rows with a constant added to group 2, so that the unexplained gap is known."""
    draw = {"diamonds": diamonds, "bikes": bikes, "wages": wages}[name](rng, rows, False)
    added = {"diamonds": 200, "bikes": 10, "wages": 5}[name] * changed
    return replace(draw, y2=draw.y2 + added, truth={"unexplained": added})


def five_groups(rng: Generator, rows: int, changed: bool) -> Draw:
    """Diamonds in five groups of unequal size that lean to different carats. One may change."""
    x, price = datasets.regression("diamonds", None)
    lean = np.outer(gaussianized(x[:, 0]), [-0.6, -0.3, 0, 0.3, 0.6])
    group = (lean + rng.gumbel(size=lean.shape)).argmax(1)
    chosen = [
        rng.choice(np.flatnonzero(group == k), int(rows * share), replace=False)
        for k, share in enumerate((2, 1, 0.6, 0.3, 0.15))
    ]
    groups = [
        (x[index], price[index] * (1 + 0.12 * (changed and k == 2)))
        for k, index in enumerate(chosen)
    ]
    return Draw(*groups[0], *groups[1], truth={"groups": groups, "odd": "3" if changed else None})
