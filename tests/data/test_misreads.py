"""Inputs that could be misread in silence. Each gives the right value, a warning or an error."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.data.row_arguments import packed_dates
from torch_c2st.data.sample import prepare
from torch_c2st.monitor import ShiftDetector, ShiftMetric

X1, Y1, X2, Y2 = linear()


def errors(classes, wrap, labels=np.asarray, absent=0):
    """The share of rows whose error is read rightly, and the notes."""
    rng, count = np.random.default_rng(0), len(classes)
    logits = 5 * rng.normal(size=(2, 300, count))
    logits[..., count - absent :] = -50
    y = (logits + rng.gumbel(size=logits.shape)).argmax(2)
    groups = [(logits[k], labels(np.array(classes)[y[k]])) for k in range(2)]
    given = [wrap(each) for each in softmax(logits, 2)]
    sample, _ = prepare(groups, seed=0, loss="error", predictions=given)
    truth = (logits.argmax(2) != y).ravel()[sample.origin]
    return (sample.loss.original[:, 0].numpy() == truth).mean(), " ".join(sample.notes)


def named(*names):
    return lambda chances: pd.DataFrame(chances, columns=list(names))


@pytest.mark.parametrize(
    ("classes", "wrap", "absent"),
    [
        (["win", "draw", "loss"], named("prob_win", "prob_draw", "prob_loss"), 0),
        (["win", "draw", "loss"], named("P(win)", "P(draw)", "P(loss)"), 1),
        (["Very good", "Fair"], named("very_good_score", "fair_score"), 0),
        ([10, 2, 1], named("p[10]", "p[2]", "p[1]"), 0),
        (["ham", "spam"], lambda p: pd.Series(p[:, 0], name="P(ham)"), 0),
        ([0, 1, 2], np.asarray, 1),
    ],
)
def test_probabilities_meet_their_class_by_name(classes, wrap, absent):
    right, notes = errors(classes, wrap, absent=absent)
    assert right == 1 and "predictions" not in notes


@pytest.mark.parametrize(
    ("classes", "options", "said"),
    [
        (["s", "m", "l"], {"labels": lambda y: pd.Categorical(y, ["s", "m", "l"])}, "categories"),
        (sorted(map(str, range(11))), {}, "sorted order"),
        ([1, 2, 3, 4], {"absent": 1}, "counted from 1"),
        (["yes", "no"], {}, "reverse order"),
    ],
)
def test_another_usual_order_is_taken_with_a_note(classes, options, said):
    right, notes = errors(classes, np.asarray, **options)
    assert right == 1 and said in notes


def test_an_order_that_cannot_be_known_is_refused_and_labels_are_taken_as_given():
    with pytest.raises(c2st.InputError, match="a column named for each class"):
        errors(list("bca"), np.asarray)
    notes = errors(list("bca"), lambda p: np.array(list("abc"))[p.argmax(1)])[1]
    assert "may be matched to the wrong classes" in notes


@pytest.mark.parametrize("argument", ["loss", "time", "clusters", "predictions"])
def test_an_index_in_another_order_is_refused(argument):
    x1, x2, values = pd.DataFrame(X1), pd.DataFrame(X2), pd.Series(np.arange(200.0))
    options = {"loss": "squared"} | {argument: (values, values[::-1])}
    options = options if argument == "predictions" else {argument: options[argument]}
    with pytest.raises(c2st.InputError, match=rf"pass {argument}2.loc\[x2.index\]"):
        prepare([(x1, Y1), (x2, Y2)], seed=0, **options)


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, torch.tensor, list, pd.Series, lambda k: k.astype(np.uint64) + np.uint64(2**63)],
)
@pytest.mark.parametrize("types", [None, {"y": "category"}])
def test_large_integers_stay_apart(wrap, types):
    codes = 2**61 + np.arange(200) % 3
    y = prepare([(X1, wrap(codes)), (X2, wrap(codes))], seed=0, types=types)[0].y
    assert len((y.codes if types else y.numeric).unique()) == 3


@pytest.mark.filterwarnings("ignore:.*counted from")
@pytest.mark.parametrize("types", [None, {"x": "category"}])
def test_the_detector_tells_large_codes_apart(types):
    detector = ShiftDetector(types=types).fit(2**61 + np.arange(300) % 3)
    assert not detector.update(2**61 + np.arange(90) % 3)["alarm"]
    assert detector.update(np.full(200, 2**61 + 2))["alarm"]


def test_the_metric_says_when_it_rounds():
    with pytest.warns(UserWarning, match="cannot tell some values of x apart"):
        ShiftMetric().update(1.7e9 + torch.arange(50.0).double())


def test_periods_clocks_and_dates_as_columns():
    days = pd.date_range("2023-01-01", periods=200, freq="7h")
    x = pd.DataFrame({"month": days.to_period("M"), "clock": days.time, "day": days.normalize()})
    read = prepare([(x, Y1), (x, Y2)], seed=0, types={"day": "category"})[0].x
    assert read.types() == {"month": "date", "clock": "number", "day": "category"}
    assert list(read.schema.dates) == ["month"] and read.original[:, 1].max() == 23 * 3600


def test_times_keep_their_digits_and_their_zone():
    y, start = Y1 + 3 * (np.arange(200) >= 120), pd.Timestamp("2024-05-01 12:00")
    fine = start + pd.to_timedelta(np.arange(200), "ns")
    assert c2st.find_changes(X1, y, fine).changes[0]["at"] == fine[120]
    texts = [f"{day.isoformat()}+09:00" for day in pd.date_range(start, periods=200)]
    assert c2st.find_changes(X1, y, texts).to_dict()["changes"][0]["at"] == texts[120]
    arrow = pd.Series(pd.date_range(start, periods=200).date, dtype="date32[pyarrow]")
    assert c2st.find_changes(X1, y, arrow).changes[0]["at"].date() == arrow[120]


@pytest.mark.parametrize(
    "spelling", ["%d%m%Y", "%m%d%Y", "%d%m%y", "%m%Y", "%Y%m%d", "%y%m%d", "%Y%m"]
)
def test_numbers_that_spell_dates_out_of_order_are_known(spelling):
    numbers = pd.date_range("2019-01-01", periods=700).strftime(spelling).astype(float).to_numpy()
    assert packed_dates(numbers) == (None if spelling[1] in "yY" else spelling)
    assert packed_dates(np.arange(10101.0, 10120)) is None


def test_masks_of_classes_become_planes():
    masks = np.random.default_rng(0).integers(3, size=(2, 60, 5, 5))
    groups = [(X1[:60], each) for each in masks]
    y = prepare(groups, seed=0, types={"y": "category"})[0].y
    assert y.image_shape == (3, 5, 5) and (y.original.sum(1) == 25).all()
    assert prepare([(x, m > 0) for x, m in groups], seed=0)[0].y.image_shape == (1, 5, 5)


def test_no_interval_has_width_0():
    never = np.zeros(200)
    guess = c2st.estimate_loss(X1, never, X2)
    assert (
        guess.low == 0 < 1 - 0.05 ** (1 / 200) < guess.high
        and "every reference" in guess.warnings[0]
    )
    report = c2st.diagnose_shift(X1, Y1, X2, Y2, loss=(never, never), tolerance=0.001)
    assert report.gaps[0]["raw"]["high"] > 0.01 and report.materiality == "unsure"


def test_rows_without_labels_still_count_for_x():
    moved, labels = np.r_[X1[:100], X1[100:] + 3], np.r_[Y1[:100], np.full(100, np.nan)]
    x1, y1 = linear(1)[:2]
    assert c2st.diagnose_shift(x1, y1, moved, labels, missing="drop").covariate.pvalue < 0.002
    state = ShiftDetector(missing="drop").fit(x1, y1).update(moved[100:], labels[100:])
    assert state["alarm"] and state["question"] == "covariate" and state["rows"] == 100
    with pytest.warns(UserWarning, match="Dropped"):
        detector = ShiftDetector(missing="drop").fit(moved, labels)
    assert not detector.test(moved[::2]).reject


@pytest.mark.parametrize("width", [2, 30])
def test_a_constant_column_that_moves_is_a_change(width):
    values = np.random.default_rng(0).normal(size=(2, 400, width))
    values[:, :, 0] = 0.1
    x1, _, x2, _ = linear(rows=400)
    of_x, of_y = ShiftDetector().fit(values[0]), ShiftDetector().fit(x1, values[0])
    assert (
        not of_x.test(values[1].astype(np.float32)).reject and not of_y.test(x2, values[1]).reject
    )
    values[1, :, 0] = 0.2
    assert of_x.update(values[1])["strongest"] == "x[0]" and of_y.test(x2, values[1]).reject


@pytest.mark.parametrize("kind", ["module", "function"])
def test_a_saved_model_knows_its_encoder(tmp_path, kind):
    x, path = torch.tensor(X1).float(), tmp_path / "saved.npz"
    own, other = torch.nn.Linear(2, 3), torch.nn.Linear(2, 3)
    if kind == "function":
        own, other = torch.tanh, torch.exp
    for fitted, load in (
        (ShiftDetector(x_encoder=own).fit(x), ShiftDetector.load),
        (c2st.fit_ratio(x, x + 0.2, x_encoder=own), c2st.load_ratio),
    ):
        fitted.save(path)
        load(path, x_encoder=own)
        with pytest.raises(c2st.InputError, match="another encoder"):
            load(path, x_encoder=other)


def test_a_later_format_is_named_whatever_it_holds(tmp_path):
    header = b'{"kind": "ratio", "format_version": 99, "weights": {"$array": "elsewhere"}}'
    np.savez(tmp_path / "later.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(c2st.InputError, match="format version 99"):
        c2st.load_ratio(tmp_path / "later.npz")


def test_pictures_survive_latex_settings_and_odd_names():
    import base64
    import re
    from xml.etree import ElementTree

    import matplotlib

    frames = [pd.DataFrame(x, columns=["a\ufffe", "50%_b"]) for x in (X1, X2)]
    result = c2st.conditional_test(frames[0], Y1, frames[1], Y2)
    with matplotlib.rc_context({"text.usetex": True}):
        figure, page = result.plot(), result.to_html()
        figure.draw_without_rendering()
    pictures = re.findall(r"svg\+xml;base64,([^\"]+)", page)
    assert len([ElementTree.fromstring(base64.b64decode(each)) for each in pictures]) == 3
