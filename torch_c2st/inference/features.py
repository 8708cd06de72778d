"""The bank that the default test and the exact tests share: features of Y, and places in X.

Orthogonal polynomials of a residual's rank show a change in location, spread, skew and tails, as in
the smooth test of Neyman (1937). Multiplied by a weighting of X, each finds a change that cancels
on average (Scheidegger, Hoerrmann and Buehlmann, 2022).
"""

import torch
from torch import Tensor

from torch_c2st.functional.transforms import fourier_features
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng

# Ranks are pulled in by this factor, which bounds a normal score at about 2.
_PULLED_IN = 0.96
# These bound the scores' number. The Fourier features' frequency is in 1 / sd of X.
MOST_SLOPES, _FOURIER_PAIRS, _FREQUENCY = 128, 12, 1.5


def shape_scores(uniform: Tensor) -> Tensor:
    """Location, spread, skew and tails of ranks in (0, 1), along a new last axis."""
    grid = (torch.arange(512, device=uniform.device) + 0.5) / 512
    t, even = (torch.erfinv(_PULLED_IN * (2 * each - 1)) for each in (uniform, grid))
    m2, m4, m6 = (even.pow(power).mean() for power in (2, 4, 6))
    spread = t**2 - m2
    tails = t**4 - m4 - (m6 - m4 * m2) / (m4 - m2**2) * spread
    # Plain ranks serve location better than normal scores when the noise has heavy tails.
    return torch.stack([uniform, spread, t**3 - m4 / m2 * t, tails], -1)


def draw_frequencies(columns: Columns, rng: Rng) -> Tensor:
    return rng.normal(columns.width, _FOURIER_PAIRS) * (_FREQUENCY * columns.share.sqrt()[:, None])


def weightings_of_x(columns: Columns, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's rank, for a change that follows it, and Fourier features, for a local one."""
    return columns.rank[:, :MOST_SLOPES], fourier_features(columns.linear, frequencies)
