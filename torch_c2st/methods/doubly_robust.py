"""The default test: a doubly robust score with a multiplier bootstrap.

Its bank holds products a(x, y) w(x) of Y's residual features and weightings of X. With many rows,
the models are fitted on a sample, and the sums are taken in one pass and in any order.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.data.partitions import InMemory, Partitioned, added, sample_sizes
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import require, require_count, require_draws
from torch_c2st.findings import Doubt
from torch_c2st.formats import Stored
from torch_c2st.functional.pvalues import draws_pvalue
from torch_c2st.functional.ridge import cross_product, stable_root, times, weighted_gram
from torch_c2st.inference.adjustment import (
    Adjustment,
    Models,
    adjust,
    group_errors,
    residualised,
)
from torch_c2st.inference.bank import (
    MOST_SLOPES,
    Bank,
    Family,
    Search,
    StandardScores,
    Waves,
)
from torch_c2st.inference.responses import (
    MOST_CATEGORIES,
    MOST_RESPONSES,
    PLAIN_KINDS,
    Direction,
    Responses,
)
from torch_c2st.inference.sensitivity import allow_for_selection, sensitivity
from torch_c2st.inference.sums import OBSERVED_SHARE, Scorer, ScoreSums
from torch_c2st.learners.adapters import KnownRatio, LearnerSpec, as_learner
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import FITTING_ROWS, fitting_rows
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.additive.terms import Basis
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import estimate_ratio, fit_outcome
from torch_c2st.limits import MAX_UNSTREAMED_ROWS
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.runtime import RUN_ROWS, Rng, chunks, full_precision

# A result says so if more than this share of the rows is left out.
_MOST_LEFT_OUT = 0.1
# Neighbours are compared among at most so many rows. They detect a gap of a hundredth of an sd.
_MOST_COMPARED = 2**18
# A sample of wide rows is cut to this many values.
_MOST_HELD = 2**24
# A p-value of the sums that is above this is not checked among neighbours.
_SUSPECT = 0.25
# The level at which an unmodelled class may be a new one.
_LOPSIDED = 0.01
# A score of so many standard errors is not called "no change" for an allowance alone.
_CLEAR_SCORE, _UNCLEAR = 3.3, 0.01
_DISCOUNTED = Doubt(
    "blind",
    "Y differs at equal X, but X moved so far along what predicts Y that the models' error could "
    "account for much of that. Add rows where the groups overlap.",
)
_ONLY_A_SAMPLE = (
    "A model's predictions, or a Y of so many columns or classes, cannot stream. So the test rests "
    "on a random {:,} of the rows. To use them all, leave out the predictions or narrow Y."
)
# A kind's weight on a change that is the same for all X, that follows a column or a fitted value,
# or that is local. Most changes do not cancel on average, so the first has most.
# Without the last, a change that follows a product of two columns is hardly ever found.
_EVERYWHERE, _SLOPES, _FITTED, _LOCAL = 0.75, 0.14, 0.07, 0.04
# The weight that is added for a change in fine detail, if X has one dimension. A plain kind
# has all of it from the information `_SCARCE` on.
_FINE = 0.45
# Of the weight on slopes, the part on all of them together; the rest is on single ones.
# It doubles the power against a slight change along many columns.
_TOGETHER = 0.3
# The information, sum g(1 - g), at which all but the plainest change get half of their weight.
# It protects the power where the groups barely overlap.
_SCARCE = 50.0


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(Method):
    """Sum (Z - g(X)) (f(X, Y) - E[f | X]) for many features f, and combine the sums.

    Z is the group and g its propensity given X. This is `method="auto"`; see docs/default-test.md.

    Args:
        ratio: Your own model of the group, with one output. Its held-out log-odds join X as a
            column. A function is the true f1/f2 and is used as it is; 1 is a randomised trial.
        outcome: Your own model of Y, with an output for each column or class. It joins X likewise.
        learner: One learner for both the group and Y's location, so of no fixed width. Curves of
            its predictions join the projection, whose other terms stay the built-in ones.
        folds: Used with your own models or with clusters. Otherwise each row is left out in turn.
        draws: Multiplier draws. Below 10 / draws, the p-value comes from a tail formula.

    >>> method = DoublyRobust(draws=9999)
    """

    learner: LearnerSpec = None
    folds: int = 10
    draws: int = 1999
    ratio: LearnerSpec = None
    outcome: LearnerSpec = None

    name = "doubly-robust"
    honours_dependence = True

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 2)
        require_draws("draws", self.draws, 199)
        own = self._own_models()
        require(
            not isinstance(own.get("outcome"), KnownRatio),
            "outcome must be a model of Y: a learner, an nn.Module or an estimator. Pass a "
            "model's finished predictions to diagnose_shift as predictions=.",
        )

    def _own_models(self) -> dict[str, Learner]:
        given = {"learner": self.learner, "ratio": self.ratio, "outcome": self.outcome}
        own = {k: as_learner(each, Splines(), k) for k, each in given.items() if each is not None}
        if "learner" in own and own["learner"].in_callers_units:
            # It must see Y itself, where the built-in models regress Y's features.
            return dict.fromkeys(("ratio", "outcome"), own.pop("learner")) | own
        return own

    @property
    def knows_ratio(self) -> bool:
        return self.ratio is not None and self._own_models()["ratio"].exact

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        if len(sample) > MAX_UNSTREAMED_ROWS and not self._own_models() and can_be_summed(sample):
            parts = InMemory(sample)
            outcome, fitted = self.run_in_parts(parts, rng)
            # An event too rare for the sample can still be tested on all rows at once.
            if fitted.y.constant_names() == sample.y.constant_names():
                return replace(outcome, logit_rows=parts.rows)
        return self._run_whole(sample, rng)

    def _run_whole(self, sample: Sample, rng: Rng) -> Outcome:
        adjustment = self.adjust(sample, rng)
        return self.conclude(adjustment, self.search(adjustment, rng))

    def run_in_parts(self, parts: Partitioned, rng: Rng) -> tuple[Outcome, Sample]:
        """Fit on a sample, which is returned too, and sum over every row."""
        rows, rng = sum(parts.sizes), Rng(rng.origin, rng.device)
        count = held_rows(parts, fitting_rows(rows))
        sample = parts.sample(count)
        if not can_be_summed(sample):
            sample = parts.sample(held_rows(parts, MAX_UNSTREAMED_ROWS))
            outcome = self._run_whole(sample, rng)
            outcome.all_rows = list(parts.sizes)
            outcome.warnings.append(_ONLY_A_SAMPLE.format(len(sample)))
            return outcome, sample
        adjustment = adjust(sample, self.folds, rng, most_rows=len(sample))
        if not adjustment.directions:
            return replace(self.conclude(adjustment, None), all_rows=list(parts.sizes)), sample
        odds = [n2 / n1 for n1, n2 in (parts.sizes, sample_sizes(parts.sizes, count))]
        partition_scorer = PartitionScorer.of(adjustment, math.log(odds[0] / odds[1]), rows, rng)
        totals: Totals = parts.total(partition_scorer)
        sums = totals.residualised(adjustment.residualiser.penalty)
        bank = partition_scorer.at(sample[:2])[0]
        # Neighbours do not add up over parts, so they are compared in the sample.
        fine = partition_scorer.weightings(
            adjustment.directions, adjustment.columns, adjustment.indices
        ).fine
        scores = allow_for_selection(adjustment, bank, StandardScores.of(sums, self.draws, rng))
        search = Search(replace(bank, fine=fine), scores)
        search = self._with_neighbours(search, adjustment.scorer, rng)
        sizes, doubts = totals.sizes.tolist(), _doubt_unseen(totals, len(sample))
        outcome = self.conclude(adjustment, search, (sum(sizes), int(totals.used)))
        outcome.all_rows = sizes
        outcome.warnings += doubts
        has_fine_structure = adjustment.residualiser.ties or adjustment.residualiser.local
        del adjustment
        if not has_fine_structure or outcome.pvalue > _SUSPECT:
            return outcome, sample
        # Sums cannot compare neighbours, so a rejection must also hold where that can be done.
        sample = parts.sample(held_rows(parts, _MOST_COMPARED))
        local = self._run_whole(sample, rng)
        if local.pvalue < outcome.pvalue:
            return replace(outcome, logit=local.logit, prediction=local.prediction), sample
        local.all_rows = sizes
        local.warnings += doubts
        return local, sample

    def adjust(self, sample: Sample, rng: Rng) -> Adjustment:
        """Beside the outputs of the user's own models. A known ratio is used as it is."""
        own, split = self._own_models(), cross_split(sample.second, self.folds, sample.blocks)
        logit, guesses = None, list[Guesses]()
        if "ratio" in own:
            ratio = estimate_ratio(own["ratio"], sample.x, sample.second, split, rng, sample.blocks)
            if own["ratio"].exact:
                logit = ratio.logit(sample.second)
            else:
                guesses.append(Guesses(ratio.log[:, None]))
        outcome = own.get("outcome")
        if outcome is not None and outcome.frozen:
            guesses += outcome.guesses(sample.x, sample.y)
        elif outcome is not None:
            guesses.append(fit_outcome(outcome, sample.x, sample.y, split, sample.blocks, rng))
        learner = own.get("learner")
        return adjust(sample, self.folds, rng, learner=learner, logit=logit, guesses=guesses)

    def search(self, adjustment: Adjustment, rng: Rng) -> Search | None:
        """Search the adjustment's own rows, with all of a wide Y. None if Y is constant."""
        if not adjustment.directions:
            return None
        scorer = adjustment.scorer
        weightings = Weightings.fit(adjustment, len(adjustment.logit), rng)
        bank = weightings(adjustment.directions, adjustment.columns, adjustment.indices)
        if not adjustment.wide:
            sums = scorer.sums(bank.features, residual=True)
            scores = allow_for_selection(adjustment, bank, StandardScores.of(sums, self.draws, rng))
            return self._with_neighbours(Search(bank, scores), scorer, rng)
        terms = scorer.terms(bank.features)
        multipliers = rng.normal(self.draws, len(terms.root))
        scores = StandardScores.of_terms(terms, multipliers, adjustment.wide)
        scores = allow_for_selection(adjustment, bank, scores)
        search = Search(bank, scores)
        for each, found in zip(adjustment.wide, scores.wide, strict=True):
            named = each.names and each.singly
            largest = each.names[int(found.observed.abs().argmax())] if named else None
            families = [
                Family(each.kind, None, each.together * weightings.breadth),
                Family(each.kind, largest, each.singly * weightings.breadth),
            ]
            search = search.beside(families, found.evidence(found.with_draws))
        return self._with_neighbours(search, scorer, rng)

    def _with_neighbours(self, search: Search, scorer: Scorer, rng: Rng) -> Search:
        """The bank must be that of the scorer's rows."""
        dependence, local = scorer.dependence, scorer.residualiser.remove_locally
        neighbours = search.bank.neighbours(dependence, scorer.variance, local)
        if neighbours is None:
            return search
        return search.with_detail(
            neighbours.of_errors(scorer.residual, dependence, self.draws, rng)
        )

    def conclude(
        self, adjustment: Adjustment, search: Search | None, summed: tuple[int, int] | None = None
    ) -> Outcome:
        """`summed` counts the rows, and those that gave evidence, if not the adjustment's own."""
        rows, used = summed or (len(adjustment.logit), int(adjustment.columns.comparable.sum()))
        outcome = Outcome(0.0, 1.0, used, adjustment.logit)
        outcome.warnings = _doubts(adjustment, rows, used)
        outcome.lost_variance = adjustment.columns.coordinates.lost_variance
        residualiser, prediction = adjustment.residualiser, adjustment.prediction
        outcome.diagnostics = {
            "response_r2": prediction.r_squared if prediction else 1.0,
            "adjustment_df": residualiser.freedom,
            "local": residualiser.local is not None,
            "nuisance_rows": adjustment.fit.rows,
        }
        if residualiser.ties:
            outcome.diagnostics["tied_column"] = residualiser.ties.column
        if search is not None:
            outcome.statistic, outcome.null_draws = float(search.combined[0]), search.combined[1:]
            outcome.pvalue, outcome.has_tail = draws_pvalue(search.combined, search.tail), True
            outcome.prediction = prediction
            if search.scores.discounted > _CLEAR_SCORE and outcome.pvalue > _UNCLEAR:
                outcome.warnings.append(_DISCOUNTED)
            if search.rests_on_detail:
                outcome.diagnostics["fine"] = True
            outcome.sensitivity = sensitivity(adjustment, search, rows)
        return outcome


def _doubt_unseen(totals: "Totals", sampled: int) -> list[str]:
    """For rows of a class that the sample lacked, if they favour one group beyond chance."""
    unseen, share = totals.unseen.tolist(), int(totals.sizes[1]) / int(totals.sizes.sum())
    if not sum(unseen) or scipy.stats.binomtest(unseen[1], sum(unseen), share).pvalue > _LOPSIDED:
        return []
    doubt = (
        f"{unseen[0]:,} rows of group 1 and {unseen[1]:,} of group 2 have a class of Y that a "
        f"random {sampled:,} of the rows lack, so the test could not model it. It may be a new "
        "class. To test it, pass rows in memory that include those."
    )
    return [Doubt("blind", doubt)]


def held_rows(parts: Partitioned, count: int) -> int:
    return min(count, max(FITTING_ROWS, _MOST_HELD // parts.width))


def can_be_summed(sample: Sample) -> bool:
    """Dependent or weighted rows, a wide Y and a model's outputs need all rows at once."""
    y = sample.y
    narrow = max([y.numeric.shape[1], *map(len, y.levels)]) <= MOST_RESPONSES
    return (
        narrow
        and len(y.levels) <= MOST_CATEGORIES
        and sample.dependence.exchangeable
        and sample.x.model_outputs is None
    )


def _doubts(adjustment: Adjustment, rows: int, used: int) -> list[str]:
    doubts, pooled = [], adjustment.responses.pooled_classes
    if rows - used > _MOST_LEFT_OUT * rows:
        doubts.append(
            f"{rows - used} of {rows} rows have a level of a category that is too rare to "
            "compare, and give no evidence. Merge rare levels to use them."
        )
    if pooled:
        doubts.append(
            f"Y has too many classes for {rows:,} rows to fit in memory, so the rarest {pooled:,} "
            "count as one, and a change among them is not seen. Test a sample of the rows."
        )
    return doubts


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
            Waves.fit(columns.points, rng, weight),
            information / (information + _SCARCE),
        )

    def forward(self, directions: list[Direction], columns: Columns, indices: Tensor) -> Bank:
        """The bank at any rows, from their residual features."""
        slopes, fitted = _slopes_and_fitted(columns, indices)
        slopes, fitted = slopes - self.slope_centres, fitted - self.fitted_centres
        bank, positions = Bank(), self.waves(columns.points)
        for each in directions:
            kind, plain, searched = each.kind, each.kind in PLAIN_KINDS, each.prior * self.breadth
            prior = each.prior if plain else searched
            if not prior:
                bank.append(each.values)
                continue
            if kind in ("shape", "correlation", "confusion", "near class"):
                bank.add(kind, each.values, prior, each.names, joint=each.joint_share)
                continue
            bank.add(kind, each.values, prior * _EVERYWHERE, each.names, joint=each.joint_share)
            # The leading features alone are followed through X, which bounds the cost.
            leading = each.values[:, : 2 if kind == "spread" else 4]
            room = MOST_SLOPES // leading.shape[1] // (1 if plain else 4)
            bank.add_across(kind, leading, slopes[:, :room], searched * _SLOPES, joint=_TOGETHER)
            bank.add_across(kind, leading, fitted, searched * _FITTED, joint=_TOGETHER)
            fine = min(prior, 2 * searched) * _FINE
            bank.add_local(kind, leading[:, :2], positions, (searched * _LOCAL, fine))
        return bank


def _slopes_and_fitted(columns: Columns, indices: Tensor) -> tuple[Tensor, Tensor]:
    return columns.rank[:, :MOST_SLOPES], indices.clamp(-3, 3)


@dataclass(frozen=True)
class Totals:
    """The sums of some rows, which add up over runs, files and machines.

    With B the basis, F the features, e = Z - g and W = g (1 - g), they are B' W B, B' e beside
    B' W F, and F' e with F' V F. The scores of `inference/sums.py` are then

        S = F' e - (B' W F)' (B' W B + penalty)^-1 B' e,

    so the residualiser's coefficients come from every row, though its terms came from a sample.
    `sizes` counts each group's rows, `used` the rows that gave evidence, and `unseen` each group's
    rows of a class that the sample lacked.
    """

    gram: Tensor
    moment: Tensor
    scores: ScoreSums
    sizes: Tensor
    used: Tensor
    unseen: Tensor

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(**{name: part + vars(other)[name] for name, part in vars(self).items()})

    def residualised(self, penalty: Tensor) -> ScoreSums:
        """The covariance is that of F as it is, which can only be larger."""
        step = torch.cholesky_solve(self.moment[:, :1], stable_root(self.gram, penalty))[:, 0]
        return replace(self.scores, total=self.scores.total - step @ self.moment[:, 1:])


class PartitionScorer(Stored):
    """Everything that was fitted on the sample. Called on any rows, it gives their `Totals`.

    `offset` moves the log-odds from the sample's mix of groups to that of all rows. `beta` is the
    sample's own regression of Y's features on the basis.
    """

    models: Models
    offset: float
    basis: Basis
    beta: Tensor
    weightings: Weightings

    @classmethod
    def of(cls, adjustment: Adjustment, offset: float, rows: int, rng: Rng) -> "PartitionScorer":
        residualiser, weightings = adjustment.residualiser, Weightings.fit(adjustment, rows, rng)
        values = torch.cat([each.values for each in _directions(adjustment.responses)], 1)
        beta = residualiser.coefficients(values.__getitem__)
        return cls(adjustment.models, offset, residualiser.design.basis, beta, weightings)

    def forward(self, part: Sample) -> Totals | None:
        """None if missing values have left no row."""
        # A worker has none of the caller's settings. A CPU needs none, and threads share them.
        with nullcontext() if self.beta.is_cpu else full_precision():
            runs = chunks(len(part), RUN_ROWS)
            room = self.beta.new_empty(len(self.beta) * RUN_ROWS)
            return added(self._totals(part[rows], room) for rows in runs)

    def at(self, run: Sample, room: Tensor | None = None) -> tuple[Bank, Tensor, Tensor, Tensor]:
        """The bank at these rows, their basis, and e and W."""
        models = self.models
        columns = models.coordinates(run.x)
        logit, found = models.propensity(columns), models.responses(run.y, columns)
        indices = torch.cat([*found.indices, logit], 1)
        basis = self.basis(replace(columns, summaries=models.ranker(indices)), room)
        directions = residualised(_directions(found), lambda f: f - times(basis, self.beta))
        bank = self.weightings(directions, columns, models.scaling(indices))
        included = columns.comparable & models.coordinates.knows(run.x)
        error, weight = group_errors(run.z, logit[:, 0] + self.offset, included)
        return bank, basis, error, weight

    def _totals(self, run: Sample, room: Tensor) -> Totals:
        bank, basis, error, weight = self.at(run, room)
        features, sides = bank.features(slice(None)), torch.stack([~run.second, run.second])
        weighted = torch.cat([error[None], features.T * weight]).T
        unseen = (run.y.codes >= run.y.codes.new_tensor(list(map(len, run.y.levels)))).any(1)
        return Totals(
            weighted_gram(basis, weight),
            cross_product(basis, weighted),
            ScoreSums.of(features, error, weight.lerp(error.square(), OBSERVED_SHARE)),
            sides.sum(1),
            (weight > 0).sum(),
            (sides & unseen).sum(1),
        )


def _directions(responses: Responses) -> list[Direction]:
    return responses.directions + responses.surprises
