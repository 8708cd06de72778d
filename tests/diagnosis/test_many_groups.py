"""Many groups share one fit, and each gets its verdict and its gap."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import torch_c2st as c2st
from tests.support import assert_level
from torch_c2st.cli import main
from torch_c2st.data.sample import prepare
from torch_c2st.inference.many_groups import GroupFit, squared_totals


def sites(seed=0, count=12, rows=120, steps=(), scales=()):
    """Each site has its own X. The first ones have a step in Y, or more noise."""
    rng, found = np.random.default_rng(seed), {}
    for k in range(count):
        x = rng.normal(size=(rows, 3)) + 0.5 * rng.normal(size=3)
        noise = rng.normal(size=rows) * (scales[k] if k < len(scales) else 1)
        found[f"s{k}"] = x, x[:, 0] + x[:, 1] ** 2 + noise + (steps[k] if k < len(steps) else 0)
    return found


def named(result):
    return [each["group"] for each in result.details["groups"] if each["reject"]]


def test_the_scores_and_the_blocks_totals_are_their_formulas():
    sample, rng = prepare(list(sites(count=5, rows=40).values()), seed=0)
    fit = GroupFit.of(sample, rng)
    values, blocks = fit.features.values[:, :2], torch.arange(len(sample)) // 7
    sums, totals = fit.scores(values, [])[0], squared_totals(fit.errors, values, [blocks])
    for k in range(5):
        terms = ((sample.group == k).float() - fit.chances[:, k])[:, None] * values
        by_block = sum(terms[blocks == b].sum(0) ** 2 for b in blocks.unique())
        assert torch.allclose(sums[k], terms.sum(0), atol=1e-3)
        assert torch.allclose(totals[k], by_block.maximum(terms.square().sum(0)), rtol=1e-3)


def test_changed_sites_are_named_with_their_gaps_and_do_not_drag_in_the_others():
    result = c2st.k_sample_test(sites(steps=(3, -1)))
    first, second, *others = result.details["groups"]
    assert named(result) == ["s0", "s1"] and len(result.details["pairs"]) == 66
    assert first["gap"]["low"] < 3 < first["gap"]["high"] < 3.6
    assert -1.7 < second["gap"]["low"] < -1 < second["gap"]["high"]
    assert sum(each["gap"]["low"] <= 0 <= each["gap"]["high"] for each in others) >= 8
    assert "2 of 12 differ" in str(result) and "Each group against the rest" in result.to_html()
    assert c2st.Result.from_json(result.to_json()) == result


@pytest.mark.parametrize("count", [3, 4, 6])
def test_a_large_change_among_few_sites_names_one(count):
    result = c2st.k_sample_test(sites(count=count, rows=400, steps=(3,)))
    pairs = [each["groups"] for each in result.details["pairs"] if each["reject"]]
    assert named(result) == ["s0"] and pairs and all("s0" in each for each in pairs)


def test_a_site_with_more_noise_differs_with_no_gap():
    assert named(c2st.k_sample_test(sites(scales=(2.5,)))) == ["s0"]


def test_a_small_site_and_a_far_one_are_set_aside():
    groups = sites(count=8, steps=(1.5,))
    groups["s6"] = tuple(each[:4] for each in groups["s6"])
    groups["s7"] = groups["s7"][0] + [0, 0, 40], groups["s7"][1]
    result = c2st.k_sample_test(groups)
    aside = {g["group"]: g["set_aside"] for g in result.details["groups"] if "set_aside" in g}
    assert named(result) == ["s0"] and list(aside) == ["s6", "s7"]
    assert "4 rows" in aside["s6"] and "overlaps no other" in aside["s7"]


@pytest.mark.parametrize("count", [3, 8])
def test_an_empty_site_is_set_aside_and_changes_nothing(count):
    groups = sites(count=count, steps=(1.5,))
    with_empty = {"closed": ([], []), **groups}
    weights = [1 + np.arange(len(y)) % 2 for _, y in with_empty.values()]
    by_name = dict(reversed(list(zip(with_empty, weights))))
    closed, *others = c2st.k_sample_test(with_empty, weights=by_name).details["groups"]
    assert closed["rows"] == 0 and "0 rows" in closed["set_aside"]
    assert others == c2st.k_sample_test(groups, weights=weights[1:]).details["groups"]


def test_an_error_names_the_site():
    groups = sites(count=6)
    groups["s4"][1][3] = np.nan
    with pytest.raises(c2st.InputError, match=r"In group 's4'.*missing"):
        c2st.k_sample_test(groups)


def test_past_fifty_groups_pairs_are_among_those_that_differ():
    result = c2st.k_sample_test(sites(count=60, rows=40, steps=(2, -2, 2)))
    assert named(result) == ["s0", "s1", "s2"] and "transfer" not in result.details
    assert len(result.details["pairs"]) == 3


def test_domains_that_lie_apart_are_said_to_and_get_a_matrix_of_probes():
    rng, groups = np.random.default_rng(0), []
    for k in range(3):
        x = rng.normal(size=(150, 6))
        groups.append((x + 30 * np.eye(6)[k + 3], np.where(x[:, k // 2] > 0, "cat", "dog")))
    result = c2st.k_sample_test(groups)
    errors = np.array(result.details["transfer"]["values"])
    assert "overlap" in result.inconclusive and "learned on" in str(result)
    assert errors.diagonal().max() < 0.15 and errors[2, 0] > 0.3


def test_a_probe_is_not_flattered_by_its_own_rows_where_x_is_wider_than_they_are_many():
    rng = np.random.default_rng(0)
    groups = [(rng.normal(size=(60, 300)), rng.choice(["cat", "dog"], 60)) for _ in range(3)]
    assert np.min(c2st.k_sample_test(groups).details["transfer"]["values"]) > 0.25


def test_the_command_gives_the_same_groups(tmp_path, capsys):
    groups = sites(count=6, steps=(1.5,))
    frames = [
        pd.DataFrame(x, columns=list("abc")).assign(y=y, site=k) for k, (x, y) in groups.items()
    ]
    pd.concat(frames).to_csv(tmp_path / "all.csv", index=False)
    main(["test", str(tmp_path / "all.csv"), "--group", "site", "--y", "y", "--json"])
    found = json.loads(capsys.readouterr().out)["details"]["groups"]
    expected = c2st.k_sample_test(groups).details["groups"]
    assert [each["reject"] for each in found] == [each["reject"] for each in expected]
    assert found[0]["gap"] == pytest.approx(expected[0]["gap"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [(3,), (30, -2)])
def test_the_level_of_the_sites_beside_those_that_changed(steps):
    def least(seed):
        groups = c2st.k_sample_test(sites(seed, 6, 300, steps), seed=seed).details["groups"]
        return min(each["pvalue"] for each in groups[len(steps) :])

    assert_level([least(seed) for seed in range(120)], bounds=True)


def of_classes(rng, x):
    return (softmax(2 * x, 1).cumsum(1) < rng.random((len(x), 1))).sum(1).astype(str)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "rare event", "classes", "clusters"])
def test_the_level_over_twenty_sites(kind):
    def run(seed):
        rng, groups = np.random.default_rng([seed, 1]), sites(seed, count=20, rows=80)
        units = np.arange(80) // 2
        y = {
            "number": lambda x, y: np.exp(y / 2),
            "rare event": lambda x, y: y > 5,
            "classes": lambda x, y: of_classes(rng, x),
            "clusters": lambda x, y: y + rng.normal(size=40)[units],
        }[kind]
        clusters = [units + 40 * k for k in range(20)] if kind == "clusters" else None
        pairs = [(each[0], y(*each)) for each in groups.values()]
        return c2st.k_sample_test(pairs, clusters=clusters, seed=seed).pvalue

    assert_level([run(seed) for seed in range(120)], bounds=True)
