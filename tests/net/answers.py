"""Answers as plain data, and how two of them differ."""

import math
import re
from decimal import Decimal

import numpy as np
import torch

LONGEST_LIST = 12
# The release, and the histogram of the null draws, whose counts move with rounding.
NOT_KEPT = ("version", "null")
NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def plain(answer):
    """Dicts, lists, strings and numbers. A result gives its JSON and the lines of its text."""
    if hasattr(answer, "to_json"):
        return {**plain(answer.to_dict()), "text": str(answer).splitlines()}
    if isinstance(answer, torch.Tensor | np.ndarray | np.generic):
        return answer.tolist()
    if isinstance(answer, dict):
        return {str(key): plain(value) for key, value in answer.items()}
    if isinstance(answer, list | tuple):
        return [plain(value) for value in answer]
    return answer


def shortened(value):
    """Round to five figures, and keep only the head and the moments of a long list."""
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else str(value)
    if isinstance(value, dict):
        return {key: shortened(each) for key, each in value.items() if key not in NOT_KEPT}
    if not isinstance(value, list):
        return value
    numbers = _numbers_in(value)
    if len(numbers) <= LONGEST_LIST or len(value) <= 3:
        return [shortened(each) for each in value]
    moments = {"mean": np.mean(numbers), "sd": np.std(numbers)}
    return shortened({"length": len(value), "head": value[:2], **moments})


def _numbers_in(value):
    if isinstance(value, list):
        return [number for each in value for number in _numbers_in(each)]
    return [value] if isinstance(value, int | float) and math.isfinite(value) else []


def differences(old, new, tolerance, path=""):
    """A line for each place where two plain answers differ by more than the relative tolerance."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            place = f"{path}.{key}".lstrip(".")
            if key not in new:
                yield f"{place}: is gone, and was {_brief(old[key])}"
            elif key not in old:
                yield f"{place}: is new, {_brief(new[key])}"
            else:
                yield from differences(old[key], new[key], tolerance, place)
    elif _is_text(old) and _is_text(new):
        yield from _lost_lines(old, new, tolerance, f"{path} -")
        yield from _lost_lines(new, old, tolerance, f"{path} +")
        if old != new and sorted(old) == sorted(new):
            yield f"{path}: the order changed, to {_brief(new)}"
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{path}: {len(old)} entries -> {len(new)}"
        for place, (before, after) in enumerate(zip(old, new, strict=False)):
            yield from differences(before, after, tolerance, f"{path}[{place}]")
    elif not _same(old, new, tolerance):
        yield f"{path}: {_brief(old)} -> {_brief(new)}"


def _is_text(value):
    return isinstance(value, list) and all(isinstance(line, str) for line in value)


def _lost_lines(lines, others, tolerance, prefix):
    for line in lines:
        if not any(_same(line, other, tolerance) for other in others):
            yield f"{prefix} {line}"


def _same(old, new, tolerance):
    if isinstance(old, str) and isinstance(new, str):
        return old == new or _same_sentence(NUMBER.split(old), NUMBER.split(new), tolerance)
    if isinstance(old, float | int) and isinstance(new, float | int):
        return math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 10)
    return old == new


def _same_sentence(old, new, tolerance):
    """The words are equal, and a decimal may have been rounded the other way."""
    if len(old) != len(new) or old[::2] != new[::2]:
        return False
    for before, after in zip(old[1::2], new[1::2], strict=True):
        last_digit = 10.0 ** Decimal(before).as_tuple().exponent if "." in before else 0
        if not math.isclose(
            float(before), float(after), rel_tol=tolerance, abs_tol=1.5 * last_digit
        ):
            return False
    return True


def _brief(value):
    text = repr(value)
    return text if len(text) <= 110 else text[:107] + "..."
