"""Users' own models as learners: scikit-learn estimators, modules and known ratios."""

import copy
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_c2st.errors import InputError, require
from torch_c2st.learners.base import MAX_LOGIT, Learner, MemberwiseLearner, Problem
from torch_c2st.learners.neural.network import Network
from torch_c2st.runtime import Rng, global_rng_restored

# Trees give probabilities of 0 and 1, whose logits would be infinite.
_LEAST_PROBABILITY = 1e-3


class Fits(Protocol):
    """An estimator in scikit-learn's style."""

    def fit(self, x: Any, y: Any, /) -> Any: ...


# The functions and the number 1 are known ratios, and None is the method's default.
LearnerSpec = Learner | nn.Module | Fits | Callable[[Any], Any] | float | None


@dataclass(frozen=True)
class Estimator(MemberwiseLearner):
    """A scikit-learn-style model. Copies of it are fitted, on the CPU.

    Args:
        model: Has `fit`, and `predict_proba` or `predict`. A regressor can also learn the group.
        regressor: Used for numeric targets when `model` is a classifier.

    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> learner = Estimator(LogisticRegression(), Ridge())
    """

    model: Fits
    regressor: Fits | None = None

    @property
    def predicts_classes(self) -> bool:
        return hasattr(self.model, "predict_proba") and self.regressor is None

    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        numeric = problem.task == "regression"
        model = self.regressor if numeric and self.regressor is not None else self.model
        require(
            not (numeric and hasattr(model, "predict_proba")),
            f"{type(model).__name__} is a classifier, but this method also regresses numbers. "
            "Pass a regressor, or Estimator(classifier, regressor).",
        )
        x = problem.x.dense()
        known, wanted = x[train].cpu().numpy(), x[predict].cpu().numpy()
        weight = None if problem.weight is None else problem.weight[train].cpu().numpy()
        target = problem.target[train].cpu().numpy()
        if problem.task == "classes":
            count = target.shape[1]
            found = _fit_copy(model, known, target.argmax(1), weight, wanted, count, rng.seed())
            return torch.from_numpy(found).clamp(min=_LEAST_PROBABILITY / count).log()
        # A regressor's one column is its prediction, and a classifier's last is that of a 1.
        columns = [
            _fit_copy(model, known, column, weight, wanted, 2, rng.seed())[:, -1]
            for column in target.T
        ]
        prediction = torch.from_numpy(np.stack(columns, 1))
        return prediction if numeric else prediction.logit(_LEAST_PROBABILITY)


def _fit_copy(
    model: Any,
    x: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray | None,
    wanted: np.ndarray,
    classes: int,
    seed: int,
) -> np.ndarray:
    """At the `wanted` rows: a classifier's probabilities of so many classes, or one column."""
    model, options = copy.deepcopy(model), {}
    if getattr(model, "random_state", 0) is None:
        model.random_state = seed
    if weight is not None and "sample_weight" in inspect.signature(model.fit).parameters:
        options["sample_weight"] = weight
    elif weight is not None:
        # A model that takes no weights gets rows drawn in proportion to them.
        shares = weight.astype(np.float64) / weight.sum(dtype=np.float64)
        drawn = np.random.default_rng(seed).choice(len(x), len(x), p=shares)
        x, target = x[drawn], target[drawn]
    seen, codes = np.unique(target, return_inverse=True)
    classifies = hasattr(model, "predict_proba")
    # Many estimators refuse a constant target.
    if len(seen) == 1:
        found = np.full((len(wanted), 1), 1 if classifies else seen[0])
    else:
        with global_rng_restored(seed):
            model.fit(x, codes if classifies else target, **options)
            found = model.predict_proba(wanted) if classifies else model.predict(wanted)
    if not classifies:
        return np.asarray(found, np.float64).reshape(len(wanted), 1)
    probabilities = np.zeros((len(wanted), classes))
    probabilities[:, seen.astype(int)] = found
    return probabilities


@dataclass(frozen=True)
class KnownRatio(Learner):
    """f1/f2 as a function of X in the caller's units. Nothing is fitted here."""

    function: Callable[[Any], Any]
    exact: bool = True

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        require(
            problem.task == "ratio",
            "A plain function, or 1, can only be a known ratio. Pass it as ratio=.",
        )
        output = self.function(copy.deepcopy(problem.x.as_given()))
        ratio = output if isinstance(output, Tensor) else torch.from_numpy(np.array(output))
        ratio = ratio.flatten()
        require(
            len(ratio) == len(problem.x) and bool(((ratio >= 0) & ratio.isfinite()).all()),
            "ratio must return one finite, non-negative number for each row of X.",
        )
        log_ratio = ratio.to(problem.target).log().clamp(-2 * MAX_LOGIT, 2 * MAX_LOGIT)
        return (problem.prior_logit(problem.split.train)[problem.split.owner] - log_ratio)[:, None]


def is_randomised(ratio: Any) -> bool:
    """A ratio of 1 says that chance alone dealt the rows to the groups."""
    return isinstance(ratio, Real) and not isinstance(ratio, bool) and ratio == 1


def as_learner(given: Any, default: Learner) -> Learner:
    """Accept a learner, an `nn.Module`, an estimator, a known ratio, or None for the default."""
    if given is None:
        return default
    if isinstance(given, Learner):
        return given
    if hasattr(given, "schema") and isinstance(given, nn.Module):
        return KnownRatio(given, exact=False)  # What `fit_ratio` returned.
    if is_randomised(given):
        return KnownRatio(lambda x: np.ones(len(x)))
    # To import the modules would load Lightning, and whoever holds one has done so already.
    modules = sys.modules.get("torch_c2st.modules.base")
    if modules and isinstance(given, modules.Fitted):
        from torch_c2st.learners.neural.trained import Trained

        require(
            given.trained,
            f"This {type(given).__name__} has not been trained. Fit it with a Trainer first, or "
            "pass its backbone to have copies of that trained.",
        )
        return Trained(given)
    if isinstance(given, nn.Module):
        return Network(module=given)
    if isinstance(given, type):
        raise InputError(f"{given.__name__} is a class. Pass an instance: {given.__name__}().")
    if hasattr(given, "fit"):
        return Estimator(given)
    if callable(given):
        return KnownRatio(given)
    raise InputError(
        f"{given!r} is not a learner. Pass one from torch_c2st.learners, an nn.Module, "
        "a scikit-learn estimator, or a known ratio: a function, or 1 for a randomised trial."
    )
