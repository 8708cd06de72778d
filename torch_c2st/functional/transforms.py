"""Ranks, polynomials, random features and principal components."""

import math
from functools import reduce
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_c2st.functional.products import product
from torch_c2st.functional.ridge import weighted_gram
from torch_c2st.runtime import RUN_ROWS, Rng, chunks, narrow, strips

# Past this many columns, a randomised sketch is faster than the exact eigenvectors.
_EXACT_COMPONENTS = 1024


def _suits_numpy(values: Tensor) -> bool:
    """NumPy sorts, and takes cosines, several times as fast as torch does on some CPUs."""
    return values.is_cpu and type(values) is Tensor and not values.requires_grad


def wave(name: Literal["cos", "sin"], angles: Tensor) -> Tensor:
    if _suits_numpy(angles):
        return torch.from_numpy(getattr(np, name)(angles.numpy()))
    return getattr(torch, name)(angles)


def sorted_columns(values: Tensor) -> Tensor:
    """(columns, rows), each in rising order."""
    if not _suits_numpy(values):
        return values.T.contiguous().sort()[0]
    ordered = values.T.clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()
    return ordered


def ranks(values: Tensor) -> Tensor:
    """Each column's mid-ranks, scaled into (0, 1). Ties share a rank."""
    return torch.cat([_ranks(values[:, some]) for some in strips(values, 1)]).T.contiguous()


def _ranks(values: Tensor) -> Tensor:
    """(columns, rows)."""
    count, values = len(values), values.T.contiguous()
    fast = _suits_numpy(values)
    order = torch.from_numpy(values.numpy().argsort()) if fast else values.argsort()
    ordered = values.gather(1, order)
    first = last = torch.arange(count, device=values.device).expand_as(order)
    changes = ordered[:, 1:] != ordered[:, :-1]
    if not (fast and changes.all()):
        edge = changes.new_ones((len(ordered), 1))
        first = first.where(torch.cat([edge, changes], 1), 0).cummax(1).values
        last = last.where(torch.cat([changes, edge], 1), count).flip(1).cummin(1).values.flip(1)
    middle = (first + last + 1).to(values.dtype) / (2 * count)
    return torch.empty_like(middle).scatter_(1, order, middle)


def normal_quantiles(rank: Tensor) -> Tensor:
    return math.sqrt(2) * torch.erfinv((2 * rank - 1).clamp(-0.9999999, 0.9999999))


def normal_scores(values: Tensor) -> Tensor:
    return normal_quantiles(ranks(values))


def mean_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """Of each column. The sd is infinite if it is only rounding, so that it scales to 0."""
    mean = values.mean(0)
    spread = (values - mean).square_().mean(0).sqrt()
    return mean, torch.where(spread > 1e-6 * mean.abs(), spread, torch.inf)


def unit_scale(values: Tensor) -> Tensor:
    """Give each column mean 0 and variance 1; a constant column becomes 0."""
    mean, spread = mean_and_spread(values)
    return (values - mean).div_(spread)


def log_radius(values: Tensor) -> Tensor:
    """(n, 1): the log of each standardised row's mean square, with a floor for rows near 0."""
    width = values.shape[1]
    squares = (values[:, some].square().sum(1, keepdim=True) for some in strips(values, 1))
    return (reduce(torch.add, squares) / width + width**-0.5).log()


def roughness(images: Tensor) -> Tensor:
    """(n, 2): the squared steps between adjacent pixels, alone and over the image's variance."""
    down, across = (images.diff(dim=axis).square_().flatten(1).sum(1) for axis in (-2, -1))
    steps = down + across
    return torch.stack([steps, steps / images.flatten(1).var(1).clamp(min=1e-12)], 1)


def legendre(uniform: Tensor, degree: int) -> Tensor:
    """Orthonormal Legendre polynomials 1 to `degree` on (0, 1), along a new last axis."""
    t = 2 * uniform - 1
    terms = [torch.ones_like(t), t]
    for k in range(1, degree):
        terms.append(((2 * k + 1) * t * terms[k] - k * terms[k - 1]) / (k + 1))
    return torch.stack([math.sqrt(2 * k + 1) * terms[k] for k in range(1, degree + 1)], -1)


def fourier_features(values: Tensor, frequencies: Tensor) -> Tensor:
    """Sines and cosines whose inner products approach a Gaussian kernel."""
    angles = product(values, frequencies) if values.ndim == 2 else values @ frequencies
    return torch.cat([angles.cos(), angles.sin()], 1) / math.sqrt(frequencies.shape[1])


def component_rows(values: Tensor) -> int:
    """How many of the first rows `principal_components` reads."""
    return max(8192, 2**24 // values.shape[1])


def principal_components(
    values: Tensor, most: int, rng: Rng, unless_spread: tuple[int, float] | None = None
) -> tuple[Tensor, Tensor]:
    """Return up to `most` directions, strongest first, and each one's share of the variance.

    `unless_spread` is a count and a share. If so many directions hold less than that share, there
    are none, which spares most of the work.
    """
    values = values[: component_rows(values)]
    mean, runs, span = values.mean(0), values.split(RUN_ROWS), None
    squares = sum((values[some] - mean).square_().sum() for some in strips(values))
    total = max(float(squares), 1e-30)
    if values.shape[1] > min(_EXACT_COMPONENTS, 4 * most):
        span = rng.normal(values.shape[1], min(most + 16, len(values)))
        for _ in range(2):
            centred = (run - mean for run in runs)
            grown = reduce(torch.add, (product(c.T, product(c, span)) for c in centred))
            # On the CPU, since MPS has no QR.
            span = torch.linalg.qr(grown.cpu()).Q.to(span.device)
    parts = (run - mean if span is None else product(run - mean, span) for run in runs)
    # The small eigenproblem goes to the CPU, the one device that always has it. In float32 it can
    # fail to converge when many columns are constant.
    gram = reduce(torch.add, map(weighted_gram, parts)).cpu()
    if unless_spread:
        count, needed = min(most, unless_spread[0]), unless_spread[1] * total
        # By Cauchy and Schwarz, k eigenvalues add up to at most sqrt(k) times the matrix's norm.
        spread = count**0.5 * gram.norm() < needed
        if spread or torch.linalg.eigvalsh(gram).flip(0)[:count].sum() < needed:
            return values.new_zeros((values.shape[1], 0)), values.new_zeros(0)
    variances, directions = torch.linalg.eigh(gram)
    real = min(most, int((variances > 1e-6 * total).sum()))
    variances = narrow(variances.flip(0)[:real], values)
    directions = narrow(directions.flip(1)[:, :real], values)
    directions = directions if span is None else span @ directions
    largest = directions.gather(0, directions.abs().argmax(0, keepdim=True))
    return directions * largest.sign(), variances / total


def compress(values: Tensor, most: int, rng: Rng) -> Tensor:
    """Keep narrow values as they are, and wide ones as their leading components."""
    if values.shape[1] <= most:
        return values
    directions, _ = principal_components(values, most, rng)
    if directions.shape[1] == 0:
        return values[:, :1]
    mean = values.mean(0)
    runs = chunks(len(values), RUN_ROWS)
    return torch.cat([product(values[rows] - mean, directions) for rows in runs]).contiguous()
