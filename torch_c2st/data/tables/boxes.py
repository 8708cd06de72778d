"""Detection labels, which have any number of boxes in a row, as a fixed set of columns."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from torch_c2st.errors import require

_BOX_KEYS = ("boxes", "bbox", "bboxes")
_CLASS_KEYS = ("labels", "class_labels", "category", "category_id", "label", "classes")
_MOST_CLASSES, _HEAD, _NO_CLASS = 100, 200, "any"
READ_AS = (
    "Y is boxes. It was read as their number in each class and their mean coordinates, so a change "
    "that leaves those as they were is not seen."
)


def is_annotation(cell: Any) -> bool:
    """A dict with boxes, as in torchvision and DETR, or a list of dicts of one, as in COCO."""
    first = cell[0] if isinstance(cell, list | tuple) and cell else cell
    return isinstance(first, Mapping) and any(key in first for key in _BOX_KEYS)


def are_boxes(data: Any) -> bool:
    """Annotations, or matrices of unequal height with four or five columns."""
    if not (isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object)):
        return False
    head = list(islice(data, _HEAD))
    shapes = {_shape(cell) for cell in head} - {(0,)}
    ragged = len(shapes) > 1 and {shape[1:] for shape in shapes} in ({(4,)}, {(5,)})
    return ragged or any(map(is_annotation, head))


def _shape(cell: Any) -> tuple[int, ...]:
    if isinstance(cell, list | tuple):
        return (len(cell), *(_shape(cell[0]) if cell else ()))
    return tuple(getattr(cell, "shape", ()))


def box_classes(groups: Iterable[Sequence[Any]]) -> list[str]:
    counts = Counter(name for group in groups for cell in group for name in _read(cell)[1])
    return sorted(name for name, _ in counts.most_common(_MOST_CLASSES)) or [_NO_CLASS]


def box_columns(data: Sequence[Any], classes: list[str]) -> Any:
    """An image without boxes has the coordinates 0."""
    import pandas as pd

    rows, counted = [], [] if len(classes) == 1 else classes
    for boxes, names in map(_read, data):
        means = boxes.sum(0) / max(1, len(boxes))
        rows.append([len(boxes), *(names.count(name) for name in counted), *means])
    columns = ["boxes", *(f"boxes of class {name}" for name in counted)]
    return pd.DataFrame(rows, columns=[*columns, *(f"mean coordinate {j}" for j in range(4))])


def _read(cell: Any) -> tuple[np.ndarray, list[str]]:
    """One row's boxes (k, 4) and their classes."""
    if isinstance(cell, list | tuple) and is_annotation(cell):
        cell = {key: [each[key] for each in cell] for key in cell[0]}
    boxes, classes = cell, None
    if isinstance(cell, Mapping):
        boxes, classes = (
            next((cell[key] for key in keys if key in cell), None)
            for keys in (_BOX_KEYS, _CLASS_KEYS)
        )
    require(boxes is not None, "A row of Y has no boxes. Give it an empty list of them.")
    boxes = np.array(_plain(boxes), float)
    if boxes.ndim == 2 and boxes.shape[1] == 5:
        # YOLO puts the class before coordinates from 0 to 1. Others put it last.
        column = 0 if (boxes[:, 1:] <= 1).all() else 4
        boxes, classes = np.delete(boxes, column, 1), boxes[:, column].astype(int)
    boxes = boxes.reshape(-1, 4)
    return boxes, [_NO_CLASS] * len(boxes) if classes is None else list(map(str, _plain(classes)))


def _plain(values: Any) -> list[Any]:
    values = as_list(values)
    return list(map(as_list, values)) if isinstance(values, list | tuple) else [values]


def as_list(values: Any) -> Any:
    """A tensor or an array as Python's own values, and anything else as it is."""
    return values.tolist() if hasattr(values, "tolist") else values
