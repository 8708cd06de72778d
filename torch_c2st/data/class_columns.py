"""Which column of a model's probabilities belongs to which class."""

import re
from collections.abc import Sequence
from itertools import product, takewhile

import numpy as np
import scipy

from torch_c2st.data.tables.keys import as_number, level_key
from torch_c2st.data.tables.table import Table
from torch_c2st.data.target import Target
from torch_c2st.errors import listing, require

# Another order fits far better if it gets this share more of the rows right, by so many sigmas.
_CLEAR_GAIN, _CLEAR_SIGMAS = 0.05, 4.0
_RANK_SIGMAS = 2.0
_MOST_CLASSES = 2048
_STATED = ("by name", "as the dataset numbers them", "counted from 0")


def match_columns(
    guess: Table, scores: np.ndarray, labels: np.ndarray, target: Target, notes: list[str]
) -> list[str]:
    """The key of each column's class. Each row has its `scores`, and its key in `labels`.

    Names decide, or else a dataset's numbering. Otherwise the likeliest of the usual orders is
    taken, unless another gets far more rows right.
    """
    orders = possible_orders(guess, target, set(labels))
    likeliest, top = next(iter(orders.values())), scores.argmax(1)
    if len(likeliest) == 2 and _ranks_well(scores[:, 1], labels == likeliest[1]):
        return likeliest
    hits = {how: np.array(order, object)[top] == labels for how, order in orders.items()}
    how, best = next(iter(orders)), max(orders, key=lambda how: hits[how].sum())
    if _fits_far_better(hits[best], hits[how]):
        notes.append(
            f"The columns of predictions were taken to be {listing(orders[best])} ({best}), which "
            f"gets {hits[best].mean():.0%} of group 1 right, against {hits[how].mean():.0%} {how}. "
            "To be sure, pass a frame with a column named for each class."
        )
        how = best
    doubts = doubt_order(np.array(orders[how], object)[top], labels, guess.argument.rstrip("1"))
    # Where names or numbers say which column is which, the model itself is at fault.
    require(not doubts or how in _STATED, "".join(doubts))
    notes += doubts
    return orders[how]


def possible_orders(guess: Table, target: Target, held: set[str]) -> dict[str, list[str]]:
    """Each way in which the columns may stand for the classes, the likeliest first.

    Only the classes that the model's own rows `held` are sure to have a column.
    """
    width, everyone = max(2, len(guess.names)), target.keys
    old = [key for key in everyone if key in held]
    if len(guess.names) == 1:
        pair = everyone if len(everyone) == 2 else old
        # pandas names a column 0 by itself.
        named = _named_class(guess.names[0], pair) if guess.names != ["0"] else None
        if len(pair) == 2 and named:
            order = sorted(pair, key=named.__eq__)
            # A number in a name, as in "model_1", need not be a class.
            return {"by name": order} | (
                {"in reverse order": order[::-1]} if named.isdigit() else {}
            )
    elif guess.named:
        spelt = set(map(_loosely, guess.names))
        among_names = [key for key in everyone if _loosely(key) in spelt and not key.isdigit()]
        for classes in (everyone, old, among_names):
            names = by_name(guess.names, classes) if len(classes) > 1 else None
            # Names such as p0, p1 and p2 may only count the columns.
            if names and names != [str(j) for j in range(width)]:
                return {"by name": names}
    if len(target.numbering) == width:
        return {"as the dataset numbers them": list(map(level_key, target.numbering))}
    orders = _usual_orders(width, everyone, target.declared)
    orders = orders or _usual_orders(width, old, target.declared)
    require(
        bool(orders),
        f"{guess.argument} has {len(guess.names)} columns, and Y has the classes "
        f"{listing(everyone)}. Pass a frame with a column named for each class.",
    )
    return orders


def _natural_order(key: str) -> tuple[int, float | str]:
    """Numbers by their value, and then words."""
    number = as_number(key)
    return (1, key) if np.isnan(number) else (0, number)


def _loosely(text: str) -> str:
    """A spelling in which "Very Good" and "very_good" agree, and so do "1" and "1.0"."""
    kind, value = _natural_order(text)
    return re.sub(r"[\W_]+", "", text.casefold()) if kind else level_key(value)


def _shared_start(names: Sequence[str]) -> int:
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))))


def by_name(names: Sequence[str], classes: Sequence[str]) -> list[str] | None:
    """Each column's class, if the names hold every class once a shared prefix or suffix is cut."""
    front, back = map(_shared_start, (names, [name[::-1] for name in names]))
    for spell in (level_key, _loosely):
        wanted = {spell(key): key for key in classes}
        for start, end in product(range(front + 1), range(back + 1)):
            found = [spell(name[start : len(name) - end]) for name in names]
            distinct = len(wanted) == len(classes) and len(set(found)) == len(found)
            if distinct and set(wanted) <= set(found):
                return [wanted.get(each, each) for each in found]
    return None


def _named_class(name: str, classes: Sequence[str]) -> str | None:
    """The class that a lone column is named for, as in "churn" or "P(churn)"."""
    words = [_loosely(word) for word in re.findall(r"[^\W_]+", name)]
    if {"not", "no", "non"} & set(words[:-1]):
        return None
    runs = {"".join(words[a:b]) for b in range(len(words) + 1) for a in range(b)}
    return max((key for key in classes if _loosely(key) in runs), key=len, default=None)


def _usual_orders(
    width: int, classes: Sequence[str], declared: Sequence[str]
) -> dict[str, list[str]]:
    """The ways in which columns are commonly ordered, the likeliest first, if they cover Y."""
    orders = {
        "counted from 0": [str(j) for j in range(width)],
        "in sorted order": list(classes),
        "sorted as numbers": sorted(classes, key=_natural_order),
        "in the order of Y's categories": list(declared),
        "sorted as text": sorted(classes),
        "counted from 1": [str(j + 1) for j in range(width)],
        "in reverse order": sorted(classes, key=_natural_order, reverse=True) if width == 2 else [],
    }
    return {
        how: order
        for how, order in orders.items()
        if len(order) == width and set(classes) <= set(order)
    }


def _ranks_well(score: np.ndarray, positive: np.ndarray) -> bool:
    """A model that was trained with class weights may rank well, and get most rows wrong."""
    centred = scipy.stats.rankdata(score) - (len(score) + 1) / 2
    spread = (centred**2).sum() * positive.var()
    return bool(centred[positive].sum() > _RANK_SIGMAS * spread**0.5)


def _fits_far_better(hits: np.ndarray, than: np.ndarray) -> bool:
    gain, differing = float(hits.sum() - than.sum()), float((hits != than).sum())
    return gain > max(_CLEAR_GAIN * len(hits), _CLEAR_SIGMAS * differing**0.5)


def doubt_order(guessed: np.ndarray, labels: np.ndarray, argument: str) -> list[str]:
    """A note if renaming the `guessed` classes would get far more `labels` right."""
    (guesses, rows), (classes, columns) = (
        np.unique(each.astype(str), return_inverse=True) for each in (guessed, labels)
    )
    if max(len(guesses), len(classes)) > _MOST_CLASSES:
        return []
    counts = np.zeros((len(guesses), len(classes)))
    np.add.at(counts, (rows, columns), 1)
    renamed = np.full(len(guesses), -1)
    matched, matches = scipy.optimize.linear_sum_assignment(counts, maximize=True)
    renamed[matched] = matches
    hits, now = renamed[rows] == columns, guessed == labels
    # The best of all renamings gains about a row for each class by chance.
    if not _fits_far_better(hits, now) or hits.sum() - now.sum() < 2 * len(classes):
        return []
    swaps = [
        f"{guesses[a]} as {classes[b]}"
        for a, b in zip(matched, matches, strict=True)
        if guesses[a] != classes[b]
    ]
    return [
        f"{argument} may be matched to the wrong classes: {now.mean():.0%} of group 1 is right as "
        f"read, and {hits.mean():.0%} would be with {listing(swaps, 4)}. "
        "If so, or if the model is that wrong, pass a frame with a column named for each class."
    ]
