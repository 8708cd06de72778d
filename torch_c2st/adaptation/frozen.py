"""Correct a model that stays frozen: fit the options, blend them, and measure the gain."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.adaptation import options as plain
from torch_c2st.adaptation import unlabelled
from torch_c2st.adaptation.blending import stack
from torch_c2st.adaptation.corrections import (
    Correction,
    Mixture,
)
from torch_c2st.adaptation.goal import OF_RANKS, Goal, Wish, with_odds
from torch_c2st.adaptation.options import ENSEMBLE, NOTHING
from torch_c2st.adaptation.task import Task
from torch_c2st.data.outputs import reliability_bins
from torch_c2st.data.predicted import Predicted
from torch_c2st.findings import Measured, Option, ReliabilityBin
from torch_c2st.limits import MIN_ROWS
from torch_c2st.progress import track

BEST, THRESHOLD = "best", "threshold"
_BINS = 8
# One option replaces the blend only if it is better at the first level. The new rows choose the
# blend without the old if they do better at the second.
_CLEARLY, _SOMEWHAT = 0.1, 0.5
_LOSS_OF_METRIC = {"mae": "absolute", "poisson deviance": "log"}


@dataclass(frozen=True)
class Mix:
    """Each class's weight, as X alone suggests it. It is `clear` if it fits X, and is new."""

    weights: Tensor
    clear: bool


def offered(task: Task, mix: Mix | None) -> tuple[Mixture, Measured]:
    """With no new labels."""
    fitting, choice = task.fitting, NOTHING
    fitted = list(plain.without_new_labels(fitting))
    if mix is not None:
        shift = mix.weights.clamp(min=1e-3).log()
        fitted.append(fitting.constant("class weights", shift, fitting.temperature))
        fitted.append(unlabelled.centroids(fitting, fitting.rows.new))
        dependence = task.sample.dependence
        if mix.clear and unlabelled.mix_matters(fitting, mix.weights, fitted[-2], dependence):
            choice = "class weights"
        elif not mix.clear and unlabelled.drifted(fitting, fitted[-1], dependence):
            choice = "centroids"
    mixes = {each.option: [float(each is other) for other in fitted] for each in fitted}
    options: list[Option] = [
        {"name": name, "loss": None, "gain": None, "weight": float(name == choice)}
        for name in mixes
    ]
    return task.mixture(fitted, mixes | {BEST: mixes[choice]}, {}), {
        "gain": None,
        "options": options,
        "scorecard": [],
    }


def _losses(task: Task, goal: Goal, wish: Wish) -> list[str]:
    """What heads and blends minimise. Of a metric that is not known, each loss that may suit it."""
    link, name = task.fitting.link, goal.metric.name
    if link != "gaussian":
        by_errors = (wish.loss or name) in ("error", "squared", "absolute")
        return ["squared" if by_errors else "log"]
    if goal.metric.given and not wish.loss:
        return ["squared", "absolute", *(["log"] if task.of_amounts else [])]
    return [wish.loss or _LOSS_OF_METRIC.get(name, "squared")]


def _fit_all(task: Task, losses: list[str]) -> list[Correction]:
    fitting, fitted = task.fitting, list[Correction]()
    for median in sorted({each == "absolute" for each in losses}):
        own = replace(fitting, median=True) if median else fitting
        fitted += [] if fitted else plain.without_new_labels(own)
        fitted += track(plain.with_new_labels(own), "remedies")
    if task.of_amounts:
        fitted += plain.by_factors(fitting)
    if fitting.link == "softmax":
        fitted.append(unlabelled.centroids(fitting, fitting.rows.new))
        fitted[1:] = map(fitting.sharpened, fitted[1:])
        if (fitting.rows.new & ~fitting.labelled).sum() >= MIN_ROWS:
            teacher = next(each for each in fitted if each.option == "centred rows")
            fitted.append(fitting.sharpened(unlabelled.self_training(fitting, teacher)))
    return fitted


@dataclass(frozen=True)
class _Choice:
    """For each fit, the corrections' `weights`, and the `odds` that move the threshold."""

    weights: Tensor
    odds: tuple[float, ...]


@dataclass(frozen=True)
class _Chooser:
    """`outputs` are each correction's, held out. Each fit chooses by the rows that it may see."""

    task: Task
    goal: Goal
    names: list[str]
    outputs: Tensor

    def mix(self, loss: str, options: list[str], among: Tensor | None = None) -> _Choice:
        fitting = self.task.fitting
        among = fitting.folds.held if among is None else among
        places = [k for k, name in enumerate(self.names) if name in options]
        weights = self.outputs.new_zeros((len(fitting.train), len(self.names)))
        rows = self.outputs[places][:, among], fitting.target[among], fitting.train[:, among]
        weights[:, places] = stack(*rows, self.task.variance(loss))
        return _Choice(weights, (1.0,) * len(weights))

    @cached_property
    def alike(self) -> bool:
        """Whether the new rows do about as well with a blend that the old rows help to choose."""
        own, shared = (
            self.result(self.mix("squared", self.names, rows)) for rows in (None, self.both)
        )
        judge = replace(self.judges[-1].by_distance(), model=shared, alpha=_SOMEWHAT)
        return judge.gain(own)["low"] <= 0

    @property
    def both(self) -> Tensor:
        fitting = self.task.fitting
        return fitting.folds.held | (fitting.labelled & ~fitting.rows.new)

    def result(
        self, choice: _Choice, fit: int | None = None, outputs: Tensor | None = None
    ) -> Predicted:
        """At each row under its own fit's choice, or else under that of one `fit`."""
        owner, found = self.task.fitting.folds.owner, self.task.model
        owner = owner if fit is None else torch.full_like(owner, fit)
        if choice.weights[:, 0].min() < 1:
            outputs = self.outputs if outputs is None else outputs
            found = self.task.predicted(torch.einsum("rm,mrw->rw", choice.weights[owner], outputs))
        if set(choice.odds) == {1}:
            return found
        return with_odds(found, found.values.new_tensor(choice.odds)[owner.cpu(), None])

    @cached_property
    def judges(self) -> list[Goal]:
        fitting, dependence = self.task.fitting, replace(self.goal.dependence, moments=None)
        goal = replace(self.goal, dependence=dependence)
        return [replace(goal, weights=w.cpu().double()) for w in fitting.train * fitting.folds.held]

    def with_threshold(self, choice: _Choice) -> _Choice:
        old = (self.task.fitting.train[-1] * ~self.task.sample.second).cpu()
        odds = [own.best_odds(self.result(choice, k), old) for k, own in enumerate(self.judges)]
        return replace(choice, odds=tuple(odds))

    def pick(self, usual: _Choice, rivals: list[_Choice]) -> _Choice:
        """The `usual` choice, unless the best rival is clearly better by the metric itself."""
        weights, odds = usual.weights.clone(), list(usual.odds)
        for k, judge in enumerate(self.judges):
            if judge.can_judge:
                merits = [judge.merit(self.result(each, k)) for each in rivals]
                rival = rivals[merits.index(max(merits))]
                duel = replace(judge, model=self.result(usual, k), alpha=_CLEARLY / len(rivals))
                if duel.gain(self.result(rival, k))["low"] > 0:
                    weights[k], odds[k] = rival.weights[k], rival.odds[k]
        return _Choice(weights, tuple(odds))

    def choices(self, losses: list[str]) -> tuple[_Choice, dict[str, _Choice]]:
        """The best, and each option alone."""
        alone = {name: self.mix(losses[0], [name]) for name in dict.fromkeys(self.names)}
        blends = [self.mix(each, self.names, self.both if self.alike else None) for each in losses]
        blend = max(blends, key=lambda each: self.goal.merit(self.result(each)))
        rivals, metric = list(alone.values())[1:], self.goal.metric
        if self.task.model.positive is None or not (metric.trials or metric.given):
            return self.pick(blend, rivals), alone
        if metric.name in OF_RANKS:
            # One threshold for all fits, whose rows are ranked together.
            best = self.pick(blend, rivals)
            odds = (self.judges[-1].odds_for_recall(self.result(best, k)) for k in (None, -1))
            return replace(best, odds=(max(odds),) * len(best.odds)), alone
        alone[THRESHOLD], moved = self.with_threshold(alone[NOTHING]), self.with_threshold(blend)
        if self.goal.held_by:
            return moved, alone
        # True probabilities make the fewest mistakes at one half.
        usual = moved if metric.given or self.goal.model.threshold else blend
        return self.pick(usual, [*rivals, moved, alone[THRESHOLD]]), alone


def measured(task: Task, wish: Wish) -> tuple[Mixture, Measured]:
    fitting, folds, new = task.fitting, task.fitting.folds, task.sample.second
    goal = Goal.of(task.model, wish, ~new & fitting.labelled, folds.scored, task.sample.dependence)
    task, losses = replace(task, model=goal.model), _losses(task, goal, wish)
    fitted = _fit_all(task, losses)
    names = [each.option for each in fitted]
    chooser = _Chooser(task, goal, names, torch.stack(list(map(fitting.held_out, fitted))))
    best, alone = chooser.choices(losses)

    after, final = chooser.result(best), None
    if folds.stretch is not None:
        final = chooser.result(best, -1, torch.stack([c.of_fit(-1)(fitting.rows) for c in fitted]))
    gain = replace(goal, span=(new & fitting.labelled).cpu()).gain(after, final)
    # How much the choice flatters the rows that made it is how unsure that choice is. The final
    # fit has more rows than those that were scored, so the doubt is greater upwards.
    flattery = abs(goal.merit(chooser.result(best, -1)) - goal.merit(after))
    gain["low"], gain["high"] = gain["low"] - flattery / 2, gain["high"] + flattery
    helps = gain["estimate"] > 0
    if goal.metric.name == "error" and gain["low"] <= 0 <= gain["high"]:
        # A few mistakes are too noisy to go by, so Brier's score decides.
        rows = fitting.train[-1] * (chooser.both if chooser.alike else folds.scored)
        judge = replace(goal.by_distance(), weights=rows.cpu().double())
        helps = judge.merit(after) > judge.merit(task.model)
    if not helps:
        best, after, gain = alone[NOTHING], task.model, goal.gain(task.model)

    weights, odds = best.weights[-1].tolist(), best.odds[-1]
    owners = [THRESHOLD, *names[1:]] if weights[0] == 1 and odds != 1 else names
    options: list[Option] = [
        {
            "name": name,
            "loss": goal.value(own),
            "gain": goal.gain(own),
            "weight": round(sum(w for w, of in zip(weights, owners, strict=True) if of == name), 4),
        }
        for name, own in zip(alone, map(chooser.result, alone.values()), strict=True)
    ]
    found = goal.measured(after, gain, options)
    # The old rows alone choose this mix, so it owes nothing to the shift.
    ensemble = chooser.mix(losses[0], [NOTHING, ENSEMBLE], ~new & fitting.labelled)
    found["ensemble"] = goal.gain(chooser.result(ensemble, -1))
    found["calibration"] = [_calibration(each[folds.scored.cpu()]) for each in (task.model, after)]
    if odds != 1:
        usual = wish.threshold or 0.5
        found["threshold"] = [usual, usual / (usual + odds * (1 - usual))]
    kept = alone | {BEST: best}
    mixes = {name: each.weights[-1].tolist() for name, each in kept.items()}
    return task.mixture(fitted, mixes, {name: each.odds[-1] for name, each in kept.items()}), found


def _calibration(model: Predicted) -> list[ReliabilityBin]:
    """What the model states of its first number or flag, or of its likeliest class."""
    stated, came = (model.values, model.truth) if model.kind == "numbers" else model.claims
    return reliability_bins(stated[:, 0], came[:, 0], _BINS)
