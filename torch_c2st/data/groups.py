"""One group as the caller passed it: its X and Y, encoded, and the order of its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from torch_c2st.data.batches import Columns, pick_columns
from torch_c2st.data.datasets import class_names, is_hub_column
from torch_c2st.data.encoders.encoder import Encoder
from torch_c2st.data.loaders import Streamed, is_stream, read_stream
from torch_c2st.data.tables.containers import as_pandas
from torch_c2st.errors import require


@dataclass(frozen=True)
class Group:
    """Every call reads its rows through this, the first ones and later ones.

    Attributes:
        k: What follows an argument's name, as in "x1".
        inputs: X before its encoder, or of a stream its texts.
        numbering: The names of Y's class numbers, if its dataset has them.
        indexes: The pandas index of each argument that has one.
        size: Its rows, once X has been read.
        title: The caller's name for it, if it has one.
    """

    x: Any
    y: Any
    k: str = ""
    inputs: Any = None
    numbering: list[str] | None = None
    stream: Streamed | None = None
    indexes: dict[str, Any] = field(default_factory=dict)
    size: int = 0
    title: str = ""

    @classmethod
    def read(
        cls,
        x: Any,
        y: Any = None,
        x_encoder: Encoder | None = None,
        y_encoder: Encoder | None = None,
        *,
        labelled: bool | None = False,
        k: str = "",
        columns: Columns | None = None,
    ) -> "Group":
        """If `labelled` is None, the rows may have labels or not."""
        y = None if labelled is False else y
        if is_stream(x):
            own = labelled if y is None else False
            stream = read_stream(x, f"x{k}", x_encoder, y_encoder, labelled=own, columns=columns)
            group = cls(stream.x, stream.y, k, stream.texts, stream.classes, stream)
        else:
            if columns is not None:
                require(y is None, f"columns= takes Y from x{k}, so pass the two frames alone.")
                x = as_pandas(x)
                to_come = labelled is None and columns[1] not in getattr(x, "columns", x)
                x, y = pick_columns(x, (columns[0], None) if to_come else columns)
            inputs, indexes = _plain(x), row_labels({f"x{k}": x})
            require_same_order(indexes)
            group = cls(_encoded(inputs, x_encoder), None, k, inputs, indexes=indexes)
        return group if y is None else group.with_y(y, y_encoder)

    def with_y(self, y: Any, y_encoder: Encoder | None = None) -> "Group":
        k = self.k
        require(not is_stream(y), f"y{k} is a dataset or loader. Pass it as x{k}, with its X.")
        numbering = class_names(y) if is_hub_column(y) and not y_encoder else None
        indexes, y = self.indexes | row_labels({f"y{k}": y}), self.aligned(y, "y")
        return replace(self, y=_encoded(y, y_encoder), numbering=numbering, indexes=indexes)

    def aligned(self, values: Any, argument: str) -> Any:
        """A value for each row, such as its weight or its id, in the order of these rows."""
        plain = _plain(values)
        require_same_order(self.indexes | row_labels({argument + self.k: values}))
        if self.stream is None or not hasattr(plain, "__len__"):
            return plain
        return self.stream.aligned(plain, argument + self.k)

    @property
    def name(self) -> str:
        return f"group {self.title or self.k}" if self.k else "x"

    @property
    def tokens(self) -> Any:
        """What holds X's tokens, if it has any. A stream keeps its texts, but not its raw rows."""
        return self.inputs if self.stream is None else self.stream.texts.get("x", self.x)

    @property
    def learned(self) -> bool:
        return self.stream is not None and self.stream.learned

    @property
    def places(self) -> list[int] | None:
        """Each row's index in the caller's dataset, if it has one."""
        if self.stream is None or self.stream.places is None:
            return None
        return self.stream.places.tolist()

    def emptied(self) -> "Group":
        """Without the rows, which can then be freed."""
        stream = None if self.stream is None else replace(self.stream, x=None, y=None)
        return replace(self, x=None, y=None, inputs=None, stream=stream)


def each_group(groups: Sequence[Group], given: Any, argument: str) -> list[tuple[Group, Any]]:
    """Each group with its entry of an argument, in the order of its rows."""
    require(
        isinstance(given, tuple | list) and len(given) == len(groups),
        f"{argument} must hold {len(groups)} sequences in a list or a tuple, one for each group, "
        "with a value a row.",
    )
    pairs = zip(groups, given, strict=True)
    return [(group, group.aligned(values, argument)) for group, values in pairs]


def row_labels(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The pandas index of each argument, or part of one, that has an index."""
    indexes: dict[str, Any] = {}
    for name, data in arguments.items():
        if isinstance(data, Mapping):
            indexes |= row_labels({f"{name}[{key!r}]": part for key, part in data.items()})
        elif hasattr(data, "iloc") and hasattr(data.index, "equals"):
            indexes[name] = data.index
    return indexes


def require_same_order(indexes: Mapping[str, Any]) -> None:
    """Refuse indexes that hold the same row labels in different orders.

    Either pairing may be the right one: a fresh Series of predictions for a shuffled frame is in
    the frame's order, and a column of the frame from before the shuffle is not.
    """
    for (first, one), (name, other) in combinations(indexes.items(), 2):
        if len(one) != len(other) or one.nlevels != other.nlevels or one.equals(other):
            continue
        require(
            not (one.isin(other).all() and other.isin(one).all()),
            f"{first} and {name} have the same index in different orders. To pair their rows by "
            f"label, pass {name}.loc[{first}.index]. To pair them by position, pass "
            f"{name}.set_axis({first}.index).",
        )


def _plain(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {name: _plain(part) for name, part in data.items()}
    return list(data) if is_hub_column(data) else as_pandas(data)


def _encoded(data: Any, encoder: Encoder | None) -> Any:
    return data if encoder is None or data is None else encoder.encode_all(data)
