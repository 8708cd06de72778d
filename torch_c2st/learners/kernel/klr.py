"""The paper's kernel logistic regression. On numbers it is least squares."""

from dataclasses import dataclass

from torch import Tensor

from torch_c2st.errors import require_count, require_positive
from torch_c2st.functional.kernels import gaussian, median_bandwidth, nystrom_map
from torch_c2st.learners.base import MemberwiseLearner, Problem
from torch_c2st.learners.linear import fit_and_apply
from torch_c2st.runtime import Rng, widen


@dataclass(frozen=True)
class KLR(MemberwiseLearner):
    """Kernel logistic regression with k(a, b) = exp(-|a - b|^2 / sigma2), on Nystrom features.

    It minimises the mean loss plus penalty |theta|^2 / 2, in the kernel's norm.

    Args:
        sigma2: The paper uses 200. None takes twice the squared median distance.
        penalty: The paper's 0.0005.
        landmarks: How many training rows span the fit. With all of them it is exact.
        standardize: False leaves X in the caller's units.

    >>> from torch_c2st.methods import MMD
    >>> method = MMD(ratio=KLR(sigma2=200))
    """

    sigma2: float | None = None
    penalty: float = 5e-4
    landmarks: int = 256
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.sigma2 is not None:
            require_positive("sigma2", self.sigma2)
        require_positive("penalty", self.penalty)
        require_count("landmarks", self.landmarks, 2)

    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        x = problem.x.dense(standardized=self.standardize)
        x = x - x.mean(0)
        x = x / (median_bandwidth(x[train]) if self.sigma2 is None else (self.sigma2 / 2) ** 0.5)
        anchors = x[train][: self.landmarks]
        basis = gaussian(x, anchors) @ nystrom_map(gaussian(widen(anchors), widen(anchors)), x)
        return fit_and_apply(
            problem, basis, train, predict, self.penalty * float(problem.weights[train].sum())
        )
