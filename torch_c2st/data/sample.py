"""The door: check the caller's groups once, and return their rows pooled and shuffled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data import pooling
from torch_c2st.data.encoders import Encoder, load_encoder, may_have_trained
from torch_c2st.data.features import Features, Rows
from torch_c2st.data.streams import is_stream, read_stream
from torch_c2st.data.table import Table, check_size, count_words, indexed_apart, is_text, to_table
from torch_c2st.errors import InputError, require, require_choice, require_count
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Sample:
    """All groups' rows in random order.

    `origin` is a row's place in the stacked input, whose groups had `given` rows. `learned_x` says
    that X may be the features of a model that trained on some of these rows.
    """

    x: Features
    y: Features
    group: Tensor
    origin: Tensor
    given: tuple[int, ...]
    clusters: Tensor | None = None
    loss: Features | None = None
    notes: tuple[str, ...] = ()
    learned_x: bool = False

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Rows) -> "Sample":
        parts = {
            name: getattr(self, name) for name in ("x", "y", "group", "origin", "clusters", "loss")
        }
        return replace(
            self, **{name: part[rows] for name, part in parts.items() if part is not None}
        )

    @property
    def second(self) -> Tensor:
        return self.group == 1

    @property
    def z(self) -> Tensor:
        return self.second.float()

    @property
    def sizes(self) -> tuple[int, int]:
        n2 = int(self.second.sum())
        return len(self) - n2, n2

    def swapped(self) -> "Sample":
        """The same rows with X and Y exchanged."""
        return replace(self, x=self.y, y=self.x)


def prepare(
    groups: Sequence[tuple[Any, Any]],
    *,
    seed: int,
    device: torch.device | str | None = None,
    x_encoder: Any = None,
    y_encoder: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    loss: Any = None,
    labelled: bool = True,
) -> tuple[Sample, Rng]:
    """Check and pool (x, y) groups. Without `labelled`, Y is ignored and has no columns."""
    require_choice("missing", missing, ("raise", "drop", "keep"))
    require_count("seed", seed, 0)
    target = choose_device(device, [part for group in groups for part in group])
    notes: list[str] = []
    encoders = [
        load_encoder(spec, f"{role}_encoder", None if device is None else target)
        for role, spec in (("x", x_encoder), ("y", y_encoder))
    ]
    xs, ys = _read_groups(groups, encoders, labelled, notes)
    check_size(sum(map(len, xs)), len(xs[0].names), "The pooled X")
    responses = {"y": ys} if loss is None else {"y": ys, "loss": _losses(loss, len(xs))}
    kept = [
        _usable_rows(
            x, {role: tables[k] for role, tables in responses.items()}, k + 1, missing, notes
        )
        for k, x in enumerate(xs)
    ]

    rng = Rng(int(seed), target)
    origin = torch.from_numpy(np.flatnonzero(np.concatenate(kept))).to(target)
    origin = origin[rng.permutation(len(origin))]
    sizes = [len(x) for x in xs]
    group = torch.from_numpy(np.repeat(np.arange(len(xs)), sizes)).to(target)[origin]
    ids = None if clusters is None else _cluster_codes(clusters, sizes, origin)
    x, y = pooling.stack(xs, origin, target), pooling.stack(ys, origin, target)
    losses = None if loss is None else pooling.stack(responses["loss"], origin, target)
    said, learned = tuple(dict.fromkeys(notes)), may_have_trained(x_encoder)
    return Sample(x, y, group, origin, tuple(sizes), ids, losses, said, learned), rng


def choose_device(device: torch.device | str | None, inputs: list[Any]) -> torch.device:
    if device is None:
        devices = {part.device for part in inputs if isinstance(part, Tensor)}
        accelerators = {each for each in devices if each.type != "cpu"}
        require(len(accelerators) <= 1, "The inputs are on several devices. Pass device=.")
        return accelerators.pop() if accelerators else torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"device={device!r} cannot be used ({reason}). Try 'cpu'.") from error


def _read_groups(
    groups: Sequence[tuple[Any, Any]],
    encoders: list[Encoder | None],
    labelled: bool,
    notes: list[str],
) -> tuple[list[Table], list[Table]]:
    pairs = []
    for k, (x, y) in enumerate(groups, 1):
        if labelled and indexed_apart(x, y):
            notes.append(
                f"x{k} and y{k} have the same index in different orders, and their rows were "
                f"paired by position. To pair them by label, pass y{k}.loc[x{k}.index]."
            )
        if is_stream(x):
            require(y is None, f"x{k} yields (x, y) batches, so pass None as y{k}.")
            pairs.append(read_stream(x, f"x{k}", *encoders, labelled=labelled))
        else:
            pairs.append((_encoded(x, encoders[0]), _encoded(y, encoders[1])))
    xs = _tables([pair[0] for pair in pairs], "x", notes)
    if not labelled:
        return xs, [Table(x.numeric[:, :0], []) for x in xs]
    return xs, _tables([pair[1] for pair in pairs], "y", notes)


def _encoded(data: Any, encoder: Encoder | None) -> Any:
    return data if encoder is None or data is None else encoder.encode_all(data)


def _tables(parts: list[Any], role: str, notes: list[str]) -> list[Table]:
    if any(map(is_text, parts)):
        parts = [count_words(part) for part in parts]
        notes.append(
            f"{role.upper()} is free text and was read as word counts, which miss meaning and "
            f"word order. Pass {role}_encoder= to use a language model."
        )
    tables = [to_table(part, f"{role}{k}") for k, part in enumerate(parts, 1)]
    for k, table in enumerate(tables, 1):
        require(len(table) > 0, f"{role}{k} has no rows. Pass at least {limits.MIN_ROWS}.")
    return [pooling.align(t, tables[0], f"{role}{k}", f"{role}1") for k, t in enumerate(tables, 1)]


def _losses(loss: Any, groups: int) -> list[Table]:
    require(
        isinstance(loss, tuple | list) and len(loss) == groups,
        "loss must be (loss1, loss2): one number for each row of each group.",
    )
    tables = _tables(list(loss), "loss", [])
    require(len(tables[0].names) == 1, "loss must be one column for each group.")
    return tables


def _usable_rows(
    x: Table, responses: dict[str, Table], k: int, missing: str, notes: list[str]
) -> np.ndarray:
    fatal: list[tuple[str, np.ndarray]] = []
    for role, table in {"x": x, **responses}.items():
        require(
            len(table) == len(x),
            f"x{k} has {len(x)} rows but {role}{k} has {len(table)}. "
            "Their lengths must match, row for row.",
        )
        gaps = pooling.find_gaps(table)
        if missing == "raise":
            pooling.refuse_gaps(gaps, f"{role}{k}")
        if role != "x" or missing == "drop":
            fatal += gaps.items()
    keep = np.ones(len(x), bool)
    for _, rows in fatal:
        keep &= ~rows
    if fatal:
        counts = ", ".join(f"{name!r}: {rows.sum()}" for name, rows in fatal[:8])
        notes.append(
            f"Dropped {(~keep).sum()} of {len(x)} rows of group {k} for missing values ({counts})."
        )
    require(
        keep.sum() >= limits.MIN_ROWS,
        f"Group {k} has too few rows: {keep.sum()}{' without gaps' if fatal else ''}. "
        f"A test needs at least {limits.MIN_ROWS} in each group.",
    )
    return keep


def _cluster_codes(clusters: Any, sizes: list[int], origin: Tensor) -> Tensor:
    import pandas as pd

    require(
        isinstance(clusters, tuple | list) and len(clusters) == len(sizes),
        f"clusters must hold {len(sizes)} sequences of ids, one for each group.",
    )
    parts = []
    for k, (ids, size) in enumerate(zip(clusters, sizes, strict=True), 1):
        ids = np.asarray(ids.cpu() if isinstance(ids, Tensor) else ids, dtype=object)
        require(
            ids.shape == (size,),
            f"clusters needs one id for each of group {k}'s {size} rows, but got shape "
            f"{ids.shape}.",
        )
        gaps = pd.isna(ids)
        require(
            not gaps.any(),
            f"clusters lacks an id at row {gaps.argmax()} of group {k}. Give it one.",
        )
        require(
            len(set(ids)) >= limits.MIN_CLUSTERS,
            f"clusters gives group {k} too few clusters: {len(set(ids))}. "
            f"A test needs at least {limits.MIN_CLUSTERS} in each group.",
        )
        parts.append(ids)
    codes, _ = pd.factorize(np.concatenate(parts)[origin.cpu().numpy()])
    return torch.from_numpy(codes).to(origin.device)
