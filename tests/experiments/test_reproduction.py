import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.__main__ import main
from experiments.designs.catalogue import designs
from experiments.reproduction import page, plan
from experiments.studies import STUDIES, base
from experiments.studies.measures import Unpaired
from experiments.studies.peers import XGBoost
from tests.support import ROOT, linear
from torch_c2st import conditional_test
from torch_c2st.methods import GCM


def test_every_published_figure_names_a_cell_of_its_study():
    published = pd.read_csv(ROOT / "experiments/data/published.csv")
    for name, rows in published[~published.design.str.startswith("supercon")].groupby("study"):
        cells = {
            (c.design, c.rows, c.changed, c.label) for c in STUDIES[name].cells(base.Options())
        }
        assert set(zip(rows.design, rows.rows, rows.changed, rows.contender)) <= cells


@pytest.mark.parametrize("name", plan.PLAN)
def test_the_committed_tables_hold_every_planned_run(name):
    planned = {
        (cell.design, cell.rows, cell.changed, cell.label): count
        for only, sizes, count in plan.PLAN[name]
        for cell in STUDIES[name].cells(base.Options(sizes=sizes))
        if re.search(only, f"{cell.design} {cell.label}")
    }
    table = pd.read_csv(ROOT / f"docs/paper-tables/{name}.csv")
    cells = zip(table.design, table.rows, table.changed, table.contender)
    assert dict(zip(cells, table.runs)) == planned


def test_a_gap_is_the_two_proportion_z_score():
    cell = {"design": "S1U", "rows": 500, "changed": False, "contender": "rcit without"}
    ours = pd.DataFrame([{**cell, "measure": "rejected", "mean": 0.1, "runs": 200}])
    row = page.beside_published("algorithm-1", ours).iloc[0]
    chi2 = stats.chi2_contingency([[20, 180], [105, 395]], correction=False).statistic
    assert (row.published, row.gap) == (0.21, pytest.approx(-(chi2**0.5)))


def test_the_page_stars_far_rates_and_takes_each_cells_longest_batch(monkeypatch, tmp_path):
    batches = [("S1U rcit with", (500,), 2), ("S1U rcit without", (500,), 6)]
    monkeypatch.setattr(plan, "PLAN", {"algorithm-1": batches})
    monkeypatch.setattr(base.Test, "__call__", lambda *_: {"pvalue": 0.0})
    written = tmp_path / "tables.md"
    assert main(["paper", "--workers", "1", "--out", str(tmp_path), "--page", str(written)]) == 0
    text = written.read_text()
    assert "| rcit with | 2 | 1.00 / 1.00 |" in text and "1 of the 2 rates" in text
    assert "| rcit without | 6 | 1.00\\* / 1.00 |\n| *theirs* |  | *0.21 / 0.54* |" in text
    assert (tmp_path / "tables/algorithm-1.png").exists()

    monkeypatch.setattr(base.Test, "__call__", lambda *_: {"pvalue": 1.0})
    again = ["paper", "--workers", "1", "--out", str(tmp_path / "new"), "--page", str(written)]
    assert main([*again, "--only", "with$"]) == 0
    text = written.read_text()
    assert "| rcit with | 2 | 0.00 / 0.00 |" in text and "| rcit without | 6 | 1.00" in text


def test_unpairing_keeps_each_groups_values_and_cuts_their_tie_to_x():
    draw = designs()["S1U"](np.random.default_rng(0), 500, True)
    seen = Unpaired(lambda shuffled, *_: shuffled)(draw, 0, "cpu")
    assert sorted(seen.y2) == sorted(draw.y2) and (seen.x2 == draw.x2).all()
    tie = [abs(stats.spearmanr(each.x1[:, 0], each.y1).statistic) for each in (draw, seen)]
    assert tie[0] > 0.25 and tie[1] < 0.15


def test_the_papers_booster_finds_a_change():
    method = GCM(learner=XGBoost(rounds=5), folds=2, debias=False)
    assert conditional_test(*linear(change=1), method=method).pvalue < 0.001
