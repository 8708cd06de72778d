"""A basis, and a regression on it: eta(x) = b(x)' beta, with E[Y | x] = link.mean(eta).

Both are modules that apply to any `Columns`, and are stored by their `state_dict`. This is a
generalised linear model (Nelder and Wedderburn, 1972) on the terms.
"""

from collections.abc import Sequence
from typing import cast

from torch import Tensor

from torch_c2st.formats import Stored
from torch_c2st.functional.absorbing import Layout, Matrix, WithLevels
from torch_c2st.functional.ridge import times
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.terms import Levels, Term
from torch_c2st.learners.base import MAX_LOGIT
from torch_c2st.runtime import RUN_ROWS, chunks

# With more levels than this, it is cheaper to absorb a factor than to write its indicators out.
_ABSORBED = 64


class Basis(Stored):
    """The terms side by side. `active` has, for each, the places of the functions in use."""

    terms: list[Term]
    active: list[list[int]]

    @classmethod
    def of(cls, terms: Sequence[Term], marks: Tensor | None = None) -> "Basis":
        """`marks` says which of all the terms' functions to use."""
        if marks is None:
            return cls(list(terms), [list(range(term.width)) for term in terms])
        parts = marks.cpu().split([term.width for term in terms])
        used = [(t, p.nonzero()[:, 0].tolist()) for t, p in zip(terms, parts, strict=True)]
        return cls([t for t, places in used if places], [places for _, places in used if places])

    @property
    def width(self) -> int:
        return sum(map(len, self.active))

    def without_largest_factor(self) -> tuple["Basis", Levels, Layout] | None:
        """The other terms, and the factor with its place among them, if it has many levels."""
        widths = {
            k: term.width
            for k, (term, places) in enumerate(zip(self.terms, self.active, strict=True))
            if isinstance(term, Levels) and len(places) == term.width > _ABSORBED
        }
        if not widths:
            return None
        k, terms, active = max(widths, key=widths.__getitem__), list(self.terms), list(self.active)
        factor = cast(Levels, terms.pop(k))
        del active[k]
        return Basis(terms, active), factor, Layout(sum(map(len, active[:k])), factor.width)

    def absorbing(self, columns: Columns) -> Matrix:
        """`forward`, with a large factor as codes."""
        if (found := self.without_largest_factor()) is None:
            return self(columns)
        others, factor, layout = found
        return WithLevels(others(columns), factor.codes(columns), layout)

    def forward(self, columns: Columns, room: Tensor | None = None) -> Tensor:
        """The (rows, functions) design matrix. A loop passes `room`, as fresh memory is slow."""
        size = self.width * len(columns)
        room = columns.linear.new_empty(size) if room is None else room[:size]
        design = room.view(self.width, -1)
        places = design.split(list(map(len, self.active)))
        for rows in chunks(len(columns), RUN_ROWS):
            run = columns[rows]
            for place, term, active in zip(places, self.terms, self.active, strict=True):
                leading = active[-1] == len(active) - 1
                place[:, rows] = term.at(run)[slice(len(active)) if leading else active]
        return design.T


class Regression(Stored):
    """`beta` is (functions, outputs). `link` is "gaussian", "logistic" or "softmax"."""

    basis: Basis
    beta: Tensor
    link: str

    def forward(self, columns: Columns) -> Tensor:
        """The (rows, outputs) linear predictor."""
        predictor = self.beta.new_empty((len(columns), self.beta.shape[1]))
        for rows in chunks(len(columns), RUN_ROWS):
            predictor[rows] = times(self.basis.absorbing(columns[rows]), self.beta)
        return bounded(predictor, self.link)


def bounded(predictor: Tensor, link: str) -> Tensor:
    return predictor.clamp(-MAX_LOGIT, MAX_LOGIT) if link == "logistic" else predictor
