"""All of a wide Y: every column, every class, and how the columns vary together.

The leading principal components miss a change in one column, or along a direction of little
variance. These features miss neither, and `WideScores` judges them however many they are.
For the sum of squares, components are damped by sqrt(r / (variance + r)), as in ridge discriminant
analysis (Friedman, 1989).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.functional.transforms import principal_components, ranks
from torch_c2st.inference.directions import Direction, Responses
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.sums import Scorer
from torch_c2st.runtime import ROOM, Rng

# Components with more than this many columns' worth of variance are damped, as in ridge LDA.
_RIDGE, _DAMPED = 4.0, 96
# The weights on a sum of squares and on the largest score. Together they weigh about as much as
# all of the leading components' features.
_OF_COLUMNS, _OF_PRODUCTS, _OF_CLASSES = (0.45, 0.35), (0.6, 0.03), (0.2, 0.15)
# So many leading components are multiplied in pairs, to show a change in how columns vary.
_PAIRED = 32
# Added to a column's sum of squares, so that one that rests on a few rows is not blown up.
_FEW_ROWS = 2.5


@dataclass(frozen=True)
class Wide:
    """Residualised features, and the prior weights on all of them together and on a single one."""

    kind: str
    values: Tensor
    names: list[str]
    together: float
    singly: float
    scorer: Scorer


def wide_features(
    responses: Responses, plain: Residualiser, scorer: Scorer, rng: Rng
) -> list[Wide]:
    """`plain` leaves ties and neighbours to the scorer, so that they are removed once."""
    found = [
        Wide("classes", _evened(values, plain), names, *_OF_CLASSES, scorer)
        for values, names in responses.many_classes
    ]
    if not responses.many_columns:
        return found
    ((values, names),) = responses.many_columns
    room = max(1, ROOM // 4 // len(values))
    left = torch.cat([_evened(ranks(part) - 0.5, plain) for part in values.split(room, 1)], 1)
    directions, shares = principal_components(left, _DAMPED, rng)
    kept = (_RIDGE / (shares * left.var(0).sum() + _RIDGE)).sqrt()
    components = left @ directions
    damped = left - (components * (1 - kept)) @ directions.T
    found += [
        Wide("mean", damped, names, _OF_COLUMNS[0], 0, scorer),
        Wide("mean", left, names, 0, _OF_COLUMNS[1], scorer),
    ]
    if (paired := min(_PAIRED, math.isqrt(room), len(kept))) > 1:
        products = plain.remove(_products((components * kept)[:, :paired]))
        found.append(Wide("correlation", products, [], *_OF_PRODUCTS, scorer))
    return found


def surprise_features(surprise: Direction, plain: Residualiser, scorer: Scorer) -> Wide:
    together, singly = (
        surprise.prior * s for s in (surprise.joint_share, 1 - surprise.joint_share)
    )
    values = _evened(surprise.values, plain)
    return Wide(surprise.kind, values, surprise.names, together, singly, scorer)


def _evened(values: Tensor, plain: Residualiser) -> Tensor:
    left = plain.remove(values)
    return left * (len(left) / (left.square().sum(0) + _FEW_ROWS)).sqrt()


def _products(values: Tensor) -> Tensor:
    """Of each pair of columns, with rows of one length so that no row outweighs the rest."""
    values = torch.nn.functional.normalize(values) * values.shape[1] ** 0.5
    first, second = torch.triu_indices(*[values.shape[1]] * 2, device=values.device)
    products = values[:, first] * values[:, second]
    return products - products.mean(0)
