"""Choose among the accounts of a change in classes, by how well each predicts held-out labels.

The rivals are that labels changed in group 2, that they are wrong in group 1, and that the inputs
drifted. An account of labels is kept only if a model fitted freely to those rows does little
better.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.diagnosis import drift
from torch_c2st.diagnosis.relabelling import Relabelling, explain
from torch_c2st.findings import Interval
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence

# One account beats another if its log-likelihood is higher by this many standard errors.
_CLEAR_SIGMAS = 3.0
# Drift has no free parameters, so it wins if it makes this share of the gain that relabelling does.
_DRIFT_SUFFICES = 0.7
# An account fails if a free model gains this share of the account's own gain again.
_MOST_LEFT = 0.5
# The reference is presumed right, unless blaming it is likelier by this many nats.
_PRESUMPTION = 5.0
# Unless its labels are clearly less expected, blaming it must also gain this many times as much,
# and leave a free model nothing clear to gain.
_DECISIVE = 2.0
# One label costs a model at most the log of this, so that a few sure mistakes decide nothing.
_LEAST_CHANCE = 0.02


@dataclass(frozen=True)
class Story:
    """`labels` is the account of the labels of `group`, if one fits. `suspicion` is by row."""

    suspicion: Tensor
    labels: Relabelling | None = None
    group: int | None = None
    drifted: bool = False


def best_story(
    model: ClassModel, disagreement: Interval, moved: bool, new_mix: bool, alpha: float
) -> Story:
    """`disagreement` is the rise, at equal X, in the share of labels that a model does not expect.

    `moved` says that X did, and `new_mix` that a new mix of classes may be part of the change.
    """
    forward, second = explain(model, alpha, moved, new_mix), model.sample.second
    if moved and _drift_fits(model, forward):
        return Story(forward.suspicion, drifted=True)
    if disagreement["low"] > 0:
        suspicion = forward.suspicion.where(second, model.doubt)
        return Story(suspicion, forward if _fits(model, forward) else None, 2)
    backward = explain(swapped := model.swapped(), alpha, moved, new_mix)
    suspicion = forward.suspicion.where(second, backward.suspicion)
    # A boundary that moved reads as well in either direction, and makes neither side the noisier.
    noisier = disagreement["high"] < 0
    rival, most_left = (forward.gain, _MOST_LEFT) if noisier else (forward.gain * _DECISIVE, 0)
    if backward.gain > rival + _PRESUMPTION and _fits(swapped, backward, most_left):
        return Story(suspicion, backward, 1)
    # Chance would have made the labels less expected. It did not, so the account must fit whole.
    if _fits(model, forward, most_left=0):
        return Story(suspicion, forward, 2)
    return Story(suspicion, group=1 if noisier and not moved else None)


def _gain(model: ClassModel, chances: Tensor, rival: Tensor) -> tuple[float, bool]:
    """In the mean log-likelihood of group 2's labels, and whether it is clear."""
    ratios = ((chances + _LEAST_CHANCE) / (rival + _LEAST_CHANCE)).log()
    gain = Influence.of_mean(ratios, model.sample.second, model.sample.dependence)
    return float(gain), float(gain) > _CLEAR_SIGMAS * float(gain.errors)


def _at_new_mix(model: ClassModel, probabilities: Tensor) -> Tensor:
    return model.of_label(torch.nn.functional.normalize(probabilities * model.class_weights, 1))


def _unchanged(model: ClassModel) -> Tensor:
    """Each label's chance if rows were only selected, by X or by class, whichever fits better."""
    by_x, by_class = model.of_label(model.reference), _at_new_mix(model, model.reference)
    return by_class if _gain(model, by_class, by_x)[0] > 0 else by_x


def _drift_fits(model: ClassModel, relabelling: Relabelling) -> bool:
    if (aligned := drift.realigned(model)) is None:
        return False
    unchanged = _unchanged(model)
    gain, clear = _gain(model, _at_new_mix(model, aligned), unchanged)
    return clear and gain > _DRIFT_SUFFICES * _gain(model, relabelling.chances, unchanged)[0]


def _fits(model: ClassModel, relabelling: Relabelling, most_left: float = _MOST_LEFT) -> bool:
    if not (relabelling.transitions or relabelling.noise):
        return False
    left, clear = _gain(model, model.of_label(model.free), relabelling.chances)
    return not clear or left < most_left * _gain(model, relabelling.chances, _unchanged(model))[0]
