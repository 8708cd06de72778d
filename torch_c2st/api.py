"""The functions that users call."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_c2st import __version__, limits
from torch_c2st.checks.overlap import assess_overlap
from torch_c2st.data.sample import prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.data.streams import is_stream
from torch_c2st.diagnosis.groups import compare_groups
from torch_c2st.diagnosis.report import ShiftReport, diagnose
from torch_c2st.errors import require, require_count, require_share
from torch_c2st.learners.adapters import as_learner
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.learners.network import Network
from torch_c2st.methods.base import describe
from torch_c2st.methods.registry import resolve
from torch_c2st.progress import showing
from torch_c2st.result import Result
from torch_c2st.runtime import analysis_mode
from torch_c2st.verdict import marginal_result, run_method

Device = torch.device | str | None


def conditional_test(
    x1: Any,
    y1: Any = None,
    x2: Any = None,
    y2: Any = None,
    *,
    method: Any = "auto",
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    y_encoder: Any = None,
    clusters: tuple[Any, Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether Y given X is the same in two groups, however X itself differs.

    Args:
        x1, y1, x2, y2: Tensors, arrays, lists, frames or series, rows first. Two datasets or
            loaders of (x, y) batches go in as `conditional_test(first, second)`.
        method: A name, an object from `torch_c2st.methods`, or a conditional independence
            test as a function of (x, y, z).
        alpha: The level at which `reject` is true.
        seed: The same seed gives the same result. The global generators are left alone.
        device: Where to work. None means where the inputs are.
        x_encoder, y_encoder: An `nn.Module`, a callable or a Hugging Face name. An encoder of X
            that drops something Y depends on can make covariate shift look like a change.
        clusters: (ids1, ids2), when rows come in dependent bunches.
        missing: "raise", "drop" the rows, or "keep" them with a gap in X as information.
        progress: Show progress bars. None shows them on a terminal when the work is long.

    >>> draw = torch.Generator().manual_seed(0)
    >>> x1, x2, noise = torch.randn(3, 300, generator=draw)
    >>> conditional_test(x1, x1.sin() + noise, x2 + 1, (x2 + 1).sin() + 3 * noise).reject
    True
    """
    chosen = resolve(method)
    options = _options(seed, missing, x_encoder=x_encoder, y_encoder=y_encoder)
    with _call(alpha, progress):
        sample, rng = prepare(
            _two_groups(x1, y1, x2, y2), device=device, clusters=clusters, **options
        )
        return run_method(chosen, sample, float(alpha), _settings(options), rng)


def marginal_test(
    x1: Any,
    x2: Any,
    *,
    alpha: float = 0.05,
    permutations: int = 999,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    clusters: tuple[Any, Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether X itself has the same distribution in two groups. The level is exact.

    It combines single columns, all columns together and kernels at three bandwidths, and
    calibrates the whole by permuting the group labels. Other arguments are those of
    `conditional_test`.

    >>> x1, x2 = torch.randn(2, 200, 5, generator=torch.Generator().manual_seed(0))
    >>> marginal_test(x1, x2 + 1).pvalue
    0.001
    """
    require_count("permutations", permutations, 19)
    options = _options(seed, missing, x_encoder=x_encoder)
    with _call(alpha, progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        return marginal_result(sample, float(alpha), int(permutations), _settings(options), rng)


def k_sample_test(
    groups: Sequence[Any] | Mapping[Any, Any],
    *,
    method: Any = "auto",
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    y_encoder: Any = None,
    clusters: Sequence[Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether Y given X is the same in all of several groups, and find which ones differ.

    Each group is tested against the rest, and the least p-value is multiplied by their number.
    If that rejects, every pair is tested, with Holm's adjustment. Both sets of p-values are in
    `result.details`. `groups` holds (x, y) pairs, in a list or by name in a dict.

    >>> x, noise = torch.randn(2, 3, 200, generator=torch.Generator().manual_seed(0))
    >>> y = x + noise + torch.tensor([[0], [0], [2]])
    >>> result = k_sample_test(list(zip(x, y)))
    >>> [pair["groups"] for pair in result.details["pairs"] if pair["reject"]]
    [['1', '3'], ['2', '3']]
    """
    require(isinstance(groups, Iterable), "groups must be a list or a dict of (x, y) pairs.")
    named = dict(groups) if isinstance(groups, Mapping) else dict(enumerate(groups, 1))
    pairs = [(group, None) if is_stream(group) else group for group in named.values()]
    require(
        2 <= len(pairs) <= limits.MAX_GROUPS,
        f"groups must hold from 2 to {limits.MAX_GROUPS} groups, not {len(pairs)}.",
    )
    require(
        all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs),
        "Each item of groups must be an (x, y) pair.",
    )
    chosen = resolve(method)
    options = _options(seed, missing, x_encoder=x_encoder, y_encoder=y_encoder)
    with _call(alpha, progress):
        sample, rng = prepare(pairs, device=device, clusters=clusters, **options)
        return compare_groups(
            chosen, sample, [str(name) for name in named], float(alpha), _settings(options), rng
        )


def diagnose_shift(
    x1: Any,
    y1: Any = None,
    x2: Any = None,
    y2: Any = None,
    *,
    loss: tuple[Any, Any] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    y_encoder: Any = None,
    clusters: tuple[Any, Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> ShiftReport:
    """Say whether X, Y given X and X given Y changed, by how much and where, and what to do.

    `loss` is (loss1, loss2), one number a row, such as a model's error: its gap is then split in
    place of Y's. Other arguments are those of `conditional_test`.

    >>> x1, x2, e1, e2 = torch.randn(4, 400, generator=torch.Generator().manual_seed(0))
    >>> report = diagnose_shift(x1, x1 + e1, x2 + 1, x2 + 2 + e2)
    >>> report.covariate.reject, report.concept.reject
    (True, True)
    """
    options = _options(seed, missing, x_encoder=x_encoder, y_encoder=y_encoder)
    with _call(alpha, progress):
        sample, rng = prepare(
            _two_groups(x1, y1, x2, y2), device=device, clusters=clusters, loss=loss, **options
        )
        return diagnose(sample, float(alpha), _settings(options), rng)


def importance_weights(
    x1: Any,
    x2: Any,
    *,
    ratio: Any = None,
    folds: int = 5,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    clusters: tuple[Any, Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> Tensor:
    """Estimate r = f1/f2 at each row of x2, out of fold: weights that make x2 resemble x1.

    `ratio` is the learner, a `Network` by default. There is one weight for each row of x2, in
    order; a row left out by missing="drop" gets 0. Poor overlap raises a Python warning.
    Other arguments are those of `conditional_test`.

    >>> x1, x2 = torch.randn(2, 500, generator=torch.Generator().manual_seed(0))
    >>> weights = importance_weights(x1 + 1, x2)
    >>> bool(weights @ x2 / weights.sum() > 0.5)
    True
    """
    require_count("folds", folds, 2)
    learner = as_learner(ratio, Network())
    options = _options(seed, missing, x_encoder=x_encoder)
    with analysis_mode(), showing(progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        split = cross_split(sample.second, folds, sample.clusters)
        fitted = estimate_ratio(learner, sample.x, sample.second, split, rng, sample.clusters)
        overlap = assess_overlap(sample, fitted.logit(sample.second))
        for doubt in filter(None, (*sample.notes, overlap.inconclusive, *overlap.warnings)):
            warnings.warn(doubt, stacklevel=2)
        weights = fitted.log.new_zeros(sum(sample.given)).index_copy_(
            0, sample.origin, fitted.value
        )
        return weights[sample.given[0] :].clone()


@contextmanager
def _call(alpha: float, progress: bool | None) -> Iterator[None]:
    require_share("alpha", alpha)
    with analysis_mode(), showing(progress):
        yield


def _two_groups(x1: Any, y1: Any, x2: Any, y2: Any) -> list[tuple[Any, Any]]:
    if is_stream(x1) and is_stream(y1) and x2 is None and y2 is None:
        return [(x1, None), (y1, None)]
    return [(x1, y1), (x2, y2)]


def _options(seed: int, missing: str, **encoders: Any) -> dict[str, Any]:
    """The arguments that both prepare the rows and are recorded in the result."""
    return {"seed": seed, **encoders, "missing": missing}


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    return {"version": __version__, **describe(options)}
