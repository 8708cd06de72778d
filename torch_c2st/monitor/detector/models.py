"""What the detector keeps of its reference: a model of Y given X, and one of X."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.schema import Schema
from torch_c2st.functional.transforms import legendre, principal_components, unit_scale
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.ridge import NormalEquations, invert_root, learn_penalty, stable_root
from torch_c2st.monitor.detector.basis import Basis, Ranker, Reduction
from torch_c2st.monitor.detector.evidence import Layout, Scores
from torch_c2st.monitor.detector.probe import Probe
from torch_c2st.runtime import Rng, narrow

MOST_RESPONSES, _FEW_VALUES = 16, 12
# The kernel's length scales are learned from so many columns of Y.
_METRIC_COLUMNS = 64
_UNDERSMOOTHING, _BACKGROUND = 3.0, 0.03
_RESIDUAL_BOUND = 2.5
# One sd of the share of residual variance that the model has missed. On real tables selected by
# a better model's score, the share reached about twice this.
_UNLEARNED = 0.035
# A row where the model's error is this share of the noise's variance counts half.
_HALF_TRUST = 0.5
_PRIORS = {"mean": 0.7, "spread": 0.12, "classes": 0.45, "label noise": 0.45, "slope": 0.18}
_SLOPES, _LEADING = 4, 8
# In shares of an even chance: the least that a class has, and below which all surprise alike.
_LEAST_CHANCE, _RARE_CHANCE = 0.02, 0.1


@dataclass(frozen=True)
class Response:
    """Y as numbers: normal scores of its numeric columns, then an indicator for each class.

    A numeric Y with few `values` has a class for each as well. The last two fields default to
    what format 1 did: it watched 48 classes, and took no notice of one that it had not seen.
    """

    reduction: Reduction
    ranker: Ranker
    values: Tensor
    given_numbers: int
    most_classes: int | None = 48
    categories: int = 0

    @classmethod
    def of(cls, y: Tensor, described: int, schema: Schema, rng: Rng) -> "Response":
        """The first rows, `described` of them, give the components of a wide Y."""
        numbers, most = len(schema.numeric_names), MOST_RESPONSES
        reduction = Reduction.of(
            y[:described], numbers, rng, narrow=most, most=most, watch_constants=True
        )
        y = y[described:]
        values = y[:, :numbers].unique() if numbers == 1 else y.new_zeros(0)
        values = values if len(values) <= _FEW_VALUES else values[:0]
        # Two values are two classes and no more.
        ranked = y[:, : 0 if len(values) == 2 else numbers]
        categories = sum(map(bool, schema.levels.values())) + bool(len(values))
        return cls(reduction, Ranker.of(reduction(ranked)), values, numbers, None, categories)

    @property
    def numbers(self) -> int:
        return len(self.ranker.knots)

    def __call__(self, y: Tensor) -> Tensor:
        rank = self.ranker(self.reduction(y)[:, : self.numbers]).clamp(0.004, 0.996)
        distance = (y[:, :1] - self.values).abs()
        nearest = distance == distance.amin(1, True) if len(self.values) else distance
        classes = torch.cat([nearest.float(), y[:, self.given_numbers :]], 1)
        return torch.cat([2**0.5 * torch.erfinv(2 * rank - 1), classes[:, : self.most_classes]], 1)


def _ridge(basis: Tensor, groups: Tensor, target: Tensor, looseness: float) -> Tensor:
    """The inverse root of the normal equations, with learned penalties divided by `looseness`."""
    equations = NormalEquations.of(basis, unit_scale(target), torch.ones_like(basis[:, 0]))
    groups = groups.to(equations.gram.device)
    sizes = equations.gram.diagonal() / len(basis)
    start = torch.zeros_like(sizes).index_add_(0, groups, sizes)[groups].clamp(min=1e-3)
    start[0] = 0
    penalty = learn_penalty(equations, 2 * start, groups, steps=5, known_noise=False)[0]
    if looseness > 1:
        # A term that the reference did not call for may still matter where X goes next.
        penalty = torch.minimum(penalty / looseness, start / _BACKGROUND)
    return narrow(invert_root(stable_root(equations.gram, penalty)), basis)


def _unlearned_reach(fit: Prediction) -> float:
    """How far Y may move by what the model missed, for each unit that its prediction moves.

    If a share s of the residual variance is a missed pattern in X, and a shift follows it as much
    as it follows the learned part, that is s (1 - R^2) / R^2 (Oster, 2019). It is at most 1.
    """
    explained = max(fit.r_squared, 1e-6)
    return min(1.0, _UNLEARNED * (1 - explained) / explained)


def _fit(whitened: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients of the whitened basis, and each row's prediction with itself left out."""
    beta = whitened.T @ target
    leverage = whitened.square().sum(1, keepdim=True).clamp(max=0.9)
    return beta, target - (target - whitened @ beta) / (1 - leverage)


@dataclass(frozen=True)
class ConceptModel:
    """A Bayesian ridge regression of Y on a basis of X.

    `whitener` turns the basis into b(x), whose square is the regression's error. `location` and
    `centring` are coefficients of b, and `log_scale` of the basis. `variances` calibrates what
    each residual's square is expected to be. The `leading` columns weight the slopes.
    A prediction's distance from the `usual` one, times `doubt`, counts as error too. A Y of one
    category has a `probe`.
    """

    reduction: Reduction
    basis: Basis
    response: Response
    whitener: Tensor
    location: Tensor
    log_scale: Tensor
    centring: Tensor
    variances: Tensor
    leading: Tensor
    layout: Layout
    usual: Tensor
    doubt: Tensor
    probe: Probe | None = None

    @classmethod
    def fit(
        cls, x: Tensor, y: Tensor, schemas: tuple[Schema, Schema], described: int, rng: Rng
    ) -> tuple["ConceptModel", Tensor, float]:
        """Also returns the reference's held-out residuals, and the share of Y that X explains.

        The first rows, `described` of them, only say how to read Y, and are not modelled.
        """
        response, x, y = Response.of(y, described, schemas[1], rng), x[described:], y[described:]
        reduction = Reduction.of(x, len(schemas[0].numeric_names), rng)
        x, target, numbers = reduction(x), response(y), response.numbers
        basis = Basis.of(x, target[:, :_METRIC_COLUMNS], rng)
        design = basis(x)
        whitener = _ridge(design, basis.groups(), target, _UNDERSMOOTHING).T
        whitened = design @ whitener
        location, guess = _fit(whitened, target)
        size = (target - guess)[:, :numbers].abs()
        log_size = (size + 0.3 * size.mean(0) + 1e-6).log()
        log_scale, held_out = design.new_zeros((design.shape[1], 0)), log_size
        if numbers:
            root = _ridge(design, basis.groups(), log_size, 1.0).T
            beta, held_out = _fit(design @ root, log_size)
            log_scale = root @ beta
        probe, chances = None, None
        if response.categories == 1:
            probe, chances = Probe.fit(x, target[:, numbers:], guess[:, numbers:])
        residuals, expected, kinds = _residuals(
            target, guess, held_out, response.categories, chances
        )
        centring, centre = _fit(whitened, residuals)
        residuals = residuals - centre
        squares = residuals.square().mean(0)
        if probe is not None:
            squares[-1] += _unseen_variance(target[:, numbers:])
        variances = squares / expected.mean(0)
        relevance = (unit_scale(guess).T @ unit_scale(x)).square().sum(0)
        leading = relevance.topk(min(_SLOPES, x.shape[1])).indices
        slopes = ["slope"] * len(leading)
        priors = [_PRIORS[kind] / (kinds + slopes).count(kind) for kind in kinds + slopes]
        layout = Layout(kinds + slopes, priors, [0] * len(kinds) + list(range(1, len(slopes) + 1)))
        parts = whitener, location, log_scale, centring, variances, leading, layout
        fit = Prediction(target, guess)
        noise = fit.residuals.square().mean(0).sum().sqrt().clamp(min=1e-6)
        doubt = _unlearned_reach(fit) / noise
        model = cls(reduction, basis, response, *parts, guess.mean(0), doubt, probe)
        return model, residuals, fit.r_squared

    def scores(self, x: Tensor, y: Tensor, familiar: Tensor) -> Scores:
        x = self.reduction(x)
        design = self.basis(x)
        error = design @ self.whitener
        guess, log_scale = error @ self.location, design @ self.log_scale
        chances = self.probe(x, guess[:, self.response.numbers :]) if self.probe else None
        residuals, expected, _ = _residuals(
            self.response(y), guess, log_scale, self.response.categories, chances
        )
        residuals, expected = residuals - error @ self.centring, expected * self.variances
        missed = (guess - self.usual) * self.doubt
        # Weights depend on X alone, so they cost no validity.
        knots = self.basis.ranker.knots
        margin = (knots[:, -1] - knots[:, 0]) / 20
        inside = ((x >= knots[:, 0] - margin) & (x <= knots[:, -1] + margin)).all(1)
        trust = familiar * inside / (1 + (error.square().sum(1) / _HALF_TRUST).square())
        slopes = 12**0.5 * (self.basis.ranker(x)[:, self.leading] - 0.5)
        weights = trust[:, None] * torch.cat([torch.ones_like(slopes[:, :1]), slopes], 1)
        columns = [*range(residuals.shape[1]), *[0] * len(self.leading)]
        by_score = weights[:, self.layout.weighting]
        return Scores(
            residuals[:, columns] * by_score,
            expected[:, columns] * by_score**2,
            weights,
            torch.cat([error, missed], 1),
        )


def _unseen_variance(hot: Tensor) -> Tensor:
    """Classes seen once tell how often new ones come, with a variance of N1 + 2 N2 (Esty, 1983).

    Nk counts the classes seen k times. The residuals' own squares hold only the first term.
    """
    rarest = hot.shape[1] / (_LEAST_CHANCE + _RARE_CHANCE)
    return 2 * (hot.sum(0) == 2).sum() * rarest**2 / len(hot)


def _residuals(
    target: Tensor, guess: Tensor, log_scale: Tensor, categories: int, chances: Tensor | None
) -> tuple[Tensor, Tensor, list[str]]:
    """Bounded residuals, the shape of their variance along X, and the kind of change in each."""
    numbers = log_scale.shape[1]
    scaled = (target - guess)[:, :numbers] / log_scale.clamp(-8, 2).exp()
    scaled = scaled.clamp(-_RESIDUAL_BOUND, _RESIDUAL_BOUND)
    values, kinds = [scaled, scaled.abs()], ["mean"] * numbers + ["spread"] * numbers
    expected = [torch.ones_like(scaled)] * 2
    if classes := target.shape[1] - numbers:
        hot, least = target[:, numbers:], _LEAST_CHANCE / classes
        chance = guess[:, numbers:].clamp(least, 1 - least)
        sharp = (chance if chances is None else chances + least).reshape(-1, *hot.shape)
        rarity, rarest = (1 / (each + _RARE_CHANCE / classes) for each in (sharp, least))
        usual = (sharp * rarity).sum(2, True) / sharp.sum(2, True)
        deviation = rarity - usual
        # A class that was never seen is as surprising as one that was seen once and left out.
        unseen = (categories - hot.sum(1, True)).clamp(min=0) * (rarest - usual)
        values += [hot - chance, ((hot * deviation).sum(2, True) + unseen).mean(0)]
        expected += [chance * (1 - chance), (sharp * deviation**2).sum(2, True).mean(0) + 1e-3]
        kinds += ["classes"] * classes + ["label noise"]
    return torch.cat(values, 1), torch.cat(expected, 1), kinds


@dataclass(frozen=True)
class CovariateModel:
    """The reference's means and variances of bounded features of X.

    They are each column's rank and its square, and their sums along the directions in `mixing`.
    """

    ranker: Ranker
    mixing: Tensor
    means: Tensor
    variances: Tensor
    rows: int
    layout: Layout

    @classmethod
    def fit(cls, x: Tensor, schema: Schema, rng: Rng) -> tuple["CovariateModel", Tensor]:
        """Also returns the reference's centred features."""
        names = schema.column_names
        ranker = Ranker.of(x)
        leading = principal_components(ranker(x), _LEADING, rng)[0]
        mixing = torch.cat([torch.ones_like(x[:1].T), leading], 1)
        together = ["several columns together"] * (2 * mixing.shape[1])
        priors = [0.45 / len(names)] * len(names) + [0.2 / len(names)] * len(names)
        priors += [0.3 / len(together)] * len(together) + [0.05]
        layout = Layout([*names, *names, *together, "a new level"], priors, [0] * len(priors))
        model = cls(ranker, mixing, x, x, len(x), layout)
        features = model._features(x, torch.ones_like(x[:, 0], dtype=torch.bool))
        means, variances = features.mean(0), features.var(0)
        # Some new levels are to be expected: about as many as the reference saw just once.
        lone = float((x[:, len(schema.numeric_names) :].sum(0) == 1).sum())
        means[-1] = variances[-1] = min(0.5, (lone + 0.5) / len(x))
        return replace(model, means=means, variances=variances + 1e-6), features - means

    def _features(self, x: Tensor, familiar: Tensor) -> Tensor:
        shapes = legendre(self.ranker(x), 2).transpose(1, 2)
        return torch.cat(
            [shapes.flatten(1), (shapes @ self.mixing).flatten(1), ~familiar[:, None]], 1
        )

    def scores(self, x: Tensor, familiar: Tensor) -> Scores:
        terms = self._features(x, familiar) - self.means
        ones = torch.ones_like(terms[:, :1])
        return Scores(terms, self.variances.expand_as(terms), ones, ones / self.rows**0.5)
