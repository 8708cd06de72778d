"""The learner that chooses the basis: lines, then main effects, then interactions.

A term is offered when a score test on the residuals calls for it, as in forward stagewise
modelling (Hastie, Tibshirani and Friedman, 2009), and stays if the marginal likelihood keeps it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.learners.additive import screening, terms
from torch_c2st.learners.additive.columns import NARROW, Columns
from torch_c2st.learners.additive.growing import GrowingModel
from torch_c2st.learners.additive.terms import Box, Curve, Index, Position, Term, curve_size
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.learners.scalers import Ranker
from torch_c2st.progress import track
from torch_c2st.runtime import CHUNK_ROWS, Rng, narrow

# Bounds on the search, which keep a fit's cost from growing with the number of columns.
_MOST_CURVES, _MOST_SURFACES, _MOST_CORNERS, _MOST_CODED = 16, 6, 2, 3
# Residuals are searched for a curve in so many bins of a column.
_CURVE_BINS = 8
# Each column keeps this much of an even share in the kernel, in case it acts only with others.
_EVEN_SHARE = 0.2
# A curve or a step of a fit would undo its shrinkage, so a fit with this much noise gets none.
_MOST_NOISE = 0.25

_Stage = Callable[[GrowingModel, Rng], list[Term]]


@dataclass(frozen=True)
class Splines(Learner):
    """Penalised regression on lines, curves, pairwise surfaces, steps and kernel features.

    Terms are added where the residuals call for them, and each learns its own penalty by
    marginal likelihood. Terms and penalties are chosen once, on all rows, and only the
    coefficients are fitted out of fold, so it is not strictly cross-fitted. It learns from
    25,000 rows, or one in 32 if that is more, up to 100,000.

    Args:
        robust: Down-weight outlying targets with Huber's weights, in regression.

    >>> from torch_c2st.methods import GCM
    >>> method = GCM(learner=Splines())
    """

    robust: bool = False

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        model = self.grow(problem, Columns.of(problem.x, rng), rng)
        return model.finish(leave_one_out=False).held_out

    def grow(
        self,
        problem: Problem,
        columns: Columns,
        rng: Rng,
        *,
        additive: bool = False,
        as_weights: bool = False,
    ) -> GrowingModel:
        """Choose terms and penalties. An `additive` model stops before the interactions.

        A model that serves `as_weights` must be right in the tails, where curves level off. So it
        gets squares, and no curve of its own fit, which would undo that fit's shrinkage.
        """
        model = GrowingModel(problem, columns, self.robust)
        singled_out = _related(model, terms.MOST_SINGLED_OUT, linear_only=True)
        lines = terms.Lines.of(columns, singled_out)
        model.extend([terms.Intercept.of(), lines, *terms.Levels.all_of(columns)])
        model.extend(_radius(model))
        if as_weights:
            model.extend([terms.Squares.of(_curved(model))])
        interactions = partial(_interactions, indexed=not as_weights)
        stages: list[_Stage] = [_main_effects] if additive else [_main_effects, interactions]
        for stage in track([] if _is_embedding(model) else stages, "fitting"):
            model.extend(stage(model, rng))
        return model


def _radius(model: GrowingModel) -> list[Term]:
    """Where there are too many columns for each to have a curve."""
    if model.columns.width <= _MOST_CURVES:
        return []
    radius = terms.Radius.of(model.seen)
    surprise = screening.linear_surprise(model.residuals(), radius.at(model.seen).T)
    return [radius] if surprise.max() > screening.threshold(model.columns.width) else []


def _is_embedding(model: GrowingModel) -> bool:
    """Whether X is many columns of like weight and shape, none of which has a curve of its own.

    Additive terms do not suit such columns (Schulte, Rugamer and Nagler, 2025), and the search for
    them would nearly double a test's time.
    """
    columns, share = model.columns, model.columns.share
    if columns.width <= NARROW or share.max() > 2 * share.median() or columns.is_table:
        return False
    surprise = screening.binned_surprise(model.residuals(), model.seen.rank, _CURVE_BINS)
    middle, upper, most = surprise.quantile(surprise.new_tensor([0.5, 0.84, 1])).tolist()
    return most - middle < (screening.threshold(len(surprise)) + 1) * max(1, upper - middle)


def _best(surprise: Tensor, most: int, bar: float) -> list[int]:
    values, places = surprise.topk(min(most, len(surprise)))
    return [place for place in places.where(values > bar, -1).tolist() if place >= 0]


def _related(model: GrowingModel, most: int, *, linear_only: bool = False) -> list[int]:
    """All columns if they are few, and otherwise those clearly related to the residuals."""
    if model.columns.width <= most // 2:
        return list(range(model.columns.width))
    if linear_only:
        surprise = screening.linear_surprise(model.residuals(), model.seen.linear)
    else:
        surprise = screening.binned_surprise(model.residuals(), model.seen.rank, _CURVE_BINS)
    return _best(surprise, most, screening.threshold(len(surprise)) - 0.5)


def _leading(model: GrowingModel, related: list[int], most: int) -> list[int]:
    """The related columns, then those that already matter most."""
    strongest = model.importance().argsort(descending=True, stable=True)[:most].tolist()
    return sorted(list(dict.fromkeys(related + strongest))[:most])


def _curved(model: GrowingModel) -> list[int]:
    return _leading(model, _related(model, _MOST_CURVES), _MOST_CURVES)


def _distinct(model: GrowingModel, chosen: list[int]) -> list[int]:
    ordered = sorted_columns(model.seen.rank[:CHUNK_ROWS, chosen])
    return ((ordered.diff() > 0).sum(1) + 1).tolist()


def _boxes(
    model: GrowingModel, chosen: list[int], index: Index | None, corners: list[Box], rng: Rng
) -> list[Term]:
    rank = terms.ranks_with_index(model.seen, chosen, index)
    found = corners + screening.grow_boxes(model.residuals(), rank)
    return [terms.Boxes.of(chosen, index, found, rng)] if found else []


def _main_effects(model: GrowingModel, rng: Rng) -> list[Term]:
    chosen = _curved(model)
    new: list[Term] = [
        Curve.of(Position(f"column {j}", [0], j), min(curve_size(model.count), count - 1))
        for j, count in zip(chosen, _distinct(model, chosen), strict=True)
        if count > 2
    ]
    return new + _cliff(model, chosen, rng) + _boxes(model, chosen, None, [], rng)


def _cliff(model: GrowingModel, chosen: list[int], rng: Rng) -> list[Term]:
    """A step across several columns, as at the cut-off of a score, which no box or curve follows.

    Where the group and Y share such a step in ten columns, a test without it rejects one time in 3.
    """
    if model.target.shape[1] > 1 or len(chosen) < 2 or not model.noise_share() < _MOST_NOISE:
        return []
    values = model.seen.linear[:, chosen]
    slopes = narrow(model.by_term(model.beta, 0)[1], values)[chosen, 0]
    plane = screening.find_plane(model.residuals(), values, slopes)
    if plane is None:
        return []
    return [terms.Cliff(f"cliff {rng.seed()}", [0] + [1] * len(plane), chosen, plane)]


def _codes(model: GrowingModel, residuals: screening.Residuals, chosen: list[int]) -> list[Term]:
    """Numbers that repeat a lot may really be codes, with an effect for each.

    No curve follows 50 shops that are numbered at random. If they drive both the group and Y, a
    test without these terms nearly always rejects.
    """
    least, most = curve_size(model.count), min(1024, len(model.rows) / 3)
    found: list[tuple[float, Term]] = []
    for j, count in zip(chosen, _distinct(model, chosen), strict=True):
        if least < count <= most:
            values, codes = model.seen.rank[:, j].unique(return_inverse=True)
            middles = (codes[:, None] + 0.5) / len(values)
            surprise = float(screening.binned_surprise(residuals, middles, len(values)))
            # A long list of codes is dear, so it must explain more than its chance share.
            if surprise > max(3, 0.8 * len(values) ** 0.5) and len(values) <= 2 * count:
                key = f"{len(values)} codes of column {j}"
                found.append((surprise, terms.Codes(key, [0] * len(values), j, values)))
    return [term for _, term in sorted(found, key=lambda pair: -pair[0])[:_MOST_CODED]]


def _interactions(model: GrowingModel, rng: Rng, *, indexed: bool) -> list[Term]:
    columns, residuals, index = model.columns, model.residuals(), None
    chosen = _leading(model, _related(model, 8), terms.MOST_SINGLED_OUT)
    rank, width = model.seen.rank[:, chosen], len(chosen)
    surprise = screening.pair_surprise(residuals, rank).flatten()
    bar = screening.threshold(width * (width - 1) // 2)
    pairs = [divmod(pair, width) for pair in _best(surprise, _MOST_SURFACES, bar)]
    side = max(3, curve_size(model.count) // 3 + 1)
    new: list[Term] = [terms.Surface.of(columns, [chosen[a], chosen[b]], side) for a, b in pairs]
    corners = [
        box
        for pair in pairs[:_MOST_CORNERS]
        for box in screening.find_corner(residuals, rank, *pair)
    ]
    importance = model.importance().sqrt()
    share = importance / importance.sum().clamp(min=1e-12) + _EVEN_SHARE * columns.share
    new.append(terms.FourierFeatures.of(share, model.count, rng))
    if indexed and model.target.shape[1] == 1 and model.noise_share() < _MOST_NOISE:
        so_far = model.regression(model.beta)
        index = Index(f"index {rng.seed()}", [0], so_far, Ranker.fit(so_far(model.seen)))
        new.append(Curve.of(index, curve_size(model.count)))
    # Groups often round differently, and codes would then tell them apart for no good reason.
    if model.problem.task != "ratio":
        new += _codes(model, residuals, chosen)
    return new + _boxes(model, chosen, index, corners, rng)
