"""Users' own models as learners: scikit-learn estimators, modules and known ratios."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.features import Features
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import MAX_LOGIT, Guesses, Learner, MemberwiseLearner, Problem
from torch_c2st.learners.neural.network import Network
from torch_c2st.runtime import Rng, chunks, global_rng_restored

# Trees give probabilities of 0 and 1, whose logits would be infinite.
_LEAST_PROBABILITY = 1e-3
_BATCH_ROWS = 256


class Fits(Protocol):
    """An estimator in scikit-learn's style."""

    def fit(self, x: Any, y: Any, /) -> Any: ...


# The functions and the number 1 are known ratios, and None is the method's default.
LearnerSpec = Learner | nn.Module | Fits | Callable[[Any], Any] | float | None


@dataclass(frozen=True)
class Estimator(MemberwiseLearner):
    """A scikit-learn-style model. Copies of it are fitted, on the CPU.

    It gets X as you passed it, a frame or an array, and as `outcome=` Y in its own units or labels.
    If it cannot read those, as with words or missing values, it gets numbered classes, and if it
    can read them standardised columns and one-hot categories.

    Args:
        model: Has `fit`, and `predict_proba` or `predict`. A regressor can also learn the group.
        regressor: Used for numeric targets when `model` is a classifier.

    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> learner = Estimator(LogisticRegression(), Ridge())
    """

    model: Fits
    regressor: Fits | None = None

    @property
    def in_callers_units(self) -> bool:
        return True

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
        fit = partial(_fit_outputs, model, problem, train, predict, rng.seed)
        cure = "Check that it takes such rows."
        if problem.task != "classes":
            cure += " Only outcome= is sure to be fitted on Y itself, and not on its features."
        with blamed_on(f"{type(model).__name__} failed", cure):
            if not self.in_callers_units:
                return fit(problem.x.dense(), None)
            try:
                return fit(problem.x.as_given(), problem.labels)
            except Exception:
                # No attribute says which forms a model reads. If it reads neither, its complaint
                # about the caller's own rows is the one that helps.
                for rows in (problem.x.dense, problem.x.as_given)[: 1 + bool(problem.labels)]:
                    with suppress(Exception):
                        return fit(rows(), None)
                raise


def _fit_outputs(
    model: Any,
    problem: Problem,
    train: Tensor,
    predict: Tensor,
    seed: Callable[[], int],
    x: Any,
    labels: list[Any] | None,
) -> Tensor:
    """`x` is a frame or a tensor of all rows."""
    x = x.cpu().numpy() if isinstance(x, Tensor) else x
    known, wanted = (x[rows.cpu().numpy()] for rows in (train, predict))
    weight = None if problem.weight is None else problem.weight[train].cpu().numpy()
    target, fit = problem.target[train].cpu().numpy(), partial(_fit_copy, model, known, wanted)
    if problem.task == "classes":
        count = target.shape[1]
        found = fit(target.argmax(1), weight, labels or range(count), seed())
        return torch.from_numpy(found).clamp(min=_LEAST_PROBABILITY / count).log()
    # A regressor's one column is its prediction, and a classifier's last is that of a 1.
    columns = [fit(column, weight, labels or range(2), seed())[:, -1] for column in target.T]
    prediction = torch.from_numpy(np.stack(columns, 1))
    return prediction if problem.task == "regression" else prediction.logit(_LEAST_PROBABILITY)


def _fit_copy(
    model: Any,
    x: Any,
    wanted: Any,
    target: np.ndarray,
    weight: np.ndarray | None,
    labels: Sequence[Any],
    seed: int,
) -> np.ndarray:
    """At the `wanted` rows: a classifier's probabilities of the `labels`, or one column."""
    model, options = copy.deepcopy(model), {}
    if getattr(model, "random_state", 0) is None:
        model.random_state = seed
    if weight is not None and "sample_weight" in inspect.signature(model.fit).parameters:
        options["sample_weight"] = weight
    elif weight is not None:
        # A model that takes no weights gets rows drawn in proportion to them.
        shares = weight.astype(np.float64) / weight.sum(dtype=np.float64)
        drawn = np.random.default_rng(seed).choice(len(x), len(x), p=shares)
        x, target = x.take(drawn, axis=0), target[drawn]
    seen, codes = np.unique(target, return_inverse=True)
    classifies = hasattr(model, "predict_proba")
    if classifies:
        # Some models want numbered classes with no gaps. All give their columns in sorted order.
        seen = seen.astype(int)
        names = np.array(
            [labels[k] for k in seen] if isinstance(labels, list) else range(len(seen))
        )
        target, seen = names[codes], seen[names.argsort()]
    # Many estimators refuse a constant target.
    if len(seen) == 1:
        found = np.full((len(wanted), 1), 1 if classifies else seen[0])
    else:
        with global_rng_restored(seed):
            model.fit(x, target, **options)
            found = model.predict_proba(wanted) if classifies else model.predict(wanted)
    if not classifies:
        return np.asarray(found, np.float64).reshape(len(wanted), 1)
    probabilities = np.zeros((len(wanted), len(labels)))
    probabilities[:, seen] = found
    return probabilities


@dataclass(frozen=True)
class Frozen(Learner):
    """A module with nothing to train. It reads X in the caller's units, and its outputs join X.

    So they may be logits, probabilities or means: the built-in regressions learn what they say.
    """

    module: nn.Module

    frozen: ClassVar[bool] = True

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        outputs = Features.of(self._outputs(problem.x))
        known = outputs if problem.x.image_shape else problem.x.join(outputs)
        return Splines().fit_predict(replace(problem, x=known), rng)

    def guesses(self, x: Features, y: Features) -> list[Guesses]:
        with self.named_in_errors():
            return [Guesses(Features.of(self._outputs(x)).numeric)]

    def _outputs(self, x: Features) -> Tensor:
        rows = x.as_numbers("A frozen module").reshape(len(x), *(x.schema.row_shape or (-1,)))
        rows = rows / 255 if x.schema.depth in ("bytes", "small") else rows
        weights = (each for each in self.module.state_dict().values() if each.is_floating_point())
        like = next(weights, x.numeric)
        cure = "It is frozen, so it gets the rows as they are. To have copies trained, unfreeze it."
        with evaluating(self.module), torch.no_grad(), blamed_on("The module failed", cure):
            # A copy, since a layer may work in place.
            parts = [self.module(rows[k].to(like, copy=True)) for k in chunks(len(x), _BATCH_ROWS)]
            outputs = torch.cat(parts).reshape(len(x), -1).to(x.numeric)
        require(bool(outputs.isfinite().all()), "The module returns NaN or infinity. Mend it.")
        return outputs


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


def as_learner(given: Any, default: Learner, argument: str) -> Learner:
    """Accept a learner, an `nn.Module`, an estimator, a known ratio, or None for the default."""
    if given is None:
        return default
    learner = copy.copy(_adapted(given, argument))
    # Learners are frozen dataclasses, and this is none of their settings.
    vars(learner)["argument"] = argument
    return learner


def _adapted(given: Any, argument: str) -> Learner:
    if isinstance(given, Learner):
        return given
    if hasattr(given, "schema") and isinstance(given, nn.Module):
        return KnownRatio(given, exact=False)  # What `fit_ratio` returned.
    if is_randomised(given):
        return KnownRatio(lambda x: np.ones(len(x)))
    if hasattr(given, "as_learner") and isinstance(given, nn.Module):
        return given.as_learner()  # type: ignore[operator]  # One of `torch_c2st.modules`.
    if isinstance(given, nn.Module):
        trains = any(each.requires_grad for each in given.parameters())
        return Network(module=given) if trains else Frozen(given)
    if isinstance(given, type):
        raise InputError(f"{argument} is a class. Pass an instance: {given.__name__}().")
    if hasattr(given, "fit"):
        return Estimator(given)
    if callable(given):
        return KnownRatio(given)
    raise InputError(
        f"{argument}={given!r} is not a learner. Pass one from torch_c2st.learners, an nn.Module, "
        "a scikit-learn estimator, or a known ratio: a function, or 1 for a randomised trial."
    )
