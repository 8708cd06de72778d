"""The self-check on a rejection: could it be covariate shift that was not learned?"""

import math
from collections.abc import Sequence
from dataclasses import replace

import scipy
import torch

from torch_c2st.checks import Findings
from torch_c2st.checks.overlap import rough_logit
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Diagnostics, Doubt, kind_of
from torch_c2st.functional.statistics import mean_difference
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.inference.sensitivity import Sensitivity
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.learners.fitting import Prediction
from torch_c2st.learners.linear import fit_linear, with_intercept
from torch_c2st.runtime import Rng

SELF_CHECK = ("fragile", "memorised", "unlearned_share_needed", "unlearned_share_plausible")
# Below this held-out R^2, most of what an image says about Y has not been learned.
_WEAK_MODEL = 0.5
# Flat rows this wide may be pixels or word counts too, but may also just be noise.
_WIDE_ROW, _WEAK_WIDE_MODEL, _UNLEARNED_IN_WIDE = 512, 0.3, 0.5
# If components leave out more of X's variance than this, as much of Y may be unlearned.
_MOST_LOST = 0.25
# A move of X, in standard errors. The bar is low, since to miss one leaves a false alarm unwarned.
_SIGN_OF_A_MOVE = 2.0
# It is sought along so many principal components, with a penalty of this share of the rows.
_MOVE_COMPONENTS, _MOVE_RIDGE = 64, 1.0
# Memorised: the reference's error is under this share of the other rows', by this many sigmas.
_ERROR_RATIO, _ERROR_SIGMAS = 0.8, 2.5
# Noisy labels look the same, unless the model is surer of the reference or nearly always right.
_SURER_SIGMAS, _NEARLY_PERFECT = 1.0, 0.3


def check_rejection(
    sample: Sample,
    prediction: Prediction,
    sensitivity: Sensitivity | None,
    pvalue: float,
    alpha: float,
    lost_variance: float = 0.0,
) -> Findings:
    """Not every method has a `sensitivity`. `lost_variance` is X's, in its reduction."""
    x, fit, doubts = sample.x, prediction.r_squared, list[str]()
    needed = sensitivity.needed(alpha) if sensitivity else None
    plausible = sensitivity.plausible if sensitivity else 0.0
    pixels = x.image_shape is not None and fit < _WEAK_MODEL
    wide = x.numeric.shape[1] >= _WIDE_ROW and fit < _WEAK_WIDE_MODEL
    unlearned = max(_UNLEARNED_IN_WIDE * wide, lost_variance * (lost_variance > _MOST_LOST))
    move = _move_of_x(sample, prediction) if pixels or unlearned else 0.0
    if move and pixels:
        # If all of Y were in the images, and had moved as the learned part did, this is the bias.
        # The move is taken one standard error larger than it was seen.
        bias = (move + 1) * math.sqrt((1 - fit) / max(fit, 1e-6))
        margin = float(scipy.special.ndtri(alpha) - scipy.special.ndtri(pvalue))
        needed, plausible = min(1.0 if needed is None else needed, margin / bias), 1.0
    elif move:
        plausible = max(plausible, unlearned)
    fragile = needed is not None and needed <= plausible and needed < 1
    if fragile and pixels and move:
        doubt = (
            f"X is raw pixels, which explain only {max(fit, 0):.0%} of Y here, and they moved. So "
            "a change in Y given X cannot be told from a mere change in what the images show. Pass "
            'a pretrained encoder, such as x_encoder="facebook/dinov2-small".'
        )
        doubts.append(Doubt("invalid", doubt))
    elif fragile:
        cure = _cure(sample, sensitivity.interaction if sensitivity else ())
        doubt = (
            f"This rejection is fragile: it could be covariate shift if {needed:.1%} of what the "
            "model of Y leaves over were a pattern in X that it has not learned, and up to "
            f"{plausible:.1%} may be. {cure}"
        )
        doubts.append(Doubt("fragile", doubt))
    memorised = sample.learned_x and _looks_memorised(sample, prediction)
    if memorised:
        doubts.append(
            "The features may have been memorised: they predict Y far better in the reference "
            "(group 1) than in the other rows. A model's features of its own training rows do "
            "that when nothing has changed. Use rows that the model never trained on, or the raw "
            "inputs. If it saw neither group, the newer labels are noisier."
        )
    found: Diagnostics = {"fragile": bool(doubts), "memorised": memorised}
    if needed is not None:
        found |= {"unlearned_share_needed": needed, "unlearned_share_plausible": plausible}
    return Findings(found, warnings=doubts)


def check_bias(found: Findings, corrected: float, alpha: float, cure: str) -> Findings:
    """For a rejection by a statistic that may be biased, and the p-value without that bias."""
    diagnostics = found.diagnostics | {"corrected_pvalue": corrected}
    if corrected <= alpha:
        return replace(found, diagnostics=diagnostics)
    doubt = (
        "This rejection is fragile: this statistic is biased when its fitted models are off, and "
        f"with its estimated bias removed the p-value is {corrected:.2g}. It may be covariate "
        f"shift. Use {cure}."
    )
    return Findings(
        diagnostics | {"fragile": True}, warnings=[Doubt("fragile", doubt), *found.warnings]
    )


def with_second_opinion(doubts: list[str], corrected: float | None, alpha: float) -> list[str]:
    """Each doubt of bias, with what the p-value without that bias says, if that was asked."""
    if corrected is None:
        opinion = " Confirm a rejection with method='auto'."
    elif corrected <= alpha:
        opinion = f" This rejection holds without that bias (p = {corrected:.2g})."
    else:
        opinion = ""
    return [each + opinion if kind_of(each) == "biased" else each for each in doubts]


def _move_of_x(sample: Sample, prediction: Prediction) -> float:
    """How far the groups differ in X, in standard errors, or 0 if that may well be chance.

    An X that did not move biases nothing, however little of it was learned. The move is sought in
    a linear model of the group, and in what X predicts of Y along the direction of Y's own move.
    The test's own model will not do: among many columns, its terms part any two groups a little.
    """
    second, target = sample.second, prediction.target
    logit = rough_logit(sample, Rng(0, target.device))
    means = torch.stack([target[side].mean(0) for side in (~second, second)])
    x = compress(sample.x.dense().clamp(-6, 6), _MOVE_COMPONENTS, Rng(0, target.device))
    x = with_intercept(x)
    # Fitted within the groups, or Y's own gap would teach it their chance differences in X.
    within = target - means[second.long()]
    guess = x @ fit_linear(x, within, torch.ones_like(logit), len(x) * _MOVE_RIDGE)
    direction = means[1] - means[0] - guess[second].mean(0) + guess[~second].mean(0)
    values = torch.stack([ranks(logit[:, None])[:, 0], guess @ direction])
    move = float(mean_difference(values[:, second], values[:, ~second]).max())
    return move if move > _SIGN_OF_A_MOVE else 0.0


def _cure(sample: Sample, interaction: Sequence[str]) -> str:
    if len(sample) >= FITTING_ROWS:
        return "So many rows show even a tiny error of a model. Pass a tolerance before you act."
    if sample.x.image_shape is not None or sample.x.numeric.shape[1] >= _WIDE_ROW:
        return "Add rows, or pass an encoder that predicts Y better, before you act."
    if len(interaction) == 2:
        return (
            f"Add rows, or a column for the interaction of {interaction[0]!r} and "
            f"{interaction[1]!r}, before you act."
        )
    return "Add rows before you act: a real change gets clearer, and a bias does not."


def _looks_memorised(sample: Sample, prediction: Prediction) -> bool:
    second, error = sample.second, prediction.residuals.square_().sum(1)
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
