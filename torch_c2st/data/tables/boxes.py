"""Detection labels, which have any number of boxes in a row, as a fixed set of columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from torch_c2st.data.tables.cells import as_list, holds_objects
from torch_c2st.data.tables.keys import level_key
from torch_c2st.errors import blamed_on, listing, require

_BOX_KEYS = ("boxes", "bbox", "bboxes")
_CLASS_KEYS = (
    *("labels", "class_labels", "category", "category_id", "label", "classes", "categories"),
    *("category_ids", "category_name", "class", "class_id", "class_ids", "class_name", "cls"),
    *("name", "names"),
)
# Whole numbers that the usual formats give each box, and that are not its class.
_OTHER_KEYS = ("id", "bbox_id", "image_id", "area", "areas", "iscrowd", "size", "orig_size")
_MOST_CLASSES, _HEAD, _NO_CLASS, _PADDING = 2048, 200, "any", (-1, -100)
_PADDING_CLASSES = set(map(str, _PADDING))
# So many boxes show a group's layout. They are no corners if this share has a side below 0.
_TELLING_BOXES, _INSIDE_OUT = 20, 0.25
_AS_DICTS = "Pass each image's boxes as {'boxes': (k, 4) coordinates, 'labels': k classes}."
READ_AS = (
    "Y is boxes. It was read as their number in each class and their mean place and size, so a "
    "change that leaves those as they were is not seen."
)
_Row = tuple[np.ndarray, list[str]]


@dataclass(frozen=True)
class Boxes:
    """How the boxes of all rows are read.

    Attributes:
        counted: The `classes` that have a column.
        class_column: Of matrices with five columns. None leaves it to the rows that come.
        corners: The last two coordinates are a corner, so widths and heights need own columns.
    """

    classes: list[str]
    counted: list[str]
    class_column: int | None = None
    corners: bool = False

    @classmethod
    def of(cls, groups: Sequence[Any]) -> "Boxes":
        column = _class_column([cell for group in groups for cell in group])
        read = [[_read(cell, column, ()) for cell in group if _is_given(cell)] for group in groups]
        classes = sorted({name for rows in read for _, names in rows for name in names})
        require(
            len(classes) <= _MOST_CLASSES,
            f"Y's boxes have {len(classes):,} classes, and the limit is {_MOST_CLASSES:,}. Merge "
            "the rare ones, or leave them out if they number the objects.",
        )
        require(
            len(classes) < 2 or _NO_CLASS not in classes,
            f"Some of Y's boxes have a class and others have none. {_AS_DICTS}",
        )
        boxes = [np.concatenate([np.empty((0, 4)), *(each for each, _ in rows)]) for rows in read]
        _require_one_layout([each for each in boxes if len(each) >= _TELLING_BOXES])
        counted = [name for name in classes if name != _NO_CLASS]
        return cls(classes, counted, column, _inside_out(np.concatenate(boxes)) < _INSIDE_OUT)

    def columns(self, data: Sequence[Any], *, as_released: bool = False) -> Any:
        """An image without boxes has the coordinates 0, and one without labels has NaN."""
        import pandas as pd

        names = ["boxes", *(f"boxes of class {name}" for name in self.counted)]
        names += [f"mean coordinate {j}" for j in range(4)]
        names += ["mean width", "mean height"] if self.corners else []
        column, keys = self.class_column, list(map(level_key, self.counted))
        if column is None and not as_released:
            column = _class_column(data)
        rows = np.full((len(data), len(names)), np.nan)
        for row, cell in zip(rows, data, strict=True):
            if _is_given(cell):
                boxes, classes = _read(cell, column, self.classes)
                means, counts = boxes.sum(0) / max(1, len(boxes)), Counter(classes)
                sizes = means[2:] - means[:2] if self.corners else ()
                row[:] = [len(boxes), *(counts[key] for key in keys), *means, *sizes]
        return pd.DataFrame(rows, columns=names)


def is_annotation(cell: Any) -> bool:
    """A dict with boxes, as in torchvision and DETR, or a list of dicts of one, as in COCO."""
    first = cell[0] if holds_objects(cell) and len(cell) else cell
    return isinstance(first, Mapping) and any(key in first for key in _BOX_KEYS)


def are_boxes(data: Any) -> bool:
    """Annotations, or matrices with four to six columns, of unequal height or padded to one."""
    if getattr(data, "ndim", 0) == 3 and hasattr(data, "dtype"):
        return _are_padded(data[:_HEAD])
    if not holds_objects(data) or isinstance(next(iter(data), ""), str | int):
        return False
    head = list(islice((cell for cell in data if _shape(cell)[:1] != (0,)), _HEAD))
    if {_shape(cell)[1:] for cell in head if _is_given(cell)} in ({(4,)}, {(5,)}, {(6,)}):
        return len(set(map(_shape, data))) > 1 or _are_padded(head)
    return any(map(is_annotation, head))


def _are_padded(cells: Any) -> bool:
    """Whether a whole class stands first or last of five columns, and is padding in final rows."""
    if not len(cells) or _shape(cells[0])[1:] != (5,):
        return False
    values = np.array(list(map(_plain, cells)))
    for classes in (values[..., 0], values[..., 4]) if values.dtype.kind in "if" else ():
        padding = np.isin(classes, _PADDING)
        final = padding.any() and (padding[:, 1:] >= padding[:, :-1]).all()
        if final and (padding | ((classes >= 0) & (classes == classes.round()))).all():
            return True
    return False


def _is_given(cell: Any) -> bool:
    return cell is not None and not isinstance(cell, float)


def _shape(cell: Any) -> tuple[int, ...]:
    if holds_objects(cell):
        return (len(cell), *(_shape(cell[0]) if len(cell) else ()))
    return tuple(getattr(cell, "shape", ()))


def _parts(cell: Any) -> tuple[np.ndarray, list[str] | None]:
    """One row's matrix of boxes, and their classes if those are held apart."""
    if holds_objects(cell) and is_annotation(cell):
        each = list(map(_parts, cell))
        with blamed_on("The boxes of a row of Y differ in their columns", _AS_DICTS):
            joined = np.concatenate([boxes for boxes, _ in each])
        return joined, [name for _, names in each for name in names or ()] or None
    boxes, classes = cell, None
    if isinstance(cell, Mapping):
        boxes, classes = (
            next((cell[key] for key in keys if cell.get(key) is not None), None)
            for keys in (_BOX_KEYS, _CLASS_KEYS)
        )
    require(boxes is not None, "A row of Y has no boxes. Give it an empty list of them.")
    with blamed_on("The boxes of a row of Y cannot be read", _AS_DICTS):
        boxes = np.array(_plain(boxes), float, ndmin=2)
    if not boxes.size:
        return np.empty((0, 4)), None
    if isinstance(cell, Mapping) and classes is None and boxes.shape[1] == 4:
        unknown = [key for key in cell if _may_be_classes(key, cell[key], len(boxes))]
        require(
            not unknown,
            f"Y's boxes have {listing(unknown)}, which may be their classes. If so, name that key "
            "'labels'. If not, leave it out.",
        )
    require(
        boxes.shape[1:] == (4,) or (boxes.shape[1:] == (5,) and classes is None),
        f"A row of Y has boxes of shape {boxes.shape}, and which columns are coordinates cannot be "
        f"told. {_AS_DICTS}",
    )
    return boxes, None if classes is None else list(map(level_key, np.ravel(_plain(classes))))


def _may_be_classes(key: str, values: Any, boxes: int) -> bool:
    if key in _BOX_KEYS + _OTHER_KEYS or _shape(values) not in ((boxes,), () if boxes == 1 else 0):
        return False
    return all(type(each) in (int, str) for each in _plain(values))


def _read(cell: Any, column: int | None, known: Sequence[str]) -> _Row:
    """One row's boxes (k, 4) and their classes, without those that only pad a batch."""
    boxes, classes = _parts(cell)
    if boxes.shape[1] == 5:
        if column is None:
            # Files up to release 0.4 were fitted with a guess for each row.
            column = 0 if (boxes[:, 1:] <= 1).all() else 4
        boxes, classes = np.delete(boxes, column, 1), list(map(level_key, boxes[:, column] // 1))
    classes = [_NO_CLASS] * len(boxes) if classes is None else classes
    require(
        len(classes) == len(boxes),
        f"A row of Y has {len(boxes)} boxes and {len(classes)} classes. Give each box one class.",
    )
    real = [k for k, name in enumerate(classes) if name not in _PADDING_CLASSES or name in known]
    return boxes[real], [classes[k] for k in real]


def _class_column(cells: Sequence[Any]) -> int | None:
    """The first of five, as in YOLO, or the last: whichever fits all the rows."""
    matrices = [_parts(cell)[0] for cell in cells if _is_given(cell)]
    matrices = [each for each in matrices if each.shape[1] == 5]
    if not matrices:
        return None
    values = np.concatenate(matrices)
    values = values[~np.isin(values, _PADDING).all(1)]
    columns = [j for j in (0, 4) if not (values[:, j] % 1 > 0).any()]
    # Of whole pixels, a width or a height is above 0, and failing that the corners are in order.
    for fits in (lambda boxes: (boxes[:, 2:] > 0).all(), lambda boxes: not _inside_out(boxes)):
        columns = [j for j in columns if fits(np.delete(values, j, 1))] or columns
    require(
        len(columns) == 1 or not len(values),
        f"Y's boxes have five columns, and the class could be {'either' if columns else 'neither'} "
        f"the first {'or' if columns else 'nor'} the last in all rows. {_AS_DICTS}",
    )
    return columns[0]


def _inside_out(boxes: np.ndarray) -> float:
    """The share of boxes that cannot be two corners."""
    return float((boxes[:, 2:] < boxes[:, :2]).any(1).sum() / max(1, len(boxes)))


def _require_one_layout(groups: list[np.ndarray]) -> None:
    shares, middles = list(map(_inside_out, groups)), [np.median(each) for each in groups]
    for differ, how in (
        (0 in shares and max(shares) >= _INSIDE_OUT, "are two corners, and another's are not"),
        (len({each <= 1 for each in middles}) > 1, "run from 0 to 1, and another's are in pixels"),
    ):
        require(
            not differ,
            f"One group's boxes {how}. If they are in two formats, convert them to one. If they "
            "should be in one already, mend what wrote them.",
        )


def _plain(values: Any) -> list[Any]:
    values = as_list(values)
    return list(map(as_list, values)) if isinstance(values, list | tuple) else [values]
