"""The detector's two models of its reference: one of Y given X, and one of X."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import Features
from torch_c2st.data.schema import Schema
from torch_c2st.data.splits import Split
from torch_c2st.data.tables.keys import level_key
from torch_c2st.errors import require
from torch_c2st.functional.transforms import legendre, principal_components, unit_scale
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import log_sizes
from torch_c2st.inference.sensitivity import model_error_allowance
from torch_c2st.learners.additive.columns import FEW_LEVELS, NARROW, Columns
from torch_c2st.learners.additive.probe import Probe
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Problem
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.scalers import Ranker, Rotation
from torch_c2st.monitor.detector.evidence import Layout, Scores
from torch_c2st.monitor.detector.reader import Reader, Reading, kernel_features
from torch_c2st.runtime import Rng, narrow

MOST_RESPONSES = 16
_RESIDUAL_BOUND = 2.5
# Few knots keep a saved detector small, and new rows' ranks as even as the reference's.
_KNOTS = 65
# A row where the model's error is this share of the noise's variance counts half.
_HALF_TRUST = 0.5
_PRIORS = {"mean": 0.7, "spread": 0.12, "classes": 0.45, "label noise": 0.45, "slope": 0.18}
_SLOPES, _LEADING = 4, 8
# In shares of an even probability: the least that a class has, and below which all surprise alike.
# Saved evidence rests on both.
_LEAST_PROBABILITY, _RARE_PROBABILITY = 0.02, 0.1


@dataclass(frozen=True)
class Response:
    """Y as numbers: normal scores of its numeric columns, then an indicator for each class.

    One numeric column with few `values` has an indicator for each as well. Only the first
    `most_classes` indicators are watched, if that is given. `categories` counts the columns that
    have indicators.
    """

    reduction: Rotation
    ranker: Ranker
    values: Tensor
    given_numbers: int
    most_classes: int | None
    categories: int

    @classmethod
    def of(cls, y: Tensor, described: int, schema: Schema, rng: Rng) -> "Response":
        """The first rows, `described` of them, give the components of a wide Y."""
        numbers = len(schema.numeric_names)
        reduction = _components(y[:described, :numbers], rng)
        y = y[described:]
        values = y[:, :numbers].unique() if numbers == 1 else y.new_zeros(0)
        values = values if len(values) <= FEW_LEVELS else values[:0]
        categories = sum(map(bool, schema.levels)) + bool(len(values))
        ranker = Ranker.fit(reduction(y[:, :numbers]), _KNOTS)
        return cls(reduction, ranker, values, numbers, None, categories)

    @property
    def numbers(self) -> int:
        return len(self.ranker.knots)

    def __call__(self, y: Tensor) -> Tensor:
        rank = self.ranker(self.reduction(y)[:, : self.numbers]).clamp(0.004, 0.996)
        distance = (y[:, :1] - self.values).abs()
        nearest = distance == distance.amin(1, True) if len(self.values) else distance
        classes = torch.cat([nearest.float(), y[:, self.given_numbers :]], 1)
        return torch.cat([2**0.5 * torch.erfinv(2 * rank - 1), classes[:, : self.most_classes]], 1)


def _components(y: Tensor, rng: Rng) -> Rotation:
    if y.shape[1] <= MOST_RESPONSES:
        return Rotation.none(y)
    rotation = principal_components(y, MOST_RESPONSES, rng)[0]
    rotation = rotation / (y @ rotation).std(0).clamp(min=1e-6)
    # No component loads on a constant column, so those share one of their own.
    constant = y.amax(0) == y.amin(0)
    rotation = torch.cat([rotation, constant[:, None]], 1) if constant.any() else rotation
    return Rotation(y.mean(0), rotation)


def _regress(whitened: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients of the whitened basis, and each row's prediction with itself left out."""
    beta = whitened.T @ target
    leverage = whitened.square().sum(1, keepdim=True).clamp(max=0.9)
    return beta, target - (target - whitened @ beta) / (1 - leverage)


@dataclass(frozen=True)
class ConceptModel:
    """A Bayesian ridge regression of Y on a basis of X.

    `whitener` turns the basis into b(x), whose square is the regression's error. `location` and
    `centring` are coefficients of b. `variances` calibrates what each residual's square is expected
    to be. The `leading` columns weight the slopes. A prediction's distance from the `usual` one,
    times `doubt`, counts as error too.
    """

    reader: Reader
    response: Response
    whitener: Tensor
    location: Tensor
    centring: Tensor
    variances: Tensor
    leading: Tensor
    layout: Layout
    usual: Tensor
    doubt: Tensor

    @classmethod
    def fit(
        cls, inputs: Features, labels: Features, described: int, rng: Rng
    ) -> tuple["ConceptModel", Tensor, float]:
        """Also returns the reference's held-out residuals, and the share of Y that X explains.

        The first rows, `described` of them, only say how to read Y, and are not modelled.
        """
        x, y = inputs[described:].bounded(), labels.bounded()
        require(
            bool((y != y[:1]).any()), "y has nothing to learn: it never varies or never repeats."
        )
        response, y = Response.of(y, described, labels.schema, rng), y[described:]
        features = Features.raw(x, inputs.image_shape)
        columns, target, numbers = Columns.of(features, rng), response(y), response.numbers
        everything = Split.in_sample(x)
        growing = Splines().grow(Problem(features, target, "regression", everything), columns, rng)
        growing.extend([kernel_features(columns, target, rng)])
        # A quarter is the weight of a row among even groups, for which the background is set.
        weight = torch.full_like(x[:, 0], 0.25)
        fitted = Residualiser.after(
            [growing.finish(leave_one_out=True)], columns, weight, 1.0, absorbs=False
        )
        whitener = narrow(fitted.factored.inverse_root, weight).T / 2
        whitened = fitted.design.basis(columns) @ whitener
        location, guess = _regress(whitened, target)
        scale, probe, sharp, hot = None, None, None, target[:, numbers:]
        if numbers:
            sizes = log_sizes((target - guess)[:, :numbers])
            scale = Fitter(features, columns, everything, Dependence(), rng)(sizes, additive=True)
        if response.categories == 1:
            probe, sharp = Probe.fit(columns, guess[:, numbers:], hot)
            # A class that was seen once and left out must surprise as much as a new one will.
            sharp = sharp * (hot.sum(0) > hot)
        log_scale = scale.held_out if scale else x[:, :0]
        residuals, expected, kinds = _residuals(
            target, guess, log_scale, response.categories, sharp
        )
        centring, centre = _regress(whitened, residuals)
        residuals = residuals - centre
        squares = residuals.square().mean(0)
        # Where X gives the class away, only the ridge's bias is left, and would look like a change.
        # But n rows without an exception cannot rule out one in n.
        of_classes = x.new_tensor([kind == "classes" for kind in kinds])
        squares = squares.maximum(of_classes / len(x))
        if probe is not None:
            assert sharp is not None
            # The same holds of one label that is as surprising as any could be.
            least = (_LEAST_PROBABILITY + _RARE_PROBABILITY) / hot.shape[1]
            exception = (sharp.amin(-1) + least).pow(-2).mean() / len(x)
            squares[-1] = squares[-1].maximum(exception) + _unseen_variance(hot)
        variances = squares / expected.mean(0)
        relevance = (unit_scale(guess).T @ columns.linear).square().sum(0)
        leading = relevance.topk(min(_SLOPES, columns.width)).indices
        slopes = ["slope"] * len(leading)
        priors = [_PRIORS[kind] / (kinds + slopes).count(kind) for kind in kinds + slopes]
        layout = Layout(kinds + slopes, priors, [0] * len(kinds) + list(range(1, len(slopes) + 1)))
        parts = whitener, location, centring, variances, leading, layout
        fit = Prediction(target, guess)
        noise = fit.residuals.square().mean(0).sum().sqrt().clamp(min=1e-6)
        doubt = model_error_allowance(fit.r_squared) / noise
        extent = torch.stack(columns.coordinates.inputs(features)[:, :NARROW].aminmax(dim=0))
        log_scales = scale.regression if scale else None
        reader = Reader(columns.coordinates, fitted.design.basis, log_scales, probe, extent)
        return cls(reader, response, *parts, guess.mean(0), doubt), residuals, fit.r_squared

    def scores(self, x: Tensor, y: Tensor, familiar: Tensor) -> Scores:
        read, response = Reading(*self.reader(x)), self.response
        error = read.design @ self.whitener
        guess = error @ self.location
        sharp = read.probabilities(guess[:, response.numbers :]) if read.probabilities else None
        residuals, expected, _ = _residuals(
            response(y), guess, read.log_scale, response.categories, sharp
        )
        residuals, expected = residuals - error @ self.centring, expected * self.variances
        missed = (guess - self.usual) * self.doubt
        # Weights depend on X alone, so they cost no validity.
        trust = familiar * read.inside / (1 + (error.square().sum(1) / _HALF_TRUST).square())
        slopes = 12**0.5 * (read.rank[:, self.leading] - 0.5)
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
    rarest = hot.shape[1] / (_LEAST_PROBABILITY + _RARE_PROBABILITY)
    return 2 * (hot.sum(0) == 2).sum() * rarest**2 / len(hot)


def _residuals(
    target: Tensor, guess: Tensor, log_scale: Tensor, categories: int, probed: Tensor | None
) -> tuple[Tensor, Tensor, list[str]]:
    """Bounded residuals, the shape of their variance along X, and the kind of change in each."""
    numbers = log_scale.shape[1]
    scaled = (target - guess)[:, :numbers] / log_scale.clamp(-8, 2).exp()
    scaled = scaled.clamp(-_RESIDUAL_BOUND, _RESIDUAL_BOUND)
    values, kinds = [scaled, scaled.abs()], ["mean"] * numbers + ["spread"] * numbers
    expected = [torch.ones_like(scaled)] * 2
    if classes := target.shape[1] - numbers:
        hot, least = target[:, numbers:], _LEAST_PROBABILITY / classes
        probability = guess[:, numbers:].clamp(least, 1 - least)
        sharp = (probability if probed is None else probed + least).reshape(-1, *hot.shape)
        rarity, rarest = (1 / (each + _RARE_PROBABILITY / classes) for each in (sharp, least))
        usual = (sharp * rarity).sum(2, True) / sharp.sum(2, True)
        deviation = rarity - usual
        # A class that was never seen is as surprising as one that was seen once and left out.
        unseen = (categories - hot.sum(1, True)).clamp(min=0) * (rarest - usual)
        values += [hot - probability, ((hot * deviation).sum(2, True) + unseen).mean(0)]
        expected += [
            probability * (1 - probability),
            (sharp * deviation**2).sum(2, True).mean(0) + 1e-3,
        ]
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
    def fit(cls, inputs: Features, rng: Rng) -> tuple["CovariateModel", Tensor]:
        """Also returns the reference's centred features."""
        x, names = inputs.bounded(), list(inputs.numeric_names)
        require(x.shape[1] > 0, "X has only identifiers. Pass columns that repeat.")
        for name, levels in zip(inputs.category_names, inputs.levels, strict=True):
            names += [f"{name} = {level_key(level)}" for level in levels]
        ranker = Ranker.fit(x, _KNOTS)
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
        lone = float((x[:, len(inputs.numeric_names) :].sum(0) == 1).sum())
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
