"""The table of rules, the manual's copy of it, and the reports that earlier releases stored."""

import json
import re
from itertools import product
from pathlib import Path

import pytest

import torch_c2st as c2st
from torch_c2st.diagnosis.cause import EARNED, REMEDIES, RULES, decide
from torch_c2st.diagnosis.evidence import Evidence
from torch_c2st.diagnosis.report import Question

MANUAL = (Path(__file__).parents[2] / "docs" / "causes.md").read_text("utf-8")
FROZEN = Path(__file__).parents[1] / "render"
STORED = [FROZEN / "format_1.json", *sorted(FROZEN.glob("diagnosis_*.json"))]


def as_row(rule):
    facts = [f"`{fact}`" for fact in rule.when] + [f"not `{fact}`" for fact in rule.unless]
    cause = f"{rule.cause or ''} | " if rule in RULES and rule not in REMEDIES else ""
    return f"| {', '.join(facts) or 'Always'} | {cause}{rule.action or ''} |"


def test_the_manual_prints_the_rules_and_explains_their_facts():
    section = MANUAL.partition("## The rules")[2]
    assert "| --- | --- | --- |\n" + "\n".join(map(as_row, RULES)) + "\n\n" in section
    assert "| --- | --- |\n" + "\n".join(map(as_row, REMEDIES)) + "\n\n" in section
    explained = re.findall(r"^\| `(\w+)` \| [A-Z]", section, re.MULTILINE)
    assert set(explained) == {fact for rule in RULES + REMEDIES for fact in rule.when + rule.unless}


def answered(pvalue, **options):
    return c2st.Result("test", 0.0, pvalue, 0.05, **options)


def around(value):
    return {"estimate": value, "low": value - 0.02, "high": value + 0.02}


def all_kinds_of_evidence():
    quiet, clear = answered(0.6), answered(1e-9)
    fragile = answered(1e-9, diagnostics={"fragile": True})
    concepts = [quiet, clear, answered(0.03), fragile, answered(1.0, inconclusive="No overlap.")]
    moved = {"shares_pvalue": 0, "followed_pvalue": 0}
    mixes = [
        {},
        {"shares_pvalue": 1},
        moved,
        {"shares_pvalue": 0},
        {**moved, "new_classes": ["dog"]},
    ]
    sizes = [
        {},
        {"paired": True},
        {"parts": {"new_share": 0.9}},
        {"of_loss": True, "gaps": [{"unexplained": {"high": -1}}]},
        {"unlabelled": True},
        {"model_changed": True},
        {"drift": {"rise": {}}},
        *({"impact": {"materiality": each}} for each in ("material", "negligible", "unsure")),
    ]
    harms = [{}] + [
        {
            "worse": around(worse),
            "notable": 0.05,
            "is_loss": False,
            "model": "probe",
            "sound": rows > 20,
            "effective_rows": rows,
            "unexplained": around(left),
            "retraining": {"gain": around(gain), "notable": 0.05},
        }
        for (worse, left), rows, gain in product(
            [(0, 0), (0.3, 0), (0.3, 0.3)], (5, 100, 500), (0, 0.2)
        )
    ]
    for of_x, concept, label, mix, size, harm in product(
        (quiet, clear), concepts, (quiet, clear), mixes, sizes, harms
    ):
        question = Question(0.05, {}, tolerance=0.1 if "impact" in size else None)
        yield Evidence(question, of_x, concept, label, mix, harm=harm, **size)


def test_every_rule_decides_some_case():
    firsts = {next(r for r in RULES if r.applies(each)) for each in all_kinds_of_evidence()}
    assert firsts == set(RULES)
    earned = [
        each
        for each in all_kinds_of_evidence()
        if next(r.action for r in RULES if r.action and r.applies(each)) == EARNED
    ]
    assert {next(r for r in REMEDIES if r.applies(each)) for each in earned} == set(REMEDIES)


def test_firm_advice_has_its_evidence():
    for evidence in all_kinds_of_evidence():
        report = decide(evidence)
        harm = evidence.harm
        worse = bool(harm) and harm["worse"]["low"] > 0
        if report.action == "retrain":
            firm = evidence.changed and not evidence.fragile
            helps = bool(harm) and harm["retraining"]["gain"]["low"] > 0
            assert firm or evidence.new_class or evidence.material or helps
        if report.action == "reweight":
            assert (evidence.x_moved or evidence.new_mix) and harm["sound"] and not evidence.drift
            assert not (worse and harm["unexplained"]["low"] > 0)
        if report.action == "nothing":
            assert not worse and not evidence.unlabelled


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_report_opens_whole_with_the_decision_that_it_had(path):
    stored = json.loads(path.read_text("utf-8"))
    report = c2st.ShiftReport.from_dict(stored)
    again = report.to_dict()
    for transition in stored.get("transitions", []):
        transition.pop("unlike", None)
    kept = stored.keys() - {"format_version"} - (set() if stored.get("rankings") else {"rankings"})
    assert {key: again[key] for key in kept} == {key: stored[key] for key in kept}
    assert report.cause == "concept" and c2st.ShiftReport.from_dict(again) == report
    assert ("retrain" in " ".join(str(report).split()[:25])) == (report.action == "retrain")
    assert "<img" in report.to_html()
    assert report.suspect_table().row.tolist() == report.suspects
    with pytest.raises(c2st.InputError, match="group must be 1 or 2"):
        report.suspect_table(0)


@pytest.mark.parametrize(
    ("concept", "cause", "mechanism"),
    [
        ({"pvalue": 0.5, "reject": False}, "covariate", "selection"),
        ({"inconclusive": "No overlap.", "reject": False}, "undecided", "unknown"),
        ({"diagnostics": {"fragile": True}}, "undecided", "unknown"),
    ],
)
def test_a_report_from_before_causes_gets_one(concept, cause, mechanism):
    stored = json.loads(STORED[0].read_text("utf-8"))
    stored["concept"] |= concept
    report = c2st.ShiftReport.from_dict(stored)
    assert (report.cause, report.mechanism) == (cause, mechanism)
