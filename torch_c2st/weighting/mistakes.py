"""Guess a classifier's mean loss from its own outputs, for new rows that weights cannot reach."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_c2st.data.features import one_hot
from torch_c2st.data.outputs import stacked_outputs
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.table import are_probabilities
from torch_c2st.errors import require
from torch_c2st.functional.transforms import compress, ranks, unit_scale
from torch_c2st.runtime import Rng

# The guesses are rough, and gain nothing from more rows of a group, or more columns.
_MOST_ROWS, _MOST_COLUMNS = 4096, 512
_CENTROID_STEPS, _CLEAR_SIGMAS = 3, 3.0
_UNLIKE = (
    "predictions1 and predictions2 are of different kinds. Pass probabilities for both groups, or "
    "logits for both, or the same labels for both."
)


def guess_losses(sample: Sample, rng: Rng) -> tuple[list[float], float]:
    """Guesses at group 2's mean of `sample.y`, if the outputs are of classes, and a mistake's cost.

    A loss l is read as mistakes of cost E[l^2] / E[l], which is 1 for an error. The guesses are a
    threshold on confidence (Garg and others, 2022), and the rise in disagreement with two others.
    """
    rows = [side.nonzero()[:_MOST_ROWS, 0] for side in (~sample.second, sample.second)]
    loss, n1 = sample.y.original[rows[0], 0].cpu().double(), len(rows[0])
    values, named = stacked_outputs(sample.predictions, sample.origin[torch.cat(rows)])
    confidence, probabilities = _read(values.double(), loss, named)
    w1, w2 = (sample.dependence[own].shares(own >= 0).cpu().double() for own in rows)
    excess, guesses = loss - loss.min().clamp(max=0), []
    cost = float(normalize(w1 * excess, p=1, dim=0, eps=1e-300) @ excess) or 1.0
    if confidence is not None:
        guesses.append(float(w2 @ _at_equal_rank(-confidence[:n1], -confidence[n1:], loss, w1)))
    if probabilities is not None:
        x = torch.cat([unit_scale(sample.x[own].dense()) for own in rows])
        x, labels = compress(x, _MOST_COLUMNS, rng).cpu().double(), probabilities.argmax(1)
        parts = map(_centroid_labels, x.tensor_split([n1]), probabilities.tensor_split([n1]))
        for other in (torch.cat([*parts]), _copy_labels(x, labels[:n1])):
            differs = (other != labels).double()
            guesses.append(float(w1 @ loss + cost * (w2 @ differs[n1:] - w1 @ differs[:n1])))
    return guesses, cost


def _read(values: Tensor, loss: Tensor, named: bool) -> tuple[Tensor | None, Tensor | None]:
    """Each row's confidence and its classes' probabilities. The first rows are those of `loss`.

    Labels have no confidence, and numbers have neither. Scores may be of classes, of tags or of
    neither, so they get the reading whose confidence best falls as the reference's loss rises.
    """
    n1, lone, is_error = len(loss), values.shape[1] == 1, len(loss.unique()) <= 2
    whole, bounded = (values % 1 == 0).all(1), ((values >= 0) & (values <= 1)).all(1)
    summing = are_probabilities(values) & (not lone)
    for marks in (summing, whole, bounded) if is_error else (summing,):
        fewer, more = sorted(float(own.double().mean()) for own in marks.tensor_split([n1]))
        require(more < 1 or fewer > 0.5, _UNLIKE)
    if named or (whole.all() and (is_error if lone else bounded.all())):
        found, codes = values.unique(dim=0, return_inverse=True)
        require(not named or bool(torch.isin(codes[n1:], codes[:n1]).any()), _UNLIKE)
        return None, one_hot(codes, len(found)).double() if len(found) <= n1 else None
    if not bounded.all() and lone and values.min() >= 0:
        # Logits would have some below 0.
        return None, None
    tags = values if bounded.all() else values.sigmoid()
    tags = torch.cat([1 - tags, tags], 1) if lone else tags
    readings = [(tags.amax(1) if summing.all() else (tags - 0.5).abs().mean(1), tags)]
    if not (lone or bounded.all()):
        readings.append((values.softmax(1).amax(1), values.softmax(1)))
    scores = unit_scale(ranks(torch.stack([loss, *(-each[:n1] for each, _ in readings)], 1)))
    sigmas, best = (scores[:, 0] @ scores[:, 1:] / n1**0.5).max(0)
    # Outputs that are plainly a classifier's need only not be contradicted.
    plain = summing.all() or (is_error and (bounded.all() or not lone))
    return readings[best] if sigmas > (-_CLEAR_SIGMAS if plain else _CLEAR_SIGMAS) else (None, None)


def _at_equal_rank(old: Tensor, new: Tensor, loss: Tensor, weights: Tensor) -> Tensor:
    """The quantile of `loss` at each new value's rank among the old. Ties get their mean."""
    (old, by_value), (loss, by_loss) = old.sort(), loss.sort()
    edges, steps, totals = (
        np.append(0, each.numpy().cumsum())
        for each in (weights[by_value], weights[by_loss], weights[by_loss] * loss)
    )
    level = old[torch.searchsorted(old, new).clamp(max=len(old) - 1)]
    low, high = (edges[torch.searchsorted(old, level, right=end).numpy()] for end in (False, True))
    total = np.interp(high, steps, totals) - np.interp(low, steps, totals)
    return torch.from_numpy(total / (high - low).clip(1e-15))


def _centroid_labels(x: Tensor, probabilities: Tensor) -> Tensor:
    """Of one group: k-means by cosine, from the model's classes (Liang, Hu and Feng, 2020)."""
    x = normalize(x)
    for _ in range(_CENTROID_STEPS):
        labels = (x @ normalize(probabilities.T @ x).T).argmax(1)
        probabilities = one_hot(labels, probabilities.shape[1]).double()
    return labels


def _copy_labels(x: Tensor, labels: Tensor) -> Tensor:
    """By a ridge copy of the model's `labels` at the first rows, each of which is left out."""
    old, hot = x[: len(labels)], one_hot(labels, int(labels.max()) + 1).double()
    gram, shares = old.T @ old, hot.mean(0)
    gram.diagonal().add_(1 + gram.trace() / len(old))
    solved = torch.linalg.solve(gram, old.T)
    scores = x @ (solved @ (hot - shares)) + shares
    scores[: len(old)] = hot - (hot - scores[: len(old)]) / (1 - (old * solved.T).sum(1, True))
    return scores.argmax(1)
