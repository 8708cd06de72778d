"""Which rows are equal, and how likely a row is to come again by chance.

A row's probability is read from the other distinct rows, which copying leaves as they are. For some
columns it is the share of those rows that agree with it there. If none does, it backs off to the
product of that for each half of the columns (Katz, 1987), down to one column's resolution.
"""

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.runtime import by_rows

# Wide rows are cut into so many pieces, which already tell any two of them apart.
_PIECES = 12


def row_fingerprints(*matrices: Tensor) -> Tensor:
    """An integer for each row, equal for equal rows. Entries are float32, float64 or integers."""
    total = matrices[0].new_zeros(len(matrices[0]), dtype=torch.long)
    for matrix in matrices:
        total = total * 1_000_003 + by_rows(_fingerprints, matrix)
    return total


def _fingerprints(matrix: Tensor) -> Tensor:
    bits = matrix
    if matrix.is_floating_point():
        width = matrix.shape[1] * matrix.element_size() // 4
        bits = (matrix + 0.0).flatten().view(torch.int32).view(len(matrix), width)
    mix = torch.arange(1, bits.shape[1] + 1, device=bits.device) * 0x5851F42D4C957F2D
    return (bits * ((mix ^ (mix >> 29)) * 0x2545F4914F6CDD1D | 1)).sum(1)


def may_repeat(*parts: Features) -> bool:
    """A quick look at a few columns, which is enough to clear most samples."""
    matrices = [each for part in parts for each in (part.original, part.codes)]
    keys = row_fingerprints(*(each[:, :: each.shape[1] // _PIECES + 1] for each in matrices))
    return not np.diff(np.sort(keys.cpu().numpy())).all()


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A code for each key, counted from 0 as they first come, and the first place of each."""
    import pandas as pd

    codes = pd.factorize(keys)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def distinct(part: Features) -> tuple[np.ndarray, np.ndarray]:
    """The rows, `numbered`."""
    return numbered(row_fingerprints(part.original, part.codes).cpu().numpy())


def _pieces(part: Features, rows: np.ndarray) -> list[Tensor]:
    places = torch.from_numpy(rows).to(part.device)
    return [
        piece
        for values in (part.original[places].cpu(), part.codes[places].cpu())
        for piece in values.tensor_split(_PIECES, 1)
        if piece.shape[1]
    ]


def but_for_a_piece(part: Features, rows: np.ndarray) -> list[np.ndarray]:
    """These rows, numbered once for each column, or piece of columns, by all the others."""
    pieces = _pieces(part, rows)
    keys = [row_fingerprints(each).numpy() * (2 * k + 1) ** 9 for k, each in enumerate(pieces)]
    whole = np.sum(keys, 0)
    return [numbered(whole - key)[0] for key in keys] if len(keys) > 1 else []


def probabilities(part: Features, rows: np.ndarray) -> np.ndarray:
    """That a new row has the `part` of each of these, which stand for distinct rows."""
    pieces = _pieces(part, rows)
    keys = [row_fingerprints(piece).numpy() for piece in pieces]

    def of_pieces(start: int, stop: int) -> np.ndarray:
        joint = keys[start]
        for key in keys[start + 1 : stop]:
            joint = joint * 1_000_003 + key
        codes = numbered(joint)[0]
        others = np.bincount(codes)[codes] - 1
        if others.all():
            return others / len(rows)
        middle = (start + stop) // 2
        if middle == start:
            unseen = _occupancy(pieces[start]) / len(rows)
        else:
            unseen = of_pieces(start, middle) * of_pieces(middle, stop)
        return np.where(others, others / len(rows), np.minimum(unseen, 1 / len(rows)))

    return of_pieces(0, len(keys)) if keys else np.ones(len(rows))


def _occupancy(piece: Tensor) -> float:
    """About the share of a column's possible values that are taken: 1 for a full grid."""
    if piece.shape[1] > 1 or not piece.is_floating_point():
        return 1.0
    values = np.unique(piece.double().numpy())
    if len(values) < 3:
        return 1.0
    # Numbers that were once float32 lie on its grid.
    gaps, grid = np.diff(values), np.finfo(np.float32).eps * np.median(np.abs(values))
    return min(1.0, max(gaps.min(), grid) / np.median(gaps))


def are_blank(part: Features, rows: np.ndarray) -> np.ndarray:
    """Which of these distinct rows stand for nothing measured, as zeros or a black image do.

    Unlike most rows, their numbers are all equal, or all whole or missing.
    """
    values = part.original[torch.from_numpy(rows).to(part.device)].cpu()
    whole = values == values.round()
    if part.schema.fill is not None:
        whole |= values == part.schema.fill.to(values)
    signs = torch.stack([whole.all(1), (values == values[:, :1]).all(1)])
    return (signs & (signs.float().mean(1, keepdim=True) < 0.5)).any(0).numpy()
