"""Hugging Face's `datasets`: which columns are X and Y, and what their classes are called."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from torch.utils.data import DataLoader, Subset

from torch_c2st.data.batches import X_KEYS, Y_KEYS, Columns
from torch_c2st.errors import listing, require

_MEDIA = ("Image", "Audio")
# These number the rows, and would give the group away.
_ROW_NUMBERS = ("id", "idx", "index", "__index_level_0__")


def _kind(value: Any) -> str:
    """The name of its class in `datasets`, which need not be imported. Empty for any other."""
    own = (each for each in type(value).__mro__ if each.__module__.startswith("datasets."))
    return next((each.__name__ for each in own), "")


def is_hub_dataset(data: Any) -> bool:
    kind = _kind(data)
    require(
        not kind.endswith("DatasetDict"),
        f"A DatasetDict holds several splits: {listing(data) if 'Dict' in kind else ''}. Pass one.",
    )
    return kind in ("Dataset", "IterableDataset")


def is_hub_column(data: Any) -> bool:
    return _kind(data) == "Column"


def features_of(source: Any) -> Mapping[str, Any]:
    """Of a dataset, or of the one under a loader or a subset. Empty if there are none."""
    while isinstance(source, DataLoader | Subset):
        source = source.dataset
    return (is_hub_dataset(source) and source.features) or {}


def transform_of(dataset: Any) -> Any:
    """What `with_transform` was given, or None."""
    shape = getattr(dataset, "format", {}) if is_hub_dataset(dataset) else {}
    return shape.get("format_kwargs", {}).get("transform")


def usual_columns(keys: Iterable[str], features: Mapping[str, Any]) -> Columns | None:
    """None if the keys are those of any batch. Else X is the image or sound, or all but Y."""
    keys = list(keys)
    classes = [key for key in keys if _kind(features.get(key)) == "ClassLabel"]
    y = next((key for key in Y_KEYS if key in keys), classes[0] if len(classes) == 1 else None)
    if "input_ids" in keys:
        return None
    x = [key for key in X_KEYS if key in keys][:1]
    x = x or [key for key in keys if _kind(features.get(key)) in _MEDIA]
    x = x or [key for key in keys if key != y and key not in _ROW_NUMBERS]
    return x[0] if len(x) == 1 else x, y


def batches_of(dataset: Any, columns: Columns | None, rows: int) -> Iterable[Mapping[str, Any]]:
    """Dicts of lists. Only the columns in use are decoded, and only a batch at a time."""
    if transform_of(dataset) is not None:
        return dataset.iter(rows)
    features, dataset = features_of(dataset), dataset.with_format(None)
    if features and (columns := columns or usual_columns(features, features)):
        x, y = columns
        used = [*([x] if isinstance(x, str) else x), *([y] if y else [])]
        dataset = dataset.select_columns(used) if set(used) <= set(features) else dataset
    for name, feature in features_of(dataset).items():
        if _kind(feature) == "Audio" and not find_spec("torchcodec"):
            # Without it nothing is decoded, but the encoder can read WAV files itself.
            dataset = dataset.cast_column(name, type(feature)(decode=False))
    return dataset.iter(rows)


def class_names(source: Any, columns: Columns | None = None) -> list[str] | None:
    """What the classes of a dataset's Y, or of one column, are called."""
    if is_hub_column(source):
        return getattr(source.features, "names", None)
    features = features_of(source)
    named = columns or usual_columns((key for key in features if key != "input_ids"), features)
    return getattr(features.get((named and named[1]) or ""), "names", None)


def by_name(codes: Any, names: Sequence[str] | None) -> Any:
    """`datasets` marks a row that has no class with -1."""
    if names is None:
        return codes
    values = [getattr(code, "tolist", lambda code=code: code)() for code in codes]
    if not all(code is None or (isinstance(code, int) and code < len(names)) for code in values):
        return codes
    return [None if code is None or code < 0 else names[code] for code in values]


def text_columns(dataset: Any, columns: Columns | None) -> dict[str, list[Any]]:
    """Those of X's columns that hold strings. An iterable dataset is not read again for them."""
    features = features_of(dataset) if _kind(dataset) == "Dataset" else {}
    x = (columns or usual_columns(features, features) or ([], None))[0]
    keys = [x] if isinstance(x, str) else x
    worded = [key for key in keys if "string" in str(getattr(features.get(key), "dtype", ""))]
    return dataset.with_format(None).select_columns(worded)[:] if worded else {}
