"""What a design returns, and selection on X alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

Generator = np.random.Generator


@dataclass(frozen=True)
class Draw:
    """`ratio` is the true f1/f2 of X, where it is known. `truth` holds any other known answers."""

    x1: Any
    y1: Any
    x2: Any
    y2: Any
    clusters: tuple[Any, Any] | None = None
    ratio: Callable[[Any], Any] | None = None
    truth: dict[str, Any] = field(default_factory=dict)
    time: tuple[Any, Any] | None = None
    weights: tuple[Any, Any] | None = None

    @property
    def groups(self) -> tuple[Any, Any, Any, Any]:
        return self.x1, self.y1, self.x2, self.y2


def select(rng: Generator, x: Any, y: Any, logit: Any, rows: int) -> Draw:
    """Send each whole row to group 2 with odds exp(logit), then draw `rows` of each group.

    The coin sees X alone, so Y given X is the same in both, however Y depends on X.
    """
    in_second = rng.random(len(logit)) < expit(np.asarray(logit))
    chosen = [rng.permutation(np.flatnonzero(side))[:rows] for side in (~in_second, in_second)]
    x1, y1, x2, y2 = (getattr(part, "iloc", part)[index] for index in chosen for part in (x, y))
    return Draw(x1, y1, x2, y2)


def gaussianized(values: Any) -> np.ndarray:
    return stats.norm.ppf(stats.rankdata(values) / (1 + len(values)))
