"""Leave out the rows that MixUp or CutMix blended, where they cannot be read from before that."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.loaders import Streamed
from torch_c2st.runtime import Rng

# A blend with so much of one row stands for that row.
_NEARLY_PURE = 0.9
# Past this share of blends, a hard label is most likely a blend of two rows of one class.
_MOST_BLENDED = 0.6
# Shares that are fractions of so few are people's votes.
_MOST_VOTERS = 20


def blended_pair(batch: Any) -> tuple[Tensor, Tensor] | None:
    """The X and Y of (x, y_a, y_b, lam) or (x, (y_a, y_b, lam)), with no rows unless nearly pure.

    None for any other batch.
    """
    match batch:
        case [Tensor() as x, y, other, lam] | [Tensor() as x, [y, other, lam]]:
            is_share = isinstance(lam, int | float) or (
                isinstance(lam, Tensor) and lam.numel() == 1
            )
            are_labels = isinstance(y, Tensor) and isinstance(other, Tensor)
            if is_share and 0 <= lam <= 1 and are_labels and y.shape == other.shape:
                # Where the two labels agree throughout, the rows were blended with themselves.
                return (x, y) if lam >= _NEARLY_PURE or torch.equal(y, other) else (x[:0], y[:0])
    return None


def as_classes(y: Any) -> Any:
    """The numbers of classes that are one-hot, smoothed or a column. Other labels as they are."""
    shares = _shares(y)
    if shares is not None and shares.shape[1] > 1 and not _is_partial(shares).any():
        return y.argmax(1) if (shares.round().sum(1) == 1).all() else y
    return y[:, 0] if isinstance(y, Tensor) and y.shape[1:] == (1,) else y


def in_one_form(pieces: list[Streamed]) -> list[Streamed]:
    """A collator that blends only some batches may leave the others' labels as class numbers."""
    wide = [each.y for each in pieces if isinstance(each.y, Tensor) and each.y.ndim == 2]
    narrow = [each.y for each in pieces if isinstance(each.y, Tensor) and each.y.ndim == 1]
    if not (wide and narrow and wide[0].is_floating_point()) or narrow[0].is_floating_point():
        return pieces
    if as_classes(torch.cat(wide)).ndim == 1:
        return [replace(p, y=p.y.argmax(1)) if p.y.ndim == 2 else p for p in pieces]
    hot = torch.eye(wide[0].shape[1]).to(wide[0])
    return [replace(p, y=hot[p.y.long()]) if p.y.ndim == 1 else p for p in pieces]


def is_soft(rows: Streamed) -> bool:
    shares = _shares(rows.y)
    return shares is not None and bool(_is_partial(shares).any())


def without_blends(groups: list[Streamed]) -> list[Streamed]:
    """Only a group whose labels are soft where the other's are hard can be told to hold blends."""
    return [
        _nearly_pure(rows) if _holds_blends(rows, other) else rows
        for rows, other in zip(groups, groups[::-1], strict=True)
    ]


def _holds_blends(rows: Streamed, other: Streamed) -> bool:
    """A blend's label gives two rows' classes the shares lam and 1 - lam, and others nothing."""
    shares = _shares(rows.y)
    if shares is None or not is_soft(rows) or is_soft(other) or not isinstance(other.y, Tensor):
        return False
    larger = torch.maximum(shares, 1 - shares)
    blended, lam = _is_partial(shares).any(1), larger.amin(1)
    third_share = ((larger - lam[:, None]).abs() > 1e-3) & (shares > 1e-7) & (shares < 1 - 1e-4)
    if third_share[lam < _NEARLY_PURE].any() or _are_votes(lam[blended]):
        return False
    # Any soft label of two classes has that form, so the rows must show more.
    return shares.shape[1] > 2 or _show_blending(lam, blended, rows.x, other.x)


def _nearly_pure(rows: Streamed) -> Streamed:
    """With hard labels, and with each class as common as it was."""
    shares: Any = _shares(rows.y)
    labels, blended = (shares > 0.5).to(shares), _is_partial(shares).any(1)
    pure = blended & (torch.maximum(shares, 1 - shares).amin(1) >= _NEARLY_PURE)
    _, kinds, counts = labels.unique(dim=0, return_inverse=True, return_counts=True)
    same = (counts / len(labels))[kinds]  # The chance that a row's partner has its label.
    rate = min(1.0, float(blended.float().mean() / (1 - same.mean()).clamp(min=1e-6)))
    keeps_hard = rate <= _MOST_BLENDED
    # Common classes are seen to be blended less often. All are thinned to one chance of staying.
    chance = keeps_hard * (1 - rate + rate * same) + rate * (1 - same) * pure.sum() / blended.sum()
    kept = (pure | (~blended & keeps_hard)) & (Rng(0).uniform(len(same)) * chance <= chance.min())
    labels = labels.reshape(rows.y.shape).to(rows.y.device)
    return replace(rows, y=labels).taken(np.flatnonzero(kept))


def _shares(y: Any) -> Tensor | None:
    """Labels from 0 to 1 as (rows, classes), with any label smoothing undone."""
    if not (isinstance(y, Tensor) and y.is_floating_point() and 0 < y.ndim <= 2 and len(y)):
        return None
    y = y.reshape(len(y), -1).cpu().float()
    floor, width = y.min(), y.shape[1]
    if not (floor >= 0 and y.max() <= 1 + 1e-3):
        return None
    one_of_all = width > 1 and bool(((y.sum(1) - 1).abs() < 1e-2).all())
    return (y - floor) / (1 - floor * (width if one_of_all else 2)).clamp(min=1e-6)


def _is_partial(shares: Tensor) -> Tensor:
    return (shares > 1e-4) & (shares < 1 - 1e-4)


def _are_votes(shares: Tensor) -> bool:
    votes = shares[:, None] * torch.arange(2, _MOST_VOTERS + 1, device="cpu")
    return bool(((votes - votes.round()).abs() < 1e-4).any(1).all())


def _show_blending(lam: Tensor, blended: Tensor, x: Tensor, other: Tensor) -> bool:
    """A batch's rows share their lam though they differ, or else X has shrunk as in MixUp."""
    flat = [each.reshape(len(each), -1).float().cpu() for each in (x, other)]
    if flat[0].shape[1] != flat[1].shape[1]:
        return False
    distinct, inputs = len(lam[blended].unique()), len(flat[0][blended].unique(dim=0))
    ratio = (flat[0].var(0).sum() / flat[1].var(0).sum()).item()
    expected = float((lam.square() + (1 - lam).square())[blended].mean())
    return 1 < distinct < inputs / 2 or abs(ratio - expected) < abs(ratio - 1)
