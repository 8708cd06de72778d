"""The door: check the caller's groups once, and return their rows pooled and shuffled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data import ordering
from torch_c2st.data.arguments import read_groups
from torch_c2st.data.batches import Columns, pick_columns
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.encoders.encoder import EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.features import Features, Rows
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.losses import model_outputs, read_losses, read_predictions, usual_loss
from torch_c2st.data.row_weights import read_row_weights
from torch_c2st.data.tables import pooling
from torch_c2st.data.tables.column_kinds import Types, check_types
from torch_c2st.data.tables.forms import texts_of
from torch_c2st.data.tables.labels import unlabelled_rows
from torch_c2st.data.tables.table import Table, as_pandas, check_size, index_notes
from torch_c2st.errors import InputError, require, require_choice, require_count, suffix
from torch_c2st.findings import Doubt, without
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Sample:
    """All groups' rows in random order.

    `origin` is a row's place in the stacked input, whose groups had `given` rows. `learned_x` says
    that X may be the features of a model that trained on some of these rows. `loss` is a model's.
    `other_dates` are columns of the stacked input that were left out of X, but by which the rows
    may be dependent. `all_x` has the rows without a Y too, if there are any. `probe` describes the
    batches of X's encoder, and `encoded_x` says that there is one. For a diagnosis, `texts` has the
    stacked input's texts.
    """

    x: Features
    y: Features
    group: Tensor
    origin: Tensor
    given: tuple[int, ...]
    dependence: Dependence = field(default_factory=Dependence)
    loss: Features | None = None
    notes: tuple[str, ...] = ()
    learned_x: bool = False
    other_dates: dict[str, Tensor] = field(default_factory=dict)
    all_x: "Sample | None" = None
    probe: dict[str, Any] | None = None
    encoded_x: bool = False
    texts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Rows) -> "Sample":
        by_row = ("x", "y", "group", "origin", "dependence", "loss")
        parts = {name: getattr(self, name) for name in by_row}
        return replace(
            self, **{name: part[rows] for name, part in parts.items() if part is not None}
        )

    @property
    def blocks(self) -> Tensor | None:
        """The rows that must stay in one fold."""
        return self.dependence.blocks

    @property
    def effective_sizes(self) -> tuple[float, float]:
        """Each group's rows, less what uneven weights cost."""
        if self.dependence.weights is None:
            return self.sizes
        one, two = map(self.dependence.effective_rows, (~self.second, self.second))
        return one, two

    @property
    def second(self) -> Tensor:
        return self.group == 1

    @property
    def z(self) -> Tensor:
        return self.second.float()

    @cached_property
    def sizes(self) -> tuple[int, int]:
        n2 = int(self.second.sum())
        return len(self) - n2, n2

    def group_means(self, values: Tensor) -> tuple[float, float]:
        """At the rows' weights. Dividing first keeps a sum of huge values finite."""
        weights = (
            self.dependence.weighted(side.to(values)) for side in (~self.second, self.second)
        )
        one, two = torch.stack([(values * (each / each.sum())).sum() for each in weights]).tolist()
        return one, two

    def swapped(self) -> "Sample":
        """The same rows with X and Y exchanged."""
        return replace(self, x=self.y, y=self.x)


def prepare(
    groups: Sequence[tuple[Any, Any]],
    *,
    seed: int,
    device: torch.device | str | None = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    types: Types | None = None,
    time: Any = None,
    clusters: Any = None,
    counts: Any = None,
    weights: Any = None,
    missing: str = "raise",
    loss: Any = None,
    predictions: Any = None,
    labelled: bool = True,
    whole_x: bool = False,
    infer_loss: bool = True,
    same_inputs: bool = False,
    columns: Columns | None = None,
    notes: Sequence[str] = (),
) -> tuple[Sample, Rng]:
    """Check and pool (x, y) groups. Without `labelled`, Y is ignored and has no columns.

    `whole_x` asks for `Sample.all_x`, and `infer_loss` for the usual loss of `predictions`.
    `same_inputs` reads for an exact test. `notes` are warnings that the reader already has.
    """
    require_choice("missing", missing, ("raise", "drop", "keep"))
    require_count("seed", seed, 0)
    target = choose_device(device, [part for group in groups for part in group])
    notes = list(notes)
    encoders = [
        load_encoder(
            spec,
            f"{role}_encoder",
            None if device is None and not isinstance(spec, str) else target,
        )
        for role, spec in (("x", x_encoder), ("y", y_encoder))
    ]
    check_types(types, None)
    xs, ys, streams = read_groups(groups, encoders, labelled, types, notes, same_inputs, columns)
    beside = {"loss": loss, "predictions": predictions, "clusters": clusters, "time": time}
    beside |= {"counts": counts, "weights": weights}
    loss, predictions, clusters, time, counts, weights = (
        _aligned(parts, argument, streams) for argument, parts in beside.items()
    )
    inputs = [
        rows.texts
        if rows is not None
        else (x if columns is None else pick_columns(as_pandas(x), columns)[0])
        for rows, (x, _) in zip(streams, groups, strict=True)
    ]
    check_types(types, ["x", "y", *xs[0].names, *ys[0].names])
    check_size(sum(map(len, xs)), len(xs[0].names), "The pooled X")
    responses = {"y": ys}
    guesses = None if predictions is None else read_predictions(predictions, ys)
    loss = usual_loss(guesses, ys) if guesses and loss is None and infer_loss else loss
    if loss is not None:
        responses["loss"] = read_losses(loss, guesses, ys, notes)
    beside = {"loss": loss, "predictions": predictions, "clusters": clusters, "time": time}
    beside |= {"counts": counts, "weights": weights}
    for argument, parts in beside.items():
        if isinstance(parts, tuple | list) and len(parts) == len(groups):
            for place, (group, part) in enumerate(zip(groups, parts, strict=True)):
                notes += index_notes(group, part, argument, suffix(place, len(groups)))
    sizes = [len(x) for x in xs]
    stands_for = read_row_weights(counts, weights, sizes, len(xs[0].names), int(seed), notes)
    copies = np.split(stands_for.copies, np.cumsum(sizes)[:-1])
    # A row or two for each level is all that a table of counts has.
    notes = notes if counts is None else without(notes, "rare levels")
    # A model's draws and a paired test's answers are values, whatever they look like.
    unlabelled = unlabelled_rows(ys, missing, notes) if labelled and not same_inputs else None
    kept = [
        _usable_rows(
            x,
            {role: tables[k] for role, tables in responses.items()},
            suffix(k, len(xs)),
            missing,
            notes,
            copies[k] * ~unlabelled[k] if unlabelled and len(ys[k]) == len(x) else copies[k],
        )
        for k, x in enumerate(xs)
    ]

    rng = Rng(int(seed), target)
    said = tuple(dict.fromkeys(notes))

    def pooled(kept: list[np.ndarray], ys: list[Table], rng: Rng) -> Sample:
        origin = torch.from_numpy(np.repeat(np.arange(sum(sizes)), np.concatenate(kept))).to(target)
        origin = origin[rng.permutation(len(origin))]
        group = torch.from_numpy(np.repeat(np.arange(len(xs)), sizes)).to(target)[origin]
        dependence = Dependence(
            units=None if clusters is None else ordering.cluster_codes(clusters, sizes, origin),
            moments=None
            if time is None or time is False
            else ordering.moments(time, sizes, origin),
            weights=stands_for.normalised(origin, group),
            counted=counts is not None,
        )
        return Sample(
            pooling.stack(xs, origin, target),
            pooling.stack(ys, origin, target),
            group,
            origin,
            tuple(sizes),
            dependence,
            notes=said,
            learned_x=may_have_trained(x_encoder),
            probe=encoders[0].probe if encoders[0] else None,
            encoded_x=x_encoder is not None and not isinstance(x_encoder, Mapping),
            texts=texts_of(inputs) if whole_x else (),
        )

    sample = pooled(kept, ys, rng)
    if "loss" in responses:
        sample = replace(sample, loss=pooling.stack(responses["loss"], sample.origin, target))
    if guesses:
        outputs = model_outputs(guesses).to(target)
        sample = replace(sample, x=replace(sample.x, model_outputs=outputs[sample.origin]))
    if whole_x and len(sample) < stands_for.copies.sum():
        with_x = [_usable_rows(x, {}, "", missing, [], n) for x, n in zip(xs, copies, strict=True)]
        if len(sample) < sum(rows.sum() for rows in with_x):
            no_y = [Table(x.numeric[:, :0], []) for x in xs]
            sample = replace(sample, all_x=pooled(with_x, no_y, Rng(int(seed), target)))
    return sample, rng


def _aligned(parts: Any, argument: str, streams: list[Streamed | None]) -> Any:
    if not isinstance(parts, tuple | list) or len(parts) != len(streams):
        return parts
    return tuple(
        part if rows is None or not hasattr(part, "__len__") else rows.aligned(part, argument)
        for part, rows in zip(parts, streams, strict=True)
    )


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


def _usable_rows(
    x: Table,
    responses: dict[str, Table],
    k: str,
    missing: str,
    notes: list[str],
    copies: np.ndarray,
) -> np.ndarray:
    """How many times each row is used: its `copies`, or 0 if a missing value drops it."""
    fatal: list[tuple[str, np.ndarray]] = []
    for role, table in {"x": x, **responses}.items():
        require(
            len(table) == len(x),
            f"x{k} has {len(x)} rows but {role}{k} has {len(table)}. "
            "Their lengths must match, row for row.",
        )
        blanks = pooling.find_missing(table)
        if missing == "raise":
            pooling.refuse_missing(blanks, f"{role}{k}")
        if role != "x" or missing == "drop":
            fatal += blanks.items()
    keep = np.ones(len(x), bool)
    for _, rows in fatal:
        keep &= ~rows
    if fatal:
        counts = ", ".join(f"{name!r}: {rows.sum()}" for name, rows in fatal[:8])
        dropped = f"Dropped {(~keep).sum()} of {len(x)} rows{k and ' of group '}{k}"
        notes.append(Doubt("dropped rows", f"{dropped} for missing values ({counts})."))
    used = keep * copies
    require(
        used.sum() >= limits.MIN_ROWS,
        f"{'Group ' if k else 'x'}{k} has too few rows: {used.sum()}"
        f"{' without missing values' if fatal else ''}. "
        f"A test needs at least {limits.MIN_ROWS}{k and ' in each group'}."
        + (" If each row is a cell of a table of counts, pass counts=." if k else ""),
    )
    return used
