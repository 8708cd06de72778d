"""The examples, and every Python block of the manual."""

import re

import numpy as np
import pytest

from examples import (
    cnn_ratio,
    demo,
    fashion,
    huggingface_run,
    late_labels,
    lightning_run,
    plain_loop,
    texts,
)
from tests.support import ROOT

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in page.read_text("utf-8")
]


def test_the_demo_tells_its_story(tmp_path, capsys):
    same, changed = demo.main(tmp_path)
    assert (same.action, changed.action, changed.regions[0]["column"]) == (
        "reweight",
        "retrain",
        "color",
    )
    assert len(capsys.readouterr().out.splitlines()) < 30 and (tmp_path / "demo.html").exists()


@pytest.mark.slow
def test_cnn_ratio():
    plain, weighted = cnn_ratio.main()
    assert weighted < plain


def test_fashion():
    assert [result.reject for result in fashion.main()] == [True, False, True]


def test_texts():
    mix, rule = zip(*texts.main())
    assert np.median(mix) > 0.1
    assert max(rule) < 1e-6


def test_lightning_run():
    history = lightning_run.main(seeds=1)
    assert [look["alarm"] for look in history] == [0, 0, 0, 0, 1]
    assert history[0]["covariate_pvalue"] > 0.01 >= history[2]["covariate_pvalue"]


def test_huggingface_run(tmp_path):
    suspects = huggingface_run.main(tmp_path)
    assert [row["labels"] for row in suspects] == [2] * 5
    assert suspects[0]["text"] in next(tmp_path.glob("look-003*")).read_text("utf-8")


def test_late_labels(tmp_path):
    assert late_labels.main(tmp_path / "page.html") == [late_labels.SNEAKER] * 5


def test_plain_loop():
    assert [pvalue < 0.001 for pvalue in plain_loop.main()] == [False, False, False, True]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    def without_numbers(text):
        return re.sub(r"\d[\d.,e+-]*", "0", text).split()

    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    ):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or without_numbers(printed) == without_numbers(shown)
