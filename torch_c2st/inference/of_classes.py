"""Features of a Y of classes, from its indicators y and their probabilities q given X.

    classes        y - q
    label noise    sum_k (y_k - q_k) / q_k         the score for labels redrawn at random
    confusion      (y_b - q_b) q_a / (q_a + q_b)   the score for some of a being labelled b

Each is Rao's (1948) score for its kind of change, bounded where a class looks impossible.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.splits import sum_by
from torch_c2st.data.tables.keys import level_key
from torch_c2st.formats import Stored
from torch_c2st.inference.directions import LEADING, MOST_RESPONSES, Direction, Responses
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.probe import Probe, blended
from torch_c2st.learners.additive.regression import Regression
from torch_c2st.learners.base import Guesses
from torch_c2st.learners.fitting import Prediction
from torch_c2st.runtime import ROOM

# The weight of reading a number with few values as classes, beside reading it as a number.
_AS_CLASSES = 0.25
# Of a class variable's weight, the part on the classes' shares; the rest is on label noise.
_OF_TWO_CLASSES, _OF_MANY_CLASSES = 0.8, 0.55
# Pairs of classes come in order of their sure mistakes. A relabelled one is usually near the top,
# so the tiers have these weights.
PAIR_TIERS = (slice(2), slice(2, None))
_OF_PAIRS = (0.4, 0.25)
# The pairs that are watched number a quarter of the classes, within these bounds.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 128
# Added to a pair's probability, so that a row which suits neither class says little of the pair.
_UNLIKELY_PAIR = 0.05
# Surprise is mostly a few sure mistakes, which X does not foretell. So X is taken to hold at most
# this many times what has been learned of it. On embeddings selected for being hard, the bias that
# this allows for is then about the true one.
_AS_LEARNED = 6.0
# Below this share of an even probability, labels surprise alike.
_RARE_PROBABILITY = 0.05


class Classes(Stored):
    """The model of one category of Y, or with `values`, of a numeric column that takes only those.

    Two classes have a logistic regression. More have a least-squares one, and a `probe` on it.
    """

    place: int
    values: Tensor | None
    names: list[str]
    regression: Regression
    probe: Probe | None
    pairs: list[list[int]]

    @classmethod
    def fit(
        cls, y: Features, place: int, values: Tensor | None, fit: Fitter
    ) -> tuple["Classes | None", Responses]:
        """Also returns these rows' features, held out. Many classes serve these rows only."""
        if values is None:
            names = [f"{y.category_names[place]} = {level}" for level in y.levels[place]]
        else:
            names = [f"{y.numeric_names[place]} = {value:g}" for value in values.tolist()]
        codes, names, pooled = _rarest_pooled(_codes(y, place, values), names)
        hot, probe, pairs = _indicators(codes, len(names)), None, []
        if len(names) == 2:
            model = fit(hot, "classification")
            guess, probability = model.held_out, model.held_out.sigmoid()
        else:
            model = fit(hot, "regression")
            probe, guess = Probe.fit(fit.columns, model.held_out, hot, dependence=fit.dependence)
            if fit.probabilities is not None and values is None:
                guess = blended(
                    guess, _in_order(fit.probabilities, y.levels[place], len(names)), hot
                )
            probability, pairs = guess, confused_pairs(hot, guess)
        classes = cls(place, values, names, model.regression, probe, pairs)
        found = replace(
            classes._responses(hot, guess, model.fitted),
            fits=[model],
            predictions=[Prediction(hot, probability)],
            pooled_classes=pooled,
        )
        if len(names) > MOST_RESPONSES:
            return None, replace(found, many_classes=[(hot - probability, names)])
        return classes, found

    def forward(self, y: Features, columns: Columns) -> Responses:
        fitted = self.regression(columns)
        guess = fitted if self.probe is None else self.probe(columns, fitted).mean(0)
        hot = _indicators(_codes(y, self.place, self.values), len(self.names))
        return self._responses(hot, guess, fitted)

    def _responses(self, hot: Tensor, guess: Tensor, fitted: Tensor) -> Responses:
        """`guess` holds log-odds for two classes, and otherwise probabilities."""
        prior, indices = 1.0 if self.values is None else _AS_CLASSES, [fitted[:, :LEADING]]
        if self.probe is None:
            q, share = guess.sigmoid(), _OF_TWO_CLASSES
            # The residual, signed by which class was expected, grows with label noise.
            surprise, expected, surprises = (q - hot) * guess, softplus(guess) - q * guess, []
        else:
            q, rarity = guess, 1 / (guess + _RARE_PROBABILITY / len(self.names))
            surprise, expected = ((each * rarity).sum(1, keepdim=True) for each in (hot - q, q))
            share, scores = _OF_MANY_CLASSES, pair_scores(hot, q, self.pairs)
            named = [f"{self.names[a]} as {self.names[b]}" for a, b in self.pairs]
            surprises = [
                Direction("confusion", scores[:, some], named[some], prior * weight)
                for some, weight in zip(PAIR_TIERS, _OF_PAIRS, strict=True)
            ]
            indices.insert(0, expected)
        names = self.names[-hot.shape[1] :][:MOST_RESPONSES]
        hot, q = hot[:, :MOST_RESPONSES], q[:, :MOST_RESPONSES]
        spreads = [each.var(correction=0).clamp(min=1e-12) for each in (expected, surprise)]
        noise = Direction(
            "label noise",
            surprise,
            ["unexpected labels"],
            prior * (1 - share),
            learned=expected,
            predictable=min(1.0, _AS_LEARNED * float(spreads[0] / spreads[1])),
        )
        classes = Direction("classes", hot - q, names, prior * share, learned=q)
        return Responses([classes, noise], indices, surprises)


def _codes(y: Features, place: int, values: Tensor | None) -> Tensor:
    if values is None:
        return y.codes[:, place]
    return (y.original[:, place, None] - values).abs().argmin(1)


def _in_order(guesses: Guesses, levels: Sequence[Any], count: int) -> Tensor:
    """A user's probabilities of the first `count` levels, the last of which stands for the rest."""
    assert guesses.classes is not None
    values = guesses.values[:, [guesses.classes.index(level_key(each)) for each in levels]]
    return torch.cat([values[:, : count - 1], values[:, count - 1 :].sum(1, keepdim=True)], 1)


def _indicators(codes: Tensor, count: int) -> Tensor:
    """Of two classes, the second's alone."""
    hot = one_hot(codes, count)
    return hot[:, 1:] if count == 2 else hot


def _rarest_pooled(codes: Tensor, names: list[str]) -> tuple[Tensor, list[str], int]:
    """A class that is seen once can be compared only as one of such classes.

    Also returns how many repeated classes had to join those, for want of memory.
    """
    if len(names) <= MOST_RESPONSES:
        return codes, names, 0
    repeated = int((codes.bincount() > 1).sum())
    count = max(MOST_RESPONSES, min(repeated, ROOM // len(codes)))
    if count + 1 < len(names):
        codes, names = codes.clamp(max=count), [*names[:count], "the rarest classes"]
    return codes, names, max(0, repeated - count)


def confused_pairs(hot: Tensor, q: Tensor) -> list[list[int]]:
    """The pairs (a, b) with most sure mistakes. Like classes are confused anyway, and count less.

    They are chosen without the groups, so the others cost none of the level.
    """
    own, count = (hot * q).sum(1, keepdim=True), hot.shape[1]
    mistakes = sum_by((q / (q + own + _UNLIKELY_PAIR)) ** 4, hot.argmax(1), count).T
    mistakes = (mistakes / (q.T @ q + 1).sqrt()).fill_diagonal_(-1).flatten()
    most = min(count * (count - 1), max(_FEWEST_PAIRS, min(count // 4, _MOST_PAIRS)))
    return [list(divmod(place, count)) for place in mistakes.topk(most).indices.tolist()]


def pair_scores(hot: Tensor, q: Tensor, pairs: list[list[int]]) -> Tensor:
    a, b = map(list, zip(*pairs, strict=True))
    return (hot[:, b] - q[:, b]) * q[:, a] / (q[:, a] + q[:, b] + _UNLIKELY_PAIR)
