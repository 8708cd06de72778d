"""What a diagnosis measures before it decides, and the facts that the rules read from that.

A new piece of evidence is a field, and a property that says what it shows. docs/causes.md lists
each fact that a rule names.
"""

from dataclasses import dataclass, field

from torch_c2st.diagnosis.report import Question
from torch_c2st.findings import (
    Context,
    Drifted,
    Gap,
    Harm,
    Impact,
    Interval,
    Parts,
    Score,
    Transition,
)
from torch_c2st.result import Result

# Evidence that stands alone, or against another test, must reach this share of alpha.
_STRONG = 0.1
# The arms of a trial were not randomised if the test of X falls below this.
_BROKEN_TRIAL = 0.002
# With more of group 2 than this beyond group 1's X, a quiet test says little of Y given X.
_MOSTLY_NEW = 0.5
# Weights that are worth fewer rows than this must stand a comparison with retraining.
_AMPLE_ROWS = 200
_MAY_BE_LEFT = 2 / 3


@dataclass(frozen=True)
class Tests:
    """The tests of X, of Y given X, of X given Y and, if Y is classes, of their `mix`.

    Those ask whether the shares moved, whether X followed as they demand, and whether the classes
    that grew borrowed the rows of others. The tests come first, and say which of the costlier
    measurements can matter.
    """

    question: Question
    covariate: Result
    concept: Result
    label: Result
    mix: Context = field(default_factory=Context)
    of_loss: bool = False
    paired: bool = False
    unlabelled: bool = False
    model_changed: bool = False

    @property
    def randomised(self) -> bool:
        """Chance alone dealt the rows, so nothing was selected, by X or by class."""
        return self.question.randomised and self.covariate.pvalue > _BROKEN_TRIAL

    @property
    def x_moved(self) -> bool:
        return self.covariate.reject and not self.randomised

    @property
    def changed(self) -> bool:
        return self.concept.reject

    @property
    def fragile(self) -> bool:
        return self.concept.fragile

    @property
    def inconclusive(self) -> bool:
        return bool(self.concept.inconclusive)

    @property
    def new_class(self) -> bool:
        return bool(self.mix.get("new_classes")) and not self.randomised

    @property
    def new_mix(self) -> bool:
        return self._may_be_new_mix and self._x_followed

    @property
    def may_have_moved(self) -> bool:
        return self.x_moved or self.new_mix or bool(self.covariate.inconclusive)

    @property
    def mix_or_labels(self) -> bool:
        if not self._may_be_new_mix or self._x_followed or self.question.tolerance is not None:
            return False
        # If X moved and Y given X did not, covariate shift accounts for the shares.
        return self.changed or not self.x_moved

    @property
    def contradicted(self) -> bool:
        """With the same mix and the same X in each class, Y given X could not have changed."""
        narrowly = self.changed and self.concept.pvalue > _STRONG * self.concept.alpha
        return narrowly and self._same_within_classes and not self._shares_moved

    @property
    def shares_moved_alone(self) -> bool:
        """The classes that grew took in others' rows, while X stayed where it was."""
        borrowed = self.mix.get("borrowed_pvalue", 1) <= self.concept.alpha
        return borrowed and self._shares_moved and not self._x_followed

    @property
    def _may_be_new_mix(self) -> bool:
        # Two populations are compared at equal X, whatever their mixes.
        return self.question.monitors and self._same_within_classes and self._shares_moved

    @property
    def _same_within_classes(self) -> bool:
        if not self.mix or self.randomised or self.shares_moved_alone:
            return False
        return not (self.label.reject or self.label.inconclusive)

    @property
    def _shares_moved(self) -> bool:
        backed = self.concept.reject or self.covariate.reject
        level = self.concept.alpha * (1 if backed else _STRONG)
        return self.mix.get("shares_pvalue", 1) <= level

    @property
    def _x_followed(self) -> bool:
        return self.mix.get("followed_pvalue", 1) <= self.concept.alpha


@dataclass(frozen=True)
class Evidence(Tests):
    """The tests, and the sizes and accounts of what they found. Each is empty if not measured."""

    gaps: list[Gap] = field(default_factory=list)
    parts: Parts = field(default_factory=Parts)
    impact: Impact = field(default_factory=Impact)
    drift: Drifted | None = None
    transitions: list[Transition] = field(default_factory=list)
    noise: Interval | None = None
    scorecard: list[Score] = field(default_factory=list)
    harm: Harm = field(default_factory=Harm)

    @property
    def material(self) -> bool:
        return self.impact.get("materiality") == "material"

    @property
    def negligible(self) -> bool:
        return self.impact.get("materiality") == "negligible"

    @property
    def unsure(self) -> bool:
        return self.impact.get("materiality") == "unsure"

    @property
    def drifted(self) -> bool:
        return self.drift is not None and not (self.material or self.negligible)

    @property
    def loss_fell(self) -> bool:
        return self.of_loss and any(gap["unexplained"]["high"] < 0 for gap in self.gaps)

    @property
    def mostly_new(self) -> bool:
        return self.parts.get("new_share", 0) > _MOSTLY_NEW

    @property
    def worse(self) -> bool:
        return "worse" in self.harm and self.harm["worse"]["low"] > 0 and not self._tolerated

    @property
    def no_worse(self) -> bool:
        if "worse" not in self.harm:
            return self.negligible
        return self._tolerated or self.harm["worse"]["high"] < self.harm["notable"]

    @property
    def _tolerated(self) -> bool:
        """A tolerance speaks for the metric that it is in, unless X moved beyond the weights."""
        return self.negligible and self.harm["is_loss"] and self.harm["sound"]

    @property
    def weights_suffice(self) -> bool:
        if (
            not ((self.x_moved or self.new_mix) and self.harm.get("sound"))
            or self.drift
            or self.mostly_new
        ):
            return False
        if not self.worse:
            return True
        # Estimated weights fall short of the true ones, so a part of the harm may be left.
        left, harm = self.harm["unexplained"], self.harm["worse"]["estimate"]
        return left["low"] <= 0 or left["estimate"] < max(_MAY_BE_LEFT * harm, self.harm["notable"])

    @property
    def ample_weights(self) -> bool:
        return self.weights_suffice and self.harm["effective_rows"] >= _AMPLE_ROWS

    @property
    def retraining_helps(self) -> bool:
        if "retraining" not in self.harm or (
            (self.negligible or self.loss_fell) and not self.worse
        ):
            return False
        # A probe's gain is no reason to touch a model that is shown to be as good as it was.
        if self.no_worse and self.harm.get("model") != "probe":
            return False
        found = self.harm["retraining"]
        gain, clear = found["gain"]["estimate"], found["gain"]["low"] > 0
        if self.weights_suffice:
            return clear and gain > found["notable"]
        return clear or (self.worse and gain > 0)
