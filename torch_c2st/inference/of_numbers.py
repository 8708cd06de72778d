"""Features of a numeric Y: bounded functions of the rank of its standardised residual.

    u = rank((normal score of y - location(x)) / scale(x))

Orthogonal polynomials of u then show a change in location, spread, skew and tails, as in the smooth
test of Neyman (1937).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.schema import column_medians
from torch_c2st.formats import Stored
from torch_c2st.functional.transforms import compress, legendre, ranks, unit_scale
from torch_c2st.inference.directions import LEADING, MOST_RESPONSES, Direction, Responses, products
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.regression import Regression
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.scalers import NormalScores, Ranker, Scaling
from torch_c2st.runtime import RUN_ROWS, Rng, marked_places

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
    """The model of Y's numeric columns at `places`. `noise` is each residual's sd."""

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
    def fit(
        cls, y: Features, places: list[int], fit: Fitter, rng: Rng
    ) -> tuple["Numbers | None", Responses]:
        """Also returns these rows' features, held out. A wide Y's model serves these rows only."""
        columns = y.numeric[:, places], [y.numeric_names[j] for j in places]
        wide = len(places) > MOST_RESPONSES
        values, names = _components(columns[0], rng) if wide else columns
        normal = NormalScores.fit(values)
        scores = normal(values)
        location = fit(scores, "regression", robust=True)
        refits: list[SplineFit] = []
        if wide:
            location, refits = _with_strongest_apart(location, scores, fit)
        residuals = scores - location.held_out
        scale = fit(log_sizes(residuals), "regression", additive=True)
        standardised = residuals / scale.held_out.exp()
        shapes = Shapes.fit(scores, standardised)
        raw = shapes(scores, residuals, standardised)
        scaling, noise = Scaling.fit(raw), residuals.std(0).clamp(min=1e-6)
        scaled = scaling(raw)
        spreads = Ranker.fit(scaled[..., 1].sum(1, keepdim=True))
        regressions = location.regression, scale.regression
        model = cls(places, names, normal, *regressions, noise, shapes, scaling, spreads)
        found = replace(
            model._responses(scaled, location.held_out, location.fitted, scale.fitted),
            fits=[location, *refits, scale],
            predictions=[Prediction(scores, location.held_out)],
        )
        if not wide:
            return model, found
        joint = [replace(d, joint_share=_JOINT_OF_COMPONENTS) for d in found.directions[:3]]
        return None, replace(
            found,
            directions=joint + found.directions[3:],
            surprises=[_mismatch(scores, residuals)],
            many_columns=[columns],
        )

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
                products(singles),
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
    """
    explained = 1 - (scores - location.held_out).square().mean(0)
    strong = (explained > (_STANDS_OUT * explained.mean()).clamp(min=_PREDICTED)).nonzero()[:, 0]
    if not len(strong):
        return location, []
    own = fit(scores[:, strong], "regression", robust=True)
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
