"""Find the random steps of a loader's transforms by running them, and skip them for a while.

A pipeline is whatever holds a sequence of callables, as the `Compose` of torchvision, MONAI and
albumentations does. A skipped step keeps its place and its class, by which MONAI knows what it
has cached.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from torch import nn
from torch.utils.data import DataLoader

from torch_c2st.data.passes import checksum, cloned
from torch_c2st.data.reach import attributes, reachable
from torch_c2st.monitor.state import assign

# torchvision's `transform` and `transforms`, and others' like them.
TRANSFORMS = re.compile(r"transform|augment|^_?(aug|tfm|tf)s?$")
# A step that chooses among steps may itself be the random one, and so on inwards.
_MOST_NESTED = 3


class _StandIn:
    """Passes for `step`, but is called as `call`."""

    def __init__(self, step: Any, call: Callable[..., Any]) -> None:
        self._stands_for, self._call = step, call

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._stands_for.__class__

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stands_for, name)

    def __deepcopy__(self, memo: Any) -> "_StandIn":
        return self

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._call(*args, **keywords)


def random_steps(loader: Any, read: Callable[[], Any], whole: bool) -> list[Any]:
    """The innermost that give two answers to one input. With `whole`, a lone transform counts."""
    found: list[Any] = []
    running: list[int] = []
    random: dict[int, Any] = {}
    callers: set[int] = set()

    def watched(step: Any) -> Any:
        def call(*args: Any, **keywords: Any) -> Any:
            outer = list(running)
            running.append(id(step))
            one, two = (step(*cloned(args), **cloned(keywords)) for _ in range(2))
            running[:] = outer
            if checksum(one) != checksum(two):
                random[id(step)] = step
                callers.update(outer)
            return one

        skipped = any(step is each for each in found)
        return _StandIn(step, _unchanged if skipped else call)

    for _ in range(_MOST_NESTED):
        random.clear()
        callers.clear()
        with suppress(Exception), _swapped(loader, watched, whole):
            read()
        found += [step for key, step in random.items() if key not in callers]
        if not callers:
            break
    return found


@contextmanager
def skipping(loader: Any, steps: list[Any]) -> Iterator[None]:
    def skip(step: Any) -> Any:
        return _StandIn(step, _unchanged) if any(step is each for each in steps) else step

    with _swapped(loader if steps else None, skip, whole=True):
        yield


def _unchanged(*args: Any, **keywords: Any) -> Any:
    return args[0] if len(args) == 1 else args or keywords


@contextmanager
def _swapped(loader: Any, swap: Callable[[Any], Any], whole: bool) -> Iterator[None]:
    """In place, since a pipeline may be a global that no copy of the dataset would lose."""
    roots = [loader.dataset, loader.collate_fn] if isinstance(loader, DataLoader) else loader
    with ExitStack() as stack:
        for holder in reachable(roots):
            for name, held in {} if isinstance(holder, type) else attributes(holder).items():
                if isinstance(holder, nn.Sequential) and name == "_modules":
                    new, steps = {key: swap(step) for key, step in held.items()}, held.values()
                elif type(held) in (list, tuple) and all(map(_is_step, held)):
                    new, steps = type(held)(map(swap, held)), held
                elif whole and TRANSFORMS.search(name) and _is_step(held):
                    new, steps = swap(held), [held]
                else:
                    continue
                if any(swap(step) is not step for step in steps):
                    stack.callback(assign, holder, name, held)
                    assign(holder, name, new)
        yield


def _is_step(thing: Any) -> bool:
    return callable(thing) and not isinstance(thing, type)
