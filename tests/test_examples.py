"""The examples, and every Python block of the manual."""

import re

import numpy as np
import pytest

from examples import (
    augmented_images,
    cnn_ratio,
    demo,
    fashion,
    huggingface_run,
    language_model,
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
    reports = demo.main(tmp_path)
    assert [each.cause for each in reports] == ["covariate", "concept", "label", "concept"]
    assert reports[1].regions[0]["column"] == "color" and reports[3].transitions[0]["to"] == "bag"
    assert len(capsys.readouterr().out.splitlines()) < 30 and (tmp_path / "demo.html").exists()


@pytest.mark.slow
def test_cnn_ratio():
    plain, weighted = cnn_ratio.main()
    assert weighted < plain


def test_fashion():
    assert [result.reject for result in fashion.main()] == [True, False, True]


@pytest.mark.slow
def test_texts():
    mix, rule = zip(*texts.main())
    assert np.median(mix) > 0.1
    assert max(rule) < 1e-6


@pytest.mark.slow
def test_lightning_run():
    history = lightning_run.main(seeds=1)
    assert [look["alarm"] for look in history] == [0, 0, 0, 0, 1]
    assert history[0]["covariate_pvalue"] > 0.01 >= history[2]["covariate_pvalue"]


def test_huggingface_run(tmp_path):
    suspects = huggingface_run.main(tmp_path)
    assert [row["labels"] for row in suspects] == [2] * 5
    assert suspects[0]["text"] in next(tmp_path.glob("look-003*")).read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|Shift test|shifted)")
def test_augmented_images(tmp_path):
    assert np.mean(augmented_images.main(tmp_path)) >= 0.8
    assert "image/png" in next(tmp_path.glob("look-*")).read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*(Shift test|shifted|pin_memory)")
def test_language_model(tmp_path):
    rows = language_model.main(tmp_path)
    assert sum("About" in row["answer"] for row in rows) >= 4
    assert rows[0]["prompt"] in next(tmp_path.glob("look-*")).read_text("utf-8")


def test_late_labels(tmp_path):
    assert late_labels.main(tmp_path / "page.html") == [late_labels.SNEAKER] * 5


def test_plain_loop():
    assert [pvalue < 0.001 for pvalue in plain_loop.main()] == [False, False, False, True]


NUMBER = re.compile(r"[+-]?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?")


def agree(printed, shown):
    """The same words, and numbers as close as another processor's rounding leaves them."""
    if NUMBER.sub("0", printed).split() != NUMBER.sub("0", shown).split():
        return False
    for pair in zip(NUMBER.findall(printed), NUMBER.findall(shown)):
        found, wanted = (float(text.replace(",", "")) for text in pair)
        if 0 < wanted < 0.01:
            found, wanted = np.log([max(found, 1e-300), wanted])
        last_digit = 10.0 ** -len(pair[1].partition(".")[2]) * ("." in pair[1])
        if found != pytest.approx(wanted, rel=0.1, abs=1.01 * last_digit):
            return False
    return True


def test_a_wrong_number_in_the_manual_would_be_noticed():
    assert agree("p = 2.1e-06, 31% of 3", "p = 1.4e-06, 30% of 3")
    for wrong in ("p = 0.3, 30% of 3", "p = 1.4e-06, 47% of 3", "p = 1.4e-06, 30% of 2"):
        assert not agree(wrong, "p = 1.4e-06, 30% of 3")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for only_in_a_clone in ("experiments", "examples", "tests"):
        assert not re.search(rf"^(from|import) {only_in_a_clone}\b", page.read_text("utf-8"), re.M)
    names = {"__name__": "manual"}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    ):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or agree(printed, shown), printed
