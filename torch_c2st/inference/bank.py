"""Which features are summed against the groups, in which families, and how they are judged.

A test fills a `Bank` with features that have never seen the groups. Its own null then sums them, as
observed and in draws, and a `Search` turns those sums into one statistic:

    T = log sum_f prior_f / p_f,

for each family's p-value p_f. It is minus the log of a weighted harmonic mean (Wilson, 2019).
Every test calls `Bank.add_local`, so a family that is added there reaches them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import Rows
from torch_c2st.formats import Stored
from torch_c2st.functional.products import product
from torch_c2st.functional.pvalues import SMALLEST, chi_square_mixture_tail, drawn_evidence
from torch_c2st.functional.transforms import fourier_features
from torch_c2st.inference.neighbours import Detail, Neighbours
from torch_c2st.inference.sums import ScoreSums, Terms
from torch_c2st.inference.wide import Wide, WideScores
from torch_c2st.runtime import Rng, narrow, widen

# So many columns of X weight a feature one by one, which bounds the scores' number.
MOST_SLOPES = 128
# Bounds the memory that many draws of many families take.
_EVIDENCE_AT_ONCE = 2**21
# A sum of prior / p that chance reaches about one time in twenty.
_NOTABLE = 20
# A row whose weight is this share of the weights' norm holds a twentieth of the variance.
_HEAVY = 0.05**0.5

# From the rows' signs in some draws, (draws, rows), to a number for each draw. A row's sign is its
# group less the expected one. The number must be large under a change.
Statistic = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Family:
    """The columns at `places`, judged together by their sum of squares.

    `name` is the column, class or region that it is about, if there is just one. A family with no
    places brings its own evidence.
    """

    kind: str
    name: str | None
    prior: float
    places: Sequence[int] = ()


class Positions(NamedTuple):
    """Where the rows lie in X, and the Fourier features of those points at each scale.

    If rows share their points, as the answers to one input do, `sites` has each row's.
    """

    points: Tensor
    waves: list[Tensor]
    sites: Rows


class Waves(Stored):
    """Centred random Fourier features of points in X. `frequencies` are (scales, d, pairs)."""

    frequencies: Tensor
    centres: Tensor

    @classmethod
    def fit(
        cls,
        points: Tensor,
        rng: Rng,
        weight: Tensor | None = None,
        scales: Sequence[float] = (1.5,),
        pairs: int = 12,
    ) -> "Waves":
        """`scales` are the frequencies' sizes, for points that lie about 1 from their mean."""
        frequencies = torch.stack([scale * rng.normal(points.shape[1], pairs) for scale in scales])
        weight = torch.ones_like(points[:, 0]) if weight is None else weight
        totals = [weight @ fourier_features(points, each) for each in frequencies]
        return cls(frequencies, torch.stack(totals) / weight.sum())

    def forward(self, points: Tensor, sites: Rows = slice(None)) -> Positions:
        scales = zip(self.frequencies, self.centres, strict=True)
        return Positions(points, [fourier_features(points, f) - mean for f, mean in scales], sites)


@dataclass
class Bank:
    """Columns of features, and the families that they form.

    A block's products with weightings of X are built only when they are summed, a run of rows at a
    time. `everywhere` has the places of each block that weighs all of X alike, and `fine` the
    columns that are compared among neighbours.
    """

    blocks: list[tuple[Tensor, Tensor | None]] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    statistics: list[tuple[Family, Statistic]] = field(default_factory=list)
    fine: list[tuple[Family, Tensor, Positions]] = field(default_factory=list)
    everywhere: list[range] = field(default_factory=list)
    width: int = 0

    def append(self, values: Tensor, weightings: Tensor | None = None) -> range:
        """Add columns in no family yet, and return their places. Products go value by value."""
        count = values.shape[1] * (1 if weightings is None else weightings.shape[1])
        places = range(self.width, self.width + count)
        self.blocks.append((values, weightings))
        self.width += count
        if weightings is None:
            self.everywhere.append(places)
        return places

    def add(
        self,
        kind: str,
        values: Tensor,
        prior: float,
        names: Sequence[str | None] | None = None,
        *,
        joint: float = 0.5,
    ) -> None:
        """A `joint` share of the prior is on the columns together, and the rest on single ones."""
        places = self.append(values)
        self._spread(Family(kind, None, prior, places), [[k] for k in places], names, joint)

    def add_across(
        self,
        kind: str,
        values: Tensor,
        weightings: Tensor,
        prior: float,
        names: Sequence[str] | None = None,
        *,
        joint: float = 0.0,
        singly: float = 0.0,
    ) -> None:
        """A family for each weighting of X, to find a change that cancels on average.

        See Scheidegger, Hoerrmann and Buehlmann (2022). A `joint` share of the prior is on all the
        products together, and a share `singly` on each product alone.
        """
        places, count = self.append(values, weightings), weightings.shape[1]
        if singly and values.shape[1] > 1:
            repeated = None if names is None else list(names) * values.shape[1]
            alone = Family(kind, None, prior * singly, places)
            self._spread(alone, [[k] for k in places], repeated, 0.0)
            prior *= 1 - singly
        by_weighting = [places[j::count] for j in range(count)]
        self._spread(Family(kind, None, prior, places), by_weighting, names, joint)

    def add_local(
        self,
        kind: str,
        values: Tensor,
        positions: Positions,
        priors: tuple[float, float],
        name: str | None = None,
    ) -> None:
        """Look for a change that is confined to some part of X. To test X itself, values are 1.

        The `priors` are on Fourier features, which see broad parts, and on neighbours, which see
        fine ones. The second is for an X of one dimension, and shrinks as it has more.
        """
        prior, fine = priors
        self.fine.append((Family(kind, name, fine), values, positions))
        for waves in positions.waves if prior else ():
            places = self.append(values, waves[positions.sites])
            self.families.append(Family(kind, name, prior / len(positions.waves), places))

    def add_statistic(self, family: Family, statistic: Statistic) -> None:
        """A family that is no sum over rows, such as a sum over pairs of them.

        It is judged only where rows are swapped within strata.
        """
        self.statistics.append((family, statistic))

    def features(self, rows: Rows) -> Tensor:
        """Every column at some rows."""
        parts = []
        for values, weightings in self.blocks:
            part = values[rows].T
            if weightings is not None:
                part = (part[:, None] * weightings[rows].T.contiguous()).flatten(0, 1)
            parts.append(part)
        return torch.cat(parts).T

    def measure(self, signs: Tensor) -> Tensor:
        """(draws, statistics), from the rows' signs in some draws."""
        return torch.stack([statistic(signs) for _, statistic in self.statistics], 1)

    def neighbours(
        self, dependence: Dependence, variances: Tensor, adjust: Callable[[Tensor], Tensor] | None
    ) -> Neighbours | None:
        """Of the `fine` columns once adjusted, for rows whose signs have these `variances`.

        None if X has no detail, or for a panel, where no blocks hold both a unit and a period.
        None too if sampling weights cost half of the rows: beside a few heavy ones the other group
        outweighs the light ones everywhere, so neighbours would agree with no change.
        """
        uneven = dependence.weights is not None and float(dependence.weights.square().mean()) > 2
        if not self.fine or len(dependence.ways) > 1 or uneven:
            return None
        # A few heavy rows leave their group thin everywhere else, which all neighbours then share.
        if (weights := dependence.weights) is not None and weights.max() > _HEAVY * weights.norm():
            return None
        (points, _, sites), parts = self.fine[0][2], [values for _, values, _ in self.fine]
        values = torch.cat(parts, 1)
        sites = torch.arange(len(points), device=points.device)[sites]
        widths = [part.shape[1] for part in parts]
        return Neighbours.of(points, sites, adjust(values) if adjust else values, variances, widths)

    def _spread(
        self,
        whole: Family,
        parts: Sequence[Sequence[int]],
        names: Sequence[str | None] | None,
        joint: float,
    ) -> None:
        """Keep a `joint` share of the prior on the whole, and deal the rest evenly to its parts."""
        prior = whole.prior
        if joint and len(parts) > 1:
            self.families.append(replace(whole, prior=prior * joint))
            prior *= 1 - joint
        for name, places in zip(names or [None] * len(parts), parts, strict=True):
            self.families.append(Family(whole.kind, name, prior / len(parts), places))


@dataclass(frozen=True)
class StandardScores:
    """Scores over their standard errors, `spread`: the observed row above a row for each draw.

    Unless permuted, they are drawn by multipliers (Chernozhukov, Chetverikov and Kato, 2013).
    If the draws came from multipliers of blocks, `root` has the blocks' terms, and the `wide`
    scores were drawn with the same multipliers. `discounted` is the largest score, as it was,
    that an allowance for bias cut by more than 1.
    """

    with_draws: Tensor
    correlation: Tensor
    spread: Tensor
    wide: tuple[WideScores, ...] = ()
    root: Tensor | None = None
    discounted: float = 0.0

    @classmethod
    def of(cls, sums: ScoreSums, count: int, rng: Rng) -> "StandardScores":
        """With Gaussian multipliers, sum_i xi_i s_i is N(0, sum_i s_i s_i'); draw from that."""
        spread, inverse, correlation = _standardised(sums.covariance)
        jitter = 1e-4 * torch.eye(len(spread), dtype=spread.dtype, device=spread.device)
        root = torch.linalg.cholesky_ex(correlation + jitter).L
        noise = rng.normal(count, len(spread)).to(spread.device)
        draws = product(noise, root.T.float()).double() * (inverse > 0)
        return cls(torch.cat([widen(sums.total)[None] * inverse, draws]), correlation, spread)

    @classmethod
    def of_sums(cls, sums: Tensor, covariance: Tensor) -> "StandardScores":
        """`sums` has the observed row above its draws, by permutation or by multipliers."""
        spread, inverse, correlation = _standardised(covariance)
        return cls(sums * narrow(inverse, sums), correlation, spread)

    @classmethod
    def of_terms(cls, terms: Terms, multipliers: Tensor, wide: list[Wide]) -> "StandardScores":
        """`multipliers` are (draws, blocks)."""
        root = terms.root
        sums = torch.cat([terms.total[None], product(multipliers, root)])
        scores = cls.of_sums(sums, product(root.T, root))
        found = (WideScores(w.scorer.terms(w.values.__getitem__), multipliers) for w in wide)
        return replace(scores, wide=tuple(found), root=root)

    @property
    def observed(self) -> Tensor:
        return widen(self.with_draws[0])

    @property
    def varies(self) -> Tensor:
        return self.correlation.diagonal() > 0


def _standardised(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Standard errors, their inverses (0 for a score that does not vary), and the correlation."""
    covariance = widen(covariance)
    spread = covariance.diagonal().sqrt()
    # Features are of unit size, so a spread far below that is rounding too.
    inverse = torch.where(spread > (1e-5 * spread.max()).clamp(min=1e-10), 1 / spread, 0)
    return spread, inverse, covariance * inverse * inverse[:, None]


@dataclass(frozen=True)
class Search:
    """A bank's scores with their draws. `others` are further families, with their evidence.

    Evidence is about -log p. It has the observed row above a row for each draw. `fine` has the
    places of the families of neighbours.
    """

    bank: Bank
    scores: StandardScores
    others: tuple[tuple[list[Family], Tensor], ...] = ()
    fine: slice = field(default_factory=lambda: slice(0))

    def beside(self, families: list[Family], evidence: Tensor) -> "Search":
        return replace(self, others=(*self.others, (families, evidence)))

    def with_statistics(self, measured: Sequence[Tensor]) -> "Search":
        """Given `Bank.measure` of the true signs and of the scores' own draws, or of none."""
        if not measured:
            return self
        evidence = drawn_evidence(widen(torch.cat(list(measured))))
        return self.beside([family for family, _ in self.bank.statistics], evidence)

    def with_detail(self, detail: Detail | None) -> "Search":
        """With what `Bank.neighbours` showed, if there were any."""
        if detail is None:
            return self
        families = [replace(f, prior=f.prior * detail.share) for f, _, _ in self.bank.fine]
        search = self.beside(families, detail.evidence.to(self.scores.observed.device))
        return replace(search, fine=slice(len(self.families), len(search.families)))

    @property
    def rests_on_detail(self) -> bool:
        """Whether neighbours show far more than the other families do."""
        weighted = self.evidence[0] + self.log_priors
        others = torch.cat([weighted[: self.fine.start or 0], weighted[self.fine.stop :]])
        lead = weighted[self.fine].logsumexp(0) - 2 * others.logsumexp(0).clamp(min=0)
        return bool(lead > math.log(_NOTABLE))

    @cached_property
    def families(self) -> list[Family]:
        return self.bank.families + [each for families, _ in self.others for each in families]

    @cached_property
    def log_priors(self) -> Tensor:
        priors = self.scores.observed.new_tensor([family.prior for family in self.families])
        return (priors / priors.sum()).log().float()

    @cached_property
    def evidence(self) -> Tensor:
        """Of every family. It is float32, so that draws which differ only by rounding tie."""
        runs = self.scores.with_draws.split(max(1, _EVIDENCE_AT_ONCE // len(self.families)))
        own = torch.cat([self.evidence_of(widen(run)) for run in runs])
        return torch.cat([own, *(evidence.float() for _, evidence in self.others)], 1)

    @cached_property
    def combined(self) -> Tensor:
        """T, and then its draws."""
        return (self.evidence + self.log_priors).logsumexp(1)

    @cached_property
    def _members(self) -> Tensor:
        """(families, scores), of 0 and 1."""
        families = self.bank.families
        members = torch.zeros(len(families), self.bank.width, device="cpu")
        cells = [(row, place) for row, family in enumerate(families) for place in family.places]
        members[tuple(torch.tensor(cells, device="cpu").T)] = 1
        return members.to(self.scores.observed)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """The mean of each family's sum of squares, and half of its variance."""
        members, correlation = self._members, self.scores.correlation
        half_variance = ((members @ correlation.square()) * members).sum(1)
        return (members @ correlation.diagonal()).clamp(min=1e-12), half_variance.clamp(min=1e-24)

    def evidence_of(self, scores: Tensor) -> Tensor:
        """By a chi-square with each sum's mean and variance, in Wilson and Hilferty's form.

        It only puts the families on one scale, since the draws get the same treatment.
        """
        mean, half_variance = self._moments
        spread = 2 * half_variance / (9 * mean**2)
        cube_root = (scores.square() @ self._members.T / mean) ** (1 / 3)
        return -torch.special.log_ndtr((1 - spread - cube_root) / spread.sqrt()).float()

    def tail(self) -> float:
        """Far out, a weighted harmonic mean of exact p-values is itself a p-value.

        The scores are taken to be normal, and the evidence of any later family to be -log p.
        """
        parts = torch.cat([self.scores.observed[None], self.scores.correlation]).cpu()
        observed, correlation = parts[0], parts[1:]
        tails = []
        for places in (list(family.places) for family in self.bank.families):
            spectrum = torch.linalg.eigvalsh(correlation[places][:, places]).numpy()
            tails.append(chi_square_mixture_tail(float(observed[places].square().sum()), spectrum))
        tails += [tail for each in self.scores.wide for tail in each.tails()]
        for _, evidence in self.others[len(self.scores.wide) :]:
            tails += (-evidence[0].cpu().double()).exp().clamp(min=SMALLEST).tolist()
        priors = [family.prior for family in self.families]
        return sum(priors) / sum(prior / tail for prior, tail in zip(priors, tails, strict=True))
