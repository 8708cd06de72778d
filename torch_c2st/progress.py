"""Progress bars, shown on standard error when the caller or the terminal allows."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import count
from typing import TypeVar

T = TypeVar("T")

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """True shows bars, False hides them, and None shows slow ones on a terminal."""
    token = _wanted.set(_wanted.get() if progress is None else progress)
    try:
        yield
    finally:
        _wanted.reset(token)


def track(steps: Iterable[T], label: str) -> Iterable[T]:
    wanted = _wanted.get()
    if wanted is False or (wanted is None and not (sys.stderr and sys.stderr.isatty())):
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=label, leave=False, delay=0 if wanted else 1)


@contextmanager
def counting(label: str) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar, for a loop that someone else runs."""
    with closing(step for step in track(count(), label)) as steps:
        yield partial(next, steps)
