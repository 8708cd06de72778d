"""A study is a list of cells: a design, a size, a hypothesis and a contender."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Protocol

import torch_c2st as c2st
from experiments.designs.base import Draw

Values = dict[str, float]


class Contender(Protocol):
    """Measures something on one draw. Its dataclass fields are stored as its settings."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values: ...


@dataclass(frozen=True)
class Test:
    """`conditional_test` with a method. With `oracle`, the method is given the true ratio.

    Without `checks` it is faster, and does not count warnings.
    """

    method: Any
    oracle: bool = False
    checks: bool = True

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        method = replace(self.method, ratio=draw.ratio) if self.oracle else self.method
        result = c2st.conditional_test(
            *draw.groups,
            method=method,
            seed=seed,
            device=device,
            clusters=draw.clusters,
            checks=self.checks,
            progress=False,
        )
        if not self.checks:
            return {"pvalue": result.pvalue}
        warned = bool(result.warnings)
        return {
            "pvalue": result.pvalue,
            "warned": float(warned),
            "unwarned_rejection": float(result.reject and not warned),
        }


@dataclass(frozen=True)
class Cell:
    design: str
    rows: int
    changed: bool
    label: str
    contender: Contender


@dataclass(frozen=True)
class Options:
    """What the command line may change about a study's cells."""

    quick: bool = False
    sizes: tuple[int, ...] = ()
    superconductivity: str | None = None
    embeddings: str | None = None

    def rows(self, *sizes: int) -> tuple[int, ...]:
        return self.sizes or sizes[: 1 if self.quick else None]


@dataclass(frozen=True)
class Study:
    name: str
    summary: str
    cells: Callable[[Options], list[Cell]] = field(repr=False)
    repetitions: int = 500
    timed: bool = False  # Its result is the seconds taken, not what the contenders return.


def grid(
    designs: Iterable[str],
    sizes: Iterable[int],
    contenders: Mapping[str, Any],
    hypotheses: tuple[bool, ...] = (False, True),
) -> list[Cell]:
    return [
        Cell(design, rows, changed, label, contender)
        for design, rows, changed, (label, contender) in product(
            designs, sizes, hypotheses, contenders.items()
        )
    ]
