"""The door: check the caller's groups once, and return their rows pooled and shuffled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data import outputs, row_arguments
from torch_c2st.data.batches import Columns, check_columns
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.features import Features, Rows
from torch_c2st.data.groups import Group, each_group
from torch_c2st.data.inputs import Types
from torch_c2st.data.labels import Hints, Labels, read_labels
from torch_c2st.data.rows import row_count
from torch_c2st.data.schema import Schema
from torch_c2st.data.tables.column_kinds import check_types
from torch_c2st.data.tables.forms import texts_of
from torch_c2st.data.tables.matching import read_tables
from torch_c2st.data.tables.table import Table, check_size
from torch_c2st.data.target import Target
from torch_c2st.errors import (
    InputError,
    TooFewRowsError,
    require,
    require_choice,
    require_count,
    suffix,
)
from torch_c2st.findings import Doubt, without
from torch_c2st.runtime import Rng

_FEW_LABELS = "Group 2 has only {} labels, and a test needs {}. So they were not used."


@dataclass(frozen=True)
class Sample:
    """All groups' rows in random order.

    Attributes:
        origin: Each row's place in the stacked input, whose groups had `given` rows.
        groups: Where those rows stand in what the caller passed.
        loss: A model's. `predictions` are its outputs at the input's rows, group by group.
        learned_x: X may be the features of a model that trained on some of these rows.
        all_x: The same with the rows that have no Y, if there are any.
        probe: Describes the batches of X's encoder, and `encoded_x` says that there is one.
        unlabelled: Group 2's Y and loss are placeholders.
        sound_rate: The samples a second at which X's encoder hears, if X is sounds.
        texts: For a diagnosis, the stacked input's texts.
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
    all_x: "Sample | None" = None
    probe: dict[str, Any] | None = None
    encoded_x: bool = False
    texts: tuple[str, ...] = ()
    groups: tuple[Group, ...] = ()
    predictions: tuple[Table, ...] = ()
    unlabelled: bool = False
    sound_rate: int | None = None

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Rows) -> "Sample":
        by_row = ("x", "y", "group", "origin", "dependence", "loss")
        parts = {name: getattr(self, name) for name in by_row}
        return replace(
            self, **{name: part[rows] for name, part in parts.items() if part is not None}
        )

    @property
    def target(self) -> Target:
        return self.y.schema.target

    @property
    def measured(self) -> Features:
        """What a gap is measured in."""
        return self.y if self.loss is None else self.loss

    def predicted(self, group: int) -> tuple[Table, Features]:
        """Of one group, counted from 0: the predictions at its rows, and its Y."""
        rows = self.group == group
        places = self.origin[rows] - sum(self.given[:group])
        return self.predictions[group][places], self.y[rows]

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

    def with_loss(self, values: Tensor, name: str) -> "Sample":
        table = Table.stacked([Table(values[:, None], [name])], self.origin.device)
        return replace(self, loss=Features.first(table, self.origin.device))

    def swapped(self) -> "Sample":
        """The same rows with X and Y exchanged."""
        return replace(self, x=self.y, y=self.x)


def prepare(
    groups: Sequence[tuple[Any, Any]],
    *,
    seed: int,
    device: torch.device | str | None = None,
    x_encoder: EncoderSpec | Encoder = None,
    y_encoder: EncoderSpec = None,
    types: Types | None = None,
    time: Any = None,
    clusters: Any = None,
    counts: Any = None,
    weights: Any = None,
    missing: str = "raise",
    loss: Any = None,
    predictions: Any = None,
    labelled: bool | None = True,
    new_labels: Literal["all", "some", "none", "any"] = "all",
    hints: Hints | None = None,
    whole_x: bool = False,
    infer_loss: bool = True,
    adjust_for_model: bool = True,
    same_inputs: bool = False,
    exact: bool = False,
    columns: Columns | None = None,
    titles: Sequence[str] = (),
) -> tuple[Sample, Rng]:
    """Check and pool (x, y) groups. The arguments that users pass mean what they do there.

    Args:
        labelled: If False, Y is ignored and has no columns. If None, it is read if there is one.
        new_labels: Which rows of group 2 have a Y and a loss. With "some" the others are left out,
            and with "none" they all stay, and hold those of one old row. "any" is "some" if there
            are enough for a test, and otherwise "none".
        hints: What the call knows of Y.
        whole_x: Asks for `Sample.all_x` and `Sample.texts`.
        infer_loss: `predictions` without a `loss` get the usual one.
        adjust_for_model: `predictions` become X's `model_outputs`.
        same_inputs: Both groups answer the same inputs, which makes the test `exact`.
        exact: Fewer rows will do.
        titles: What errors call the groups, in place of their numbers.
    """
    require_choice("missing", missing, ("raise", "drop", "keep"))
    require_count("seed", seed, 0)
    check_types(types, None)
    check_columns(columns)
    where = choose_device(device, [part for group in groups for part in group])
    encoders = [
        load_encoder(spec, name, where if device is not None or isinstance(spec, str) else None)
        for name, spec in (("x_encoder", x_encoder), ("y_encoder", y_encoder))
    ]
    for pair in groups:
        for encoder, part in zip(encoders, pair, strict=True):
            if encoder:
                encoder.expect(part)
    with_y = 1 if new_labels == "none" else len(groups)
    read = []
    for place, (x, y) in enumerate(groups):
        if x is None and y is not None and (same_inputs or len(groups) == 1):
            x, encoders[0] = np.zeros(row_count(y)), None
        k, has_y = suffix(place, len(groups)), labelled if place < with_y else False
        has_y = None if place > 0 and new_labels == "any" else has_y
        read.append(Group.read(x, y, *encoders, labelled=has_y, k=k, columns=columns))
    labelled = read[0].y is not None if labelled is None else labelled
    with_y = 1 if new_labels == "any" and read[1].y is None else with_y
    notes = [note for encoder in encoders if encoder for note in encoder.notes]
    xs = read_tables([group.x for group in read], "x", types, notes, len(read))
    sizes = [len(x) for x in xs]
    check_size(sum(sizes), len(xs[0].names), "The pooled X")
    read = [
        replace(group, size=size, title=title)
        for group, size, title in zip(read, sizes, titles or [""] * len(read), strict=True)
    ]
    repeats, weights = row_arguments.read_row_weights(
        counts, weights, read, len(xs[0].names), int(seed), notes
    )
    copies = np.split(repeats, np.cumsum(sizes)[:-1])

    guesses, losses, hints = [], [], replace(hints or Hints(), answers=same_inputs)
    if predictions is not None:
        given = each_group(read, predictions, "predictions")
        guesses = [outputs.read_guess(each, f"predictions{group.k}") for group, each in given]
        hints = replace(hints, outputs=guesses[0])
    if isinstance(loss, str):
        require(bool(guesses), f"Pass predictions=(p1, p2) together with loss={loss!r}.")
        require_choice("loss", loss, outputs.LOSS_NAMES)
        hints = replace(hints, given=outputs.kind_of_loss(loss))
    elif loss is not None:
        losses = _read_losses(loss, read, with_y)
    labels = Labels.none(sizes[:with_y])
    if labelled:
        labels = read_labels(read[:with_y], xs, copies[:with_y], types, hints, missing, notes)
    check_types(types, ["x", "y", *xs[0].names, *labels.tables[0].names])
    if counts is not None:
        # A row or two for each level is all that a table of counts has.
        notes = without(notes, "rare levels")

    kept, fewest = [], limits.MIN_EXACT_ROWS if exact or same_inputs else limits.MIN_ROWS
    # Among more than two groups, the caller sets the small ones aside.
    fewest = 0 if len(groups) > 2 else fewest
    if new_labels == "any" and with_y > 1:
        known = int(copies[1] @ ~labels.tables[1].incomplete)
        if known < fewest <= copies[1].sum():
            with_y, losses = 1, losses[:1]
            labels = replace(labels, tables=labels.tables[:1], unlabelled=labels.unlabelled[:1])
            notes += [_FEW_LABELS.format(known, fewest)] if known else []
    for place, (group, own) in enumerate(zip(read, copies, strict=True)):
        tables = [each[place] for each in (xs, labels.tables, losses, guesses) if place < len(each)]
        if place < with_y:
            own = own * ~labels.unlabelled[place]
        if new_labels == "any" and 0 < place < with_y:
            own = own * ~labels.tables[place].incomplete
        if new_labels == "some" and place > 0:
            own = _without_blanks(own, labels.tables[place], group, notes)
        kept.append(_usable_rows(tables, own, group, missing, notes, fewest))

    def pooled(kept: list[np.ndarray], labels: Labels, rng: Rng) -> Sample:
        origin = torch.from_numpy(np.repeat(np.arange(sum(sizes)), np.concatenate(kept))).to(where)
        origin = origin[rng.permutation(len(origin))]
        group = torch.from_numpy(np.repeat(np.arange(len(xs)), sizes)).to(where)[origin]
        dependence = Dependence(
            units=row_arguments.cluster_codes(
                clusters, read, origin, limits.MIN_CLUSTERS * (fewest > 0)
            ),
            moments=row_arguments.moments(time, read, origin),
            weights=row_arguments.normalised(weights, origin, group),
            counted=counts is not None,
            unordered=time is False or counts is not None,
            dates=row_arguments.possible_order(time, read, where),
        )
        return Sample(
            _features(xs, origin, sizes),
            _features(labels.tables, origin, sizes, labels.target),
            group,
            origin,
            tuple(sizes),
            dependence,
            learned_x=may_have_trained(x_encoder) or any(each.learned for each in read),
            probe=encoders[0].probe if encoders[0] else None,
            encoded_x=x_encoder is not None and not isinstance(x_encoder, Mapping),
            texts=texts_of([group.inputs for group in read]) if whole_x else (),
            groups=tuple(group.emptied() for group in read),
            predictions=tuple(guesses),
            unlabelled=with_y < len(read),
            sound_rate=encoders[0].sound_rate if encoders[0] else None,
        )

    rng = Rng(int(seed), where)
    sample = pooled(kept, labels, rng)
    if losses:
        sample = replace(sample, loss=_features(losses, sample.origin, sizes))
    elif guesses and (loss or infer_loss):
        sample = _with_model_loss(sample, loss or outputs.usual_loss(sample.target), notes)
    if guesses and adjust_for_model:
        adjusted = outputs.adjusted_outputs(guesses, sample.origin).to(where)
        sample = replace(sample, x=replace(sample.x, model_outputs=adjusted))
    sample = replace(sample, notes=tuple(dict.fromkeys(notes)))
    if whole_x:
        with_x = [
            own * (~x.incomplete | (missing == "keep")) for x, own in zip(xs, copies, strict=True)
        ]
        if len(sample) < sum(map(np.sum, with_x)):
            all_x = pooled(with_x, Labels.none(sizes), Rng(int(seed), where))
            sample = replace(sample, all_x=replace(all_x, notes=sample.notes))
    return sample, rng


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


def _features(
    tables: list[Table], origin: Tensor, sizes: list[int], target: Target | None = None
) -> Features:
    """The rows at `origin`. Those of a group that has no table hold the first row that is read."""
    stacked = Table.stacked(tables, origin.device)
    if len(tables) == len(sizes):
        # The stack is let go before the standardised copy is made.
        stacked = stacked[origin]
        return Features.first(stacked, origin.device, target)
    known = origin < len(stacked)
    schema = Schema.of(stacked[origin[known]], target)
    return Features.read(stacked[origin.where(known, origin[known][0])], schema, origin.device)


def _read_losses(loss: Any, groups: list[Group], given: int) -> list[Table]:
    parts = [each for _, each in each_group(groups, loss, "loss")[:given]]
    # Only numbers can be forecast. A loss that is compared may be a category, but for mistakes.
    as_numbers: Types = {"loss": "number"}
    tables = read_tables(
        parts, "loss", as_numbers if given < len(groups) else None, [], len(groups)
    )
    if any(isinstance(cells[0], bool | np.bool_) for cells in tables[0].categories.values()):
        tables = read_tables(parts, "loss", as_numbers, [], len(groups))
    require(len(tables[0].names) == 1, "loss must be one column for each group.")
    return tables


def _with_model_loss(sample: Sample, loss: str, notes: list[str]) -> Sample:
    scored = replace(sample, y=outputs.as_the_loss_needs(sample.y, loss))
    groups = [scored.predicted(k) for k in range(len(sample.given))]
    by_group = torch.cat(outputs.model_losses(loss, groups, notes))
    values = by_group[sample.group.cpu().argsort(stable=True).argsort()]
    return sample.with_loss(values, outputs.LOSS_NAMES[loss])


def _without_blanks(copies: np.ndarray, y: Table, group: Group, notes: list[str]) -> np.ndarray:
    if blank := int(copies @ y.incomplete):
        notes.append(f"Left out {blank:,} of {len(y):,} rows of {group.name}, which have no label.")
    return copies * ~y.incomplete


def _usable_rows(
    tables: list[Table],
    copies: np.ndarray,
    group: Group,
    missing: str,
    notes: list[str],
    fewest: int,
) -> np.ndarray:
    """How many times each row is used: its `copies`, or 0 if a missing value drops it.

    The first table is X, whose missing values may be kept.
    """
    wanted, lost, where = copies > 0, np.zeros(group.size, bool), []
    for table in tables:
        table.require_rows(group.size)
        if missing == "raise":
            table.require_complete(wanted)
        elif table is not tables[0] or missing == "drop":
            for name, rows in table.blanks().items():
                lost |= rows & wanted
                if (rows & wanted).any():
                    where.append(f"{name!r}: {(rows & wanted).sum()}")
    if where:
        dropped = f"Dropped {lost.sum()} of {group.size} rows of {group.name} for missing values"
        notes.append(Doubt("dropped rows", f"{dropped} ({', '.join(where[:8])})."))
    used = copies * ~lost
    if used.sum() < fewest:
        k, cause = group.k, " with a label and no missing value" if used.sum() < len(used) else ""
        counts = " If each row is a cell of a table of counts, pass counts=."
        raise TooFewRowsError(
            f"{'Group ' if k else 'x'}{group.title or k} has too few rows: {used.sum()}{cause}. "
            f"A test needs at least {fewest}{k and ' in each group'}."
            + (counts if k and not cause else "")
        )
    return used
