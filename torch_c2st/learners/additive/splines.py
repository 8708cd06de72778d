"""A fast nonparametric learner with nothing to tune, solved in closed form."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.functional.transforms import ranks
from torch_c2st.learners.additive import screening, steps, terms
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import GrowingModel, SplineFit
from torch_c2st.learners.additive.terms import Term, curve_size
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, narrow, widen

# Bounds on the search, which keep a fit's cost from growing with the number of columns.
_MOST_CURVES, _MOST_SINGLED_OUT, _MOST_PAIRED = 16, 24, 24
_MOST_SURFACES, _MOST_CORNERS, _MOST_CODED = 6, 2, 3
# More rows can support more trees of steps.
_MOST_TREES, _ROWS_A_TREE = 8, 3000
# Every column keeps this much of an even share in the waves, in case it acts only with others.
_EVEN_SHARE = 0.2
# A fit that has spent more than this share of the rows would leak through a curve of itself.
_OVERFITTED = 0.1
# An effect too weak for the fit's rows can still bias a test of many more. So that many are
# searched, in coarse and fine bins, against a low bar: a needless term costs only time.
_LATE_ROWS, _LATE_BINS, _LATE_BAR = 2**18, (8, 32), 2.0
# Slight beside so many rows.
_LATE_PENALTY = 30.0


@dataclass(frozen=True)
class Splines(Learner):
    """Penalised regression on lines, curves, pairwise surfaces, steps and random waves.

    Terms are added where the residuals call for them, and each learns its own penalty by
    marginal likelihood. Terms and penalties are chosen once, on all rows, and only the
    coefficients are fitted out of fold, so it is not strictly cross-fitted. It learns from
    at most 25,000 rows.

    Args:
        robust: Down-weight outlying targets with Huber's weights, in regression.

    >>> from torch_c2st.methods import GCM
    >>> method = GCM(learner=Splines())
    """

    robust: bool = False

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        return (
            self.grow(problem, Columns.of(problem.x, rng), rng).finish(leave_one_out=False).held_out
        )

    def fit(
        self, problem: Problem, columns: Columns, rng: Rng, *, brief: bool = False
    ) -> SplineFit:
        """Hold out single rows, or the split's folds where rows are clustered or weighted.

        With many rows, `terms` also holds those that the fit lacks, for a projection to use.
        """
        alone = problem.clusters is None and problem.weight is None
        model = self.grow(problem, columns, rng, brief=brief)
        fit = model.finish(leave_one_out=alone)
        late = _overlooked(model, fit.held_out, brief) if model.many_rows else []
        penalties = [widen(fit.held_out.new_full((term.width,), _LATE_PENALTY)) for term in late]
        return replace(fit, terms=fit.terms + late, penalties=fit.penalties + penalties)

    def grow(
        self, problem: Problem, columns: Columns, rng: Rng, *, brief: bool = False
    ) -> GrowingModel:
        """Choose terms and penalties. A `brief` model stops before the interactions."""
        model = GrowingModel(problem, columns, self.robust)
        singled_out = _related(model, _MOST_SINGLED_OUT, linear_only=True)
        factors = [terms.levels(("factor", j), *f) for j, f in enumerate(columns.factors)]
        model.extend([terms.intercept(columns), terms.linear(columns, singled_out), *factors])
        stages = [_main_effects] if brief else [_main_effects, _interactions]
        for stage in track(stages, "fitting"):
            model.extend(stage(model, rng))
        return model


def _best(surprise: Tensor, most: int, bar: float) -> list[int]:
    values, places = surprise.topk(min(most, len(surprise)))
    return places[values > bar].tolist()


def _related(model: GrowingModel, most: int, *, linear_only: bool = False) -> list[int]:
    """All columns if they are few, and otherwise those clearly related to the residuals."""
    if model.columns.width <= most // 2:
        return list(range(model.columns.width))
    if linear_only:
        surprise = screening.linear_surprise(model.residuals(), model.columns.linear[model.rows])
    else:
        surprise = screening.binned_surprise(model.residuals(), model.rank, 8)
    return _best(surprise, most, screening.threshold(len(surprise)) - 0.5)


def _leading(model: GrowingModel, related: list[int], most: int) -> list[int]:
    """The related columns, then those that already matter most."""
    strongest = model.importance().argsort(descending=True, stable=True)[:most].tolist()
    return sorted(list(dict.fromkeys(related + strongest))[:most])


def _distinct(model: GrowingModel, chosen: list[int]) -> list[int]:
    ordered = model.rank[:8192, chosen].sort(0).values
    return ((ordered[1:] != ordered[:-1]).sum(0) + 1).tolist()


def _boxes(
    model: GrowingModel,
    residuals: screening.Residuals,
    rank: Tensor,
    corners: list[steps.Box],
    rng: Rng,
) -> list[Term]:
    trees = int(min(_MOST_TREES, 2 + model.count // _ROWS_A_TREE))
    found = corners + steps.grow_boxes(residuals, rank[model.rows], trees)
    return [terms.boxes(rng.seed(), rank, found)] if found else []


def _curves(model: GrowingModel, chosen: list[int]) -> list[Term]:
    return [
        terms.curve(j, model.columns.position(j), min(curve_size(model.count), count - 1))
        for j, count in zip(chosen, _distinct(model, chosen), strict=True)
        if count > 2
    ]


def _main_effects(model: GrowingModel, rng: Rng) -> list[Term]:
    columns, residuals = model.columns, model.residuals()
    chosen = _leading(model, _related(model, _MOST_CURVES), _MOST_CURVES)
    new = _curves(model, chosen)
    if model.target.shape[1] == 1 and len(chosen) > 1:
        values = columns.linear[:, chosen]
        slopes = narrow(model.by_term(model.beta, 0)[1], values)[chosen, 0]
        plane = steps.find_plane(residuals, values[model.rows], slopes)
        new += [] if plane is None else [terms.cliff(rng.seed(), values, plane)]
    return new + _boxes(model, residuals, columns.rank[:, chosen], [], rng)


def _codes(model: GrowingModel, residuals: screening.Residuals, chosen: list[int]) -> list[Term]:
    """Numbers that repeat a lot may really be codes, with an effect for each."""
    least, most = curve_size(model.count), min(1024, len(model.rows) / 3)
    found = []
    for j, count in zip(chosen, _distinct(model, chosen), strict=True):
        if least < count <= most:
            values, codes = model.columns.rank[:, j].unique(return_inverse=True)
            middles = (codes[model.rows, None] + 0.5) / len(values)
            surprise = float(screening.binned_surprise(residuals, middles, len(values)))
            # A long list of codes is dear, so it must explain more than its chance share.
            if surprise > max(3, 0.8 * len(values) ** 0.5) and len(values) <= 2 * count:
                found.append((surprise, terms.levels(j, codes, len(values))))
    return [term for _, term in sorted(found, key=lambda pair: -pair[0])[:_MOST_CODED]]


def _pairs(residuals: screening.Residuals, rank: Tensor) -> list[tuple[int, int]]:
    surprise, width = screening.pair_surprise(residuals, rank).flatten(), rank.shape[1]
    bar = screening.threshold(width * (width - 1) // 2)
    return [divmod(pair, width) for pair in _best(surprise, _MOST_SURFACES, bar)]


def _surfaces(model: GrowingModel, chosen: list[int], pairs: list[tuple[int, int]]) -> list[Term]:
    side = max(3, curve_size(model.count) // 3 + 1)
    return [terms.surface(model.columns, chosen[a], chosen[b], side) for a, b in pairs]


def _interactions(model: GrowingModel, rng: Rng) -> list[Term]:
    columns, residuals = model.columns, model.residuals()
    chosen = _leading(model, _related(model, 8), _MOST_PAIRED)
    rank = columns.rank[:, chosen]
    pairs = _pairs(residuals, rank[model.rows])
    new = _surfaces(model, chosen, pairs)
    corners = [
        box
        for a, b in pairs[:_MOST_CORNERS]
        for box in steps.find_corner(residuals, rank[model.rows], a, b)
    ]
    importance = model.importance().sqrt()
    share = importance / importance.sum().clamp(min=1e-12) + _EVEN_SHARE * columns.share
    new.append(terms.waves(rng.seed(), columns, share, terms.wave_count(model.count), rng))
    # A curve of the fit itself bends it, as a link function would.
    if model.target.shape[1] == 1 and model.freedom.sum() < _OVERFITTED * model.count:
        index = ranks(model.predict(model.beta))
        new.append(terms.curve(("index", rng.seed()), index[:, 0], curve_size(model.count)))
        rank = torch.cat([rank, index], 1)
    # Groups often round differently, and codes would then tell them apart for no good reason.
    if model.problem.task != "ratio":
        new += _codes(model, residuals, chosen)
    return new + _boxes(model, residuals, rank, corners, rng)


def _overlooked(model: GrowingModel, held_out: Tensor, brief: bool) -> list[Term]:
    """Curves and surfaces that the errors call for, on more rows than the model learned from."""
    rows = model.problem.split.train.any(0).nonzero()[:_LATE_ROWS, 0]
    errors, rank = model.errors(rows, held_out), model.columns.rank
    surprise = torch.cat(
        [
            torch.maximum(*(screening.binned_surprise(errors, part, bins) for bins in _LATE_BINS))
            for part in (columns[rows] for columns in rank.split(_MOST_PAIRED, 1))
        ]
    )
    related = _best(surprise, _MOST_CURVES, _LATE_BAR)
    if brief:
        return _curves(model, related)
    chosen = _leading(model, related, _MOST_PAIRED)
    pairs = _pairs(errors, rank[rows[:, None], rows.new_tensor(chosen)])
    return _curves(model, related) + _surfaces(model, chosen, pairs)
