"""The spellings by which values are one level, however each group stored them."""

import re
from numbers import Real
from typing import Any, cast

import numpy as np

# A whole number that was once stored as a float, such as "2.0".
_NO_FRACTION = re.compile(r"^(0|-?[1-9][0-9]*)\.0+$")
# PyTorch's ignore_index, and words that name no class. "None" and "unknown" often do name one.
SURE_MARKERS = {"-100", "", "nan", "<na>", "unlabeled", "unlabelled", "no label", "no_label"}
_DOUBTFUL_MARKERS = {"-1", "n/a", "null"}


def may_mark_no_label(key: str) -> bool:
    return key.strip().casefold() in SURE_MARKERS | _DOUBTFUL_MARKERS


def as_number(level: Any) -> float:
    try:
        return float(level)
    except (TypeError, ValueError):
        return np.nan


def whole_as_int(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value % 1 == 0 else value


def level_key(level: Any) -> str:
    """The form in which 1, 1.0, True and "1" are one level, however a group stored it."""
    if isinstance(level, Real | np.bool_):
        return str(int(cast(int, level))) if float(level).is_integer() else f"{float(level):.6g}"
    text = str(level)
    return {"True": "1", "False": "0"}.get(text) or _NO_FRACTION.sub(r"\1", text)


def exact_key(value: Any) -> str:
    """As `level_key`, but with every digit of a float, as an id needs."""
    fractional = isinstance(value, float | np.floating) and not float(value).is_integer()
    return repr(float(value)) if fractional else level_key(value)


def loose_key(key: str) -> str:
    """The same without regard to case, spacing or leading zeros."""
    loose = level_key(" ".join(key.split()).capitalize()).casefold()
    return str(int(loose)) if loose.isdecimal() else loose
