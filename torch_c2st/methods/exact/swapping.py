"""The exact test: sum many features over side 2, combine them, and swap within inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import ExactFinding
from torch_c2st.functional.swaps import Answers
from torch_c2st.inference.bank import Bank, Search
from torch_c2st.inference.calibrate import adjusted_pvalues
from torch_c2st.inference.group_sums import group_sums
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.exact.answers import bank_of_answers
from torch_c2st.runtime import Rng, chunks

_LISTED_FINDINGS, _RANKED_INPUTS = 6, 10_000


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
    bank = bank_of_answers(answers, x, sample.y, likelihood, rng)
    search = group_sums(bank, sample, draws, rng, within=answers).search()
    outcome = Outcome.of(search.test(), len(sample))
    if outcome.pvalue <= alpha:
        findings = _distinct(_findings(search, outcome.pvalue, alpha))
        return Swapped(outcome, findings, _most_different(bank, answers))
    floor = _least_pvalue(sample, answers)
    if floor > alpha:
        outcome.warnings.append(
            f"So few inputs cannot give a p-value under {floor:.2g}, so no change could be found "
            f"at alpha={alpha:g}. Add inputs."
        )
    return Swapped(outcome, [], [])


def _least_pvalue(sample: Sample, answers: Answers) -> float:
    """One over the ways to deal the answers. Swapping both sides whole changes nothing."""
    if sample.dependence.units is not None:
        return 2.0 ** (1 - len(sample.dependence.units.unique()))
    sizes, share = answers.sizes.float(), answers.share[answers.starts]
    ways = (sizes + 1).lgamma() - (sizes * share + 1).lgamma() - (sizes * (1 - share) + 1).lgamma()
    return float((-ways.sum()).exp()) * (2 if bool((share == 0.5).all()) else 1)


def _findings(search: Search, pvalue: float, alpha: float) -> list[ExactFinding]:
    """The families that stand out after the search, or else the clearest one."""
    weighted = search.evidence + search.log_priors
    adjusted, varies = adjusted_pvalues(weighted), search.scores.varies.tolist()
    signs = search.scores.observed.sign().long().tolist()
    findings: dict[tuple[str, str | None], ExactFinding] = {}
    for k in weighted[0].argsort(descending=True).tolist():
        family = search.families[k]
        if adjusted[k] > alpha and findings:
            break
        if family.places and not any(varies[place] for place in family.places):
            continue
        finding: ExactFinding = {
            "kind": family.kind,
            "name": family.name,
            # Side 2 has more of the feature, or less. A family of several has no one direction.
            "sign": signs[family.places[0]] if len(family.places) == 1 else 0,
            "pvalue": max(pvalue, adjusted[k]),
        }
        findings.setdefault((family.kind, family.name), finding)
    # Of findings that are equally sure, the plain ones read best.
    return sorted(findings.values(), key=lambda each: (each["pvalue"], "along" in each["kind"]))


def _distinct(findings: list[ExactFinding]) -> list[ExactFinding]:
    """Of each kind the clearest two, and one with no name or direction only if it is alone."""
    specific = [each for each in findings if each["name"] or each["sign"]]
    specific_kinds, kept = {each["kind"] for each in specific}, list[ExactFinding]()
    for each in findings:
        wanted = each in specific or each["kind"] not in specific_kinds
        if wanted and sum(other["kind"] == each["kind"] for other in kept) < 2:
            kept.append(each)
    return kept[:_LISTED_FINDINGS]


def _most_different(bank: Bank, answers: Answers) -> list[int]:
    """By the size of each input's own gap, in the features that do not weight the inputs."""
    families = [f for f in bank.families if f.kind in ("location", "likelihood", "spread")]
    places = sorted({place for family in families for place in family.places})
    values = torch.cat([bank.features(rows)[:, places] for rows in chunks(len(answers.unit))])
    signs = answers.second.float() - answers.share
    gaps = sum_by(answers.centre(values) * signs[:, None], answers.unit)
    sizes = (gaps.square() / gaps.square().mean(0).clamp(min=1e-12)).sum(1)
    order = sizes.argsort(descending=True, stable=True)[:_RANKED_INPUTS]
    return order[sizes[order] > 0].tolist()
