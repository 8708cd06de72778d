"""A basis, and a regression on it: eta(x) = b(x)' beta, with E[Y | x] = link.mean(eta).

Both are modules that apply to any `Columns`, and are stored by their `state_dict`. This is a
generalised linear model (Nelder and Wedderburn, 1972) on the terms.
"""

from collections.abc import Sequence

from torch import Tensor

from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.terms import Term
from torch_c2st.learners.base import MAX_LOGIT
from torch_c2st.runtime import RUN_ROWS, chunks
from torch_c2st.stored import Stored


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

    def blocks(self, columns: Columns) -> list[Tensor]:
        """Each term's (functions in use, rows)."""
        return [
            term.at(columns)[: len(places)]
            if places[-1] == len(places) - 1
            else term.at(columns)[places]
            for term, places in zip(self.terms, self.active, strict=True)
        ]

    def forward(self, columns: Columns, room: Tensor | None = None) -> Tensor:
        """The (rows, functions) design matrix. A loop passes `room`, as fresh memory is slow."""
        size = self.width * len(columns)
        design = (columns.linear.new_empty(size) if room is None else room[:size]).view(
            self.width, -1
        )
        for rows in chunks(len(columns), RUN_ROWS):
            for place, block in zip(
                design.split(list(map(len, self.active))), self.blocks(columns[rows]), strict=True
            ):
                place[:, rows] = block
        return design.T


class Regression(Stored):
    """`beta` is (functions, outputs). `link` is "gaussian", "logistic" or "softmax"."""

    basis: Basis
    beta: Tensor
    link: str

    def forward(self, columns: Columns) -> Tensor:
        """The (rows, outputs) linear predictor."""
        betas = self.beta.split(list(map(len, self.basis.active)))
        predictor = self.beta.new_zeros((self.beta.shape[1], len(columns)))
        for rows in chunks(len(columns), RUN_ROWS):
            for beta, block in zip(betas, self.basis.blocks(columns[rows]), strict=True):
                predictor[:, rows] += beta.T @ block
        return bounded(predictor.T.contiguous(), self.link)


def bounded(predictor: Tensor, link: str) -> Tensor:
    return predictor.clamp(-MAX_LOGIT, MAX_LOGIT) if link == "logistic" else predictor
