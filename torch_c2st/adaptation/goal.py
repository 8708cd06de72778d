"""What a remedy is to improve: the user's metric, its change, and the threshold that suits it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.adaptation.folds import stretches
from torch_c2st.adaptation.outlook import later_range
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.data.outputs import LOSS_NAMES
from torch_c2st.data.predicted import Predicted
from torch_c2st.data.splits import sum_by
from torch_c2st.errors import require
from torch_c2st.findings import Interval, Measured, Option, Score
from torch_c2st.functional.metrics import mean
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.metrics import Metric
from torch_c2st.inference.scorecard import METRICS, MetricSpec, metrics_of


def _squared_error(model: Predicted, weights: Tensor) -> Tensor:
    truth = one_hot(model.truth, model.values.shape[1]) if model.kind == "classes" else model.truth
    return mean((model.values - truth).square().mean(1).double(), weights)


_OF_LOSSES = {
    "error": METRICS["error"],
    "log": METRICS["log loss"],
    "squared": Metric(LOSS_NAMES["squared"], _squared_error),
    "absolute": replace(METRICS["mae"], name=LOSS_NAMES["absolute"]),
}
# Flagging all rows or hardly any would win these, so another metric holds them back.
_HELD_BY = {"recall": "precision", "precision": "recall", "specificity": "recall"}
OF_RANKS = ("auc", "average precision")
_THRESHOLDS, _PERIODS, _KEPT_RECALL = 32, 20, 0.75


@dataclass(frozen=True)
class Wish:
    """The caller's arguments."""

    metric: MetricSpec
    loss: str | None
    threshold: float | None
    alpha: float


@dataclass(frozen=True)
class Goal:
    """Judges other outputs against the `model`'s, at the rows that have `weights`. All on the CPU.

    The first of the `metrics` is the one to improve. In time, an interval is of a later span as
    long as that of the rows in `span`.
    """

    model: Predicted
    metrics: list[Metric]
    weights: Tensor
    span: Tensor
    dependence: Dependence
    alpha: float

    @classmethod
    def of(
        cls, model: Predicted, wish: Wish, old: Tensor, rows: Tensor, dependence: Dependence
    ) -> "Goal":
        """The marked `rows` are scored. The `old` ones settle which metric suits Y."""
        model, rows, dependence = model.at_threshold(wish.threshold), rows.cpu(), dependence.cpu()
        metrics = metrics_of(model, wish.metric, [old.cpu(), rows])
        loss = wish.loss or ("squared" if model.kind == "numbers" else None)
        if wish.metric is None and loss:
            first = _OF_LOSSES[loss]
            metrics = [first, *(each for each in metrics if each.formula is not first.formula)]
        require(
            not isinstance(wish.metric, str) or metrics[0].name == wish.metric,
            f"metric={wish.metric!r} needs both classes among the old rows and the new. Label "
            "more rows, or choose 'log loss'.",
        )
        require(
            loss != "log" or model.form == "probabilities",
            f"loss='log' needs probabilities, and the model gives {model.form}. Choose 'error'.",
        )
        require(
            metrics[0].better is not None,
            f"metric={metrics[0].name} does not say which way is better. Set its higher_is_better.",
        )
        weights = dependence.weighted(rows).double()
        return cls(model, metrics, weights, rows, dependence, wish.alpha)

    @property
    def metric(self) -> Metric:
        return self.metrics[0]

    @property
    def can_judge(self) -> bool:
        """Whether there are rows, and of flags both kinds."""
        truth = self.model.truth[self.weights > 0]
        return len(truth) > 0 and (self.model.kind != "flags" or not (truth == truth[0]).all())

    @property
    def held_by(self) -> Metric | None:
        name = _HELD_BY.get(self.metric.name.removeprefix("Binary").lower())
        return METRICS[name] if name and self.model.kind == "flags" else None

    def by_distance(self) -> "Goal":
        """By the squared error or Brier's score, which is less noisy than a count of mistakes."""
        return replace(self, metrics=[_OF_LOSSES["squared"]])

    def value(self, other: Predicted) -> float:
        return self.metric.value(other, self.weights)

    def merit(self, other: Predicted) -> float:
        """Higher is better."""
        value = self.value(other)
        return {"higher": value, "nearer 0": -abs(value)}.get(self.metric.better or "", -value)

    def gain(self, other: Predicted, final: Predicted | None = None) -> Interval:
        """`other` is held out. In time, the course of the `final` fit shows where it is heading."""
        return self._change(self.metric, other, final, as_gain=True)

    def measured(self, remedy: Predicted, gain: Interval, options: list[Option]) -> Measured:
        scorecard: list[Score] = [
            {
                "name": each.name,
                "before": each.value(self.model, self.weights),
                "after": each.value(remedy, self.weights),
                "expected": None,
                "change": self._change(each, remedy, None, as_gain=False),
            }
            for each in self.metrics
            if math.isfinite(each.value(remedy, self.weights))
        ]
        if scorecard and self.metric.better in ("higher", "lower"):
            # The gain's interval also allows for the choice of the remedy.
            sign = 1 if self.metric.better == "higher" else -1
            low, high = sorted(sign * gain[end] for end in ("low", "high"))
            scorecard[0]["change"] = {"estimate": sign * gain["estimate"], "low": low, "high": high}
        forward = self.dependence.moments is not None
        return {"gain": gain, "options": options, "scorecard": scorecard, "forward": forward}

    def _change(
        self, metric: Metric, other: Predicted, final: Predicted | None, *, as_gain: bool
    ) -> Interval:
        """Both models meet the same rows, so most of their noise cancels."""
        rows, alpha = self.weights > 0, self.alpha
        if self.model.values[rows].equal(other.values[rows]):
            return {"estimate": 0.0, "low": 0.0, "high": 0.0}

        def difference(other: Predicted, rows: Tensor, dependence: Dependence) -> Influence:
            weights = self.dependence.weighted(rows)[rows]
            pair = [
                metric.estimate(p[rows], weights, dependence, alpha) for p in (self.model, other)
            ]
            if as_gain and metric.better != "higher":
                pair = [e if metric.better == "nearer 0" and e.value < 0 else -e for e in pair]
            return pair[1].influence - pair[0].influence

        change = difference(other, rows, self.dependence[rows])
        unit = max(
            float(change.terms.abs().max()), 1 / int(rows.sum()) if metric.trials else 1e-300
        )
        standard = replace(change, terms=change.terms / unit)
        # A few rows often hold most of a loss. The skewness is rough too, so it only ever widens.
        margin, lean = unit * float(standard.margins(alpha)), unit * standard.skew_shift(alpha)
        # A few mistakes understate their own spread by about one row's worth.
        margin += unit if metric.trials and metric.name not in OF_RANKS else 0
        low, high = min(0, lean) - margin, max(0, lean) + margin
        # Rows that lack a long tail also lack the gain on it.
        high += unit if as_gain and not metric.trials else 0
        if (moments := self.dependence.moments) is not None:
            span, course = (rows, other) if final is None else (self.span, final)
            period = stretches(moments, span, _PERIODS)[span]
            found = difference(course, span, self.dependence[span])
            # A metric of the caller's has terms only for whole blocks of rows.
            terms = (difference(course, span, Dependence(period)) if metric.given else found).terms
            shares = self.dependence.shares(span)[span].double()
            scored = float(terms[rows[span]].sum() / shares[rows[span]].sum())
            shares = sum_by(shares, period)
            gains, noise = sum_by(terms[:, 0], period) / shares, found.errors.square() / shares
            ends = later_range(gains.numpy() - scored, noise.numpy(), alpha)
            # The final fit has caught up with a move that the scored ones lagged behind.
            lag = min(max(0, float(found) + scored - float(change)), max(0, ends[1]))
            low, high = min(low, ends[0]), max(high, ends[1] + lag)
        middle, most = float(change), 1.0 if metric.trials else math.inf
        return {
            "estimate": middle,
            "low": max(-most, middle + low),
            "high": min(most, middle + high),
        }

    def best_odds(self, other: Predicted, old: Tensor) -> float:
        """What to multiply the odds of the positive class by. `old` weighs the old rows.

        Recall goes as far as keeps the precision that the model had on the old rows, and at least
        to the best F1; and precision likewise.
        """
        if not self.can_judge:
            return 1.0
        rows = self.weights > 0
        goal = replace(self, model=self.model[rows], weights=self.weights[rows])
        own, weights, recall = other[rows], goal.weights, METRICS["recall"]
        logits, threshold = own.values[:, 0].logit(1e-12), own.threshold or 0.5
        positive, bar = (
            logits[own.truth[:, 0] > 0].sort().values,
            math.log(threshold / (1 - threshold)),
        )
        places = torch.linspace(0, len(positive) - 1, _THRESHOLDS, device="cpu").long()
        odds = [1.0, *(bar + 1e-3 - positive[places].unique()).exp().tolist()]
        moved = [with_odds(own, each) for each in odds]
        allowed = list(range(len(odds)))
        if holder := self.held_by:
            rates = [
                (recall.value(p, weights), METRICS["precision"].value(p, weights)) for p in moved
            ]
            f1 = [a * b / max(a + b, 1e-12) for a, b in rates]
            least = holder.value(self.model, old) or math.inf
            least = (
                min(least, recall.value(goal.model, weights) or 1) if holder is recall else least
            )
            allowed = [k for k in allowed if rates[k][holder is not recall] >= least]
            allowed.append(f1.index(max(f1)))
        return odds[max(allowed, key=lambda k: goal.merit(moved[k]))]

    def odds_for_recall(self, other: Predicted) -> float:
        """A metric of ranks is blind to the threshold, so what the model found might go unflagged.

        Then these odds flag as many rows as the model did.
        """
        rows = self.weights > 0
        before, after = (METRICS["recall"].value(p, self.weights) for p in (self.model, other))
        if not self.can_judge or after >= _KEPT_RECALL * before:
            return 1.0
        last = other.values[rows, 0].topk(int(self.model[rows].flagged.sum())).values[-1]
        threshold = other.threshold or 0.5
        return max(1.0, threshold / (1 - threshold) / math.exp(float(last.logit(1e-12)) - 1e-3))


def with_odds(flags: Predicted, odds: float | Tensor) -> Predicted:
    raised = flags.values * odds
    return replace(flags, values=raised / (raised + 1 - flags.values))
