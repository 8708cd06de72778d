"""A module that the user has already trained, as a learner that leaves it frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.encoders.encoder import as_input, evaluating
from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.rows import take_rows
from torch_c2st.data.tables.keys import as_number, level_key
from torch_c2st.errors import InputError, blamed_on, listing, require
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import MAX_LOGIT, Guesses, Learner, Problem
from torch_c2st.learners.fitting import of_numbered_classes
from torch_c2st.modules.labels import numbers_of
from torch_c2st.modules.survey import digests
from torch_c2st.runtime import Rng, chunks

if TYPE_CHECKING:
    from torch_c2st.modules.base import Fitted
    from torch_c2st.modules.classifier import WeightedClassifier

_BATCH_ROWS = 256
_CURE = "Pass rows like those it trained on."


class TokenRows:
    """Tokens as `columns` that a test can hold: their counts, and a hash that tells rows apart."""

    def __init__(self, tokens: Any, counts: Tensor) -> None:
        hashes = counts.new_tensor([(each >> 40) / 2**23 for each in digests(tokens)])
        self.tokens, self.columns = tokens, torch.cat([counts, hashes[:, None]], 1)
        self.places = {key: place for place, key in enumerate(digests(self.columns))}

    def __call__(self, columns: Tensor) -> Any:
        """The tokens of some of those rows."""
        places = np.array([self.places[key] for key in digests(columns)])
        return as_input(take_rows(self.tokens, places), None)


@dataclass(frozen=True)
class Trained(Learner):
    """It answers the question that it was trained for.

    For any other, such as a regression of Y's ranks, its outputs join X as columns of `Splines`.
    """

    module: "Fitted"
    tokens: TokenRows | None = None

    frozen: ClassVar[bool] = True

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        if self.module.task == "classification":
            if problem.sides is None:
                raise InputError("A WeightedClassifier can only be passed as classifier=.")
            return self._apply(self.module, *problem.sides).clamp(-MAX_LOGIT, MAX_LOGIT)
        x = problem.sides[0] if problem.sides else problem.x
        outputs = self._apply(self.module.guesses, x)
        if self.module.task == problem.task == "ratio":
            return problem.prior_logit(problem.split.train)[problem.split.owner, None] - outputs
        # Beside pixels a few outputs would be lost, and they already sum the pixels up.
        known = Features.of(outputs) if x.image_shape else problem.x.join(Features.of(outputs))
        return Splines().fit_predict(replace(problem, x=known), rng)

    def both_logits(self, x: Features, ys: Sequence[Features]) -> Tensor:
        """(rows, 2, Ys): the log-odds by a `WeightedClassifier`'s probe, and by its backbone."""
        module = cast("WeightedClassifier", self.module)
        logits = self._apply(lambda rows, *ys: torch.cat(module.both_logits(rows, ys), 1), x, *ys)
        return logits.unflatten(1, (2, -1)).clamp(-MAX_LOGIT, MAX_LOGIT)

    def guesses(self, x: Features, y: Features) -> list[Guesses]:
        module = self.module
        of_classes = module.task == "classes"
        if module.task == "classification":
            comparison = cast("WeightedClassifier", module).comparison
            if not comparison.fitted:
                return []
            of_classes = comparison.of_classes
        values = self._apply(module.guesses, x)
        # A Y of several columns may be the classes' probabilities.
        if not of_classes or len(y.names) == values.shape[1]:
            return [Guesses(values)]
        if module.wiring.values or self._numbers_by_name(y):
            keys = list(map(level_key, module.wiring.values or module.wiring.names))
            keys += [f"unused output {k}" for k in range(len(keys), values.shape[1])]
            return [Guesses(values, keys)]
        return [of_numbered_classes(values, y)]

    def _numbers_by_name(self, y: Features) -> list[int] | None:
        """The module's number of each of Y's levels, if both of them name their classes."""
        if not (self.module.wiring.names and y.levels and len(y.names) == 1):
            return None
        named = y.schema.target.numbering or np.isnan(list(map(as_number, y.levels[0]))).any()
        return numbers_of(y.levels[0], self.module.wiring.names) if named else None

    def _apply(self, function: Callable[..., Any], x: Features, *ys: Features) -> Tensor:
        names, name = self.module.columns, type(self.module).__name__
        inputs, labels = _as_trained_on(x, names.get("x")), []
        for y in ys:
            if numbers := self._numbers_by_name(y):
                labels.append(y.codes.new_tensor(numbers)[y.codes])
            else:
                labels.append(_as_trained_on(y, names.get("y")))
        read = self.tokens or (lambda rows: rows)
        with evaluating(self.module), blamed_on(f"The trained {name} failed", _CURE):
            outputs = [
                function(read(inputs[rows]), *(each[rows] for each in labels))
                for rows in chunks(len(x), _BATCH_ROWS)
            ]
        values = torch.cat(outputs).reshape(len(x), -1).to(x.numeric)
        require(
            bool(values.isfinite().all()),
            f"The trained {name} returns NaN or infinity. Train it again at a lower learning rate.",
        )
        return values


def _as_trained_on(side: Features, names: list[str] | None) -> Tensor:
    """Numbers in the caller's units and shape, as `TwoSampleData` would have served them."""
    schema, values = side.schema, side.as_numbers("A trained module")
    if names and schema.named:
        odd = sorted(set(names) ^ set(schema.names))
        require(not odd, f"The module's rows and these do not both have {listing(odd)}. {_CURE}")
        return values[:, [schema.names.index(name) for name in names]]
    if side.levels and schema.row_shape and schema.row_shape[0] > values.shape[1]:
        # One-hot rows were read as a single column of classes.
        return one_hot(values[:, 0], schema.row_shape[0])
    values = values.reshape(len(side), *(schema.row_shape or (-1,)))
    return values / 255 if schema.depth == "bytes" else values
