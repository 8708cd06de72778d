"""The calls that need no new labels: importance weights, and the loss and the shares to expect."""

import warnings
from dataclasses import replace

from torch import Tensor, nn

from torch_c2st.api.calls import checked_call, recorded, shared_options
from torch_c2st.checks.overlap import judge_weights
from torch_c2st.data.copies import with_copies_clustered
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Device, Missing, Types, Values
from torch_c2st.data.labels import Hints
from torch_c2st.data.outputs import model_losses
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import InputError, require, require_count
from torch_c2st.findings import Settings
from torch_c2st.formats import FilePath
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.learners.neural.network import Network
from torch_c2st.progress import showing
from torch_c2st.runtime import analysis_mode
from torch_c2st.weighting import shares
from torch_c2st.weighting.blocks import in_blocks
from torch_c2st.weighting.forecast import LossEstimate, forecast, forecast_by_class
from torch_c2st.weighting.ratio import FittedRatio, check_tempering


def importance_weights(
    x1: Data,
    x2: Data,
    *,
    ratio: LearnerSpec = None,
    folds: int = 5,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Tensor:
    """Estimate r = f1/f2 at each row of x2, out of fold: weights that make x2 resemble x1.

    `ratio` is the learner, a `Network` by default. There is one weight for each row of x2, in
    order; a row left out by missing="drop" gets 0. Poor overlap or balance raises a Python
    warning. Other arguments are those of `conditional_test`.

    Returns:
        An (n2,) tensor.

    >>> import torch
    >>> x1, x2 = torch.randn(2, 500, generator=torch.Generator().manual_seed(0))
    >>> weights = importance_weights(x1 + 1, x2)
    >>> bool(weights @ x2 / weights.sum() > 0.5)
    True
    """
    require_count("folds", folds, 2)
    learner = as_learner(ratio, Network(), "ratio")
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with analysis_mode(), showing(progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        sample = with_copies_clustered(sample)
        split = cross_split(sample.second, folds, sample.blocks)
        fitted = estimate_ratio(learner, sample.x, sample.second, split, rng, sample.blocks)
        findings = judge_weights(sample, fitted.logit(sample.second), tempered=False)
        for doubt in (*sample.notes, *findings.warnings):
            warnings.warn(doubt, stacklevel=2)
        weights = fitted.log.new_zeros(sum(sample.given)).index_copy_(
            0, sample.origin, fitted.value
        )
        return weights[sample.given[0] :].clone()


def fit_ratio(
    x1: Data,
    x2: Data,
    *,
    ratio: Network | nn.Module | None = None,
    clip: float | None = None,
    flatten: float = 1.0,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> FittedRatio:
    """Fit r = f1/f2, to keep. Applied to rows like x2's, it gives min(r^flatten, clip).

    Args:
        ratio: A `Network`, or a backbone to train copies of.
        clip: The largest weight.
        flatten: From 0 to 1. Less gives up some balance for a larger effective sample.

    Other arguments are those of `conditional_test`. Poor weights raise a Python warning.

    Returns:
        An `nn.Module` that takes rows as x2 did, with `save`, `diagnostics` and `warnings`.

    References:
        Shimodaira (2000), Journal of Statistical Planning and Inference 90, for flattening.

    >>> import torch
    >>> x1, x2 = torch.randn(2, 500, generator=torch.Generator().manual_seed(0))
    >>> low, high = fit_ratio(x1 + 1, x2)([-1.0, 2.0]).tolist()
    >>> low < 1 < high
    True
    """
    check_tempering(clip, flatten)
    network = as_learner(ratio, Network(), "ratio")
    if not isinstance(network, Network):
        raise InputError(
            "ratio must be a Network or a backbone that is not frozen, since others cannot be "
            "saved without pickle. importance_weights takes any learner."
        )
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    settings: Settings = {
        "clip": clip and float(clip),
        "flatten": float(flatten),
        "missing": missing,
    }
    with analysis_mode(), showing(progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        fitted = FittedRatio.fit(with_copies_clustered(sample), network, settings, x_encoder, rng)
    for doubt in fitted.warnings:
        warnings.warn(doubt, stacklevel=2)
    return fitted


def load_ratio(
    path: FilePath,
    *,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    backbone: nn.Module | None = None,
) -> FittedRatio:
    """Read what `ratio.save(path)` wrote. Code is not saved: pass again any encoder or backbone.

    Returns:
        The ratio, which gives the same weights as before.

    >>> import tempfile, torch
    >>> x1, x2 = torch.randn(2, 100, generator=torch.Generator().manual_seed(0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit_ratio(x1, x2).save(f"{folder}/ratio.npz")
    ...     load_ratio(f"{folder}/ratio.npz")(x2).shape
    torch.Size([100])
    """
    return FittedRatio.load(path, choose_device(device, []), x_encoder, backbone)


def estimate_loss(
    x1: Data,
    loss1: Values,
    x2: Data,
    *,
    y1: Values | None = None,
    predictions: tuple[Values, Values] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> LossEstimate:
    """Estimate a model's mean loss on `x2` before the labels come.

    With m the reference's expected loss given X and r = f2/f1, it is

        mean_2(m) + mean_1(r (loss - m)),

    which is right if only X has moved and either m or r is. `loss1` must come from rows that the
    model did not train on. Its outputs at both groups' rows, as `predictions`, join X. Where r is
    unsound the interval widens, and a classifier's confidence and its disagreement with two other
    labellings take over. With the reference's classes as `y1`, a new mix of classes is tried first,
    as in `estimate_shares`, and if it fits then each class's mean loss gets its new share.
    Other arguments are those of `conditional_test`.

    Returns:
        A `LossEstimate`, with `value`, `low`, `high` and `warnings`.

    References:
        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89.

    >>> import torch
    >>> x1, x2 = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))
    >>> guess = estimate_loss(x1, x1.square(), x2 + 0.5)
    >>> guess.low < float((x2 + 0.5).square().mean()) < guess.high
    True
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            [(x1, y1), (x2, None)],
            device=device,
            clusters=clusters,
            loss=(loss1, None),
            predictions=predictions,
            labelled=y1 is not None,
            new_labels="none",
            hints=Hints("classes"),
            **options,
        )
        if y1 is not None and sample.predictions:
            # It raises if they do not fit y1's classes.
            model_losses("error", [_of_classes(sample).predicted(0)], [])
        sample = in_blocks(sample, rng)
        assert sample.loss is not None
        of_loss = replace(sample, y=sample.loss, loss=None)
        guess = forecast(of_loss, float(alpha), recorded(options), rng)
        if y1 is None:
            return guess
        return forecast_by_class(of_loss, shares.solve_mix(_of_classes(sample), rng), guess)


def estimate_shares(
    x1: Data,
    y1: Values,
    x2: Data,
    *,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> shares.ShareEstimate:
    """Estimate each class's share of `x2` before its labels come, if only their mix has moved.

    With q a classifier's held-out probabilities, the shares solve

        mean_2(q) = sum_k share_k mean_1(q | class k).

    It warns if the new rows fit no mix of the old classes. Other arguments are those of
    `conditional_test`.

    Returns:
        A `ShareEstimate`, whose `shares`, `low`, `high` and `weights` are dicts by class.

    References:
        Lipton, Wang and Smola (2018), Detecting and Correcting for Label Shift.

    >>> import torch
    >>> e1, e2 = torch.randn(2, 1000, generator=torch.Generator().manual_seed(0))
    >>> y1, y2 = torch.arange(1000) % 2, torch.arange(1000) < 800
    >>> round(estimate_shares(3 * y1 + e1, y1, 3 * y2 + e2).shares[1], 1)
    0.8
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            [(x1, y1), (x2, None)],
            device=device,
            clusters=clusters,
            new_labels="none",
            hints=Hints("classes"),
            **options,
        )
        sample = _of_classes(in_blocks(sample, rng))
        return shares.estimate(sample, float(alpha), recorded(options), rng)


def _of_classes(sample: Sample) -> Sample:
    require(len(sample.y.names) == 1, "y1 must be one class for each row of x1.")
    return replace(sample, y=sample.y.as_classes(), loss=None)
