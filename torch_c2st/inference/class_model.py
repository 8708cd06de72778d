"""Each row's held-out probability of each class, by a model of both groups or of one.

A call makes one `ClassModel` and hands it to all who ask. Each of its fits is made on first use,
and only once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split, sum_by
from torch_c2st.data.tables.keys import level_key
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.probe import Probe
from torch_c2st.learners.fitting import Prediction
from torch_c2st.runtime import Rng, narrow

_FOLDS, _STRICT_FOLDS = 10, 5
# A model gains little from up to this many times another's rows.
_MORE_ROWS = 1.5
# The most rows times classes, and the fewest rows for an average class.
_MOST_INDICATORS, _ROWS_A_CLASS = 2**27, 4


@dataclass(frozen=True)
class ClassModel:
    """`codes` index `labels`.

    `tested` holds the probabilities that the test of Y given X has fitted already, if it has.
    """

    sample: Sample
    columns: Columns
    labels: list[Any]
    codes: Tensor
    rng: Rng
    tested: Tensor | None = None

    @classmethod
    def of(cls, sample: Sample, columns: Columns, rng: Rng) -> "ClassModel | None":
        """None unless Y is classes, and each has rows enough."""
        target, count = sample.target, len(sample.target.classes)
        fits = count * len(sample) <= _MOST_INDICATORS and count * _ROWS_A_CLASS <= len(sample)
        if target.kind != "classes" or count < 2 or not fits:
            return None
        return cls(sample, columns, target.classes, target.codes(sample.y), rng)

    def sharing(self, prediction: Prediction | None) -> "ClassModel":
        """With the test's model of the pooled rows in place of a second fit of the same."""
        y = self.sample.y
        if prediction is None:
            return self
        guess = prediction.guess
        by_level = torch.cat([1 - guess, guess], 1) if guess.shape[1] == 1 else guess
        # Of very many classes, the test takes the rarest for one.
        if by_level.shape[1] != len(self.labels):
            return self
        # The test has a category's levels from the commonest down, and two numbers in order.
        level = {level_key(each): j for j, each in enumerate((y.levels or [self.labels])[0])}
        return replace(self, tested=by_level[:, [level[key] for key in self.sample.target.keys]])

    @cached_property
    def hot(self) -> Tensor:
        return one_hot(self.codes, len(self.labels))

    @cached_property
    def counts(self) -> Tensor:
        """(2, classes), at the rows' weights and on the CPU."""
        weighted = self.sample.dependence.weighted(self.hot)
        return sum_by(weighted, self.sample.group, 2).cpu().double()

    @cached_property
    def pooled(self) -> Tensor:
        """From a model of both groups, which never sees the group itself."""
        if self.tested is not None:
            return self.tested
        return self._probabilities(torch.ones_like(self.sample.second))

    @cached_property
    def reference(self) -> Tensor:
        """From a model of group 1."""
        return self._probabilities(~self.sample.second)

    @cached_property
    def strict_reference(self) -> Tensor:
        """The same, from a few models of which each chose even its terms without the row."""
        sample, first = self.sample, ~self.sample.second
        split = cross_split(sample.second, _STRICT_FOLDS, sample.blocks).within(first)
        fit = Fitter(sample.x, self.columns, split, Dependence(), self.rng)
        return self._sharpened(fit.cross_fit(self.hot, "regression"), first)

    @cached_property
    def second_model(self) -> Tensor:
        """From a model of group 2."""
        return self._probabilities(self.sample.second)

    @cached_property
    def free(self) -> Tensor:
        """The same, but from hardly more rows than `reference` had, so that the two compare."""
        (n1, n2), second = self.sample.sizes, self.sample.second
        if n2 <= _MORE_ROWS * n1:
            return self.second_model
        return self._probabilities(second & (second.cumsum(0) <= n1))

    @cached_property
    def probe(self) -> Tensor:
        """From a model of half of group 1, and then from one of the other half.

        Each half is judged by the model that never saw it, and so are half of group 2's rows. The
        held-out `reference` would flatter group 1, since it learns what holding a row out does.
        """
        half = cross_split(self.sample.second, 2, self.sample.blocks).owner == 0
        first = ~self.sample.second
        one, two = (self._probabilities(first & rows, for_others=True) for rows in (half, ~half))
        return two.where(half[:, None], one)

    @property
    def errors(self) -> Tensor:
        """Marks the mistakes of the `probe`."""
        return (self.probe.argmax(1) != self.codes).float()

    @property
    def class_weights(self) -> Tensor:
        """They take group 1's rows to group 2's mix. Half a row is added to each count."""
        before, after = (self.counts + 0.5) / (self.counts + 0.5).sum(1, keepdim=True)
        return narrow(after / before, self.hot)

    @property
    def doubt(self) -> Tensor:
        """From 0 to 1, how far each label's probability falls short of the likeliest class's."""
        return 1 - self.of_label(self.pooled) / self.pooled.amax(1)

    def of_label(self, probabilities: Tensor) -> Tensor:
        return probabilities.gather(1, self.codes[:, None])[:, 0]

    def swapped(self) -> "ClassModel":
        """With group 2 as the reference."""
        other = replace(self, sample=replace(self.sample, group=1 - self.sample.group))
        # The models are the same ones, so they fill the other's cached properties.
        vars(other).update(
            pooled=self.pooled, reference=self.second_model, second_model=self.reference
        )
        return other

    def _probabilities(self, among: Tensor, for_others: bool = False) -> Tensor:
        # Folds are dealt without regard to the group, so that `pooled` knows nothing of it.
        split = cross_split(torch.zeros_like(among), _FOLDS, self.sample.blocks)
        fit = Fitter(self.sample.x, self.columns, split, self.sample.dependence, self.rng)
        return self._sharpened(fit(self.hot, among=among).held_out, among, for_others)

    def _sharpened(self, scores: Tensor, among: Tensor, for_others: bool = False) -> Tensor:
        dependence = self.sample.dependence
        return Probe.fit(self.columns, scores, self.hot, among, dependence, for_others)[1]
