"""The self-check on a rejection: could it be covariate shift that was not learned?"""

from collections.abc import Sequence

from torch_c2st.checks.overlap import Findings
from torch_c2st.data.sample import Sample
from torch_c2st.functional.accuracy import mean_difference
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.learners.fitting import Prediction

SELF_CHECK = ("fragile", "memorised", "unlearned_share_needed", "unlearned_share_plausible")
FRAGILE_OPENING = "This rejection is fragile"
# Below this held-out R^2, most of what an image says about Y has not been learned.
_WEAK_MODEL = 0.5
# Flat rows this wide may be pixels or word counts too, but may also just be noise.
_WIDE, _WEAK_WIDE_MODEL, _UNLEARNED_IN_WIDE = 512, 0.3, 0.5
# Memorised: the reference's error is under this share of the other rows', by this many sigmas.
_ERROR_RATIO, _ERROR_SIGMAS = 0.8, 2.5
# Noisy labels look the same, unless the model is surer of the reference or nearly always right.
_SURER_SIGMAS, _NEARLY_PERFECT = 1.0, 0.3


def check_rejection(
    sample: Sample,
    prediction: Prediction,
    needed: float | None,
    plausible: float,
    interaction: Sequence[str],
) -> Findings:
    """`needed` is the unlearned share of Y's residual variance that would undo the rejection.

    It is None if the method cannot tell. `interaction` names columns that may be to blame.
    """
    x, fit, doubts = sample.x, prediction.r_squared, []
    if x.numeric.shape[1] >= _WIDE and fit < _WEAK_WIDE_MODEL:
        plausible = max(plausible, _UNLEARNED_IN_WIDE)
    if x.image_shape is not None and fit < _WEAK_MODEL:
        needed, plausible = 0.0 if needed is None else needed, 1.0
        doubts.append(
            f"{FRAGILE_OPENING}: X is raw pixels, which explain only {max(fit, 0):.0%} of "
            "Y here. A mere change in what the images show would give it too. Pass a pretrained "
            'encoder, such as x_encoder="facebook/dinov2-small".'
        )
    elif needed is not None and needed <= plausible:
        doubts.append(
            f"{FRAGILE_OPENING}: it could be covariate shift if {needed:.1%} of what the "
            "model of Y leaves over were a pattern in X that it has not learned, and up to "
            f"{plausible:.1%} may be. {_cure(sample, interaction)}"
        )
    memorised = sample.learned_x and _looks_memorised(sample, prediction)
    if memorised:
        doubts.append(
            "The features may have been memorised: they predict Y far better in the reference "
            "(group 1) than in the other rows. A model's features of its own training rows do "
            "that when nothing has changed. Use rows that the model never trained on, or the raw "
            "inputs. If it saw neither group, the newer labels are noisier."
        )
    shares = {"unlearned_share_needed": needed, "unlearned_share_plausible": plausible}
    found = {"fragile": bool(doubts), "memorised": memorised, **({} if needed is None else shares)}
    return Findings(found, warnings=doubts)


def _cure(sample: Sample, interaction: Sequence[str]) -> str:
    if len(sample) >= FITTING_ROWS:
        return "So many rows show even a tiny error of a model. Pass a tolerance before you act."
    if sample.x.image_shape is not None or sample.x.numeric.shape[1] >= _WIDE:
        return "Add rows, or pass an encoder that predicts Y better, before you act."
    if len(interaction) == 2:
        return (
            f"Add rows, or a column for the interaction of {interaction[0]!r} and "
            f"{interaction[1]!r}, before you act."
        )
    return "Add rows before you act: a real change gets clearer, and this does not."


def _looks_memorised(sample: Sample, prediction: Prediction) -> bool:
    second, error = sample.second, prediction.residuals.square().sum(1)
    sureness = (prediction.guess - prediction.guess.mean(0)).square().sum(1)
    reference = error[~second].mean()
    return bool(
        reference < _ERROR_RATIO * error[second].mean()
        and mean_difference(error[second], error[~second]) > _ERROR_SIGMAS
        and (
            not sample.y.levels
            or mean_difference(sureness[~second], sureness[second]) > _SURER_SIGMAS
            or reference < _NEARLY_PERFECT * prediction.target.var(0).sum()
        )
    )
