"""Test a segment for a step, and date the strongest one.

For a window of time and a cut within it, the contrast a is a step that sums to 0 over the window.
With r a feature of Y and M the projection that removes X, the score is

    t = a' M r / sqrt(c sum_i (M a)_i^2 r_i^2),

where c is the long-run variance over the plain one. The statistic averages the likelihood ratios
of all cuts, in the whole segment and in overlapping halves, quarters and eighths of it (the seeded
intervals of Kovacs and others, 2023), so that changes which undo each other are found too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.changepoints.pulses import strongest_pulse
from torch_c2st.changepoints.segment import Segment
from torch_c2st.data.features import one_hot
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.pvalues import draws_pvalue, studentize
from torch_c2st.inference.persistence import long_run_ratio, trimmed_mean_square
from torch_c2st.inference.sums import OBSERVED_SHARE
from torch_c2st.runtime import Rng, RunningSum

_DRAWS = 1999
# The prior of the whole segment, then of its halves, quarters and eighths.
_LEVEL_PRIORS = (0.7, 0.14, 0.1, 0.06)
_CUTS_IN_WHOLE, _CUTS_IN_PART = 48, 6
# The part of the level that goes to short pulses.
_OF_PULSES = 0.1
# Runs must be this many times the persistence, and a segment must hold this many runs.
_SPANS, _FEWEST_RUNS = 6, 12
# A variance still rises if it grows by so many standard errors, or at the end so many times.
_STILL_RISING = 2.0
# A difference of so many standard errors is a jump, which noise that only wanders does not make.
_JUMP = 4.5
# A feature has clearly changed if its log Bayes factor passes this.
_CLEAR_EVIDENCE = 2.0


@dataclass(frozen=True)
class Noise:
    """The long-run variance over the plain one, with its degrees of freedom.

    It is not `settled` if it still grows at the longest runs that the segment can hold.
    """

    ratio: float
    freedom: float
    run_rows: float
    settled: bool


@dataclass(frozen=True)
class Step:
    """The strongest step: of feature `column`, at row `cut` between `start` and `stop`.

    A pulse has a second step, back again, at row `until`.
    """

    statistic: float
    pvalue: float
    column: int
    start: int
    cut: int
    stop: int
    noise: Noise
    until: int | None = None


def strongest_step(segment: Segment, rng: Rng) -> Step:
    """The lasting step or the pulse that has more evidence, with a p-value for both searches."""
    step, pulse = _lasting_step(segment, rng), strongest_pulse(segment)
    if pulse is None:
        return step
    step = replace(step, pvalue=min(1.0, step.pvalue / (1 - _OF_PULSES)))
    pvalue = pulse.pvalue / _OF_PULSES
    if pvalue >= step.pvalue:
        return step
    # At an end of the segment, a pulse has one step only.
    cuts = [row for row in (pulse.first, pulse.last) if pulse.start < row < pulse.stop]
    window, until = (pulse.start, cuts[0], pulse.stop), cuts[1] if len(cuts) == 2 else None
    return Step(-math.log(pvalue), pvalue, pulse.column, *window, step.noise, until)


def _lasting_step(segment: Segment, rng: Rng) -> Step:
    sizes = segment.block.bincount().cpu().double()
    totals, covariances = _block_scores(segment)
    cuts, priors = _seeded_cuts(len(sizes))
    contrasts = _contrasts(cuts, sizes)
    noises = [_noise(*each, sizes) for each in zip(totals.T, covariances, strict=True)]
    # Most blocks hold none of a rare event, so trimming would take the events for steps and find
    # no noise at all. Such a feature, whose blocks' totals are far from normal, has at least the
    # variance of independent rows.
    rare = (segment.features.pow(4).mean(0).cpu() - 3 > sizes.mean() / 2).tolist()
    noises = [
        replace(noise, ratio=max(1.0, noise.ratio)) if is_rare else noise
        for noise, is_rare in zip(noises, rare, strict=True)
    ]
    shares = np.array(segment.priors) / sum(segment.priors)
    draws, scores = [], []
    for total, covariance, noise, share in zip(totals.T, covariances, noises, shares, strict=True):
        values, vectors = torch.linalg.eigh(covariance)
        loadings = contrasts @ (vectors * values.clamp(min=0).sqrt())
        spread = loadings.norm(dim=1)
        # A step that X predicts perfectly cannot be seen.
        inverse = torch.where(spread > 1e-3 * spread.max(), 1 / spread, 0)
        scores.append(contrasts @ total * inverse / noise.ratio**0.5)
        chi = scipy.special.chdtri(
            noise.freedom, rng.uniform(_DRAWS, 1).cpu().clamp(min=1e-9).numpy()
        )
        null = rng.normal(_DRAWS, len(sizes)).cpu() @ (loadings * inverse[:, None]).float().T
        null = null / torch.from_numpy(chi / noise.freedom).float().sqrt()
        both = torch.cat([scores[-1][None].float(), null])
        log_ratios = both.square_().div_(noise.freedom).log1p_().mul_(noise.freedom / 2)
        draws.append(log_ratios.add_((priors * share).log().float()).logsumexp(1))
    by_feature = torch.stack(draws)
    combined, evidence = by_feature.logsumexp(0), by_feature[:, 0]
    column = int(evidence.argmax())
    tails = 2 * scipy.special.stdtr(noises[column].freedom, -scores[column].abs().numpy())
    pvalue = draws_pvalue(combined, lambda: float((tails / priors.numpy()).min() / shares[column]))
    # A large step swells its own feature's long-run variance, so among the features that clearly
    # changed, the step is dated by the one where it is largest.
    clear = (evidence > _CLEAR_EVIDENCE) | (evidence == evidence.max())
    largest = [
        float(s.square().max()) * noise.ratio for s, noise in zip(scores, noises, strict=True)
    ]
    column = int((evidence.new_tensor(largest) * clear).argmax())
    best = int((scores[column].square() / 2 + priors.log()).argmax())
    start, cut, stop = (int(sizes[:edge].sum()) for edge in cuts[best].tolist())
    return Step(float(combined[0]), pvalue, column, start, cut, stop, noises[column])


def _block_scores(segment: Segment) -> tuple[Tensor, Tensor]:
    """Each block's total of each feature, and the totals' covariance if rows were independent."""
    count, squares = int(segment.block.max()) + 1, segment.features.square()
    sums = [RunningSum(squares) for _ in squares.T]
    for rows, blocks in segment.residualiser.remainders(lambda r: one_hot(segment.block[r], count)):
        for total, square in zip(sums, squares[rows].T, strict=True):
            total.add(blocks.T @ (blocks * (1 + OBSERVED_SHARE * (square[:, None] - 1))))
    totals = sum_by(segment.residuals, segment.block)
    return totals.cpu().double(), torch.stack([each.total for each in sums]).cpu().double()


def _seeded_cuts(blocks: int) -> tuple[Tensor, Tensor]:
    """(start, cut, stop) in blocks, and their priors."""
    cuts, priors = [], []
    for level, prior in enumerate(_LEVEL_PRIORS):
        length, count = blocks / 2**level, _CUTS_IN_PART if level else _CUTS_IN_WHOLE
        found = {
            (round(start), round(start + length * k / count), round(start + length))
            for start in np.arange(2 ** (level + 1) - 1) * length / 2
            for k in range(1, count)
        }
        usable = sorted(each for each in found if each[0] < each[1] < each[2])
        cuts += usable
        priors += [prior / len(usable) for _ in usable]
    weights = torch.tensor(priors, dtype=torch.float64, device="cpu")
    return torch.tensor(cuts, device="cpu"), weights / weights.sum()


def _contrasts(cuts: Tensor, sizes: Tensor) -> Tensor:
    """Weights on the blocks' totals that give the mean after each cut less the mean before."""
    places = torch.arange(len(sizes), device="cpu")
    start, cut, stop = cuts.T[..., None]
    before, after = ((places >= a) & (places < b) for a, b in ((start, cut), (cut, stop)))
    return after / (after * sizes).sum(1, True) - before / (before * sizes).sum(1, True)


def _noise(total: Tensor, covariance: Tensor, sizes: Tensor) -> Noise:
    """Allan's variance, from differences of neighbouring runs, which a few steps hardly touch.

    Runs double in length until they are long beside the persistence and the variance has stopped
    rising. What is still cut off is put back as for AR(1) noise. Nearly all long runs would cross
    one of several steps, so those that cross a jump which shorter runs showed are left out.
    """
    blocks, found, jumps = len(sizes), [], list[int]()
    for run in (2**k for k in range(8) if k == 0 or blocks // 2**k >= _FEWEST_RUNS):
        starts = torch.arange(blocks - 2 * run + 1, device="cpu")
        clear = torch.ones_like(starts, dtype=torch.bool)
        for edge in jumps:
            clear &= (edge <= starts) | (edge >= starts + 2 * run)
        if jumps and clear.sum() < _FEWEST_RUNS:
            break
        starts = starts[clear]
        contrasts = _contrasts(torch.stack([starts, starts + run, starts + 2 * run], 1), sizes)
        variance = ((contrasts @ covariance) * contrasts).sum(1).clamp(min=0)
        scores = studentize(contrasts @ total, variance)
        ratio, rows = trimmed_mean_square(scores), run * float(sizes.mean())
        jumps += _jumps(starts + run, scores.square() / max(ratio, 1.0), run)
        # The degrees of freedom of overlapping differences, from Howe, Allan and Barnes (1981).
        freedom = (1.5 * blocks / run - 2) * 4 * run**2 / (4 * run**2 + 5)
        freedom *= len(starts) / len(clear)
        found.append((ratio, max(2.0, freedom), rows))
    for k, (ratio, freedom, rows) in enumerate(found):
        rising = any(
            later / ratio > 1 + _STILL_RISING * max(0, 2 / fewer - 2 / freedom) ** 0.5
            for later, fewer, _ in found[k + 1 :]
        )
        # The longest runs have no later ones to tell by. A few steps swell only the last of them,
        # and a wandering series each one.
        if 1 < k == len(found) - 1:
            shorter, shortest = found[k - 1][0], found[k - 2][0]
            rising = min(ratio / shorter, shorter / shortest) > _STILL_RISING
        settled = (rows >= _SPANS * ratio or ratio <= 1) and not rising
        if settled:
            break
    missed = min(0.5, 0.75 * max(0, ratio - 1 / ratio) / rows)
    return Noise(ratio / (1 - missed), freedom, rows, settled)


def _jumps(edges: Tensor, squares: Tensor, run: int) -> list[int]:
    """The edges between blocks whose squared score stands out, and is the largest within a run."""
    near = (edges[:, None] - edges).abs() <= run
    return edges[(squares > _JUMP**2) & (squares >= (squares * near).amax(1))].tolist()


def date_step(
    segment: Segment, step: Step, window: tuple[int, int], alpha: float
) -> tuple[int, int, int]:
    """The likeliest first row after the step within `window`, and an interval for it.

    The interval holds the cuts whose likelihood ratio is within -2 log(1 - sqrt(1 - alpha)) of the
    best (Siegmund, 1988).
    """
    place, cut, values = segment.place, step.cut, segment.residuals[:, step.column]
    inside = (place >= window[0]) & (place < window[1])
    order = place[inside].argsort()
    places = place[inside][order].cpu()
    possible = (places[1:] > places[:-1]).nonzero()[:, 0] + 1
    for _ in range(2):
        # X took up part of the step. Give that part back, then look for a plain step.
        after = inside * ((place >= cut).float() - (place[inside] >= cut).float().mean())
        unexplained = segment.residualiser.remove(after[:, None])[:, 0]
        size = (after @ values) / (after @ unexplained).clamp(min=1e-6)
        noise = (values - size * unexplained)[inside]
        series = (noise + size * after[inside])[order].cpu().double()
        sums = (series - series.mean()).cumsum(0)[possible - 1]
        gain = sums.square() * len(series) / (possible * (len(series) - possible))
        cut = int(places[possible[gain.argmax()]])
    variance = max(float(noise.var()) * long_run_ratio(noise[:, None], place[inside]), 1e-12)
    near = possible[gain >= gain.max() + 2 * np.log(1 - (1 - alpha) ** 0.5) * variance]
    return cut, int(places[near[0]]), int(places[near[-1]])
