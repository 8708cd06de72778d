"""Identities, which need few runs, and each call's level under each kind of dependence."""

import json
from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torch_c2st as c2st
from experiments.designs.dependent import dependent, sampled_by_y
from experiments.studies.dependence import CALLS, Dependent
from tests.support import assert_level, linear
from torch_c2st.cli import main
from torch_c2st.data.dependence import Dependence
from torch_c2st.findings import kind_of
from torch_c2st.inference.influence import Influence
from torch_c2st.monitor import ShiftDetector
from torch_c2st.runtime import Rng

# Admitted and rejected men, then women, in six departments (Bickel, Hammel and O'Connell, 1975).
BERKELEY = [
    [512, 313, 353, 207, 120, 205, 138, 279, 53, 138, 22, 351],
    [89, 19, 17, 8, 202, 391, 131, 244, 94, 299, 24, 317],
]
DEPARTMENT = pd.DataFrame({"department": np.repeat(list("ABCDEF"), 2)})
ADMITTED = pd.Series(["yes", "no"] * 6, name="admitted")
ROWS = linear(rows=300, change=0.4)
CALLED = {
    "conditional_test": lambda rows, **more: c2st.conditional_test(*rows, **more),
    "marginal_test": lambda rows, **more: c2st.marginal_test(*rows[::2], **more),
    "k_sample_test": lambda rows, **more: c2st.k_sample_test([rows[:2], rows[2:]], **more),
    "diagnose_shift": lambda rows, **more: c2st.diagnose_shift(*rows, **more).concept,
}


def test_an_influence_follows_the_textbook_formulas():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=60), rng.uniform(1, 3, 60)
    units, second = np.arange(60) // 3, np.arange(60) >= 24
    dependence = Dependence(torch.tensor(units), weights=torch.tensor(weights))
    one, two = (
        Influence.of_mean(torch.tensor(values), torch.tensor(side), dependence)
        for side in (~second, second)
    )
    means, variance, freedoms = [], 0, []
    for side in (~second, second):
        means.append(np.average(values[side], weights=weights[side]))
        shares = weights[side] / weights[side].sum()
        terms = shares * (values[side] - means[-1]) / (1 - shares)
        totals = np.bincount(units[side], shares)
        freedoms.append((totals**2).sum() ** 2 / (totals**4).sum() - 1)
        variance += (np.bincount(units[side], terms) ** 2).sum()
    gap, margin = means[1] - means[0], stats.t.isf(0.05, min(freedoms)) * variance**0.5
    expected = {"estimate": gap, "low": gap - margin, "high": gap + margin}
    assert (two - one).interval(0.1) == pytest.approx(expected, rel=1e-5)
    pvalue = 2 * stats.t.sf(abs(gap) / variance**0.5, min(freedoms))
    assert (two - one).pvalues() == pytest.approx([pvalue], rel=1e-5)
    sums, _ = (two - one).null_sums(20_000, Rng(0))
    assert float(sums[1:].var()) == pytest.approx(variance, rel=0.03)


def test_other_variance_and_a_least_margin_reach_the_error_and_the_detectable_size():
    values = np.random.default_rng(0).normal(size=80)
    mean = Influence.of_mean(torch.tensor(values), torch.ones(80), Dependence())
    noisy, error = replace(mean, other_variance=0.5), (values.var() / 80 + 0.5) ** 0.5
    assert float(noisy.sigmas) == pytest.approx(values.mean() / error, rel=1e-5)
    critical = stats.t.isf(0.025, 78)
    reach = critical + stats.norm.ppf(0.8)
    assert noisy.detectable(0.05, scale=2) == pytest.approx(2 * reach * error, rel=1e-5)
    assert mean.detectable(0.05, least=3.0) == pytest.approx(3 * reach / critical)


def test_a_long_tail_shifts_an_interval_by_johnson_s_term():
    values = np.random.default_rng(0).lognormal(size=80)
    mean = Influence.of_mean(torch.tensor(values), torch.ones(80), Dependence())
    z, error = stats.t.isf(0.025, 78), values.std() / 80**0.5
    expected = error * stats.skew(values) * (2 * z**2 + 1) / (6 * 80**0.5)
    assert mean.skew_shift(0.05) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("call", CALLED)
def test_counts_are_repeated_rows_and_trivial_dependence_is_none(call):
    counts = np.random.default_rng(0).integers(4, size=(2, 300))
    repeated = [np.repeat(part, counts[k // 2], 0) for k, part in enumerate(ROWS)]
    assert CALLED[call](ROWS, counts=tuple(counts)).statistic == CALLED[call](repeated).statistic
    plain, ids = CALLED[call](ROWS).statistic, np.arange(600).reshape(2, 300)
    assert CALLED[call](ROWS, weights=(np.ones(300), np.full(300, 7))).statistic == plain
    assert CALLED[call](ROWS, clusters=tuple(ids)).statistic == plain


def test_nearly_trivial_dependence_gives_nearly_the_plain_interval():
    ids = np.arange(600).clip(1).reshape(2, 300)
    plain = c2st.diagnose_shift(*ROWS).gaps[0]
    for more in ({"weights": (None, np.linspace(1, 1.001, 300))}, {"clusters": tuple(ids)}):
        gap = c2st.diagnose_shift(*ROWS, **more).gaps[0]
        assert gap["raw"] == pytest.approx(plain["raw"], abs=0.002)
        assert gap["unexplained"] == pytest.approx(plain["unexplained"], abs=0.02)


def test_a_table_of_counts_gives_the_verdict_of_its_rows(tmp_path, capsys):
    cells = DEPARTMENT, ADMITTED, DEPARTMENT, ADMITTED
    rows = [part.loc[part.index.repeat(BERKELEY[k // 2])] for k, part in enumerate(cells)]
    whole, counted = c2st.diagnose_shift(*rows), c2st.diagnose_shift(*cells, counts=BERKELEY)
    assert (counted.cause, counted.gaps) == (whole.cause, whole.gaps) and not counted.warnings
    assert counted.concept.pvalue == whole.concept.pvalue and set(counted.suspects) <= set(
        range(12)
    )
    frame = pd.concat(
        DEPARTMENT.assign(admitted=ADMITTED, sex=sex, n=n) for sex, n in zip("ab", BERKELEY)
    )
    frame.to_csv(path := tmp_path / "berkeley.csv", index=False)
    flags = ["test", str(path), "--group", "sex", "--y", "admitted", "--json"]
    assert main([*flags, "--count", "n"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["diagnostics"]["rows"], found["pvalue"]) == ([2691, 1835], whole.concept.pvalue)
    assert main(flags) == 2 and "pass --count" in capsys.readouterr().err


def test_counts_of_rows_that_could_not_repeat_are_copies():
    weights = 1 + np.arange(300) % 4
    assert "900 rows are exact copies" in str(
        c2st.conditional_test(*ROWS, counts=(weights,) * 2).warnings
    )
    cells = DEPARTMENT, ADMITTED, DEPARTMENT, ADMITTED
    assert "weights=" not in str(c2st.conditional_test(*cells, counts=BERKELEY).warnings)


def test_counts_that_were_left_in_x_are_noticed():
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(
        [(a, b, y) for a in range(6) for b in "pqr" for y in "ny"], columns=[*"aby"]
    )
    x1, x2 = (grid[["a", "b"]].assign(freq=rng.poisson(40, 36)) for _ in range(2))
    assert "'freq' looks like counts" in " ".join(
        c2st.conditional_test(x1, grid.y, x2, grid.y).warnings
    )
    x1, x2 = (each.sample(36, replace=True, random_state=k) for k, each in enumerate((x1, x2)))
    result = c2st.conditional_test(x1, grid.y[x1.index], x2, grid.y[x2.index])
    assert "counts" not in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"weights": (None, -np.ones(300))}, "weights holds -1 at row 0 of group 2"),
        ({"weights": (np.r_[1, np.full(299, np.nan)], None)}, "missing at row 1 of group 1"),
        ({"weights": (None, np.zeros(300))}, "0 in every row of group 2"),
        ({"weights": (None, ["a"] * 300)}, "not all numbers"),
        ({"weights": np.ones(300)}, "2 sequences"),
        ({"counts": (np.full(300, 1.5), None)}, "Pass sampling weights as weights="),
        ({"weights": (None, np.arange(1, 301)), "method": "gcm"}, "cannot honour weights="),
        ({"weights": (None, np.arange(1, 301)), "pairs": True}, "takes no weights="),
    ],
)
def test_bad_counts_and_weights(more, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.conditional_test(*ROWS, **more)


def test_weights_speak_of_the_population():
    draw = dependent("weights", True, np.random.default_rng(0), 2000, False)
    assert c2st.diagnose_shift(*draw.groups).cause in ("label", "concept")
    report = c2st.diagnose_shift(*draw.groups, weights=draw.weights)
    w = draw.weights[1]
    shares = [np.average(draw.y2 == k, weights=w) for k in range(3)]
    assert [each["after"] for each in report.classes] == pytest.approx(shares, rel=1e-4)
    assert report.cause == "none"
    assert f"effective sample size of 2,000 + {w.sum() ** 2 / (w @ w):,.0f} rows" in str(report)


@pytest.mark.slow
def test_weights_that_follow_y_keep_the_level_beside_near_neighbours():
    draws = [sampled_by_y("wage", np.random.default_rng(seed), 600, False) for seed in range(20)]
    results = [c2st.conditional_test(*each.groups, weights=each.weights) for each in draws]
    assert sum(each.diagnostics["local"] for each in results) >= 5
    assert sum(each.reject for each in results) <= 4


@pytest.mark.parametrize(
    ("call", "kind"),
    [(call, kind) for call, (_, kinds) in CALLS.items() for kind in kinds],
)
def test_no_call_forgets_a_kind_of_dependence(call, kind):
    """A call with 30% of false alarms fails three times in four, and one with 50% nearly always."""
    classes = cycle([True] if call == "estimate_shares" else [True, False])

    def alarms(seeds):
        draws = {
            s: dependent(kind, next(classes), np.random.default_rng(s), 240, False) for s in seeds
        }
        runs = pd.DataFrame([Dependent(call)(draw, seed) for seed, draw in draws.items()])
        runs["rejected"] = runs.pvalue <= 0.05
        return runs.filter(["rejected", "X moved", "X given Y moved", "cause in Y", "alarm"]).sum()

    # Of so many counts, one reaches 4 by chance now and then. More runs then decide.
    first = alarms(range(16))
    assert (first <= 3).all() or (first + alarms(range(16, 48)) <= 9).all()


@pytest.mark.parametrize("kind", ["clusters", "time", "panel", "weights"])
def test_a_change_is_still_found(kind):
    draws = [dependent(kind, False, np.random.default_rng(s), 1200, True) for s in range(3)]
    assert sum(Dependent("diagnose_shift")(each, 0)["pvalue"] <= 0.05 for each in draws) >= 1


def test_units_that_keep_their_class_are_no_label_shift():
    def panel(rng):
        unit, kind = np.tile(np.arange(24), 20), rng.permutation(np.arange(72) % 3)
        return rng.normal(2 * np.eye(3)[kind[unit]]), pd.Categorical(kind[unit]), unit

    causes, time = [], np.repeat(np.arange(20), 24)
    for rng in map(np.random.default_rng, range(8)):
        (x1, y1, unit), (x2, y2, _) = panel(rng), panel(rng)
        more = {"clusters": (unit, unit + 24), "time": (time, time)}
        causes.append(c2st.diagnose_shift(x1, y1, x2, y2, **more).cause)
    assert causes.count("label") <= 1


def test_a_true_model_of_a_rare_class_passes_with_clusters():
    pvalues = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        p = 0.01 * rng.exponential(size=300)
        y = np.r_[1, 0, rng.random(298) < p[2:]].astype(int)
        p[0] = 0.9
        more = {"clusters": np.arange(300) // 3, "draws": 19, "seed": seed}
        pvalues.append(c2st.model_test(np.log(p), y, np.c_[1 - p, p], **more).pvalue)
    assert_level(pvalues, bounds=True)


def test_exact_tests_follow_spread_and_subgroups_along_x():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=800), "site": rng.choice(list("abcdefgh"), 800)})
    draws = rng.normal(size=(19, 800))
    uneven = c2st.model_test(x, rng.normal(0, np.exp(0.25 * x.age)), draws)
    assert "its spread is wrong" in str(uneven).splitlines()[0] and "age" in str(uneven)
    biased = c2st.model_test(x, rng.normal(0.6 * (x.site == "c") - 0.075), draws)
    assert "biased where site is c" in str(biased).splitlines()[0]


def test_paired_responses_name_the_class_that_moved():
    before = np.random.default_rng(0).choice(list("abc"), 300, p=[0.6, 0.3, 0.1])
    report = c2st.diagnose_shift(
        None, before, None, np.where(before == "b", "c", before), pairs=True
    )
    assert report.responses[0]["pvalue"] < 1e-6 and report.responses[0]["class"] in "bc"


def test_the_detectors_cause_keeps_up_with_the_rows():
    rng = np.random.default_rng(0)

    def rows(count, shares=None):
        y = rng.choice(3, count, p=shares)
        return rng.normal(2 * np.eye(3)[y]), y

    detector = ShiftDetector().fit(*rows(1000))
    detector.update(*rows(2000))
    assert detector.update(*rows(800, [0.7, 0.2, 0.1]))["cause"] == "label"
    x, y = rows(800)
    assert detector.update(x, (y + 1) % 3)["cause"] == "concept"


def test_a_warning_keeps_its_kind_when_stored():
    draw = dependent("time", False, np.random.default_rng(0), 600, False)
    result = c2st.conditional_test(*draw.groups)
    again = c2st.Result.from_json(result.to_json())
    assert again == result and "in time" in map(kind_of, again.warnings)
