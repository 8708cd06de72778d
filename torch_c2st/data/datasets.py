"""What a dataset says of itself, under any wrappers: where each row is, and its columns."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from torch.utils.data import ChainDataset, ConcatDataset, DataLoader, Subset

from torch_c2st.errors import listing, require

_IDENTIFIER = re.compile(r"(^|_)(id|idx|index|uid|guid|path|file|file_?name)$|^__index_level_0__$")
# An identifier has no value twice in so many first rows.
_ROWS_WITHOUT_REPEAT = 1000


def layers_of(source: Any) -> list[Any]:
    """A loader or dataset, and all that it wraps."""
    return [source, *(layer for part in _wrapped(source) for layer in layers_of(part))]


def leaves_of(source: Any) -> list[Any]:
    """The datasets that hold the rows."""
    return [layer for layer in layers_of(source) if not _wrapped(layer)]


def innermost(source: Any) -> Any:
    return leaves_of(source)[0]


def _wrapped(source: Any) -> list[Any]:
    if isinstance(source, DataLoader | Subset):
        return [source.dataset]
    return list(source.datasets) if isinstance(source, ConcatDataset | ChainDataset) else []


def locate(source: Any, place: int) -> tuple[Any, int]:
    """The dataset that holds a row, and the row's index there."""
    if isinstance(source, DataLoader):
        return locate(source.dataset, place)
    if isinstance(source, Subset):
        return locate(source.dataset, int(source.indices[place]))
    if isinstance(source, ConcatDataset):
        part = bisect_right(source.cumulative_sizes, place)
        return locate(source.datasets[part], place - [0, *source.cumulative_sizes][part])
    return source, place


def _hub_kind(value: Any) -> str:
    """The name of its class in `datasets`, which need not be imported. Empty for any other."""
    own = (each for each in type(value).__mro__ if each.__module__.startswith("datasets."))
    return next((each.__name__ for each in own), "")


def is_hub_dataset(data: Any) -> bool:
    kind = _hub_kind(data)
    require(
        not kind.endswith("DatasetDict"),
        f"A DatasetDict holds several splits: {listing(data) if 'Dict' in kind else ''}. Pass one.",
    )
    return kind in ("Dataset", "IterableDataset")


def is_hub_column(data: Any) -> bool:
    return _hub_kind(data) == "Column"


def _features(source: Any) -> Mapping[str, Any]:
    dataset = innermost(source)
    return (is_hub_dataset(dataset) and dataset.features) or {}


def column_kind(source: Any, key: str) -> str:
    """Such as "ClassLabel" or "Image". Empty unless the rows are a Hugging Face dataset's."""
    return _hub_kind(_features(source).get(key))


def names_in(source: Any, key: str) -> list[str] | None:
    """Those of a `ClassLabel` column."""
    return getattr(_features(source).get(key), "names", None)


def names_rows(source: Any, key: str) -> bool:
    """Whether a Hugging Face column is an identifier, by both its name and its values."""
    dataset = innermost(source)
    if not _IDENTIFIER.search(key) or key not in (dataset.column_names or [key]):
        return False
    head = dataset.with_format(None).select_columns([key]).iter(_ROWS_WITHOUT_REPEAT)
    values = next(iter(head))[key]
    return all(isinstance(each, int | str) for each in values) and len(set(values)) == len(values)


def transform_of(dataset: Any) -> Any:
    """What Hugging Face's `with_transform` was given, or None."""
    shape = getattr(dataset, "format", {}) if is_hub_dataset(dataset) else {}
    return shape.get("format_kwargs", {}).get("transform")


def hub_batches(dataset: Any, keys: list[str] | None, rows: int) -> Iterable[Mapping[str, Any]]:
    """Dicts of lists, of the columns `keys` or else of those that its format shows."""
    if transform_of(dataset) is not None:
        return dataset.iter(rows)
    shape = getattr(dataset, "format", {})
    if keys is None and not shape.get("output_all_columns"):
        keys = shape.get("columns")
    dataset = dataset.with_format(None)
    if keys and set(keys) <= set(_features(dataset)):
        dataset = dataset.select_columns(keys)
    for name, feature in _features(dataset).items():
        if _hub_kind(feature) == "Audio" and not find_spec("torchcodec"):
            # Without it nothing is decoded, but the encoder can read WAV files itself.
            dataset = dataset.cast_column(name, type(feature)(decode=False))
    return dataset.iter(rows)


def class_names(column: Any) -> list[str] | None:
    """Those of a Hugging Face column that is a `ClassLabel`."""
    return getattr(column.features, "names", None)


def class_column(dataset: Any, key: str | None) -> str:
    """Where Y is stored. A collator may rename it, and it is then the only `ClassLabel`."""
    if key in _features(dataset):
        return str(key)
    classes = [each for each in _features(dataset) if names_in(dataset, each)]
    return classes[0] if len(classes) == 1 else ""


def by_name(codes: Any, names: Sequence[str] | None) -> Any:
    """The names of class numbers. A negative number marks a row that has no class."""
    if names is None:
        return codes
    values = [code.tolist() if hasattr(code, "tolist") else code for code in codes]
    if not all(code is None or (isinstance(code, int) and code < len(names)) for code in values):
        return codes
    return [None if code is None or code < 0 else names[code] for code in values]
