"""What happened to the labels: which class became which, and how many were redrawn at random.

With q the reference's probabilities at X, a row of group 2 is labelled in three steps:

    its class has the probabilities  p = softmax(t log q + offsets),
    class a becomes b with probability s_ab,
    the label is redrawn with probability e, from all classes or else from those like it.

The offsets absorb a new mix of classes, if X shows one. Group 1 has its own copy of each step,
which group 2 inherits, so that the model's ordinary mistakes are not taken for a change. All are
fitted by penalised maximum likelihood, and pairs enter one at a time by their likelihood ratio. A
pair whose source is unclear stays in the fit, and is not reported.
"""

import math
from dataclasses import dataclass, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import Interval, Transition
from torch_c2st.functional.pvalues import normal_pvalue
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence
from torch_c2st.runtime import narrow

# The search for pairs ends with this many found, or after this many that fail their test.
_MOST_TRANSITIONS, _MOST_MISSES = 12, 2
# Where X hardly tells two classes apart, either can pass for the source, and the model's own errors
# then decide by several nats. So a source is named only if it leads its rivals by this many, or by
# half of the pair's evidence.
_RIVALS, _CLEAR_LEAD = 2, 10.0
# These bound the cost: the rows that are fitted, and the classes that get offsets.
_FITTED_ROWS, _FITTED_VALUES, _MOST_OFFSETS = 20_000, 2**22, 128
# Prior standard deviations of the temperature and the offsets: shared, and group 2's own.
_TEMPERATURE, _OFFSETS = (0.5, 0.15), (0.3, 1.5)
# Group 2's offsets stay this near 0 if X shows no new mix, and so does its temperature if X stayed.
_NEAR_0 = 0.04
# Confusion of like classes is preferred to plain noise if it is likelier by so many nats.
_CONFUSION_LEAD = 1.0
# Wrong labels show only at rows whose class is clear, the anchor points of Liu and Tao (2016). So
# many rows must be this sure, of two classes and of more. Otherwise a rate has simply moved.
_ANCHORS, _SURE_OF_TWO, _SURE_OF_MANY = 10, 0.9, 0.5
_SHARES_TRIED = (0.05, 0.15, 0.4, 0.8)
_LEAST_SHARE, _NEWTON_STEPS = 1e-4, 25
# The share of labels taken to be redrawn at least, so that unexplained oddities are suspects too.
_BACKGROUND = 0.002
# Noise above this share is a change of its own, and not what a transition leaves over.
_SOME_NOISE = 0.02


@dataclass(frozen=True)
class Relabelling:
    """`suspicion` is each row's probability of another label than the reference would give.

    `confusion` says that the `noise` goes to like classes. `probabilities` are those of each row's
    label in this account, and `gain` is what it adds to the log-likelihood of a new mix alone.
    """

    transitions: list[Transition]
    noise: Interval | None
    confusion: bool
    suspicion: Tensor
    probabilities: Tensor
    gain: float


@dataclass(frozen=True)
class _Fit:
    """`shares` and `logits` are (2, ...): what both groups have, and what group 2 adds.

    The first share is the noise, and the others are those of `pairs`. The first logit is the
    temperature, and the others are offsets. Group 2's shares in `fixed` stay at 0. With
    `confusion`, group 2's noise goes to each other class as far as that is likely at its X.
    """

    log_probabilities: Tensor
    codes: Tensor
    second: Tensor
    dependence: Dependence
    offset_classes: Tensor
    logits: Tensor
    shares: Tensor
    pairs: tuple[tuple[int, int], ...] = ()
    fixed: frozenset[int] = frozenset()
    confusion: bool = False
    new_mix: bool = True
    moved: bool = True

    @classmethod
    def start(cls, model: ClassModel, moved: bool, new_mix: bool) -> "_Fit":
        """At all of the model's rows, with a little noise and no pair."""
        offset_classes = model.counts.sum(0).argsort(descending=True, stable=True)[:_MOST_OFFSETS]
        return cls(
            model.reference.cpu().double().clamp(min=1e-7).log(),
            model.codes.cpu(),
            model.sample.second.cpu(),
            model.sample.dependence.cpu(),
            offset_classes,
            logits=model.counts.new_zeros((2, 1 + len(offset_classes))),
            shares=model.counts.new_tensor([[_BACKGROUND], [_SHARES_TRIED[0]]]),
            new_mix=new_mix,
            moved=moved,
        )

    def at(self, other: "_Fit", rows: slice = slice(None)) -> "_Fit":
        """These parameters, at the rows of `other`."""
        return replace(
            self,
            log_probabilities=other.log_probabilities[rows],
            codes=other.codes[rows],
            second=other.second[rows],
            dependence=other.dependence[rows],
        )

    def steps(self, logits: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The probabilities before group 2's changes, those that they leave alone, and those after.

        `logits` is (rows, ...) and `shares` (2, rows, ...), so that each row has its own gradient.
        """
        scores = (self.log_probabilities * (1 + logits[:, :1])).index_add(
            1, self.offset_classes, logits[:, 1:]
        )
        before = self._relabel(scores.softmax(1), shares[0], False)[1]
        return before, *self._relabel(before, shares[1] * self.second[:, None], self.confusion)

    def _relabel(
        self, probabilities: Tensor, shares: Tensor, confusion: bool
    ) -> tuple[Tensor, Tensor]:
        source, target = self.codes.new_tensor(self.pairs).view(-1, 2).T
        moved, noise = probabilities[:, source] * shares[:, 1:], shares[:, :1]
        kept = probabilities.index_add(1, source, -moved).clamp(min=0) * (1 - noise)
        redrawn: Tensor | float = 1 / probabilities.shape[1]
        if confusion:
            odds = probabilities / (1 - probabilities).clamp(min=_LEAST_SHARE)
            redrawn = probabilities * (odds.sum(1, keepdim=True) - odds)
        return kept, kept.index_add(1, target, moved * (1 - noise)) + noise * redrawn

    def by_row(self) -> tuple[Tensor, Tensor]:
        logits = self.logits[0] + self.second[:, None] * self.logits[1]
        return logits, self.shares[:, None].repeat(1, len(self.codes), 1)

    def own(self, probabilities: Tensor) -> Tensor:
        return probabilities.gather(1, self.codes[:, None])[:, 0]

    def _prior(self) -> tuple[Tensor, Tensor]:
        """The logits' precisions, and the shares' rates. A given pair is seldom confused."""
        offsets = _OFFSETS if self.new_mix else (_OFFSETS[0], _NEAR_0)
        temperatures = _TEMPERATURE if self.moved else (_TEMPERATURE[0], _NEAR_0)
        widths = [
            [t, *[o] * len(self.offset_classes)] for t, o in zip(temperatures, offsets, strict=True)
        ]
        rates = torch.zeros_like(self.shares)
        rates[0, 1:] = self.log_probabilities.shape[1]
        return self.logits.new_tensor(widths) ** -2, rates

    def log_posterior(self) -> float:
        precision, rates = self._prior()
        likelihood = self.dependence.weighted(self.own(self.steps(*self.by_row())[2]).log()).sum()
        return float(
            likelihood - (precision * self.logits**2).sum() / 2 - (rates * self.shares).sum()
        )

    def scores(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's gradient, the whole penalised one, and the information; shares come first."""
        logits, shares = (part.requires_grad_() for part in self.by_row())
        with torch.enable_grad():
            total = self.own(self.steps(logits, shares)[2]).log().sum()
            of_logits, of_shares = torch.autograd.grad(total, (logits, shares))
        rows = torch.cat([*of_shares, of_logits, of_logits * self.second[:, None]], 1)
        precision, rates = self._prior()
        weighted = self.dependence.weighted(rows)
        gradient = weighted.sum(0) - torch.cat(
            [rates.flatten(), (precision * self.logits).flatten()]
        )
        ridge = torch.cat([torch.ones_like(rates).flatten(), precision.flatten()])
        return rows, gradient, rows.T @ weighted + ridge.diag()

    def free(self, gradient: Tensor) -> Tensor:
        """Marks the parameters that are neither fixed nor pressed against 0."""
        count, free = self.shares.numel(), torch.ones_like(gradient, dtype=torch.bool)
        free[:count] = (self.shares.flatten() > _LEAST_SHARE) | (gradient[:count] > 0)
        free[[count // 2 + place for place in self.fixed]] = False
        return free

    def maximised(self) -> "_Fit":
        """Newton's method with the scores' outer products (Berndt and others, 1974)."""
        best, value, count = self, self.log_posterior(), self.shares.numel()
        for _ in range(_NEWTON_STEPS):
            _, gradient, information = best.scores()
            free, step, start = best.free(gradient), torch.zeros_like(gradient), best
            step[free] = torch.linalg.solve(information[free][:, free], gradient[free])
            for length in (1, 0.4, 0.1, 0.02):
                shares = start.shares + length * step[:count].view(2, -1)
                tried = replace(
                    start,
                    shares=shares.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE),
                    logits=start.logits + length * step[count:].view(2, -1),
                )
                gain = tried.log_posterior() - value
                if gain > 0:
                    best, value = tried, value + gain
                    break
            if gain < 0.01:
                break
        return best

    def with_share(self, place: int, share: float | None) -> "_Fit":
        """Start group 2's share from this value, or with None hold it at 0."""
        shares = self.shares.clone()
        shares[1, place] = _LEAST_SHARE if share is None else share
        fixed = self.fixed | {place} if share is None else self.fixed - {place}
        return replace(self, shares=shares, fixed=fixed)

    def with_pair(self, pair: tuple[int, int]) -> "_Fit":
        """Add a pair that only group 1's copy of the step may use so far."""
        shares = torch.cat([self.shares, self.shares.new_full((2, 1), _BACKGROUND)], 1)
        wider = replace(self, pairs=(*self.pairs, pair), shares=shares)
        return wider.with_share(len(wider.pairs), None)

    def likeliest_pairs(self) -> list[tuple[tuple[int, int], float]]:
        """The pair, with its share, that would most raise group 2's likelihood. Then its rivals.

        Those are the next best sources of the same class.
        """
        before, _, after = self.steps(*self.by_row())
        ratios, count = (before / self.own(after)[:, None])[self.second], before.shape[1]
        codes, gains = self.codes[self.second], []
        weighted = self.dependence[self.second].weighted
        for share in _SHARES_TRIED:
            sums = sum_by(weighted((share * ratios).log1p()), codes, count).T
            # The class's offset makes up for what it loses, so the cost is the rows that it gives.
            gains.append(sums - share * weighted(before[self.second]).sum(0)[:, None])
        best, which = torch.stack(gains).max(0)
        for pair in self.pairs:
            best[pair] = -torch.inf
        b = int(best.fill_diagonal_(-torch.inf).argmax()) % count
        gains_of_b, sources = best[:, b].topk(min(count, 1 + _RIVALS))
        possible = sources[gains_of_b.isfinite()].tolist()
        return [((a, b), _SHARES_TRIED[int(which[a, b])]) for a in possible]


def _with_best_noise(fit: _Fit) -> _Fit:
    """Refit with the other kind of noise, and keep the likelier."""
    if fit.log_probabilities.shape[1] == 2:
        return fit
    other = replace(fit, confusion=not fit.confusion).with_share(0, _SHARES_TRIED[0]).maximised()
    return max(fit, other, key=lambda each: each.log_posterior() - _CONFUSION_LEAD * each.confusion)


def explain(model: ClassModel, alpha: float, moved: bool, new_mix: bool) -> Relabelling:
    """`moved` says that X did, and `new_mix` that the classes' shares may have."""
    count, (n1, n2) = len(model.labels), model.sample.sizes
    whole = _Fit.start(model, moved, new_mix)
    fit = whole.at(whole, slice(min(_FITTED_ROWS, _FITTED_VALUES // count))).maximised()
    mix_alone = fit.with_share(0, None).maximised()
    fit, pvalues, unclear = _with_pairs(_with_best_noise(fit), min(1, n2 / n1), alpha)
    if pvalues:
        fit = _with_best_noise(fit)
    quiet = fit.with_share(0, None).maximised()
    noisy = _pvalue(fit, quiet, 0) <= alpha / 2
    if not noisy:
        fit = quiet

    everywhere = fit.with_share(0, max(_BACKGROUND, float(fit.shares[1, 0]))).at(whole)
    logits, shares = everywhere.by_row()
    before, kept, after = everywhere.steps(logits, shares)
    if not (noisy or pvalues):
        # The offsets are then the change itself, so the suspects are of the classes that gained.
        kept = everywhere.steps(everywhere.logits[:1].expand_as(logits), shares)[1]
    surest = whole.log_probabilities.topk(_ANCHORS, 0).values.exp().mean(0)
    anchored = (surest >= (_SURE_OF_TWO if count == 2 else _SURE_OF_MANY)).tolist()
    sizes = whole.dependence.weighted(before)[whole.second].sum(0).tolist()
    transitions: list[Transition] = []
    for place in sorted(pvalues, key=pvalues.__getitem__):
        source, target = fit.pairs[place - 1]
        if anchored[source] and place not in unclear:
            share = _interval(fit, place, alpha)
            transitions.append(
                {
                    "from": model.labels[source],
                    "to": model.labels[target],
                    "share": share["estimate"],
                    "low": share["low"],
                    "high": share["high"],
                    "rows": round(share["estimate"] * sizes[source]),
                    "pvalue": pvalues[place],
                }
            )
    # With one clear class alone, noise looks just like a change in its rate.
    noise = _interval(fit, 0, alpha) if noisy and sum(anchored) > 1 else None
    # A few rows that a transition does not quite account for are no second finding.
    if noise and transitions and noise["low"] < _SOME_NOISE / 2:
        noise = None
    if noise:
        # A wrong label cannot show at a row whose class the model does not know.
        unclear_rows = model.sample.group_means((model.reference.argmax(1) != model.codes).float())[
            0
        ]
        noise["high"] = min(1.0, noise["high"] + unclear_rows)
    return Relabelling(
        transitions,
        noise,
        confusion=noisy and fit.confusion,
        suspicion=narrow((1 - whole.own(kept) / whole.own(after)).clamp(min=0), model.hot),
        probabilities=narrow(whole.own(after), model.hot),
        gain=fit.log_posterior() - mix_alone.log_posterior() if noisy or pvalues else 0.0,
    )


def _with_pairs(
    fit: _Fit, reference_error: float, alpha: float
) -> tuple[_Fit, dict[int, float], set[int]]:
    """Add the likeliest pairs, one at a time, while they pass Bonferroni's test.

    Also returns their p-values by their place among the shares, and the places whose source is
    unclear. `reference_error` is the variance that the reference's sampling adds, in group 2's own.
    """
    possible = math.perm(fit.log_probabilities.shape[1], 2)
    pvalues, unclear, misses = dict[int, float](), set[int](), 0
    while len(pvalues) < _MOST_TRANSITIONS and misses < _MOST_MISSES and len(fit.pairs) < possible:
        (pair, share), *rivals = fit.likeliest_pairs()
        place, without = len(fit.pairs) + 1, fit.with_pair(pair).maximised()
        best = without.with_share(place, share).maximised()
        # The reference's own sampling error confuses some pair in many of group 2's rows at once.
        # Only a change that nothing else accounts for is spared that part of the variance.
        accounted = bool(pvalues) or _interval(best, 0, alpha)["low"] > _SOME_NOISE
        pvalue = possible * _pvalue(best, without, place, 1 + reference_error if accounted else 1)
        if pvalue > alpha:
            fit, misses = without, misses + 1
            continue
        others = [fit.with_pair(p).with_share(place, s).maximised() for p, s in rivals]
        fit, *others = sorted([best, *others], key=_Fit.log_posterior, reverse=True)
        pvalues[place] = pvalue
        lead = min(_CLEAR_LEAD, (fit.log_posterior() - without.log_posterior()) / 2)
        if others and fit.log_posterior() - others[0].log_posterior() < lead:
            unclear.add(place)
    return fit, pvalues, unclear


def _variances(fit: _Fit, place: int) -> tuple[float, float]:
    """Of one of group 2's shares, and the factor by which dependence and weights raise it."""
    rows, gradient, information = fit.scores()
    free, at = fit.free(gradient), fit.shares.shape[1] + place
    free[at] = True
    unit = torch.zeros_like(gradient).index_fill_(0, torch.tensor(at, device="cpu"), 1)[free]
    weights = torch.linalg.solve(information[free][:, free], unit)
    plain = rows[:, free] @ weights[:, None]
    terms = fit.dependence.weighted(plain)
    variance = Influence.of_sum(terms, fit.dependence).errors.square()
    return float(weights @ unit), max(1.0, float(variance / (terms * plain).sum()))


def _pvalue(fit: _Fit, without: _Fit, place: int, inflation: float = 1.0) -> float:
    ratio = 2 * max(0.0, fit.log_posterior() - without.log_posterior()) / inflation
    if not fit.dependence.exchangeable:
        ratio /= _variances(fit, place)[1]
    return normal_pvalue(math.sqrt(ratio))


def _interval(fit: _Fit, place: int, alpha: float) -> Interval:
    """Wilson's interval, for as many rows as would give the share its variance."""
    share, variance = float(fit.shares[1, place]), math.prod(_variances(fit, place))
    spread = (
        scipy.special.ndtri(alpha / 2) ** 2 * variance / max(share * (1 - share), variance**0.5)
    )
    middle = (share + spread / 2) / (1 + spread)
    margin = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    high = 1.0 if share > 1 - _BACKGROUND else middle + margin
    return {"estimate": share, "low": float(middle - margin), "high": float(high)}
