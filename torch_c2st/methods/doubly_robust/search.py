"""The default test's bank: products a(x, y) w(x) of Y's residual features and weightings of X."""

from torch import Tensor

from torch_c2st.formats import Stored
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.bank import MOST_SLOPES, Bank, Family, Search, Waves, points_of
from torch_c2st.inference.calibrate import StandardScores
from torch_c2st.inference.directions import PLAIN_KINDS, Direction
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng

# A kind's weight on a change that is the same for all X, that follows a column or a fitted value,
# or that is local. Most changes do not cancel on average, so the first has most.
# Without the last, a change that follows a product of two columns is hardly ever found.
_EVERYWHERE, _SLOPES, _FITTED, _LOCAL = 0.75, 0.14, 0.07, 0.04
# Of the weight on slopes, the part on all of them together; the rest is on single ones.
# It doubles the power against a slight change along many columns.
_TOGETHER = 0.3
# The information, sum g(1 - g), at which all but the plainest change get half of their weight.
# It protects the power where the groups barely overlap.
_SCARCE = 50.0


class Weightings(Stored):
    """Each column's rank, the fitted summaries and Fourier features, centred on the overlap.

    `breadth` scales the priors of all but the plainest changes, since few overlapping rows cannot
    pay for a wide search.
    """

    slope_centres: Tensor
    fitted_centres: Tensor
    waves: Waves
    breadth: float

    @classmethod
    def fit(cls, adjustment: Adjustment, rows: int, rng: Rng) -> "Weightings":
        """For a test of so many `rows`, of which the adjustment's may be a sample."""
        columns, weight = adjustment.columns, adjustment.residualiser.weight
        slopes, fitted = _slopes_and_fitted(columns, adjustment.indices)
        information = rows * float(weight.mean())
        return cls(
            weight @ slopes / weight.sum(),
            weight @ fitted / weight.sum(),
            Waves.fit(points_of(columns), rng, weight),
            information / (information + _SCARCE),
        )

    def forward(self, directions: list[Direction], columns: Columns, indices: Tensor) -> Bank:
        """The bank at any rows, from their residual features."""
        slopes, fitted = _slopes_and_fitted(columns, indices)
        slopes, fitted = slopes - self.slope_centres, fitted - self.fitted_centres
        bank, positions = Bank(), self.waves(points_of(columns))
        for each in directions:
            kind, plain, searched = each.kind, each.kind in PLAIN_KINDS, each.prior * self.breadth
            prior = each.prior if plain else searched
            if kind in ("shape", "correlation", "confusion"):
                bank.add(kind, each.values, prior, each.names, joint=each.joint_share)
                continue
            bank.add(kind, each.values, prior * _EVERYWHERE, each.names, joint=each.joint_share)
            # The leading features alone are followed through X, which bounds the cost.
            leading = each.values[:, : 2 if kind == "spread" else 4]
            room = MOST_SLOPES // leading.shape[1] // (1 if plain else 4)
            bank.add_across(kind, leading, slopes[:, :room], searched * _SLOPES, joint=_TOGETHER)
            bank.add_across(kind, leading, fitted, searched * _FITTED, joint=_TOGETHER)
            bank.add_local(kind, leading[:, :2], positions, searched * _LOCAL)
        return bank


def _slopes_and_fitted(columns: Columns, indices: Tensor) -> tuple[Tensor, Tensor]:
    return columns.rank[:, :MOST_SLOPES], indices.clamp(-3, 3)


def search_rows(adjustment: Adjustment, draws: int, rng: Rng) -> Search:
    """Search the adjustment's own rows, with all of a wide Y beside the bank."""
    scorer = adjustment.scorer
    weightings = Weightings.fit(adjustment, len(adjustment.logit), rng)
    bank = weightings(adjustment.directions, adjustment.columns, adjustment.indices)
    has_statistics = bank.statistics and scorer.dependence.exchangeable
    if not adjustment.wide and not has_statistics:
        sums = scorer.sums(bank.features, residual=True)
        return Search(bank, StandardScores.of(sums, draws, rng))
    terms = scorer.terms(bank.features)
    multipliers = rng.normal(draws, len(terms.root))
    scores = StandardScores.of_terms(terms, multipliers, [w.terms() for w in adjustment.wide])
    search = Search(bank, scores)
    for each, found in zip(adjustment.wide, scores.wide, strict=True):
        named = each.names and each.singly
        largest = each.names[int(found.observed.abs().argmax())] if named else None
        families = [
            Family(each.kind, None, each.together * weightings.breadth),
            Family(each.kind, largest, each.singly * weightings.breadth),
        ]
        search = search.beside(families, found.evidence(found.with_draws))
    if not has_statistics:
        return search
    return search.with_statistics([bank.measure(signs) for signs in scorer.signs(multipliers)])
