"""Do near rows agree more than rows a little further apart? Asked at every scale, in linear time.

The rows are halved again and again into cells. With T the cells' totals of some terms, and C T each
cell's mean among its nearest cells less its mean among a wider ring of them,

    agreement = T' C T,        peak = max_s |C T|_s / sd_s.

The agreement is a sum over neighbouring pairs (Schilling, 1986; Zheng, 1996), and finds a change
that rises and falls all over. The peak finds one that is confined to a spot. C is a band-pass
filter, so neither spends any variance on broad trends, and a model's smooth bias hardly reaches
them. Larger cells give the next scale, as in a Laplacian pyramid (Burt and Adelson, 1983).
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_c2st.functional.kernels import square_distances
from torch_c2st.functional.products import product
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.runtime import RUN_ROWS, chunks

# How many cells make a neighbourhood and its ring. Each size of cell is an octave of scale, and the
# leaves serve for the finer ones too. Fewer and larger cells would blur a neighbourhood's edge.
_BAND, _FINER_BANDS = (16, 64), ((1, 4), (4, 16), (8, 32))
# A rough axis halves a cell about as well as the exact one.
_POWER_STEPS = 2
_FAR = 1e30


def leaf_totals(leaves: Tensor, terms: Tensor, count: int) -> Tensor:
    """(partitions, count, ...) from each row's leaf in some partitions, (partitions, rows)."""
    totals = terms.new_zeros((len(leaves), count, *terms.shape[1:]))
    for total, leaf in zip(totals, leaves, strict=True):
        total.index_add_(0, leaf, terms)
    return totals


def halved(points: Tensor, starts: Tensor) -> Tensor:
    """Each point's leaf, once every cell has been cut at its mean across its longest axis.

    There is a cut for each row of `starts`, from which the power method finds the axes. Leaves 2k
    and 2k + 1 are the halves of one cell. Equal points are never parted, so a leaf may be empty.

    >>> halved(torch.tensor([[0.0], [9.0], [1.0], [9.0]]), torch.ones(2, 1))
    tensor([0, 2, 1, 2])
    """
    cell = torch.zeros_like(points[:, 0], dtype=torch.long)
    with_ones = torch.cat([torch.ones_like(points[:, :1]), points], 1)

    for depth, start in enumerate(starts):
        sums = leaf_totals(cell[None], with_ones, 2**depth)[0].index_select(0, cell)
        centred = points - sums[:, 1:] / sums[:, :1]
        along = centred @ start
        for _ in range(_POWER_STEPS):
            axes = normalize(leaf_totals(cell[None], centred * along[:, None], 2**depth)[0])
            along = (centred * axes.index_select(0, cell)).sum(1)
        # The margin keeps rounding from deciding for a point that lies at the mean.
        cell = 2 * cell + (along > 1e-5)
    return cell


def contrasts(points: Tensor, leaf: Tensor, depth: int, fewest: float = 1) -> list[Tensor]:
    """C at each scale, from fine to coarse. Each is square, with a row for each cell.

    A mean among k cells weighs a row by (1 - d^2 / h^2)+, for the distance d between the centres of
    the cells and the distance h to the first cell past those k. No k is less than `fewest`.
    """
    with_ones = torch.cat([torch.ones_like(points[:, :1]), points - points.mean(0)], 1)
    leaves, found = leaf_totals(leaf[None], with_ones, 2**depth), []
    for level in range(depth, 0, -1):
        bands = [*_FINER_BANDS, _BAND] if level == depth else [_BAND]
        if not (bands := [band for band in bands if fewest <= band[0] < 2**level]):
            break
        cells = _merged(leaves, 2**level)[0]
        sizes, centres = cells[:, 0], cells[:, 1:] / cells[:, :1].clamp(min=1)
        distances = square_distances(centres, centres).fill_diagonal_(0).add_(_FAR * (sizes == 0))
        nearest, means = sorted_columns(distances.T), {}
        for count in {count for band in bands for count in band}:
            reach = nearest[:, count, None].clamp(min=1e-12) if count < len(cells) else _FAR
            weights = (distances / -reach).add_(1).relu_()
            means[count] = weights.mul_(((sizes > 0) / (weights @ sizes).clamp(min=1))[:, None])
        found += [means[inner] - means[outer] for inner, outer in bands]
    return found


def precisions(scales: list[Tensor], variances: Tensor) -> list[Tensor]:
    """1 / sd(C T) at each scale, or 0, if the leaves' totals are independent.

    Here and below, leaves and cells lie along the second axis: (partitions, leaves, columns, ...).
    """
    spreads = [(each.square() @ _merged(variances, len(each))).sqrt() for each in scales]
    return [torch.where(sd > 1e-4 * sd.amax(1, True) + 1e-12, 1 / sd, 0) for sd in spreads]


def agreements_and_peaks(
    scales: list[Tensor], totals: Tensor, inverse_sds: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Each is (scales, partitions, columns, draws), for `totals` whose last axis is the draws."""
    agreements, peaks = [], []
    for contrast, inverse in zip(scales, inverse_sds, strict=True):
        totals = _merged(totals, len(contrast))
        gaps = _times(contrast, totals)
        agreements.append((totals * gaps).sum(1))
        peaks.append(gaps.mul_(inverse[..., None]).abs_().amax(1))
    return torch.stack(agreements), torch.stack(peaks)


def own_agreements(scales: list[Tensor], squares: Tensor) -> Tensor:
    """The part of the agreements that leaves make with themselves, given their `squares`."""
    weights = [each.diagonal().repeat_interleave(squares.shape[1] // len(each)) for each in scales]
    return torch.tensordot(torch.stack(weights), squares, ([1], [1]))


def agreement_variances(scales: list[Tensor], covariances: Tensor, apart: Tensor) -> Tensor:
    """Of agreements of independent normal totals, less their own part in the leaves kept `apart`.

    It is 2 sum_st C_st^2 V_s V_t, for C made symmetric and the totals' variances V. For a sum over
    columns, add it up over their `covariances` in pairs.
    """
    squared, found = [(each + each.T).square_().div_(2) for each in scales], []
    for each in squared:
        merged = _merged(covariances, len(each))
        found.append((merged * (each @ merged)).sum(1))
    return torch.stack(found) - own_agreements(squared, covariances.square() * apart[..., None])


def block_products(scales: list[Tensor], blocks: Tensor) -> tuple[Tensor, list[Tensor]]:
    """For the totals B of some blocks of rows, along the last axis: B' C B, and each |C B|.

    The first is (scales, partitions, columns, blocks, blocks), and is not symmetric.
    """
    products, spreads = [], []
    for contrast in scales:
        blocks = _merged(blocks, len(contrast))
        gaps = _times(contrast, blocks)
        products.append(blocks.permute(0, 2, 3, 1) @ gaps.transpose(1, 2))
        spreads.append(gaps.square_().sum(3).sqrt())
    return torch.stack(products), spreads


def spread_and_skew(products: Tensor) -> tuple[Tensor, Tensor]:
    """Of sum_ab A_ab s_a s_b, for independent signs s and matrices with an empty diagonal.

    With A made symmetric, its second and third cumulants are 2 tr A^2 and 8 tr A^3.
    """
    both = products + products.mT
    size = both.square().sum((-2, -1)).sqrt()
    both = both.div_(size.clamp(min=1e-30)[..., None, None])
    return size / 2**0.5, 8**0.5 * (both @ both).mul_(both).sum((-2, -1))


def isolation(points: Tensor, anchors: int) -> Tensor:
    """Each point's mean distance to the nearest two others among the first so many points.

    >>> isolation(torch.tensor([[0.0], [1.0], [3.0], [9.0]]), 3)
    tensor([2.0000, 1.5000, 2.5000, 7.0000])
    """
    found = []
    for rows in chunks(len(points), RUN_ROWS):
        distances = square_distances(points[rows], points[:anchors])
        distances.diagonal(rows.start).fill_(torch.inf)
        found.append(distances.topk(2, largest=False).values.sqrt().mean(1))
    return torch.cat(found)


def _merged(totals: Tensor, cells: int) -> Tensor:
    return totals if totals.shape[1] == cells else totals.unflatten(1, (cells, -1)).sum(2)


def _times(contrast: Tensor, totals: Tensor) -> Tensor:
    if len(totals) == 1:
        return product(contrast, totals[0].flatten(1)).view_as(totals)
    return torch.bmm(contrast.expand(len(totals), -1, -1), totals.flatten(2)).view_as(totals)
