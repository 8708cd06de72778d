"""The error that bad input raises, and helpers that word it."""

import difflib
import importlib
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from torch_c2st.limits import MAX_DRAWS


class InputError(ValueError):
    """The input cannot be tested as it stands. The message names the cause and the cure."""


class TooFewRowsError(InputError):
    """A monitor waits for more rows, where any other call must stop."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or nothing if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suffix(place: int, groups: int) -> str:
    """What follows "x" in the name of a group's argument: "1" for place 0, or nothing if alone."""
    return str(place + 1) if groups > 1 else ""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_count(name: str, value: object, least: int) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    require(
        whole and value >= least,  # type: ignore[operator]
        f"{name} must be a whole number of at least {least}, not {value!r}.",
    )


def require_draws(name: str, value: Any, least: int) -> None:
    require_count(name, value, least)
    require(
        value <= MAX_DRAWS,
        f"{name}={value:,} would not fit in memory. Pass at most {MAX_DRAWS:,}, which can give a "
        f"p-value of {1 / MAX_DRAWS:.0e}.",
    )


def require_number(name: str, value: Any, wanted: str, fits: Callable[[float], bool]) -> None:
    """`wanted` says in words what `fits` accepts."""
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    require(math.isfinite(number) and fits(number), f"{name} must be {wanted}, not {value!r}.")


def require_share(name: str, value: object) -> None:
    require_number(name, value, "a number between 0 and 1", lambda number: 0 < number < 1)


def require_positive(name: str, value: object) -> None:
    require_number(name, value, "a positive number", lambda number: number > 0)


def require_several(name: str, values: object) -> None:
    require(
        isinstance(values, tuple | list) and len(values) > 0,
        f"{name} must be a tuple of one or more numbers, not {values!r}.",
    )


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    require(
        isinstance(value, str) and value in choices,
        f"Unknown {name} {value!r}.{suggest(str(value), choices)} "
        f"Choose from {listing(choices, 30)}.",
    )


@contextmanager
def blamed_on(what: str, cure: str) -> Iterator[None]:
    """Turn any failure of the user's own code, or of a library on their input, into ours."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | MemoryError) or "OutOfMemory" in type(error).__name__:
            raise
        reason = str(error).strip().partition("\n")[0][:300]
        raise InputError(f"{what} ({type(error).__name__}: {reason}). {cure}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the '{extra}' extra. "
            f"Install torch-c2st[{extra}]."
        ) from error
