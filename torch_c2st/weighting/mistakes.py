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
    cost = float(w1 @ excess.square() / (w1 @ excess)) if excess.any() else 1.0
    if confidence is not None:
        guesses.append(float(w2 @ _at_equal_rank(-confidence[:n1], -confidence[n1:], loss, w1)))
    if probabilities is not None:
        x = torch.cat([unit_scale(sample.x[own].dense()) for own in rows])
        x, labels = compress(x, _MOST_COLUMNS, rng).cpu().double(), probabilities.argmax(1)
        by_centroids = torch.cat(
            [*map(_centroid_labels, *(v.tensor_split([n1]) for v in (x, probabilities)))]
        )
        for other in (by_centroids, _copy_labels(x, labels[:n1])):
            differs = (other != labels).double()
            guesses.append(float(w1 @ loss + cost * (w2 @ differs[n1:] - w1 @ differs[:n1])))
    return guesses, cost


def _read(values: Tensor, loss: Tensor, named: bool) -> tuple[Tensor | None, Tensor | None]:
    """Each row's confidence and its classes' probabilities. The first rows are those of `loss`.

    Labels have no confidence, tags have no one class, and numbers have neither. Scores could be
    any of these, so they get the reading whose confidence falls as the reference's loss rises.
    """
    n1, lone, is_error = len(loss), values.shape[1] == 1, len(loss.unique()) <= 2
    whole, bounded = (values % 1 == 0).all(1), ((values >= 0) & (values <= 1)).all(1)
    summing = are_probabilities(values) & (not lone)
    for marks in (summing, whole, bounded) if is_error else (summing,):
        fewer, more = sorted(float(own.double().mean()) for own in marks.tensor_split([n1]))
        require(
            more < 1 or fewer > 0.5,
            "predictions1 and predictions2 are of different kinds. Pass probabilities for both "
            "groups, or logits for both, or labels for both.",
        )
    if whole.all() and summing.all():
        return None, values
    if lone and whole.all() and (named or is_error):
        found, codes = values[:, 0].unique(return_inverse=True)
        return None, one_hot(codes, len(found)).double()
    tags = values if bounded.all() else values.sigmoid()
    classes = (
        torch.cat([1 - tags, tags], 1) if lone else values if summing.all() else values.softmax(1)
    )
    readings: list[tuple[Tensor, Tensor | None]] = []
    if lone or summing.all() or not bounded.all():
        readings.append((classes.amax(1), classes))
    if not (lone or summing.all() or whole.all()):
        readings.append(((tags - 0.5).abs().mean(1), None))
    # Outputs that are plainly a classifier's need only not be contradicted.
    plain = summing.all() or (is_error and (bounded.all() or not lone))
    best, least = (None, None), -_CLEAR_SIGMAS if plain else _CLEAR_SIGMAS
    for confidence, probabilities in readings:
        scores = unit_scale(ranks(torch.stack([-confidence[:n1], loss], 1)))
        if (sigmas := float(scores.prod(1).sum()) / n1**0.5) > least:
            best, least = (confidence, probabilities), sigmas
    return best


def _at_equal_rank(old: Tensor, new: Tensor, loss: Tensor, weights: Tensor) -> Tensor:
    """The quantile of the old `loss` at each new value's rank among the old. Ties get their mean."""
    (old, by_value), (loss, by_loss) = old.sort(), loss.sort()
    edges, steps, totals = (
        np.append(0, each.numpy().cumsum())
        for each in (weights[by_value], weights[by_loss], weights[by_loss] * loss)
    )
    place = np.searchsorted(old, new).clip(max=len(old) - 1)
    low, high = (edges[np.searchsorted(old, old[place], side)] for side in ("left", "right"))
    return torch.from_numpy(
        (np.interp(high, steps, totals) - np.interp(low, steps, totals)) / (high - low)
    )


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
    scores = x @ (solved @ hot) + shares
    scores[: len(old)] = hot - (hot - scores[: len(old)]) / (1 - (old * solved.T).sum(1, True))
    return scores.argmax(1)
