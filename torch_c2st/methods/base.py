"""What a method is, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.findings import Diagnostics
from torch_c2st.functional.pvalues import draws_pvalue, normal_pvalue
from torch_c2st.inference.sensitivity import Sensitivity
from torch_c2st.learners.fitting import Prediction
from torch_c2st.runtime import Rng


@dataclass
class Outcome:
    """A method's raw answer. `logit` is the held-out log-odds of group 2.

    It covers every row, or those in `logit_rows` if the method fitted a subsample, and so does
    `prediction`. Without one, `residuals` of Y's features serve to notice dependent rows.
    If the statistic trusts its models, `corrected` gives its p-value without its estimated bias.
    `all_rows` counts each group, if the sample is only a part of what was tested.
    """

    statistic: float
    pvalue: float
    rows_used: int
    logit: Tensor | None = None
    null_draws: Tensor | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    warnings: list[str] = field(default_factory=list)
    inconclusive: str | None = None
    logit_rows: Tensor | None = None
    null_is_normal: bool = False
    prediction: Prediction | None = None
    sensitivity: Sensitivity | None = None
    residuals: Tensor | None = None
    corrected: Callable[[], float] | None = None
    all_rows: list[int] | None = None
    # Whether the p-value can fall below the least that `null_draws` allow.
    has_tail: bool = False
    # The share of X's variance that its principal components left out.
    lost_variance: float = 0.0

    @classmethod
    def of(cls, statistics: Tensor, rows_used: int, logit: Tensor | None = None) -> "Outcome":
        """For the first of `statistics`, against the others, its draws."""
        return cls(float(statistics[0]), draws_pvalue(statistics), rows_used, logit, statistics[1:])

    @classmethod
    def normal(
        cls, statistic: Tensor, rows_used: int, logit: Tensor | None = None, two_sided: bool = False
    ) -> "Outcome":
        """For a statistic that is N(0, 1) under the null."""
        pvalue = normal_pvalue(statistic, two_sided=two_sided)
        return cls(float(statistic), pvalue, rows_used, logit, null_is_normal=True)


class Method(ABC):
    """A conditional two-sample test. Subclasses are frozen dataclasses of their settings."""

    # Whether it allows for clusters, time and sampling weights.
    honours_dependence: ClassVar[bool] = False
    # Why the method is known to reject too often, if it is. Every result says so.
    misses_level: ClassVar[str | None] = None

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def trusts_weights(self) -> bool:
        """Whether an error in the density ratio goes straight into the statistic."""
        return False

    @property
    def knows_ratio(self) -> bool:
        """Whether it was given the true ratio, so that no rejection can be covariate shift."""
        return False

    @abstractmethod
    def run(self, sample: Sample, rng: Rng) -> Outcome:
        """Test checked, shuffled rows, drawing all randomness from `rng`."""

    def settings(self) -> dict[str, Any]:
        return describe(self) if is_dataclass(self) else {}


def describe(value: Any) -> Any:
    """Settings as plain JSON values; code, such as a user's module, is given by its name."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if isinstance(value, dict):
        return {str(key): describe(each) for key, each in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        described = {each.name: describe(getattr(value, each.name)) for each in fields(value)}
        return {"class": type(value).__name__, **described}
    return getattr(value, "__name__", type(value).__name__)
