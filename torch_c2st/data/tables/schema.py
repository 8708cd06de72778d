"""Remember how an argument was read, and read later rows in just the same way."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.groups import Group
from torch_c2st.data.schema import IS_MISSING, MISSING_LEVEL, column_medians
from torch_c2st.data.tables.column_kinds import IDENTIFIER_SHARE, settle
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.tables.matching import align
from torch_c2st.data.tables.precision import less_offsets
from torch_c2st.data.tables.table import Table, require_same_order, row_labels, to_table
from torch_c2st.data.target import markers_among
from torch_c2st.errors import require

_MOST_LEVELS, _PRECISE_COLUMNS = 256, 128
_BOUND = 10.0
_WHOLE = re.compile(r"0|-?[1-9][0-9]*")
_SCALE_ROWS, _TAIL = 8192, 0.02


@dataclass(frozen=True)
class Rows:
    """`values` are the scaled numbers, then one column for each level of each category.

    `incomplete` marks the rows with a missing value, and `unfamiliar` those with a level, or a
    missing value, that the schema has no column for.
    """

    values: Tensor
    incomplete: np.ndarray
    unfamiliar: Tensor


@dataclass(frozen=True)
class Cells:
    """Rows in the caller's units, in a form that can be saved. A missing value is NaN or None."""

    numbers: Tensor
    keys: dict[str, list[str | None]]

    @classmethod
    def of(cls, numbers: Tensor, categories: Mapping[str, np.ndarray]) -> "Cells":
        keys = {}
        for name, cells in categories.items():
            import pandas as pd

            codes, found = pd.factorize(cells)
            keys[name] = np.array([*map(level_key, found), None], object)[codes].tolist()
        # Wide rows are embeddings or images, which float32 holds well in half the room.
        return cls(numbers.float() if numbers.shape[1] > _PRECISE_COLUMNS else numbers, keys)

    @property
    def incomplete(self) -> np.ndarray:
        """Marks the rows with a missing value."""
        words = (np.equal(np.array(keys, object), np.array(None)) for keys in self.keys.values())
        return np.any([~self.numbers.isfinite().all(1).cpu().numpy(), *words], 0)

    def take(self, rows: np.ndarray) -> "Cells":
        keys = {name: [each[k] for k in rows] for name, each in self.keys.items()}
        return Cells(self.numbers[torch.from_numpy(rows).to(self.numbers.device)], keys)

    def join(self, other: "Cells") -> "Cells":
        numbers = torch.cat([self.numbers.cpu(), other.numbers.cpu()])
        return Cells(numbers, {name: each + other.keys[name] for name, each in self.keys.items()})


@dataclass(frozen=True)
class Schema:
    """`names` are all the columns as they came. An identifier is a category with no `levels`."""

    names: list[str]
    numeric_names: list[str]
    levels: dict[str, list[str]]
    named: bool
    image_shape: list[int] | None
    byte_pixels: bool
    form: Form
    centre: Tensor
    scale: Tensor
    offsets: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, features: Features, *, most_levels: int = _MOST_LEVELS, scale_rows: int | None = None
    ) -> "Schema":
        values = features.original[: scale_rows or _SCALE_ROWS].cpu().double()
        centre, ordered, tail = (
            column_medians(values),
            values.sort(0).values,
            int(_TAIL * len(values)),
        )
        low, high = ordered[tail], ordered[-1 - tail]
        # A wild value must not flatten the rest, but a rare flag needs its own spread.
        reach = torch.where(high > low, high - low, torch.inf)
        deviations = values.clamp(low - reach, high + reach) - centre
        unit = deviations.abs().amax(0).clamp(min=1e-300)
        # Torch warns of a deviation over no columns.
        scale = (deviations / unit).std(0) * unit if len(unit) else unit
        scale = scale.square().mean().sqrt().expand_as(scale) if features.image_shape else scale
        levels = {}
        for name, codes, found in zip(
            features.category_names, features.codes.T, features.levels, strict=True
        ):
            repeated = int((codes.bincount() > 1).sum())
            known = (codes < repeated).float().mean() >= IDENTIFIER_SHARE
            levels[name] = [level_key(each) for each in found[: most_levels * bool(known)]]
        return cls(
            list(features.given_names),
            list(features.numeric_names),
            levels,
            features.named,
            (features.image_shape and list(features.image_shape)) or None,
            features.schema.byte_pixels,
            features.form,
            centre,
            torch.where(scale > 0, scale, centre.abs().clamp(min=1e-6) / _BOUND),
            features.schema.offsets,
        )

    @property
    def column_names(self) -> list[str]:
        levels = [f"{name} = {key}" for name, keys in self.levels.items() for key in keys]
        return self.numeric_names + levels

    def read(self, data: Any, argument: str, missing: str, device: torch.device) -> Rows:
        """Read new rows, which may be as few as one."""
        return self.encode(self.cells(data, argument, missing), device)

    def cells(self, data: Any, argument: str, missing: str) -> Cells:
        table = self.table(data, argument)
        if missing == "raise":
            table.require_complete(argument)
        numbers = table.numeric.cpu().double()
        if self.image_shape and len(numbers):
            if self.byte_pixels and not table.whole and numbers.max() <= 1:
                numbers = numbers * 255
            elif table.whole and not self.byte_pixels and numbers.max() > _BOUND:
                numbers = numbers / 255
        return Cells.of(numbers, table.categories)

    def labels(self, data: Any, argument: str, missing: str) -> Cells:
        """`cells` of Y, in which a new marker of "no label", such as -1, is a missing value."""
        cells = self.cells(data, argument, missing)
        if len(self.names) > 1 or not cells.keys:
            return cells
        ((name, keys),), known = cells.keys.items(), set(self.levels[self.names[0]])
        markers = set(markers_among(known | set(filter(None, keys)))) - known
        return replace(cells, keys={name: [None if key in markers else key for key in keys]})

    def cells_of(self, features: Features) -> Cells:
        """Of rows that the schema was made from, with their missing values put back."""
        numbers, keys = features.original.cpu().double().clone(), {}
        for name, levels, codes in zip(
            features.category_names, features.levels, features.codes.T, strict=True
        ):
            cells = np.array([None if each == MISSING_LEVEL else each for each in levels], object)[
                codes.cpu().numpy()
            ]
            if name in self.names:
                keys[name] = cells
            else:
                numbers[
                    cells.astype(bool),
                    self.numeric_names.index(name.removesuffix(IS_MISSING)),
                ] = torch.nan
        return Cells.of(numbers, keys)

    def codes(self, cells: Cells, levels: Mapping[str, list[str]]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among each category's `levels`, or -1, and the missing numbers' marks.

        This is the one reader of later rows' categories.
        """
        absent, count = ~cells.numbers.isfinite().cpu().numpy(), len(cells.numbers)
        codes = np.empty((count, len(levels)), np.int64)
        for j, (name, keys) in enumerate(levels.items()):
            number = name.removesuffix(IS_MISSING)
            flags = name not in cells.keys
            found = absent[:, self.numeric_names.index(number)] if flags else cells.keys[name]
            codes[:, j] = level_codes(np.asarray(found, bool if flags else object), keys)
        return codes, absent

    def encode(self, cells: Cells, device: torch.device) -> Rows:
        (codes, absent), widths = (
            self.codes(cells, self.levels),
            list(map(len, self.levels.values())),
        )
        flagged = np.array([n + IS_MISSING in self.levels for n in self.numeric_names], bool)
        unfamiliar = absent[:, ~flagged].any(1) | (codes[:, np.array(widths) > 0] < 0).any(1)
        indicators = list(map(one_hot, torch.from_numpy(codes).T, widths))
        values = torch.cat([self._scaled(cells.numbers.cpu().double()), *indicators], 1).to(device)
        return Rows(values, cells.incomplete, torch.from_numpy(unfamiliar).to(device))

    def as_data(self, cells: Cells) -> Any:
        """The rows again, in a form that any call reads as these were."""
        import pandas as pd

        if self.image_shape:
            images = cells.numbers.cpu().view(-1, *self.image_shape)
            return images.byte() if self.byte_pixels else images
        frame = pd.DataFrame(cells.numbers.cpu().double().numpy(), columns=self.numeric_names)
        for name, keys in cells.keys.items():
            # The known levels decide too, so that a class has one name in every batch.
            whole = all(
                map(
                    _WHOLE.fullmatch,
                    {*filter(None, keys), *self.levels[name]} - {MISSING_LEVEL},
                )
            )
            frame[name] = pd.Categorical([key and int(key) for key in keys] if whole else keys)
        return frame[self.names]

    def reread(self, features: Features) -> Rows:
        """The rows that the schema was made from, or some of them."""
        return self.encode(self.cells_of(features), features.device)

    def _scaled(self, numbers: Tensor) -> Tensor:
        scaled = ((numbers - self.centre) / self.scale).nan_to_num(0, 0, 0)
        return scaled.clamp_(-_BOUND, _BOUND).float()

    def table(self, data: Any, argument: str) -> Table:
        table = to_table(self.form.apply(data, argument), argument)
        require(len(table) > 0, f"{argument} has no rows. Pass at least one.")
        shape = (self.image_shape and tuple(self.image_shape)) or None
        like = Table(table.numeric, self.names, named=self.named, image_shape=shape)
        table = align(table, like, argument, "the fitted data")
        types: Any = {n: "category" if n in self.levels else "number" for n in self.names}
        (table,) = settle([replace(table, declared=frozenset())], argument, types, [])
        return less_offsets(table, self.offsets)


def level_codes(cells: np.ndarray, keys: list[str]) -> np.ndarray:
    import pandas as pd

    codes, found = pd.factorize(cells)
    # Keys that an earlier release saved may be spelt as it spelt them.
    place = {level_key(key): k for k, key in enumerate(keys)}
    return np.array([place.get(level_key(each), -1) for each in [*found, MISSING_LEVEL]])[codes]


def read_pair(x: Any, y: Any, encoder: Any, labelled: bool | None) -> tuple[Any, Any]:
    group = Group.read(x, y, encoder, labelled=labelled)
    return group.x, group.y


def index_notes(rows: tuple[Any, ...], values: Any, argument: str) -> list[str]:
    require_same_order(row_labels({**dict(zip("xy", rows, strict=False)), argument: values}))
    return []
