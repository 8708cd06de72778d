import base64
import html
import io
import json
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.diagnosis.examples import Example
from torch_c2st.render.changes import gap_name
from torch_c2st.render.summaries import summarize

NAMES = ["<script>document.title='x'</script>", "$x^$", "[red]\x1b[31m価格"]
STORED = Path(__file__).with_name("format_1.json")


@pytest.fixture(scope="module")
def report():
    x1, y1, x2, y2 = linear(rows=400, columns=3)
    one, two = (pd.DataFrame(x, columns=NAMES) for x in (x1, x2 + [0, 0, 0.5]))
    return c2st.diagnose_shift(one, pd.Series(y1, name="$y_$<b>"), two, y2 + 2 * (x2[:, 1] > 0.5))


def test_a_large_pvalue_is_never_called_proof():
    text = str(replace(c2st.conditional_test(*linear()), pvalue=0.9))
    assert all(
        part in text
        for part in ("No change", "not proof", "p = ", "400 of 200 + 200", "effective sample size")
    )


def test_names_stay_text(report):
    assert "\x1b" not in str(report) and r"[red]\x1b[31m" in str(report)
    assert "<script>" not in report._repr_html_() and "&lt;script&gt;" in report._repr_html_()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plots_draw(report, tmp_path):
    results = [
        report,
        report.concept,
        report.covariate,
        c2st.conditional_test(*linear(), method="gcm"),
    ]
    for result, panels in zip(results, (7, 3, 1, 3)):
        figure = result.plot()
        figure.savefig(tmp_path / "figure.png")
        assert len(figure.axes) == panels


def test_a_missing_extra_is_named(report, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"torch-c2st\[plot\]"):
        report.plot()
    assert "torch-c2st[plot]" in report.to_html()


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_in_a_browser(report, tmp_path, width):
    chromium = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if chromium is None:
        pytest.skip("needs Chromium on PATH")
    path = tmp_path / "report.html"
    path.write_text(report.to_html(), "utf-8")
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": width, "height": 700}
        )
        requests = []
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert tab.title() == tab.inner_text("h1") == str(report).splitlines()[0]
        assert NAMES[0] in tab.inner_text("body") and tab.locator("script").count() == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[]", "not a stored result"),
        ('{"kind": "result", "format_version": 2}', "Upgrade"),
        ('{"kind": "result", "format_version": 1}', "lacks"),
    ],
)
def test_other_json_is_refused(text, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.Result.from_json(text)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (c2st.Remedy, "remedy_1"),
        (c2st.Remedy, "remedy_2"),
        (c2st.Changes, "changes_1"),
        (c2st.LossEstimate, "estimate_1"),
    ],
)
def test_other_frozen_formats_open_whole(kind, name):
    stored = json.loads(STORED.with_name(f"{name}.json").read_text())
    answer = kind.from_dict(stored)
    again = answer.to_dict() | {"format_version": stored["format_version"]}
    assert {key: again[key] for key in stored} == stored and "<img" in answer.to_html()


def test_raw_rows_reach_the_page_only_and_can_be_left_out():
    rng = np.random.default_rng(0)
    good = rng.random((2, 150)) < 0.5
    x1, x2 = (
        [f"<i>{'fine' if g else 'awful'} film number {k}" for k, g in enumerate(row)]
        for row in good
    )
    report = c2st.diagnose_shift(
        x1, good[0], x2, good[1] & (np.arange(150) > 60), names=("<old>", "_$new")
    )
    first = html.escape(x2[report.suspects[0]])
    assert (
        first in report.to_html()
        and "<i>" not in report.to_html()
        and "<old>" not in report.to_html()
    )
    assert "film" not in report.to_html(rows=False) + report.to_json()
    assert "_$new minus <old>" in str(report)


def stored_diagnosis():
    stored = json.loads(STORED.with_name("diagnosis_4.json").read_text())
    return c2st.ShiftReport.from_dict(stored)


def test_a_table_of_rows_keeps_each_cell_under_its_heading(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    rows = [
        Example(1, cells={"items": "{{ 7 * 7 }}"}),
        Example(2, cells={"Items": "\u202eb"}, expected="<cat>"),
    ]
    page = replace(stored_diagnosis(), examples=rows).to_html()
    table = page.partition("likeliest")[2].partition("</table>")[0]
    assert [html.unescape(cell) for cell in re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t", table)] == [
        *("row", "Y was expected to be", "items", "Items"),
        *("1", "", "{{ 7 * 7 }}", ""),
        *("2", "<cat>", "", r"\u202eb"),
    ]


def test_a_thumbnail_keeps_its_pixels_and_needs_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    picture = np.random.default_rng(0).integers(256, size=(3, 4, 5), dtype="u1").transpose(1, 2, 0)
    page = replace(stored_diagnosis(), examples=[Example(0, picture, role="typical")]).to_html()
    (content,) = re.findall('image/png;base64,([^"]+)', page)
    assert (np.array(Image.open(io.BytesIO(base64.b64decode(content)))) == picture).all()


def test_a_column_with_an_equals_sign_is_not_taken_for_a_class():
    data = stored_diagnosis()
    data.concept.details["types"]["y"] = {"a = b": "number", "pet": "category"}
    rate = {**data.gaps[0], "rate": True}
    assert gap_name({**rate, "name": "a = b"}, data) == "the rate of a = b"
    assert gap_name({**rate, "name": "pet = cat"}, data) == "the rate of pet = cat"


def test_a_stored_report_of_a_callback_gets_its_classes_names():
    data = json.loads(STORED.with_name("diagnosis_4.json").read_text())
    data["gaps"][0] |= {"name": "y = 1", "rate": True}
    data["transitions"] = [
        {"from": 0, "to": 1, "share": 0.25, "low": 0.2, "high": 0.3, "rows": 9, "pvalue": 0.001}
    ]
    data["context"]["class_names"] = {"0": "cat", "1": "dog"}
    summary = summarize(c2st.ShiftReport.from_dict(data))
    assert summary.pictures[0][0] == "The gap in the rate of dog"
    assert summary.relabelled == {"cat": {"cat": 0.75, "dog": 0.25}, "dog": {"cat": 0, "dog": 1}}
