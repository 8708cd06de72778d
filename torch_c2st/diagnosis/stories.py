"""Choose among the accounts of a change in classes, by how well each predicts held-out labels.

The rivals are that labels changed in group 2, that they are wrong in group 1, and that the inputs
drifted. An account of labels is kept only if a model fitted freely to those rows does little
better.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.diagnosis import drift
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.quantities import Quantity
from torch_c2st.diagnosis.relabelling import Relabelling, explain
from torch_c2st.findings import Gap, Interval, Transition
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence

# One account beats another if its log-likelihood is higher by this many standard errors.
_CLEAR_SIGMAS = 3.0
# Drift has no free parameters, so it wins if it makes this share of the gain that relabelling does.
_DRIFT_SUFFICES = 0.7
# An account fails if a free model gains this share of the account's own gain again.
_MOST_MISSED = 0.5
# The reference is presumed right, unless blaming it is likelier by this many nats.
_PRESUMPTION = 5.0
# Unless its labels are clearly less expected, blaming it must also gain this many times as much,
# and leave a free model nothing clear to gain.
_DECISIVE = 2.0
# One label costs a model at most the log of this, so that a few sure mistakes decide nothing.
_LEAST_PROBABILITY = 0.02


@dataclass(frozen=True)
class Story:
    """`labels` is the account of the labels of `group`, if one fits. `suspicion` is by row.

    `disagreement` is the rise, at equal X, in the share of labels that a model does not expect.
    """

    disagreement: Interval
    suspicion: Tensor
    labels: Relabelling | None = None
    group: int | None = None
    drifted: bool = False


def best_story(estimator: GapEstimator, model: ClassModel, moved: bool, new_mix: bool) -> Story:
    """`moved` says that X did, and `new_mix` that the classes' shares may have."""
    alpha = estimator.alpha
    unexpected = Quantity("disagreement", (model.pooled.argmax(1) != model.codes).float())
    (adjusted,) = estimator.adjusted([unexpected])
    disagreement = estimator.interval(estimator.conditional_gap(adjusted), adjusted, alpha)
    forward, second = explain(model, alpha, moved, new_mix), model.sample.second
    if moved and _drift_fits(model, forward):
        return Story(disagreement, forward.suspicion, drifted=True)
    rise = disagreement["estimate"]
    if disagreement["low"] > 0:
        suspicion = forward.suspicion.where(second, model.doubt)
        fits = _fits(model, forward, rise, _MOST_MISSED)
        return Story(disagreement, suspicion, forward if fits else None, 2)
    swapped = model.swapped()
    backward = explain(swapped, alpha, moved, new_mix)
    suspicion = forward.suspicion.where(second, backward.suspicion)
    # A boundary that moved reads as well in either direction, and makes neither side the noisier.
    first_is_noisier = disagreement["high"] < 0
    if first_is_noisier:
        rival, most_missed = forward.gain, _MOST_MISSED
    else:
        rival, most_missed = forward.gain * _DECISIVE, 0
    if backward.gain > rival + _PRESUMPTION and _fits(swapped, backward, -rise, most_missed):
        return Story(disagreement, suspicion, backward, 1)
    # Chance would have made the labels less expected. It did not, so the account must fit whole
    # among the rows that it is about.
    if _fits(model, forward, rise, _MOST_MISSED) and not _misses_its_rows(model, forward):
        return Story(disagreement, suspicion, forward, 2)
    return Story(disagreement, suspicion, group=1 if first_is_noisier and not moved else None)


def _gain(model: ClassModel, probabilities: Tensor, rival: Tensor) -> tuple[float, bool]:
    """In the mean log-likelihood of group 2's labels, and whether it is clear."""
    ratios = ((probabilities + _LEAST_PROBABILITY) / (rival + _LEAST_PROBABILITY)).log()
    gain = Influence.of_mean(ratios, model.sample.second, model.sample.dependence)
    return float(gain), float(gain) > _CLEAR_SIGMAS * float(gain.errors)


def _at_new_mix(model: ClassModel, probabilities: Tensor) -> Tensor:
    return model.of_label(torch.nn.functional.normalize(probabilities * model.class_weights, 1))


def _unchanged(model: ClassModel) -> Tensor:
    """Each label's probability if rows were only selected, by X or by class, as fits better."""
    by_x, by_class = model.of_label(model.reference), _at_new_mix(model, model.reference)
    return by_class if _gain(model, by_class, by_x)[0] > 0 else by_x


def _drift_fits(model: ClassModel, account: Relabelling) -> bool:
    aligned = drift.realigned(model)
    if aligned is None:
        return False
    unchanged = _unchanged(model)
    gain, clear = _gain(model, _at_new_mix(model, aligned), unchanged)
    return clear and gain > _DRIFT_SUFFICES * _gain(model, account.probabilities, unchanged)[0]


def _fits(model: ClassModel, account: Relabelling, rise: float, most_missed: float) -> bool:
    """`rise` is that of the unexpected labels in the group that the account is about.

    Noise alone cannot lower it. Beside a model of noisy labels, which gives far classes too much
    chance, clean labels keep to like classes, and the likelihood can take that for their confusion.
    """
    if not account.transitions and (not account.noise or rise < 0):
        return False
    missed, clear = _gain(model, model.of_label(model.free), account.probabilities)
    gained, _ = _gain(model, account.probabilities, _unchanged(model))
    return not clear or missed < most_missed * gained


def _misses_its_rows(model: ClassModel, account: Relabelling) -> bool:
    """Whether X tells which rows of the source classes changed, as when a boundary moves."""
    sources = [model.labels.index(each["from"]) for each in account.transitions]
    about = torch.isin(model.reference.argmax(1), model.codes.new_tensor(sources))
    # Among like rows with random labels, `free` would gain by learning what holding one out does.
    free = model.of_label(model.swapped().probe)
    free = free.where(about | bool(account.noise), account.probabilities)
    return _gain(model, free, account.probabilities)[1]


def dense_transitions(
    estimator: GapEstimator, quantities: list[Adjusted], gaps: list[Gap]
) -> list[Transition]:
    """Of pixels or tokens: the class that lost most at equal X became the one that gained most."""
    if not gaps:
        return []
    changes, sample = [gap["unexplained"] for gap in gaps], estimator.sample
    loser = min(range(len(gaps)), key=lambda k: changes[k]["high"])
    gainer = max(range(len(gaps)), key=lambda k: changes[k]["low"])
    source, target = quantities[loser].label, quantities[gainer].label
    loss, gain = changes[loser], changes[gainer]
    if source is None or target is None or not loss["high"] < 0 < gain["low"]:
        return []
    pvalue = len(gaps) * estimator.conditional_gap(quantities[loser]).pvalues()[0]
    # A loss that is spread over many classes is noise, and no one transition.
    if pvalue > estimator.alpha or not 1 / 2 < -gain["estimate"] / loss["estimate"] < 2:
        return []
    unchanged = gaps[loser]["after"] - loss["estimate"]
    return [
        {
            "from": source,
            "to": target,
            "share": min(1.0, -loss["estimate"] / unchanged),
            "low": min(1.0, -loss["high"] / unchanged),
            "high": min(1.0, -loss["low"] / unchanged),
            "rows": sample.sizes[1],
            "pvalue": pvalue,
            "of": "tokens" if sample.y.schema.form.tokens else "pixels",
        }
    ]
