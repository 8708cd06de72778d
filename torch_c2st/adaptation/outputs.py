"""Read a model's predictions and the labels as matrices whose columns agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.losses import class_columns_of, read_probabilities
from torch_c2st.data.tables import class_columns
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.table import Table, as_pandas, to_table
from torch_c2st.errors import listing, require
from torch_c2st.findings import Label
from torch_c2st.inference.class_model import class_codes


@dataclass(frozen=True)
class Layout:
    """`classes` has each column's class, and is empty for numbers.

    `names` are the columns of the predictions, if they came in a frame. `flat` says that they came
    as one column: a number, or the chance of the second of two classes.
    """

    classes: list[Label]
    names: list[str]
    width: int
    flat: bool

    @classmethod
    def of(
        cls, y: Features, given: Any, places: Tensor, classes: bool, notes: list[str]
    ) -> "Layout":
        """`given` are group 1's predictions, if any. `places` are its rows' in `y`, or -1."""
        table = None if given is None else to_table(as_pandas(given), "predictions1")
        names = list(table.names) if table is not None and table.named else []
        if not classes:
            require(
                not y.levels, "Y mixes classes with other columns. Adapt one of them at a time."
            )
            if names and len(names) > 1:
                own = class_columns.by_name(names, y.numeric_names)
                names = [names[own.index(each)] for each in y.numeric_names] if own else names
            return cls([], names, len(y.names), len(y.names) == 1)
        labels, codes = class_codes(y)
        if table is None:
            return cls(labels, [], len(labels), False)
        keys = [level_key(each) for each in labels]
        truth = np.array([*keys, None], object)[
            torch.cat([codes.cpu(), torch.tensor([-1], device="cpu")])[places]
        ]
        order = class_columns_of(table, truth, keys, "predictions1", notes)
        own_label = dict(zip(keys, labels, strict=True))
        found = [own_label.get(key, int(key) if key.isdecimal() else key) for key in order]
        return cls(found, names, len(order), len(table.names) == 1)

    def target(self, y: Features) -> Tensor:
        if not self.classes:
            return y.original.float()
        labels, codes = class_codes(y)
        return one_hot(
            codes.new_tensor([self.classes.index(each) for each in labels])[codes], self.width
        )

    def read(self, given: Any, argument: str, rows: int) -> Tensor:
        """(rows, width), on the CPU."""
        table = to_table(as_pandas(given), argument)
        require(len(table) == rows, f"{argument} has {len(table)} rows, and its X has {rows}.")
        columns = 1 if self.flat else self.width
        what = f"Y's classes {listing(self.classes)}" if self.classes else "Y"
        require(
            len(table.names) == columns and not table.categories,
            f"{argument} must have {columns} column{'s' * (columns > 1)} of numbers to fit {what}, "
            f"and has {listing(table.names, 5)}.",
        )
        if self.names and table.named and columns > 1:
            lacking = set(self.names) - set(table.names)
            require(
                not lacking,
                f"{argument} lacks {listing(lacking)}. Pass the same columns each time.",
            )
            table = Table(table.numeric[:, [table.names.index(n) for n in self.names]], self.names)
        broken = (~table.numeric.isfinite().all(1)).nonzero()[:1, 0].tolist()
        require(
            not broken,
            f"Row {broken and broken[0]} of {argument} is not finite. Mend or drop that row.",
        )
        if not self.classes:
            return table.numeric.cpu().float()
        return torch.from_numpy(
            read_probabilities(table, argument, need_probabilities=True)
        ).float()

    def as_given(self, outputs: Tensor) -> Tensor:
        return outputs[:, -1] if self.flat else outputs
