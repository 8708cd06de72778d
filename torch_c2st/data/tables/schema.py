"""Remember how an argument was read, and read later rows in just the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features, column_medians, one_hot
from torch_c2st.data.tables import pooling
from torch_c2st.data.tables.column_kinds import IDENTIFIER_SHARE, level_key, settle
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.precision import less_offsets
from torch_c2st.data.tables.table import Table, to_table
from torch_c2st.errors import require

_MOST_LEVELS, _PRECISE_COLUMNS = 256, 128
_BOUND = 10.0
_SCALE_ROWS, _TAIL = 8192, 0.02


@dataclass(frozen=True)
class Rows:
    """`values` are the scaled numbers, then one column for each level of each category.

    `gaps` marks the rows with a missing value, and `unfamiliar` those with a level, or a gap,
    that the schema has no column for.
    """

    values: Tensor
    gaps: np.ndarray
    unfamiliar: Tensor


@dataclass(frozen=True)
class Cells:
    """Rows in the caller's units, in a form that can be saved. A gap is NaN or None."""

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
            features.bytes,
            features.form,
            centre,
            torch.where(scale > 0, scale, centre.abs().clamp(min=1e-6) / _BOUND),
            features.offsets,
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
            pooling.refuse_gaps(pooling.find_gaps(table), argument)
        numbers = table.numeric.cpu().double()
        if self.image_shape and len(numbers):
            if self.byte_pixels and not table.whole and numbers.max() <= 1:
                numbers = numbers * 255
            elif table.whole and not self.byte_pixels and numbers.max() > _BOUND:
                numbers = numbers / 255
        return Cells.of(numbers, table.categories)

    def cells_of(self, features: Features) -> Cells:
        """Of rows that the schema was made from, with their gaps put back."""
        numbers, keys = features.original.cpu().double().clone(), {}
        for name, levels, codes in zip(
            features.category_names, features.levels, features.codes.T, strict=True
        ):
            cells = np.array([None if each == pooling.GAP else each for each in levels], object)[
                codes.cpu().numpy()
            ]
            if name in self.names:
                keys[name] = cells
            else:
                numbers[
                    cells.astype(bool),
                    self.numeric_names.index(name.removesuffix(pooling.IS_MISSING)),
                ] = torch.nan
        return Cells.of(numbers, keys)

    def encode(self, cells: Cells, device: torch.device) -> Rows:
        absent, count = ~cells.numbers.isfinite().cpu().numpy(), len(cells.numbers)
        flags = {
            self.numeric_names[j] + pooling.IS_MISSING: absent[:, j]
            for j in np.flatnonzero(absent.any(0))
        }
        unfamiliar = _any([rows for name, rows in flags.items() if name not in self.levels], count)
        words = {name: np.array(keys, object) for name, keys in cells.keys.items()}
        indicators = []
        for name, keys in self.levels.items():
            codes = level_codes(words.get(name, flags.get(name, np.zeros(count, bool))), keys)
            unfamiliar |= (codes < 0) & bool(keys)
            indicators.append(one_hot(torch.from_numpy(codes), len(keys)))
        values = torch.cat([self._scaled(cells.numbers.cpu().double()), *indicators], 1).to(device)
        gaps = _any(
            [
                np.asarray(absent.any(1)),
                *(np.equal(each, np.array(None)) for each in words.values()),
            ],
            count,
        )
        return Rows(values, gaps, torch.from_numpy(unfamiliar).to(device))

    def as_data(self, cells: Cells) -> Any:
        """The rows again, in a form that any call reads as these were."""
        import pandas as pd

        if self.image_shape:
            images = cells.numbers.cpu().view(-1, *self.image_shape)
            return images.byte() if self.byte_pixels else images
        frame = pd.DataFrame(cells.numbers.cpu().double().numpy(), columns=self.numeric_names)
        for name, keys in cells.keys.items():
            whole = all(key is None or key.lstrip("-").isdigit() for key in set(keys))
            frame[name] = pd.Categorical([key and int(key) for key in keys] if whole else keys)
        return frame[self.names]

    def reread(self, features: Features) -> Rows:
        """The rows that the schema was made from, or some of them."""
        indicators, unfamiliar = [], features.codes.new_zeros(len(features), dtype=torch.bool)
        for name, keys in self.levels.items():
            # A column that flags gaps is absent where these rows have none.
            found: tuple[Any, ...] = (False,)
            codes = features.codes.new_zeros(len(features))
            if name in features.category_names:
                j = features.category_names.index(name)
                found, codes = features.levels[j], features.codes[:, j]
            codes = codes.new_tensor(level_codes(np.array([*found], object), keys))[codes]
            unfamiliar |= (codes < 0) & bool(keys)
            indicators.append(one_hot(codes, len(keys)))
        numbers = self._scaled(features.original.cpu().double()).to(features.device)
        values = torch.cat([numbers, *indicators], 1)
        return Rows(values, np.zeros(len(values), bool), unfamiliar)

    def _scaled(self, numbers: Tensor) -> Tensor:
        scaled = ((numbers - self.centre) / self.scale).nan_to_num(0, 0, 0)
        return scaled.clamp_(-_BOUND, _BOUND).float()

    def table(self, data: Any, argument: str) -> Table:
        table = to_table(self.form.apply(data, argument), argument)
        require(len(table) > 0, f"{argument} has no rows. Pass at least one.")
        shape = (self.image_shape and tuple(self.image_shape)) or None
        like = Table(table.numeric, self.names, named=self.named, image_shape=shape)
        table = pooling.align(table, like, argument, "the fitted data")
        types: Any = {n: "category" if n in self.levels else "number" for n in self.names}
        (table,) = settle([replace(table, declared=frozenset())], argument, types, [])
        return less_offsets(table, self.offsets)


def _any(masks: list[np.ndarray], rows: int) -> np.ndarray:
    return np.any([np.zeros(rows, bool), *masks], 0)


def level_codes(cells: np.ndarray, keys: list[str]) -> np.ndarray:
    import pandas as pd

    codes, found = pd.factorize(cells)
    place = {key: k for k, key in enumerate(keys)}
    return np.array([place.get(level_key(each), -1) for each in [*found, pooling.GAP]])[codes]
