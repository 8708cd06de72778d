"""The exact test: sum many features over side 2, combine them, and swap within inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import ExactFinding
from torch_c2st.functional.pvalues import monte_carlo_pvalue
from torch_c2st.functional.swaps import Answers, same_side_sums, side_sums
from torch_c2st.inference.calibrate import (
    StandardScores,
    calibrate,
    combine_evidence,
    family_evidence,
    membership,
)
from torch_c2st.inference.influence import Influence
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.exact.answers import Bank, build_bank
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, widen

# The weight on a change of any kind at each input, which shows in answers of one side being alike.
_AT_EACH_INPUT = 0.1
_MOST_PAIRS, _MOST_FINDINGS, _MOST_INPUTS = 20_000, 6, 10_000
_VALUES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Swapped:
    """`inputs` are the units that differ most, first. `findings` say what is off on side 2."""

    outcome: Outcome
    findings: list[ExactFinding]
    inputs: list[int]


def swap_test(
    sample: Sample, x: Features, answers: Answers, likelihood: Tensor | None, alpha: float, rng: Rng
) -> Swapped:
    """The sample's rows are the answers, in their order, and `x` has a row for each input."""
    draws = min(99_999, max(1999, int(10 / alpha)))
    bank = build_bank(answers, x, sample.y, likelihood, rng)
    values = torch.cat(bank.blocks, 1)
    bank.blocks.clear()
    terms = values * (answers.second.float() - answers.share)[:, None]
    families = [(each.kind, each.name, each.places, each.prior) for each in bank.families]
    root = answers.covariance_root(values)
    if sample.dependence.exchangeable:
        sums, alike = _swapped_sums(bank, values, draws, rng)
    else:
        # With as many answers on each side, a change of sign swaps a whole cluster's sides.
        least = None if bool((answers.share == 0.5).all()) else root.square().sum(0)
        sums, root = Influence.of_sum(terms, sample.dependence).null_sums(draws, rng, least)
        alike = None
    scores = StandardScores.of_sums(sums[:1], root.T @ root)
    members = membership([family[2] for family in families], bank.width).to(scores.observed)
    varies = scores.varies.tolist()
    priors = [prior * any(varies[k] for k in places) + 1e-12 for _, _, places, prior in families]
    if alike is not None:
        alike = -torch.special.log_ndtr(
            -widen((alike - alike.mean()) / alike.std().clamp(min=1e-12))
        )
        families, priors = [*families, ("at each input", None, [], 0)], [*priors, _AT_EACH_INPUT]
    weights = scores.observed.new_tensor(priors)
    # Of each draw, only the combined evidence and the largest are kept.
    combined, largest, observed = list[Tensor](), list[Tensor](), weights
    for part in (sums[:1], *sums[1:].split(_VALUES_AT_ONCE // len(weights) + 1)):
        standard = widen(part) / scores.spread.where(scores.varies, torch.inf)
        evidence, done = (
            family_evidence(standard, scores.correlation, members),
            sum(map(len, combined)),
        )
        if alike is not None:
            evidence = torch.cat([evidence, alike[done : done + len(part), None]], 1)
        combined.append(combine_evidence(evidence, weights))
        largest.append((evidence + weights.log()).amax(1))
        observed = observed if done else evidence[0] + weights.log()
    outcome = Outcome.of(calibrate(torch.cat(combined)), len(sample))
    pvalue = outcome.pvalue
    if pvalue > alpha and (floor := _least_pvalue(sample, answers)) > alpha:
        outcome.warnings.append(
            f"So few inputs cannot give a p-value under {floor:.2g}, so no change could be found "
            f"at alpha={alpha:g}. Add inputs."
        )
    if pvalue > alpha:
        return Swapped(outcome, [], [])
    adjusted = monte_carlo_pvalue(observed, torch.cat(largest[1:])).tolist()
    findings: dict[tuple[str, str | None], ExactFinding] = {}
    for k in observed.argsort(descending=True).tolist():
        kind, name, places, _ = families[k]
        if adjusted[k] > alpha and findings:
            break
        # Side 2 has more of the feature, or less. A family of several has no one direction.
        sign = int(scores.observed[places[0]].sign()) if len(places) == 1 else 0
        found: ExactFinding = {
            "kind": kind,
            "name": name,
            "sign": sign,
            "pvalue": max(pvalue, adjusted[k]),
        }
        findings.setdefault((kind, name), found)
    # Of findings that are equally sure, the plain ones read best.
    ordered = sorted(findings.values(), key=lambda f: (f["pvalue"], "along" in f["kind"]))
    return Swapped(outcome, _distinct(ordered), _most_different(bank, terms))


def _least_pvalue(sample: Sample, answers: Answers) -> float:
    """One over the ways to deal the answers. Swapping both sides whole changes nothing."""
    if sample.dependence.units is not None:
        return 2.0 ** (1 - len(sample.dependence.units.unique()))
    sizes, share = answers.sizes.float(), answers.share[answers.starts]
    ways = (sizes + 1).lgamma() - (sizes * share + 1).lgamma() - (sizes * (1 - share) + 1).lgamma()
    return float((-ways.sum()).exp()) * (2 if bool((share == 0.5).all()) else 1)


def _swapped_sums(bank: Bank, values: Tensor, draws: int, rng: Rng) -> tuple[Tensor, Tensor | None]:
    answers, likeness = bank.answers, None
    # A lone answer on a side has no other to be like, and the linear features cover that case.
    if int(answers.second.sum()) > len(answers.sizes) < int((~answers.second).sum()):
        pairs, views = answers.pairs(_MOST_PAIRS), map(answers.centre, bank.views)
        likeness = torch.stack([(view[pairs[0]] * view[pairs[1]]).sum(1) for view in views]).sum(0)
    sums, alike = [], []
    for chosen in track(answers.swaps(draws, rng), "swapping"):
        sums.append(side_sums(values, chosen))
        alike += [] if likeness is None else [same_side_sums(answers, pairs, likeness, chosen)]
    return torch.cat(sums), torch.cat(alike) if alike else None


def _distinct(findings: list[ExactFinding]) -> list[ExactFinding]:
    """Of each kind the clearest two, and one with no name or direction only if it is alone."""
    kept: list[ExactFinding] = []
    for each in findings:
        alike = [other for other in findings if other["kind"] == each["kind"]]
        vague = not (each["name"] or each["sign"]) and any(o["name"] or o["sign"] for o in alike)
        if not vague and sum(other["kind"] == each["kind"] for other in kept) < 2:
            kept.append(each)
    return kept[:_MOST_FINDINGS]


def _most_different(bank: Bank, terms: Tensor) -> list[int]:
    """By the size of each input's own gap, in the features that do not weight the inputs."""
    plain = sorted(
        {
            k
            for f in bank.families
            if f.kind in ("location", "likelihood", "spread")
            for k in f.places
        }
    )
    gaps = sum_by(terms[:, plain], bank.answers.unit)
    sizes = (gaps.square() / gaps.square().mean(0).clamp(min=1e-12)).sum(1)
    order = sizes.argsort(descending=True, stable=True)[:_MOST_INPUTS]
    return order[sizes[order] > 0].tolist()
