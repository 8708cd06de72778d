"""Whether the answers to one input are exchangeable, as an exact test assumes.

They are not if a log holds copies of them, if a model's draws follow each other as a Markov chain's
do, or if the draws at different rows share a sampled parameter.
"""

from dataclasses import replace

import scipy
import torch
from torch import Tensor

from torch_c2st.data.pairing import Paired
from torch_c2st.data.repeats import row_fingerprints
from torch_c2st.data.splits import group_counts, sum_by
from torch_c2st.findings import Doubt
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.persistence import plain_columns

# How often each warning is given for answers that are exchangeable.
_NEEDLESS_WARNING = 0.002
# So many inputs must show copies, which is more than chance leaves among few answers.
_FEWEST_COPIED, _MOSTLY = 8, 0.9
# A finer Y has copies if equal answers are so many times as common within a side as across.
_TIMES_AS_COMMON = 5
# A model's draws are checked in so many columns of Y and of X, and so many of them.
_CHECKED_COLUMNS, _CHECKED_DRAWS = 4, 200
# Neighbouring draws that correlate less than this hardly narrow the law.
_NOTABLE_CORRELATION = 0.05


def copied_answers(paired: Paired) -> str | None:
    """A warning, if one side's answers to an input are repeats of each other."""
    y, unit, second = paired.sample.y, paired.unit, paired.sample.second
    fingerprints = row_fingerprints(unit[:, None], y.numeric, y.codes)
    distinct, answer = fingerprints.unique(return_inverse=True)
    counts = group_counts(answer, second).T.long()
    owner = unit.new_zeros(len(distinct)).scatter_(0, answer, unit)
    sizes, kinds = (sum_by(each, owner) for each in (counts, (counts > 0).long()))
    lone, odd = (sum_by(each.long(), owner) for each in (counts == 1, counts % 2 == 1))
    # Where every answer is the same on both sides, copies look like agreement and do no harm.
    several = (sizes > 1) & (owner.bincount() > 1)[:, None]
    # A log that holds an input's answers two or three times has each in a multiple of that.
    doubled = (lone == 0) & ((odd == 0) | (kinds == 1) | (sum_by(counts % 3, owner) == 0))
    copied = (doubled & several).sum(0)
    mostly = (copied >= _FEWEST_COPIED) & (copied > _MOSTLY * several.sum(0))
    # One side may really be surer than the other, so its copies must also hold different answers.
    mostly &= mostly.all() | ((doubled & (kinds > 1)).sum(0) >= _FEWEST_COPIED)
    within = (counts * (counts - 1)).sum(0) / (sizes * (sizes - 1)).sum(0).clamp(min=1)
    across = (counts.prod(1).sum() + 1) / sizes.prod(1).sum()
    finer = ((counts > 1).sum(0) >= _FEWEST_COPIED) & (within > _TIMES_AS_COMMON * across)
    if not (mostly.any() or finer.all()):
        return None
    return (
        "Answers to one input repeat within a side, as when a log holds them twice or a model "
        "always says the same. Copies are no new evidence, so each input counts once here. Remove "
        "any copies for an exact test."
    )


def with_independent_draws(paired: Paired, count: int) -> tuple[Paired, int, list[str]]:
    """For a model's `count` draws at each row, which are side 1 in the order of their runs.

    Returns the rows to test, their count of draws, and any doubts.
    """
    sample, rows = paired.sample, len(paired.ids)
    first = ~sample.second
    if count < 3 or int(first.sum()) != count * rows:
        return paired, count, []
    run = sample.origin[first] // (sample.given[0] // count)
    values = plain_columns(sample.y[first])[:, :_CHECKED_COLUMNS]
    draws = values[(run * rows + paired.unit[first]).argsort()].view(count, rows, -1)
    draws = unit_scale(draws[:_CHECKED_DRAWS]).cpu().double()
    correlation = _neighbours_agree(draws)
    x = unit_scale(plain_columns(paired.x)[:, :_CHECKED_COLUMNS])
    if _share_a_parameter(draws, x.cpu().double(), correlation or 0.0):
        doubt = (
            "Each draw of the model is alike across the rows, as when it has one sampled parameter "
            "for all of them. The rows are then not independent, and a true model is rejected too "
            "often. Test the model at one value of its parameters."
        )
        return paired, count, [Doubt("invalid", doubt)]
    if correlation is None:
        return paired, count, []
    # One draw of a chain is exchangeable with the outcome, however long the chain's memory.
    kept = sample.second.clone()
    kept[first] = run == count - 1
    starts = torch.arange(0, 2 * rows, 2, device=kept.device)
    note = (
        f"Successive draws of the model correlate by {correlation:.2f}, as a Markov chain's do, so "
        "only the last was used. Thin the chain for more power."
    )
    return replace(paired, sample=sample[kept], unit=paired.unit[kept], starts=starts), 1, [note]


def _neighbours_agree(draws: Tensor) -> float | None:
    """Centred draws' lag-one correlation, if it passes the -1 / (m - 1) of exchangeable ones."""
    excess = (draws[1:] * draws[:-1]).mean(0) + draws.square().mean(0) / (len(draws) - 1)
    mean, error = excess.mean(0), excess.std(0) / len(excess) ** 0.5
    clear = mean > -scipy.special.ndtri(_NEEDLESS_WARNING / len(mean)) * error
    clear &= mean > _NOTABLE_CORRELATION
    return float(mean[clear].max()) if clear.any() else None


def _share_a_parameter(draws: Tensor, x: Tensor, correlation: float) -> bool:
    """Whether the draws' sums over the rows, plain or along X, vary more than chance allows.

    Successive draws with that `correlation` have fewer degrees of freedom.
    """
    count, weightings = len(draws), torch.cat([torch.ones_like(x[:, :1]), x], 1)
    totals = torch.einsum("drc,rk->dck", draws, weightings).square().sum(0)
    own = torch.einsum("drc,rk->ck", draws.square(), weightings.square())
    freedom = max(1, (count - 1) * (1 - correlation**2) / (1 + correlation**2))
    statistics = (freedom * totals / own.clamp(min=1e-12)).flatten()
    pvalue = scipy.special.chdtrc(freedom, float(statistics.max()))
    return bool(pvalue < _NEEDLESS_WARNING / len(statistics))
