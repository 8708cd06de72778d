"""Conditional independence tests, made two-sample tests by the paper's Algorithm 1."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, folded, leading_share, position_in_group
from torch_c2st.errors import InputError, require, require_count, require_draws, require_share
from torch_c2st.findings import Diagnostics
from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.pvalues import chi_square_mixture_tail, studentize
from torch_c2st.functional.statistics import (
    importance_statistic,
    pcm_projection,
    residual_covariance_norm,
    studentized_mean,
    subsample_size,
)
from torch_c2st.functional.transforms import compress, unit_scale
from torch_c2st.inference.adjustment import adjust
from torch_c2st.inference.bank import StandardScores
from torch_c2st.inference.responses import PLAIN_KINDS
from torch_c2st.inference.sums import ScoreSums
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Learner
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.runtime import Rng, global_rng_restored, narrow, widen

# In each group of a subsample.
_FEWEST_ROWS = 6
# The plain GCM reduces a wider Y to so many components.
_PLAIN_RESPONSES = 64
_COVARIANCES = (*PLAIN_KINDS, "label noise")


@dataclass(frozen=True, kw_only=True)
class SubsampledMethod(Method):
    """Draws the groups' sizes from a binomial, so that the pooled rows are i.i.d.

    Args:
        subsample: False skips Algorithm 1 and tests all the rows.
        epsilon: A bound on the chance that the draw asks a group for more rows than it has.
            None means 1 / log(smaller group), or 0.01 with `exact`, where the bound is tight.
        exact: Size the subsample by the binomial tail itself, not by Chernoff's bound.
    """

    subsample: bool = True
    epsilon: float | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        if self.epsilon is not None:
            require_share("epsilon", self.epsilon)

    @abstractmethod
    def test(self, sample: Sample, rng: Rng) -> Outcome:
        """Test that Y and the group are independent given X."""

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        if not self.subsample:
            return self.test(sample, rng)
        n1, n2 = sample.sizes
        epsilon = self.epsilon or (0.01 if self.exact else 1 / math.log(min(n1, n2)))
        total = subsample_size(n1, n2, epsilon, exact=self.exact)
        m1 = rng.binomial(total, n1 / (n1 + n2))
        m2 = total - m1
        overflow = m1 > n1 or m2 > n2
        diagnostics: Diagnostics = {"subsample_size": total, "subsample_overflow": overflow}
        if overflow or min(m1, m2) < _FEWEST_ROWS:
            reason = (
                f"Algorithm 1's binomial draw asked for {m1} and {m2} rows from groups of {n1} and "
                f"{n2}, {'more than there are' if overflow else 'too few to test'}. No test was "
                "run: the paper accepts the null here. Use method='auto' or another epsilon."
            )
            return Outcome(0.0, 1.0, 0, diagnostics=diagnostics, inconclusive=reason)
        chosen = position_in_group(sample.second) < torch.where(sample.second, m2, m1)
        rows = chosen.nonzero()[:, 0][rng.permutation(total)]
        outcome = self.test(sample[rows], rng)
        outcome.logit_rows = rows
        outcome.diagnostics.update(diagnostics)
        return outcome


@dataclass(frozen=True)
class IndependenceTest(SubsampledMethod):
    """Algorithm 1 around your own conditional independence test.

    Args:
        function: Called as function(x, y, z) on tensors in the caller's units: x is (n, p) and
            y is (n, q), with categories one-hot, and z is (n,), 0 in group 1 and 1 in group 2.
            It returns a p-value, a (statistic, p-value) pair, or an object with `pvalue`.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> from scipy import stats
    >>> method = IndependenceTest(lambda x, y, z: stats.pearsonr(y[:, 0] - x[:, 0], z))
    """

    function: Callable[[Tensor, Tensor, Tensor], Any] = field(kw_only=False)

    name = "independence-test"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        x, y = (part.dense(standardized=False) for part in (sample.x, sample.y))
        with global_rng_restored(rng.seed()), torch.enable_grad():
            answer = self.function(x, y, sample.z)
        if hasattr(answer, "pvalue"):
            answer = getattr(answer, "statistic", 0.0), answer.pvalue
        try:
            statistic, pvalue = map(float, answer if isinstance(answer, tuple) else (0.0, answer))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The test returned {answer!r:.80}. It must return a p-value."
            ) from error
        require(
            0 <= pvalue <= 1, f"The test returned {pvalue}. It must return a p-value from 0 to 1."
        )
        return Outcome(statistic, pvalue, len(sample))


@dataclass(frozen=True, kw_only=True)
class GCM(SubsampledMethod):
    """Studentise (Y - E[Y|X]) (Z - E[Z|X]), where Z is the group; two-sided.

    With several columns of Y it takes the largest, calibrated by the multiplier bootstrap.

    Args:
        learner: Fits both regressions.
        folds: Of the cross-fitting. Without `debias`, 1 takes the residuals in sample, as the
            paper's runs do.
        draws: Multiplier draws, for several columns.
        debias: Rank Y's residuals and project X out of them once more, as the default test does.
            False is Shah and Peters's statistic.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = GCM(exact=True)
    """

    learner: LearnerSpec = None
    folds: int = 5
    draws: int = 1999
    debias: bool = True

    name = "gcm"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2 if self.debias else 1)
        require_draws("draws", self.draws, 19)

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        if not self.debias:
            return self._plain(sample, rng)
        learner = as_learner(self.learner, Network(), "learner")
        adjustment = adjust(sample, self.folds, rng, learner=learner)
        if not adjustment.directions:
            return Outcome(0.0, 1.0, len(sample), adjustment.logit)
        residuals = torch.cat(
            [d.values for d in adjustment.directions if d.kind in _COVARIANCES], 1
        )
        scorer, wide = adjustment.scorer, [each for each in adjustment.wide if each.singly]
        if wide:
            terms = scorer.terms(residuals.__getitem__)
            scores = StandardScores.of_terms(terms, rng.normal(self.draws, len(terms.root)), wide)
            outcome = Outcome.of(_largest_of(scores), len(sample), adjustment.logit)
        else:
            outcome = self._largest(scorer.sums(residuals.__getitem__), adjustment.logit, rng)
        outcome.diagnostics["response_r2"] = adjustment.responses.predictions[0].r_squared
        return outcome

    def _plain(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = (
            as_learner(self.learner, Network(), "learner"),
            folded(sample.second, self.folds),
        )
        y = compress(sample.y.dense(), _PLAIN_RESPONSES, rng)
        residuals = y - regress(learner, sample.x, y, split, rng)
        logit = classify(learner, sample.x, sample.second, split, rng)
        products = residuals * (sample.z - logit.sigmoid())[:, None]
        centred = products - products.mean(0)
        outcome = self._largest(ScoreSums(products.sum(0), centred.T @ centred), logit, rng)
        unexplained = residuals.square().mean() / y.var(0).mean().clamp(min=1e-12)
        outcome.diagnostics["response_r2"] = 1 - float(unexplained)
        # The built-in regressions judge its bias, since a second round of forests is dear.
        debiased = replace(self, debias=True, folds=GCM.folds, learner=Splines())
        outcome.corrected = lambda: debiased.test(sample, rng).pvalue
        # In sample, trees tell any two groups apart, which says nothing of their overlap.
        return replace(outcome, logit=None) if self.folds == 1 else outcome

    def _largest(self, sums: ScoreSums, logit: Tensor, rng: Rng) -> Outcome:
        if len(sums.total) == 1:
            statistic = studentize(sums.total[0], sums.covariance[0, 0])
            return Outcome.normal(statistic, len(logit), logit, two_sided=True)
        return Outcome.of(_largest_of(StandardScores.of(sums, self.draws, rng)), len(logit), logit)


def _largest_of(scores: StandardScores) -> Tensor:
    sizes = widen(scores.with_draws.abs().amax(1))
    for each in scores.wide:
        sizes = sizes.maximum(each.with_draws[:, 1])
    return sizes


@dataclass(frozen=True, kw_only=True)
class PCM(SubsampledMethod):
    """Learn on half of the rows where Y tells of the group, and test that on the other half.

    The statistic studentises (Z - E[Z|X]) (f - E[f|X]) for the learned f(X, Y); one-sided.

    Args:
        learner: Fits all the regressions. None means `Splines`.
        splits: Average the statistic over this many halvings, which is steadier and conservative.
        folds: 1 takes the second half's residuals in sample, and more cross-fits them. Out of
            fold, two models that both underfit raise more false alarms.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = PCM(splits=3)
    """

    learner: LearnerSpec = None
    splits: int = 1
    folds: int = 1

    name = "pcm"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("splits", self.splits, 1)
        require_count("folds", self.folds, 1)

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        halvings = [sample[rng.permutation(len(sample))] for _ in range(self.splits)]
        statistic = torch.stack([self._one_halving(each, rng) for each in halvings]).mean()
        return Outcome.normal(statistic, len(sample))

    def _one_halving(self, sample: Sample, rng: Rng) -> Tensor:
        learner, learn = (
            as_learner(self.learner, Splines(), "learner"),
            leading_share(sample.second, 0.5),
        )
        full, reduced = _fit_both(learner, sample, Split.single(learn), rng)
        projection = pcm_projection(sample.z, full, reduced, learn)[~learn]
        rest = sample[~learn]
        split = folded(rest.second, self.folds)
        propensity = classify(learner, rest.x, rest.second, split, rng).sigmoid()
        residual = projection - regress(learner, rest.x, projection, split, rng)
        return studentized_mean((rest.z - propensity) * residual)


@dataclass(frozen=True, kw_only=True)
class WGSC(SubsampledMethod):
    """Does Y raise the R^2 of predicting the group from X? One-sided.

    The full model is scored on half of the folds and the reduced one on the other half.

    Args:
        learner: Fits both models, out of fold.
        folds: An even number.
        nested: Fit each fold's reduced model to its own full model's values in sample, as the
            paper's runs do. With trees that has more power, and more false alarms. False fits
            it to the values out of fold.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = WGSC(folds=4)
    """

    learner: LearnerSpec = None
    folds: int = 10
    nested: bool = False

    name = "wgsc"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2)
        require(self.folds % 2 == 0, f"folds must be even, not {self.folds}.")

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = (
            as_learner(self.learner, Network(), "learner"),
            cross_split(sample.second, self.folds),
        )
        if self.nested:
            fits = [_fit_both(learner, sample, Split.single(rows), rng) for rows in split.train]
            owned = split.owner.expand(1, 2, -1)
            full, reduced = torch.stack(fits).gather(0, owned)[0]
        else:
            full, reduced = _fit_both(learner, sample, split, rng)
        even, z = split.owner % 2 == 0, sample.z
        statistic = importance_statistic(z[even], full[even], z[~even], reduced[~even])
        return Outcome.normal(statistic, len(sample), reduced.logit(1e-3))


def _fit_both(learner: Learner, sample: Sample, split: Split, rng: Rng) -> Tensor:
    """The propensity of group 2 given (X, Y), stacked on its regression on X."""
    full = classify(learner, sample.x.join(sample.y), sample.second, split, rng).sigmoid()
    return torch.stack([full, regress(learner, sample.x, full, split, rng)])


@dataclass(frozen=True, kw_only=True)
class RCIT(SubsampledMethod):
    """n |cov(features of Y, features of (Z, X) | features of X)|^2, on random Fourier features.

    Args:
        features: For Y, and for the group together with X.
        x_features: For X. At most a quarter of the rows are spent on them.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = RCIT(x_features=200)
    """

    features: int = 5
    x_features: int = 100

    name = "rcit"
    misses_level = "its random features leave part of X in both residuals"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("features", self.features, 1)
        require_count("x_features", self.x_features, 1)

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        x = sample.x.dense()
        statistic, weights, residuals = residual_covariance_norm(
            _random_features(sample.y.dense(), self.features, rng),
            _random_features(torch.cat([unit_scale(sample.z[:, None]), x], 1), self.features, rng),
            _random_features(x, min(self.x_features, len(x) // 4), rng),
        )
        pvalue = chi_square_mixture_tail(float(statistic), weights.cpu().numpy())
        return Outcome(float(statistic), pvalue, len(sample), residuals=narrow(residuals, x))


def _random_features(values: Tensor, count: int, rng: Rng) -> Tensor:
    frequencies = rng.normal(values.shape[1], count) / median_bandwidth(values[:128])
    return widen(
        unit_scale(torch.addmm(2 * math.pi * rng.uniform(count), values, frequencies).cos_())
    )
