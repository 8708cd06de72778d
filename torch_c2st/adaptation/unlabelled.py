"""Remedies that guess the classes of new rows that have no label, and learn from the guesses.

Both assume that each class is still a cluster, though it may have moved.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad, softplus

from torch_c2st.adaptation.corrections import Correction
from torch_c2st.adaptation.options import FRESH, OLD_SHARE, Fitting
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.functional.metrics import auc
from torch_c2st.inference.influence import Influence

_ROUNDS = 3
# Beside a new centroid, what the old one weighs; and beside the model, what the cosines do.
_ANCHOR, _TRUST = 0.5, 2.0
# A guess is smoothed over so many neighbours, among so many rows, and keeps this share of itself.
_NEIGHBOURS, _GRAPH_ROWS, _OWN_SHARE = 8, 2048, 0.3
# Beside a label, what a guess weighs.
_GUESS_SHARE = 0.5
# Above this area under the ROC curve, X has moved further than a selection of the old rows does.
_MOVED = 0.85
# Centroids that add more than this to the old rows' error show that the classes are no clusters.
_HARMLESS, _SIGMAS = 0.075, 2.0


def centroids(fitting: Fitting, among: Tensor) -> Correction:
    """Add to f each row's cosine with each class's centroid (Liang, Hu and Feng, 2020).

    f first gets its old mean. The centroids are of the rows `among`, by their new labels or else
    their guessed classes, and the guesses are then made again.
    """
    rows, new, hot = fitting.rows, fitting.rows.new, fitting.target
    x, f = rows.directions[:, 1:-1], rows.offset("x", "softmax")
    anchors = _ANCHOR * normalize(((fitting.train * ~new)[..., None] * hot).mT @ x, dim=2)
    shift = (normalize(fitting.weights * ~new, 1, 0) - normalize(fitting.weights * among, 1, 0)) @ f
    known, x, f = (fitting.labelled & new)[among, None], x[among], f[among] + shift
    weights = (fitting.folds.seen * fitting.weights)[:, among, None]
    weights = weights * torch.where(known, 1, OLD_SHARE)
    guesses = f.softmax(1) * ~known.any()
    for _ in range(_ROUNDS + 1):
        members = weights * hot[among].where(known, guesses)
        centres = normalize(normalize(members.mT @ x, dim=2) + anchors, dim=2)
        centres = centres - centres.mean(1, keepdim=True)
        cosines = x @ centres.mT
        scale = _TRUST * f.std() / cosines.std((1, 2), keepdim=True).clamp(min=1e-6)
        guesses = one_hot((f + scale * cosines).argmax(2).flatten(), f.shape[1]).view_as(cosines)
    share = fitting.temperature / (1 + _TRUST)
    beta = share * pad(scale * centres, (1, 1))
    beta[..., 0] = share * shift
    return Correction("centroids", "directions", "softmax", share, beta)


def self_training(fitting: Fitting, teacher: Correction) -> Correction:
    """A head that also learns the `teacher`'s guesses, once they are smoothed over near rows."""
    rows, hot, known = fitting.rows, fitting.target, fitting.labelled
    places = rows.new.nonzero()[:_GRAPH_ROWS, 0]
    x, seen = rows.directions[places, 1:-1], fitting.folds.seen[:, places, None]
    near = (x @ x.T).fill_diagonal_(-torch.inf)
    links = (near >= near.topk(_NEIGHBOURS).values[:, -1:]).float()
    links, start = links + links.T, teacher(rows)[:, places]
    guesses = start
    for _ in range(3 * _ROUNDS):
        guesses = links @ (hot[places].where(known[places, None], guesses) * seen)
        guesses = normalize(guesses, p=1, dim=2).lerp(start, _OWN_SHARE)
    target, train = (
        hot.repeat(len(start), 1, 1),
        fitting.train * torch.where(rows.new, 1, OLD_SHARE),
    )
    guessed = one_hot(guesses.argmax(2).flatten(), hot.shape[1]).view_as(guesses)
    target[:, places] = hot[places].where(known[places, None], guessed)
    train[:, places] += _GUESS_SHARE * seen[..., 0] * (fitting.weights * ~known)[places]
    return fitting.head("self-training", "directions", train, FRESH, 0.0, target=target)


def drifted(fitting: Fitting, remedy: Correction, dependence: Dependence) -> bool:
    """Whether X alone shows a drift that `centroids` can undo.

    X has moved far. The model is no surer than it was, as it would be of rows that were selected
    further from its boundaries; or else the new rows fall into clear clusters. And the
    same steps do little harm to the old rows, whose classes are known.
    """
    rows, weights, new = fitting.rows, fitting.weights, fitting.rows.new
    ranked = fitting.group_logit[:, None], new[:, None], weights
    if auc(*(each.cpu().double() for each in ranked)) < _MOVED:
        return False
    sure = [Influence.of_mean(rows.outputs.amax(1), side, dependence) for side in (~new, new)]
    scores = fitting.folds.held_out(remedy.scores(rows))[new]
    if (sure[1] - sure[0]).sigmas > 1 and _crowding(scores) > -_SIGMAS:
        return False
    rehearsed, old = fitting.held_out(centroids(fitting, ~new)), dependence.shares(fitting.labelled)
    hits = [each.argmax(1) == fitting.target.argmax(1) for each in (rows.outputs, rehearsed)]
    return bool(old @ (hits[0].float() - hits[1].float()) < _HARMLESS)


def _crowding(scores: Tensor) -> float:
    """How many more rows lie near a boundary than at the usual margin, in standard errors."""
    margins = -scores.topk(2).values.diff()[:, 0].cpu()
    margins = margins / margins.median()
    near, usual = (margins < 1 / 2).sum(), ((margins - 1).abs() < 1 / 4).sum()
    return float((near - usual) / (near + usual).clamp(min=1).sqrt())


def mix_matters(
    fitting: Fitting, weights: Tensor, remedy: Correction, dependence: Dependence
) -> bool:
    """Whether class `weights` lower Brier's score of the old rows, drawn at the new mix.

    A new mix makes the density ratio sum_k weight_k p_k(x). That must also tell the groups
    apart better than a logistic regression does, or the rows may as well have been selected by X.
    """
    unweighted = Correction(
        remedy.option, "nothing", "softmax", remedy.temperature, 0 * remedy.beta
    )
    before, after = (
        (fitting.held_out(c) - fitting.target).square().sum(1) for c in (unweighted, remedy)
    )
    new, ratios = fitting.rows.new, fitting.held_out(unweighted) @ weights
    of_mix = (ratios * new.sum() / (~new).sum()).clamp(min=1e-6).log()
    surprises = [softplus(each.where(~new, -each)) for each in (of_mix, fitting.group_logit)]
    worse = Influence.of_mean(surprises[0] - surprises[1], torch.ones_like(new), dependence)
    falls = fitting.target @ weights * (before - after)
    helps = Influence.of_mean(falls, fitting.labelled, dependence)
    return bool(helps.sigmas > 1 and worse.sigmas < -1)
