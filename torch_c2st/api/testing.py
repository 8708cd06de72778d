"""The tests that users call: of two groups, of several, and of one stream."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from torch_c2st import limits
from torch_c2st.api.calls import (
    Options,
    asks_for_pairs,
    checked_call,
    recorded,
    shared_options,
    two_groups,
)
from torch_c2st.api.streams import is_long, open_stream, streamed_result
from torch_c2st.changepoints.scan import FEWEST_ROWS, FEWEST_TIMES, Changes, scan
from torch_c2st.data.batches import Columns
from torch_c2st.data.copies import copies_in, one_of_each
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Device, Missing, Pairs, RowNumbers, Times, Types, Values
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.pairing import pair_up
from torch_c2st.data.row_arguments import read_time
from torch_c2st.data.rows import is_empty
from torch_c2st.data.sample import choose_device, prepare
from torch_c2st.diagnosis.groups import compare_groups
from torch_c2st.diagnosis.same_inputs import paired_test
from torch_c2st.errors import InputError, require, require_draws
from torch_c2st.methods import MethodSpec, resolve
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import marginal_result, run_method


def conditional_test(
    x1: Data | None,
    y1: Data | None = None,
    x2: Data | None = None,
    y2: Data | None = None,
    *,
    method: MethodSpec = "auto",
    pairs: Pairs = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    time: Times = None,
    counts: RowNumbers = None,
    weights: RowNumbers = None,
    columns: Columns | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    checks: bool = True,
    progress: bool | None = None,
) -> Result:
    """Test whether Y given X is the same in two groups, however X itself differs.

    Args:
        x1, y1, x2, y2: Tensors, arrays, lists, frames or series, rows first. X may be a dict of
            parts. Two datasets, of torch or Hugging Face, or two loaders of (x, y) batches go in as
            `conditional_test(first, second)`. For Dask DataFrames see docs/any-size.md.
        method: A name, an object from `torch_c2st.methods`, or a conditional independence
            test as a function of (x, y, z).
        pairs: (id1, id2), if both groups answer the same inputs, or True for row i with row i.
            The test is then exact, and X may be None.
        alpha: The level at which `reject` is true.
        seed: The same seed gives the same result. The global generators are left alone.
        device: Where to work. None means where the inputs are.
        x_encoder, y_encoder: An `nn.Module`, a callable or a Hugging Face name, or a dict of
            them for the parts of X. An encoder of X that drops something Y depends on can make
            covariate shift look like a change.
        clusters: (ids1, ids2), when rows come in dependent clusters.
        time: (t1, t2), each row's date or number, when rows may depend on those near them in
            time. True takes the rows' order, group 1 first. With `clusters`, it is a panel.
            None does the same if the order shows dependence, and False never does.
        counts: (n1, n2), for a table of counts. It is tested as if each row were repeated.
        weights: (w1, w2), each 1 over the chance that its row was sampled. The test is then of
            the populations. Either of a pair may be None.
        columns: The keys of X and Y in two datasets or frames, such as ("image", "label"), or
            (["image", "site"], "label") for an X of several parts.
        types: Overrides how columns are read, as in `{"y": "category", "size": "number"}`.
            `result.details["types"]` shows how they were.
        missing: "raise", "drop" the rows, or "keep" them with a missing value of X as information.
        checks: False is for simulations. It gives the same p-value, and skips the fits that only
            serve warnings, such as that of a fragile rejection.
        progress: Show progress bars. None shows them on a terminal when the work is long.

    Returns:
        A `Result`, which may be `inconclusive`, or a rejection that is `fragile`.

    References:
        Lee, Cha and Kim, General Frameworks for Conditional Two-Sample Testing, arXiv:2410.16636.
        Shah and Peters (2020), Annals of Statistics 48, for the default's score.

    >>> import torch
    >>> draw = torch.Generator().manual_seed(0)
    >>> x1, x2, noise = torch.randn(3, 300, generator=draw)
    >>> conditional_test(x1, x1.sin() + noise, x2 + 1, (x2 + 1).sin() + 3 * noise).reject
    True
    """
    chosen = resolve(method)
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    rows: Options = {"clusters": clusters, "time": time, "counts": counts, "weights": weights}
    exact = asks_for_pairs(
        pairs, method=method != "auto", time=time, counts=counts, weights=weights
    )
    groups = two_groups(x1, y1, x2, y2, columns)
    read: Callable[..., Any] = partial(prepare, device=device, **options)
    with checked_call(alpha, progress):
        stream = open_stream(groups, {}, read, options, chosen, pairs=pairs, **rows)
        settings = recorded(options if checks else {**options, "checks": False})
        if stream is None:
            sample, rng = read(groups, same_inputs=exact, columns=columns, **rows)
        elif is_long(stream):
            rng = Rng(seed, choose_device(device, []))
            return streamed_result(stream, float(alpha), settings, rng, checks)
        else:
            sample, rng = stream.head(max(stream.sizes))
        if exact:
            return paired_test(pair_up(sample, pairs), float(alpha), settings, rng)[0]
        return run_method(chosen, sample, float(alpha), settings, rng, checks)


def marginal_test(
    x1: Data,
    x2: Data,
    *,
    alpha: float = 0.05,
    permutations: int = 999,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    time: Times = None,
    counts: RowNumbers = None,
    weights: RowNumbers = None,
    columns: Columns | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether X itself has the same distribution in two groups. The level is exact.

    It combines single columns, all columns together, kernels and neighbours at many scales, and
    calibrates the whole by permuting the group labels, so five rows a group will do. Other
    arguments are those of `conditional_test`. With `time`, whole periods are permuted, and with
    `weights` or a panel multipliers are drawn. The level is then approximate.

    Returns:
        A `Result`, with the columns that moved and their sizes in `details["columns"]`.

    >>> import torch
    >>> x1, x2 = torch.randn(2, 200, 5, generator=torch.Generator().manual_seed(0))
    >>> marginal_test(x1, x2 + 1).pvalue
    0.001
    """
    require_draws("permutations", permutations, 19)
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)],
            device=device,
            clusters=clusters,
            time=time,
            counts=counts,
            weights=weights,
            labelled=False,
            exact=time is None and weights is None,
            columns=columns,
            **options,
        )
        return marginal_result(sample, float(alpha), int(permutations), recorded(options), rng)


def k_sample_test(
    groups: Sequence[Any] | Mapping[Any, Any],
    *,
    method: MethodSpec = "auto",
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    clusters: Sequence[Values] | None = None,
    time: Times = None,
    counts: RowNumbers = None,
    weights: RowNumbers = None,
    columns: Columns | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Result:
    """Test whether Y given X is the same in all of several groups, and find which ones differ.

    Each group is tested against the rest, with Holm's adjustment, and gets its gap at equal X.
    From five groups on, all share one model of Y and one of the groups. If any differs, pairs are
    tested too. A group that is too small, or overlaps no other, is set aside. `groups` holds up to
    500 (x, y) pairs, in a list or by name in a dict.

    Returns:
        A `Result`, whose `details` have the `groups`, their `pairs`, and for up to twelve groups
        the `transfer` of a probe from each to the others.

    References:
        Holm (1979), Scandinavian Journal of Statistics 6.

    >>> import torch
    >>> x, noise = torch.randn(2, 3, 200, generator=torch.Generator().manual_seed(0))
    >>> y = x + noise + torch.tensor([[0], [0], [2]])
    >>> result = k_sample_test(list(zip(x, y)))
    >>> [pair["groups"] for pair in result.details["pairs"] if pair["reject"]]
    [['1', '3'], ['2', '3']]
    """
    require(isinstance(groups, Iterable), "groups must be a list or a dict of (x, y) pairs.")
    named = dict(groups) if isinstance(groups, Mapping) else dict(enumerate(groups, 1))
    pairs = [(group, None) if is_stream(group) or columns else group for group in named.values()]
    require(
        2 <= len(pairs) <= limits.MAX_GROUPS,
        f"groups must hold from 2 to {limits.MAX_GROUPS} groups, not {len(pairs)}.",
    )
    require(
        all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs),
        "Each item of groups must be an (x, y) pair.",
    )
    names, chosen = [str(name) for name in named], resolve(method)
    require(len(set(names)) == len(names), "Two groups have names that print alike. Rename one.")
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    # An empty group, as of a level that no row has, says nothing of the columns, and is not read.
    filled = [k for k, (x, _) in enumerate(pairs) if not is_empty(x)]
    filled = filled if len(filled) > 1 else list(range(len(pairs)))

    def of_filled(each: Any) -> Any:
        if isinstance(each, Mapping) and set(each) == set(named):
            each = [each[name] for name in named]
        for_each = isinstance(each, tuple | list) and len(each) == len(pairs)
        return [each[k] for k in filled] if for_each else each

    with checked_call(alpha, progress), _errors_by_name(of_filled(names)):
        sample, rng = prepare(
            of_filled(pairs),
            device=device,
            clusters=of_filled(clusters),
            time=of_filled(time),
            counts=of_filled(counts),
            weights=of_filled(weights),
            columns=columns,
            titles=of_filled(list(map(repr, names))) if isinstance(groups, Mapping) else (),
            **options,
        )
        sample = replace(sample, group=sample.group.new_tensor(filled)[sample.group])
        return compare_groups(chosen, sample, names, float(alpha), recorded(options), rng)


@contextmanager
def _errors_by_name(names: list[str]) -> Iterator[None]:
    """An error about "y6" gains the name of the sixth group, which its caller never numbered."""
    try:
        yield
    except InputError as error:
        if (found := re.match(r"[xy](\d+)\b", str(error))) and int(found[1]) <= len(names):
            error.args = (f"In group {names[int(found[1]) - 1]!r}: {error}",)
        raise


def find_changes(
    x: Data | None,
    y: Data | None = None,
    time: Values | bool | None = None,
    *,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Changes:
    """Test whether Y given X changed anywhere in one stream, while X may drift, and say when.

    It scans the partial sums of Y's residuals, with X projected out of both them and the steps,
    and allows for noise that depends on its past. `time` is each row's date or number; None takes
    the rows' order. With `x` None, it scans a plain series, such as a loss.
    Other arguments are those of `conditional_test`.

    Returns:
        `Changes`, with one p-value for the whole stream, and each change's date and size.

    References:
        Kovacs, Buehlmann, Li and Munk (2023), Biometrika 110, for the windows.
        Siegmund (1988), International Statistical Review 56, for the dates' intervals.

    >>> import torch
    >>> x, noise = torch.randn(2, 600, generator=torch.Generator().manual_seed(0))
    >>> found = find_changes(x, x + noise + 2 * (torch.arange(600) >= 400))
    >>> [round(change["at"], -1) for change in found.changes]
    [400]
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    in_order = time is None or isinstance(time, bool)
    with checked_call(alpha, progress):
        sample, rng = prepare([(x, y)], device=device, time=in_order or (time,), **options)
        sample = one_of_each(sample, copies_in(sample))
        assert sample.dependence.moments is not None
        distinct = len(sample.dependence.moments.unique())
        require(
            len(sample) >= FEWEST_ROWS and distinct >= FEWEST_TIMES,
            f"A scan needs {FEWEST_ROWS} rows at {FEWEST_TIMES} different times, and there are "
            f"{len(sample)} at {distinct}. For a few batches, use k_sample_test.",
        )
        times = read_time(range(sample.given[0]) if in_order else time, sample.given[0], "x")
        found = scan(sample, times, float(alpha), recorded(options), rng)
    if x is not None:
        return found
    timeline = found.timeline and found.timeline | {"x": []}
    return replace(found, timeline=timeline, details={"types": found.details["types"] | {"x": {}}})
