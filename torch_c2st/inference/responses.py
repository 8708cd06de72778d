"""Features of Y, grouped by the kind of change that each one shows, and the models behind them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.schema import column_medians
from torch_c2st.data.tables.keys import level_key
from torch_c2st.formats import Stored
from torch_c2st.functional.ridge import weighted_gram
from torch_c2st.functional.transforms import compress, legendre, ranks, unit_scale
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.learners.additive.columns import FEW_LEVELS, Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.probe import SUREST, Probe, blended
from torch_c2st.learners.additive.terms import Regression
from torch_c2st.learners.base import Guesses
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.scalers import NormalScores, Ranker, Scaling
from torch_c2st.runtime import ROOM, RUN_ROWS, Rng, by_rows, marked_places, narrow, strips

# So many columns or classes of Y are followed through X. All are tested: see `wide.py`.
MOST_RESPONSES = 48
# The least-squares predictions of so many classes are kept, for a diagnosis to measure their gaps.
KEPT_CLASSES = 128
PLAIN_KINDS = ("mean", "classes")
# Products and fitted summaries are taken of the leading columns only, which bounds the cost.
LEADING = 3
# The prior of a change in how parts of Y move together.
_CORRELATION = 0.2
# Each kind's prior. Most real changes move the location, and a wide search costs it power.
_MEAN, _SPREAD, _SHAPE, _ALL_SPREADS, _MISMATCH = 0.72, 0.14, 0.07, 0.1, 0.5
# Ranks are pulled in by this factor, which bounds a normal score at about 2.
_PULLED_IN = 0.96
# A column is sparse if one value fills more than this share of it.
_SPARSE = 2 / 3
# Added to a residual's size before its log, in mean sizes, so that exact fits do not dominate.
_SIZE_FLOOR = 0.3
# Powers of a row's rank in mismatch, which pick out about a tenth and a fortieth of the rows.
_MISMATCH_POWERS = (10, 40)
# A real change has no reason to line up with one principal component, so this much is on them all.
_JOINT_OF_COMPONENTS = 0.9
# Products are taken of so many columns, which bounds the scores' number.
_MOST_PAIRED = 12
# Of a wide Y, a component gets a model of its own if its R^2 is this many times the mean, and more
# than chance gives.
_STANDS_OUT, _PREDICTED = 2.0, 0.05
# The weight of reading a number with few values as classes, beside reading it as a number.
_AS_CLASSES = 0.25
# Of a class variable's weight, the part on the classes' shares; the rest is on label noise.
_OF_TWO_CLASSES, _OF_MANY_CLASSES = 0.8, 0.55
# Pairs of classes come in order of their sure mistakes. A relabelled one is usually near the top,
# so the tiers have these weights.
PAIR_TIERS = (slice(2), slice(2, None))
_OF_PAIRS = (0.4, 0.25)
# The pairs that are watched number a quarter of the classes, within these bounds.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 128
# Added to a pair's probability, so that a row which suits neither class says little of the pair.
_UNLIKELY_PAIR = 0.05
# The weight on labels that went to a near class.
_NEAR_CLASS = 0.35
# Added to the chance of a mistake, so that a few sure rows do not make up the whole score.
_UNLIKELY_MISTAKE = 0.1
# Below this share of an even probability, labels surprise alike.
_RARE_PROBABILITY = 0.05
# Each category costs a model and its own scores, so more than this many are read as indicators.
MOST_CATEGORIES, _INDICATED_LEVELS = 8, 32


@dataclass
class Direction:
    """Columns that show one kind of change, with that kind's prior weight.

    `joint_share` of the weight is on the columns moving together, and the rest on single ones.
    `learned` is the part of each column that X was found to predict, in the same units.
    `unlearned` is the variance of the part that was missed, where the fit itself tells.
    A direction with no prior is not tested, and only measures the bias of the others.
    """

    kind: str
    values: Tensor
    names: list[str]
    prior: float
    joint_share: float = 0.5
    learned: Tensor | None = None
    unlearned: float | None = None


@dataclass
class Responses:
    """Y's features at some rows. `indices` are fitted summaries of X, such as Y's location.

    `surprises` mark rows that fit badly. X says little of them, so they need only a light
    residualiser. Past `MOST_RESPONSES`, `many_columns` holds all of Y's numbers and `many_classes`
    all the residuals of its classes, each with their names. Parts of Y add up with `+`.
    """

    directions: list[Direction] = field(default_factory=list)
    indices: list[Tensor] = field(default_factory=list)
    surprises: list[Direction] = field(default_factory=list)
    fits: list[SplineFit] = field(default_factory=list)
    predictions: list[Prediction] = field(default_factory=list)
    many_columns: list[tuple[Tensor, list[str]]] = field(default_factory=list)
    many_classes: list[tuple[Tensor, list[str]]] = field(default_factory=list)
    pooled_classes: int = 0

    def __add__(self, other: "Responses") -> "Responses":
        return Responses(**{name: part + vars(other)[name] for name, part in vars(self).items()})


def _products(parts: list[tuple[Tensor, list[str]]]) -> Direction:
    """Products of residuals from different parts show a change in how they move together."""
    columns, names = [], []
    for k, (values, own_names) in enumerate(parts):
        for column, name in zip(values.T, own_names, strict=True):
            for others, other_names in parts[k + 1 :]:
                columns.append(column[:, None] * others)
                names += [f"{name} with {other}" for other in other_names]
    return Direction("correlation", torch.cat(columns, 1), names, _CORRELATION)


def shape_scores(uniform: Tensor) -> Tensor:
    """Location, spread, skew and tails of ranks in (0, 1), along a new last axis."""
    grid = (torch.arange(512, device=uniform.device) + 0.5) / 512
    t, even = (torch.erfinv(_PULLED_IN * (2 * each - 1)) for each in (uniform, grid))
    m2, m4, m6 = (even.pow(power).mean() for power in (2, 4, 6))
    spread = t**2 - m2
    tails = t**4 - m4 - (m6 - m4 * m2) / (m4 - m2**2) * spread
    # Plain ranks serve location better than normal scores when the noise has heavy tails.
    return torch.stack([uniform, spread, t**3 - m4 / m2 * t, tails], -1)


class Shapes(Stored):
    """Scores for location, spread, skew and tails, along a new last axis.

    In a `sparse` column nearly all rows hold one `usual` score, such as that of 0, and the ranks of
    their residuals would only sort them by X. So its location is the plain residual, and the others
    are polynomials of the rank `among` the remaining rows, or 0 if those never vary.
    """

    ranker: Ranker
    sparse: list[int]
    usual: Tensor
    among: list[Ranker]

    @classmethod
    def fit(cls, scores: Tensor, standardised: Tensor) -> "Shapes":
        usual = column_medians(scores[:RUN_ROWS])
        other = (scores - usual).abs() > 1e-5
        share = other.float().mean(0)
        sparse = marked_places((share > 0) & (share < 1 - _SPARSE))
        among = [Ranker.fit(scores[other[:, j], j, None]) for j in sparse]
        return cls(Ranker.fit(standardised), sparse, usual, among)

    def forward(self, scores: Tensor, residuals: Tensor, standardised: Tensor) -> Tensor:
        shapes = shape_scores(self.ranker(standardised))
        for j, ranker in zip(self.sparse, self.among, strict=True):
            other = (scores[:, j, None] - self.usual[j]).abs() > 1e-5
            varies = ranker.knots[0, 0] < ranker.knots[0, -1]
            shapes[:, j, 0] = residuals[:, j]
            shapes[:, j, 1:] = legendre(ranker(scores[:, j, None])[:, 0], 3) * other * varies
        return shapes


class Numbers(Stored):
    """The model of Y's numeric columns at `places`. `noise` is each residual's sd.

        u = rank((normal score of y - location(x)) / scale(x))

    Orthogonal polynomials of u then show a change in location, spread, skew and tails, as in the
    smooth test of Neyman (1937).
    """

    places: list[int]
    names: list[str]
    scores: NormalScores
    location: Regression
    log_scale: Regression
    noise: Tensor
    shapes: Shapes
    scaling: Scaling
    spreads: Ranker

    @classmethod
    def fit(cls, y: Features, places: list[int], fit: Fitter) -> tuple["Numbers", Responses]:
        """Also returns these rows' features, held out. A wide Y's model serves these rows only."""
        columns = y.numeric[:, places], [y.numeric_names[j] for j in places]
        wide = len(places) > MOST_RESPONSES
        values, names = _components(columns[0], fit.rng) if wide else columns
        normal = NormalScores.fit(values)
        scores = normal(values)
        location = fit(scores, robust=True)
        refits: list[SplineFit] = []
        if wide:
            location, refits = _with_strongest_apart(location, scores, fit)
        residuals = scores - location.held_out
        scale = fit(log_sizes(residuals), additive=True)
        standardised = residuals / scale.held_out.exp()
        shapes = Shapes.fit(scores, standardised)
        raw = shapes(scores, residuals, standardised)
        scaling, noise = Scaling.fit(raw), residuals.std(0).clamp(min=1e-6)
        scaled = scaling(raw)
        spreads = Ranker.fit(scaled[..., 1].sum(1, keepdim=True))
        regressions = location.regression, scale.regression
        model = cls(places, names, normal, *regressions, noise, shapes, scaling, spreads)
        found = model._responses(scaled, location.held_out, location.fitted, scale.fitted)
        found.fits = [location, *refits, scale]
        found.predictions = [Prediction(scores, location.held_out)]
        if wide:
            for direction in found.directions[:3]:
                direction.joint_share = _JOINT_OF_COMPONENTS
            found.surprises, found.many_columns = [_mismatch(scores, residuals)], [columns]
        return model, found

    def forward(self, y: Features, columns: Columns) -> Responses:
        scores = self.scores(y.numeric[:, self.places])
        location, log_scale = self.location(columns), self.log_scale(columns)
        raw = self.shapes(scores, scores - location, (scores - location) / log_scale.exp())
        return self._responses(self.scaling(raw), location, location, log_scale)

    def _responses(self, shapes: Tensor, guess: Tensor, fitted: Tensor, scale: Tensor) -> Responses:
        names, twice = self.names, [name for name in self.names for _ in range(2)]
        directions = [
            Direction("mean", shapes[..., 0], names, _MEAN, learned=guess / self.noise),
            Direction("spread", shapes[..., 1], names, _SPREAD),
            Direction("shape", shapes[..., 2:].flatten(1), twice, _SHAPE),
        ]
        if len(names) > 1:
            overall = legendre(self.spreads(shapes[..., 1].sum(1, keepdim=True)), 1)[..., 0]
            singles = [(shapes[:, j, :1], [name]) for j, name in enumerate(names[:_MOST_PAIRED])]
            directions += [
                Direction("spread", overall, ["all responses"], _ALL_SPREADS),
                _products(singles),
            ]
        return Responses(directions, [fitted[:, :LEADING], scale.mean(1, keepdim=True)])


def log_sizes(residuals: Tensor) -> Tensor:
    """What a model of the noise's scale is fitted to."""
    size = residuals.abs()
    return (size + _SIZE_FLOOR * size.mean(0) + 1e-6).log()


def _with_strongest_apart(
    location: SplineFit, scores: Tensor, fit: Fitter
) -> tuple[SplineFit, list[SplineFit]]:
    """Refit the columns that X predicts far better than the rest. Also returns that fit, if any.

    Columns share their penalties, so many that are noise would shrink these few and leave bias.
    Where rows are selected along such a column, that bias hides a change in the other direction.
    """
    explained = 1 - (scores - location.held_out).square().mean(0)
    strong = (explained > (_STANDS_OUT * explained.mean()).clamp(min=_PREDICTED)).nonzero()[:, 0]
    if not len(strong):
        return location, []
    own = fit(scores[:, strong], robust=True)
    held_out = location.held_out.index_copy(1, strong, own.held_out)
    fitted = location.fitted.index_copy(1, strong, own.fitted)
    return replace(location, held_out=held_out, fitted=fitted), [own]


def _components(values: Tensor, rng: Rng) -> tuple[Tensor, list[str]]:
    """The leading principal components, and the size of what they leave out."""
    components = compress(values, MOST_RESPONSES, rng)
    leftover = (values - values.mean(0)).square().sum(1) - components.square().sum(1)
    names = [f"component {j + 1}" for j in range(components.shape[1])] + ["the remainder"]
    return torch.cat([components, leftover[:, None]], 1), names


def _mismatch(scores: Tensor, residuals: Tensor) -> Direction:
    """Marks the rows whose Y would suit another X better than its own.

    It ranks the normal log-likelihood ratio of Y's marginal law to its law given X.
    """
    ratio = residuals.square() / residuals.var(0).clamp(min=1e-6) - scores.square()
    rank = ranks(ratio.sum(1, keepdim=True))
    tails = unit_scale(torch.cat([rank**power for power in _MISMATCH_POWERS], 1))
    return Direction("mismatch", tails, [""] * tails.shape[1], _MISMATCH)


class Classes(Stored):
    """The model of one category of Y, or with `values`, of a numeric column that takes only those.

    Two classes have a logistic regression. More have a least-squares one, and a `probe` on it.
    With y the indicators and q their probabilities given X, the features are

        classes        y - q
        label noise    sum_k (y_k - q_k) / q_k         the score for labels redrawn at random
        near class     sum_k (q_k - y_k) q_k / (1 - q_k)   that for labels given to a likely rival
        confusion      (y_b - q_b) q_a / (q_a + q_b)   the score for some of a being labelled b

    Each is Rao's (1948) score for its kind of change, bounded where a class looks impossible.
    """

    place: int
    values: Tensor | None
    names: list[str]
    regression: Regression
    probe: Probe | None
    pairs: list[list[int]]

    @classmethod
    def fit(
        cls, y: Features, place: int, values: Tensor | None, fit: Fitter
    ) -> tuple["Classes", Responses]:
        """Also returns these rows' features, held out. Many classes serve these rows only."""
        if values is None:
            names = [f"{y.category_names[place]} = {level}" for level in y.levels[place]]
        else:
            names = [f"{y.numeric_names[place]} = {value:g}" for value in values.tolist()]
        codes, names, pooled = _rarest_pooled(_codes(y, place, values), names)
        hot, probe, pairs = _indicators(codes, len(names)), None, []
        if len(names) == 2:
            model = fit(hot, "classification")
            guess, probability = model.held_out, model.held_out.sigmoid()
        else:
            model = fit(hot)
            model = replace(model, fitted=model.fitted[:, :LEADING].contiguous())
            probe, guess = Probe.fit(fit.columns, model.held_out, hot, dependence=fit.dependence)
            if fit.probabilities is not None and values is None:
                own = _in_order(fit.probabilities, y.levels[place], len(names))
                guess = blended(guess, own, hot)
            probability, pairs = guess, confused_pairs(hot, guess)
        classes = cls(place, values, names, model.regression, probe, pairs)
        found = classes._responses(hot, guess, model.fitted)
        if probe is not None:
            unlearned = probe.uncertainty(fit.columns, model.held_out, hot, fit.dependence)
            found.directions[-1].unlearned = unlearned
            model = replace(model, held_out=model.held_out[:, :KEPT_CLASSES].contiguous())
        found.fits, found.predictions = [model], [Prediction(hot, probability)]
        found.pooled_classes = pooled
        if len(names) > MOST_RESPONSES:
            found.many_classes = [(hot - probability, names)]
        return classes, found

    def forward(self, y: Features, columns: Columns) -> Responses:
        fitted = self.regression(columns)
        guess = fitted if self.probe is None else self.probe(columns, fitted).mean(0)
        hot = _indicators(_codes(y, self.place, self.values), len(self.names))
        return self._responses(hot, guess, fitted)

    def _responses(self, hot: Tensor, guess: Tensor, fitted: Tensor) -> Responses:
        """`guess` holds log-odds for two classes, and otherwise probabilities."""
        prior, indices = 1.0 if self.values is None else _AS_CLASSES, [fitted[:, :LEADING]]
        if self.probe is None:
            q, share = guess.sigmoid(), _OF_TWO_CLASSES
            # The residual, signed by which class was expected, grows with label noise.
            surprise, of_many, surprises = (q - hot) * guess, [], []
        else:
            q = guess
            surprise, expected, rivals = by_rows(_over_classes, hot, q).split(1, 1)
            share, scores = _OF_MANY_CLASSES, pair_scores(hot, q, self.pairs)
            of_many = _mistakes(hot, q, rivals, prior * _NEAR_CLASS)
            named = [f"{self.names[a]} as {self.names[b]}" for a, b in self.pairs]
            surprises = [
                Direction("confusion", scores[:, some], named[some], prior * weight)
                for some, weight in zip(PAIR_TIERS, _OF_PAIRS, strict=True)
            ]
            indices.insert(0, expected)
        noise = Direction("label noise", surprise, ["unexpected labels"], prior * (1 - share))
        names = self.names[-hot.shape[1] :][:MOST_RESPONSES]
        hot, q = hot[:, :MOST_RESPONSES], q[:, :MOST_RESPONSES]
        classes = Direction("classes", hot - q, names, prior * share, learned=q)
        return Responses([classes, noise, *of_many], indices, surprises)


def _over_classes(hot: Tensor, q: Tensor) -> Tensor:
    """The score for label noise, its expected part, and the score for a near class."""
    residual, rarity = hot - q, 1 / (q + _RARE_PROBABILITY / q.shape[1])
    terms = residual * rarity, q * rarity, residual * q / (q - 1 - _UNLIKELY_MISTAKE)
    return torch.stack([each.sum(1) for each in terms], 1)


def _mistakes(hot: Tensor, q: Tensor, rivals: Tensor, prior: float) -> list[Direction]:
    """Labels given to a likely rival, and then the mistakes of the likeliest class.

    The second is what rises when one group's rows are harder than they look.
    """
    sure, likeliest = q.max(1, keepdim=True)
    mistakes = sure - hot.gather(1, likeliest)
    return [
        Direction("near class", rivals, ["likely rivals"], prior),
        Direction("mistakes", mistakes, [""], 0, learned=-sure.logit(SUREST)),
    ]


def _codes(y: Features, place: int, values: Tensor | None) -> Tensor:
    if values is None:
        return y.codes[:, place]
    return (y.original[:, place, None] - values).abs().argmin(1)


def _in_order(guesses: Guesses, levels: Sequence[Any], count: int) -> Tensor:
    """A user's probabilities of the first `count` levels, the last of which stands for the rest."""
    assert guesses.classes is not None
    values = guesses.values[:, [guesses.classes.index(level_key(each)) for each in levels]]
    return torch.cat([values[:, : count - 1], values[:, count - 1 :].sum(1, keepdim=True)], 1)


def _indicators(codes: Tensor, count: int) -> Tensor:
    """Of two classes, the second's alone."""
    hot = one_hot(codes, count)
    return hot[:, 1:] if count == 2 else hot


def _rarest_pooled(codes: Tensor, names: list[str]) -> tuple[Tensor, list[str], int]:
    """A class that is seen once can be compared only as one of such classes.

    Also returns how many repeated classes had to join those, for want of memory.
    """
    if len(names) <= MOST_RESPONSES:
        return codes, names, 0
    repeated = int((codes.bincount() > 1).sum())
    count = max(MOST_RESPONSES, min(repeated, ROOM // len(codes)))
    if count + 1 < len(names):
        codes, names = codes.clamp(max=count), [*names[:count], "the rarest classes"]
    return codes, names, max(0, repeated - count)


def confused_pairs(hot: Tensor, q: Tensor) -> list[list[int]]:
    """The pairs (a, b) with most sure mistakes. Like classes are confused anyway, and count less.

    They are chosen without the groups, so the others cost none of the level.
    """
    count = hot.shape[1]
    totals = q.new_zeros((count, count))
    for rows in strips(q):
        codes = hot[rows].argmax(1)
        shares = q[rows] / (q[rows] + q[rows].gather(1, codes[:, None]) + _UNLIKELY_PAIR)
        totals.index_add_(0, codes, shares.square_().square_())
    mistakes = (totals.T / (narrow(weighted_gram(q), q) + 1).sqrt()).contiguous()
    mistakes = mistakes.fill_diagonal_(-1).flatten()
    most = min(count * (count - 1), max(_FEWEST_PAIRS, min(count // 4, _MOST_PAIRS)))
    return [list(divmod(place, count)) for place in mistakes.topk(most).indices.tolist()]


def pair_scores(hot: Tensor, q: Tensor, pairs: list[list[int]]) -> Tensor:
    a, b = map(list, zip(*pairs, strict=True))
    return (hot[:, b] - q[:, b]) * q[:, a] / (q[:, a] + q[:, b] + _UNLIKELY_PAIR)


class ResponseModel(Stored):
    """Gives Y's features at any rows: f(x, y) = h(y, x) - E[h | X = x], part by part.

    Under the null this mean is the same in both groups, so one model of the pooled rows serves.
    """

    parts: list[Numbers | Classes]

    @classmethod
    def fit(cls, y: Features, fit: Fitter) -> tuple["ResponseModel", Responses]:
        """Also returns these rows' features, held out. A wide Y's model serves these rows only."""
        if len(y.levels) > MOST_CATEGORIES:
            y = y.as_indicators(_INDICATED_LEVELS)
        varying = marked_places(y.numeric.amax(0) > y.numeric.amin(0))
        # A lone number with few values also gets a feature for each. Two values need no other.
        few = len(varying) == 1 and len(y.numeric[:RUN_ROWS, varying].unique()) <= FEW_LEVELS
        values = y.original[:, varying].unique() if few else None
        fitted: list[tuple[Numbers | Classes, Responses]] = []
        if varying and (values is None or len(values) > 2):
            fitted.append(Numbers.fit(y, varying, fit))
        if values is not None:
            fitted.append(Classes.fit(y, varying[0], values, fit))
        mixed = marked_places(y.codes.amax(0) > y.codes.amin(0))
        fitted += [Classes.fit(y, j, None, fit) for j in mixed]
        return cls([part for part, _ in fitted]), _joined([each for _, each in fitted], y)

    def forward(self, y: Features, columns: Columns) -> Responses:
        return _joined([part(y, columns) for part in self.parts], y)


def _joined(parts: list[Responses], y: Features) -> Responses:
    responses = sum(parts, Responses())
    plain = [d for d in responses.directions if d.kind in PLAIN_KINDS]
    if len(plain) > 1 and len(y.names) > 1:
        leading = [(d.values[:, :LEADING], d.names[:LEADING]) for d in plain[:4]]
        responses.directions.append(_products(leading))
    return responses
