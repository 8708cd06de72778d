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


def blended_pair(batch: Any, by_row: bool) -> tuple[Tensor, Tensor] | None:
    """The X and Y of the nearly pure rows of (x, y_a, y_b, lam) or (x, (y_a, y_b, lam)).

    None for any other batch. A lam for each row could be a weight, so it counts only if `by_row`.
    """
    match batch:
        case [Tensor() as x, Tensor() as y, Tensor() as other, share] | [
            Tensor() as x,
            [Tensor() as y, Tensor() as other, share],
        ] if (y.shape, y.dtype) == (other.shape, other.dtype) and isinstance(
            share, Tensor | float | int
        ):
            share = torch.as_tensor(share).cpu().flatten()
            if (
                len(share) not in (1, len(y) if by_row else 1)
                or not ((share >= 0) & (share <= 1)).all()
            ):
                return None
            # Where the two labels agree throughout, the rows were blended with themselves.
            kept = (share >= _NEARLY_PURE).expand(len(y)) | torch.equal(y, other)
            return x[kept], y[kept]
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
    soft = list(map(is_soft, groups))
    if sum(soft) != 1:
        return groups
    k = soft.index(True)
    pure = _unblended(groups[k], groups[1 - k])
    return [groups[0], pure] if k else [pure, groups[1]]


def _unblended(rows: Streamed, other: Streamed) -> Streamed:
    """A blend's label gives two rows' classes the shares lam and 1 - lam, and others nothing."""
    shares, hard = _shares(rows.y), other.y
    if shares is None or not isinstance(hard, Tensor):
        return rows
    weights = torch.maximum(shares, 1 - shares)
    blended, purity = _is_partial(shares).any(1), weights.amin(1)
    apart = (weights - purity[:, None]).abs() > 1e-3
    third = (apart & (shares > 1e-7) & (shares < 1 - 1e-4))[purity < _NEARLY_PURE]
    if third.any() or _are_votes(purity[blended]):
        return rows
    # Any soft label of two classes has that form, so the rows must show more.
    if shares.shape[1] <= 2 and not _show_blending(purity, blended, rows.x, other.x):
        return rows
    labels = (shares > 0.5).to(shares)
    _, kinds, counts = labels.unique(dim=0, return_inverse=True, return_counts=True)
    same = (counts / len(labels))[kinds]  # The chance that a row's partner has its label.
    rate = min(1.0, float(blended.float().mean() / (1 - same.mean()).clamp(min=1e-6)))
    trusted, pure = rate <= _MOST_BLENDED, blended & (purity >= _NEARLY_PURE)
    # Common classes are seen to be blended less often. All are thinned to one chance of staying.
    chance = trusted * (1 - rate + rate * same) + rate * (1 - same) * pure.sum() / blended.sum()
    kept = (pure | (~blended & trusted)) & (Rng(0).uniform(len(same)) * chance <= chance.min())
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


def _show_blending(purity: Tensor, blended: Tensor, x: Tensor, other: Tensor) -> bool:
    """A batch's rows share their lam though they differ, or else X has shrunk as in MixUp."""
    flat = [each.reshape(len(each), -1).float().cpu() for each in (x, other)]
    if flat[0].shape[1] != flat[1].shape[1]:
        return False
    lams, inputs = len(purity[blended].unique()), len(flat[0][blended].unique(dim=0))
    ratio = (flat[0].var(0).sum() / flat[1].var(0).sum()).item()
    expected = float((purity.square() + (1 - purity).square())[blended].mean())
    return 1 < lams < inputs / 2 or abs(ratio - expected) < abs(ratio - 1)
