"""Algorithm 1, which turns a conditional independence test into a two-sample test."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import position_in_group
from torch_c2st.errors import InputError, require, require_share
from torch_c2st.findings import Diagnostics
from torch_c2st.functional.subsample import subsample_size
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.runtime import Rng, global_rng_restored

_FEWEST_ROWS = 6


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

    @property
    def name(self) -> str:
        return "independence-test"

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
