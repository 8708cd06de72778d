"""Turn Y into residual features, grouped by the kind of change that each one shows."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_c2st.data.features import Features, column_medians, one_hot
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import compress, legendre, normal_scores, ranks, unit_scale
from torch_c2st.learners.additive.chances import calibrated
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.fitting import Prediction
from torch_c2st.runtime import Rng

MOST_RESPONSES = 48
PLAIN_KINDS = ("mean", "classes")
# Each category costs a model and its own scores, so more than this many are read as indicators.
_MOST_CATEGORIES, _INDICATED_LEVELS = 8, 32
# The most rows times classes. Each such matrix takes half a GiB.
_MOST_INDICATORS = 2**27
_FEW_VALUES = 12
# A column is sparse if one value fills more than this share of it.
_SPARSE = 2 / 3
# Each kind's weight. Most real changes move the location, and a wide search costs it power.
_PRIORS = {"mean": 0.72, "spread": 0.14, "shape": 0.07, "all spreads": 0.1, "correlation": 0.2}
# Powers of a row's rank in mismatch, which pick out about a tenth and a fortieth of the rows.
_MISMATCH_POWERS = (10, 40)
# The weight of mismatched rows, and the part of it on their sum of squares.
_OF_MISMATCH = (0.5, 0.6)
# Pairs of classes come in order of their sure mistakes. A relabelled one is usually near the top.
PAIR_TIERS = (slice(2), slice(2, None))
_OF_PAIRS, _JOINT_OF_PAIRS = (0.4, 0.25), 0.2
# The weight of reading a number with few values as classes, beside reading it as a number.
_AS_CLASSES = 0.25
# Of a class variable's weight, the part on the classes' chances; the rest is on label noise.
_OF_TWO_CLASSES, _OF_MANY_CLASSES = 0.8, 0.55
# Of a kind's weight, the part on its columns moving together.
_JOINT, _JOINT_OF_COMPONENTS = 0.5, 0.9
# Added to a residual's size before its log, in mean sizes, so that exact fits do not dominate.
_SIZE_FLOOR = 0.3
# Ranks are pulled in by this factor, which bounds a normal score at about 2.
_PULLED_IN = 0.96
# Surprise is mostly a few sure mistakes, which X does not foretell. So X is taken to hold at most
# this many times what has been learned of it. On selected embeddings and tables, the bias that this
# allows for was as large as the true one on average.
_AS_LEARNED = 3.0
# Beyond these log-odds, and below this share of an even chance, a label is equally surprising.
_SURE_LOGIT, _RARE_CHANCE = 4.0, 0.1
# Products and fitted summaries are taken of the leading columns only, which bounds the cost.
_LEADING, _MOST_PAIRED = 3, 12
_HEAD_ROWS = 8192
# So many pairs of classes are watched, or one for four classes up to the second number.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 128
# Added to a pair's chance, so that a row which suits neither class says little of the pair.
_UNLIKELY_PAIR = 0.05

Fitter = Callable[..., SplineFit]


@dataclass(frozen=True)
class Direction:
    """Columns that show one kind of change, with that kind's prior weight.

    `joint_share` of the weight is on the columns moving together, and the rest on single ones.
    `learned` is the part of each column that X was found to predict, in the same units.
    `predictable` is the most of its variance that any function of X is taken to hold.
    """

    kind: str
    values: Tensor
    names: list[str]
    prior: float
    joint_share: float = _JOINT
    learned: Tensor | None = None
    predictable: float = 1.0


@dataclass
class Responses:
    """`indices` are fitted summaries of X, such as Y's location, and `fits` the models of Y.

    Past `MOST_RESPONSES`, `many_columns` holds all of Y's numbers and `many_classes` all the
    residuals of its classes, each with their names. `surprises` mark rows that fit
    badly. X says little of them, so they need only a light projection.
    """

    directions: list[Direction] = field(default_factory=list)
    indices: list[Tensor] = field(default_factory=list)
    fits: list[SplineFit] = field(default_factory=list)
    predictions: list[Prediction] = field(default_factory=list)
    many_columns: tuple[Tensor, list[str]] | None = None
    many_classes: list[tuple[Tensor, list[str]]] = field(default_factory=list)
    surprises: list[Direction] = field(default_factory=list)
    pooled_classes: int = 0

    def record(self, fit: SplineFit, target: Tensor, prediction: Tensor) -> None:
        self.fits.append(fit)
        self.indices.append(fit.fitted[:, :_LEADING])
        self.predictions.append(Prediction(target, prediction))


def model_responses(y: Features, fit: Fitter, rng: Rng) -> Responses:
    """`fit(target, task, robust=, brief=)` regresses a target on X, out of fold."""
    responses = Responses()
    if len(y.levels) > _MOST_CATEGORIES:
        y = y.as_indicators(_INDICATED_LEVELS)
    varying = (y.numeric.amax(0) > y.numeric.amin(0)).nonzero()[:, 0]
    names = [y.numeric_names[j] for j in varying.tolist()]
    few_values = len(names) == 1 and len(y.numeric[:4096, varying].unique()) <= _FEW_VALUES
    values, codes = (
        y.original[:, varying[:1]].unique(return_inverse=True) if few_values else (None, None)
    )
    if names and (values is None or len(values) > 2):
        _add_numbers(responses, y.numeric[:, varying], names, fit, rng)
    if values is not None and codes is not None:
        # Few distinct numbers may be class labels, whose order means nothing.
        labels = [f"{names[0]} = {value:g}" for value in values.tolist()]
        _add_classes(responses, codes[:, 0], labels, fit, prior=_AS_CLASSES)
    for j, (name, levels) in enumerate(zip(y.category_names, y.levels, strict=True)):
        if y.codes[:, j].amax() > y.codes[:, j].amin():
            _add_classes(responses, y.codes[:, j], [f"{name} = {level}" for level in levels], fit)
    leading = [d for d in responses.directions if d.kind in PLAIN_KINDS]
    if len(leading) > 1 and len(y.names) > 1:
        _add_products(
            responses, [(d.values[:, :_LEADING], d.names[:_LEADING]) for d in leading[:4]]
        )
    return responses


def _add_numbers(
    responses: Responses, values: Tensor, names: list[str], fit: Fitter, rng: Rng
) -> None:
    joint = _JOINT
    if values.shape[1] > MOST_RESPONSES:
        responses.many_columns = values, names
        # A real change has no reason to line up with a single component.
        joint = _JOINT_OF_COMPONENTS
        components = compress(values, MOST_RESPONSES, rng)
        # What the components leave out is summed up by its size.
        leftover = (values - values.mean(0)).square().sum(1) - components.square().sum(1)
        values = torch.cat([components, leftover[:, None]], 1)
        names = [f"component {j + 1}" for j in range(components.shape[1])] + ["the remainder"]
    scores = unit_scale(normal_scores(values))
    location = fit(scores, "regression", robust=True)
    responses.record(location, scores, location.held_out)
    residuals = scores - location.held_out
    size = residuals.abs()
    log_size = (size + _SIZE_FLOOR * size.mean(0) + 1e-6).log()
    scale = fit(log_size, "regression", brief=True)
    responses.fits.append(scale)
    responses.indices.append(scale.fitted.mean(1, keepdim=True))
    uniform = ranks(residuals / scale.held_out.exp())
    shapes, noise = _shapes(uniform), residuals.std(0).clamp(min=1e-6)
    usual = values == column_medians(values[:_HEAD_ROWS])
    if (sparse := usual.float().mean(0) > _SPARSE).any():
        shapes[:, sparse] = _sparse_shapes(
            scores[:, sparse], residuals[:, sparse], usual[:, sparse]
        )
    responses.directions += [
        Direction("mean", shapes[..., 0], names, _PRIORS["mean"], joint, location.held_out / noise),
        Direction("spread", shapes[..., 1], names, _PRIORS["spread"], joint),
        Direction(
            "shape",
            shapes[..., 2:].flatten(1),
            [n for n in names for _ in "34"],
            _PRIORS["shape"],
            joint,
        ),
    ]
    if responses.many_columns:
        responses.surprises.append(_mismatch(scores, residuals))
    if len(names) > 1:
        overall = legendre(ranks(shapes[..., 1].sum(1, keepdim=True)), 1)[..., 0]
        responses.directions.append(
            Direction("spread", overall, ["all responses"], _PRIORS["all spreads"])
        )
        _add_products(
            responses,
            [(shapes[:, j : j + 1, 0], [names[j]]) for j in range(min(len(names), _MOST_PAIRED))],
        )


def _mismatch(scores: Tensor, residuals: Tensor) -> Direction:
    """Marks the rows whose Y would suit another X better than its own.

    It ranks the normal log-likelihood ratio of Y's marginal law to its law given X.
    """
    ratio = residuals.square() / residuals.var(0).clamp(min=1e-6) - scores.square()
    rank = ranks(ratio.sum(1, keepdim=True))
    tails = unit_scale(torch.cat([rank**power for power in _MISMATCH_POWERS], 1))
    return Direction("mismatch", tails, [""] * tails.shape[1], *_OF_MISMATCH)


def _shapes(uniform: Tensor) -> Tensor:
    """Scores for location, spread, skew and tails, along a new last axis.

    They are orthogonal polynomials of normal scores whose ends are pulled in: nearly as sharp
    as Hermite's on normal noise, and bounded.
    """
    t = torch.erfinv(_PULLED_IN * (2 * uniform - 1))
    shapes: list[Tensor] = []
    for degree in range(1, 5):
        shape = unit_scale(t**degree)
        for earlier in shapes:
            shape = shape - (shape * earlier).mean(0) * earlier
        shapes.append(shape / shape.std(0).clamp(min=0.02))
    # Plain ranks serve location better when the noise has heavy tails.
    return torch.stack([unit_scale(uniform), *shapes[1:]], -1)


def _sparse_shapes(scores: Tensor, residuals: Tensor, usual: Tensor) -> Tensor:
    """`_shapes` for columns that nearly always hold one `usual` value, such as 0.

    The ranks of such rows' residuals would only sort them by their X. So location is the plain
    residual, and the others are polynomials of the rank among the remaining rows.
    """
    share = (~usual).float().mean(0).clamp(min=1e-9)
    rank = (ranks(scores.masked_fill(usual, torch.inf)) / share).clamp(max=1)
    shapes = legendre(rank, 3) * ~usual[..., None]
    varies = scores.masked_fill(usual, torch.inf).amin(0) < scores.masked_fill(
        usual, -torch.inf
    ).amax(0)
    return unit_scale(torch.cat([residuals[..., None], shapes * varies[:, None]], 2))


def _add_products(responses: Responses, parts: list[tuple[Tensor, list[str]]]) -> None:
    """Products of residuals from different parts show a change in how they move together."""
    columns = [
        (k, v, n)
        for k, (values, names) in enumerate(parts)
        for v, n in zip(values.T, names, strict=True)
    ]
    pairs = [(a, b) for a in columns for b in columns if a[0] < b[0]]
    products = torch.stack([a[1] * b[1] for a, b in pairs], 1)
    names = [f"{a[2]} with {b[2]}" for a, b in pairs]
    responses.directions.append(Direction("correlation", products, names, _PRIORS["correlation"]))


def _add_classes(
    responses: Responses, codes: Tensor, names: list[str], fit: Fitter, prior: float = 1.0
) -> None:
    if len(names) > MOST_RESPONSES:
        # A class that is seen once can be compared only as one of such classes.
        repeated = int((codes.bincount() > 1).sum())
        count = max(MOST_RESPONSES, min(repeated, _MOST_INDICATORS // len(codes)))
        responses.pooled_classes += max(0, repeated - count)
        if count + 1 < len(names):
            codes, names = codes.clamp(max=count), [*names[:count], "the rarest classes"]
    hot = one_hot(codes, len(names))
    if len(names) == 2:
        hot, names = hot[:, 1:], names[1:]
        model = fit(hot, "classification")
        chance = model.held_out.sigmoid()
        # The residual, signed by which class was expected, grows with label noise.
        logit = model.held_out.clamp(-_SURE_LOGIT, _SURE_LOGIT)
        surprise, expected = (chance - hot) * logit, softplus(logit) - chance * logit
    else:
        model = fit(hot, "regression")
        chance = calibrated(model.held_out, hot)
        # The score for labels replaced at random, bounded where a class looks impossible.
        rarity = 1 / (chance + _RARE_CHANCE / len(names))
        surprise = ((hot - chance) * rarity).sum(1, keepdim=True)
        expected = (chance * rarity).sum(1, keepdim=True)
        responses.indices.append(expected)
        values, pairs = confused_pairs(hot, chance)
        named = [f"{names[a]} as {names[b]}" for a, b in pairs]
        responses.surprises += [
            Direction("confusion", values[:, some], named[some], prior * weight, _JOINT_OF_PAIRS)
            for some, weight in zip(PAIR_TIERS, _OF_PAIRS, strict=True)
        ]
    responses.record(model, hot, chance)
    share = _OF_TWO_CLASSES if len(names) == 1 else _OF_MANY_CLASSES
    if len(names) > MOST_RESPONSES:
        responses.many_classes.append((hot - chance, names))
        hot, chance = hot[:, :MOST_RESPONSES], chance[:, :MOST_RESPONSES]
        names = names[:MOST_RESPONSES]
    predictable = float(_AS_LEARNED * expected.var() / surprise.var().clamp(min=1e-12))
    responses.directions += [
        Direction("classes", hot - chance, names, prior * share, learned=chance),
        Direction(
            "label noise",
            surprise,
            ["unexpected labels"],
            prior * (1 - share),
            learned=expected,
            predictable=min(1.0, predictable),
        ),
    ]


def confused_pairs(hot: Tensor, chance: Tensor) -> tuple[Tensor, list[tuple[int, int]]]:
    """The score for some of class a being labelled b, for the pairs with most sure mistakes.

    It is (y_b - q_b) q_a / (q_a + q_b). The pairs are chosen without the groups, so the others
    cost none of the level. Like classes are confused anyway, and count for less.
    """
    own, count = (hot * chance).sum(1, keepdim=True), hot.shape[1]
    mistakes = sum_by((chance / (chance + own + _UNLIKELY_PAIR)) ** 4, hot.argmax(1), count).T
    mistakes = (mistakes / (chance.T @ chance + 1).sqrt()).fill_diagonal_(-1).flatten()
    most = min(count * (count - 1), max(_FEWEST_PAIRS, min(count // 4, _MOST_PAIRS)))
    pairs = [divmod(place, count) for place in mistakes.topk(most).indices.tolist()]
    a, b = map(list, zip(*pairs, strict=True))
    likeness = chance[:, a] / (chance[:, a] + chance[:, b] + _UNLIKELY_PAIR)
    return (hot[:, b] - chance[:, b]) * likeness, pairs
