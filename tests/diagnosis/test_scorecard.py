"""A diagnosis starts from the model, earns its action, and says what it can without labels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn import metrics as sk
from torchmetrics import MeanSquaredError
from torchmetrics.classification import BinaryF1Score, MulticlassAccuracy

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.cli import main


def events(seed=0, rows=1500, shift=0.0, column=0, offset=-4.0):
    """A rare event follows column 0, and in group 2 `column`. The model knows the old rule."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, rows, 3))
    x2[:, 0] += shift
    p1, p2 = (expit(offset + 2 * x[:, 0]) for x in (x1, x2))
    y1, y2 = rng.random(rows) < p1, rng.random(rows) < expit(offset + 2 * x2[:, column])
    return (x1, y1 * 1, x2, y2 * 1), (p1, p2)


def by_name(report):
    return {each["name"]: each for each in report.scorecard}


def test_the_report_opens_with_the_callers_metric_on_all_of_their_rows():
    (x1, y1, x2, y2), (p1, p2) = events(column=1)
    again = np.r_[:1500, :200]
    x2, y2, p2 = x2[again], y2[again], p2[again]
    report = c2st.diagnose_shift(
        x1, y1, x2, y2, predictions=(p1, p2), metric="recall", threshold=0.3
    )
    card = by_name(report)
    assert card["recall"]["before"] == pytest.approx(sk.recall_score(y1, p1 >= 0.3))
    assert card["recall"]["after"] == pytest.approx(sk.recall_score(y2, p2 >= 0.3))
    assert card["auc"]["after"] == pytest.approx(sk.roc_auc_score(y2, p2))
    assert report.gaps[0]["before"] == pytest.approx(card["error"]["before"], abs=1e-5)
    assert str(report).startswith("The model's recall fell from") and report.worse_by > 0.2
    assert c2st.ShiftReport.from_json(report.to_json()) == report


@pytest.mark.parametrize(("offset", "first"), [(-4, "average precision"), (0, "error"), (4, "auc")])
def test_the_first_metric_suits_y(offset, first):
    groups, predictions = events(rows=400, offset=offset)
    assert c2st.diagnose_shift(*groups, predictions=predictions).scorecard[0]["name"] == first


def test_a_rare_class_is_flagged_whatever_its_name():
    (x1, y1, x2, y2), predictions = events(rows=600)
    names = np.array(["legitimate", "fraud"])
    both = [np.c_[p, 1 - p] for p in predictions]
    report = c2st.diagnose_shift(x1, names[y1], x2, names[y2], predictions=both)
    assert "average precision on class fraud" in str(report).splitlines()[0]
    assert report.scorecard[0]["after"] == pytest.approx(
        sk.average_precision_score(y2, predictions[1])
    )


def test_each_form_of_output_gets_the_metrics_that_it_can_give():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 200, 3))
    y, tags = (x + rng.gumbel(size=x.shape)).argmax(2), (rng.logistic(x) > 0) * 1
    of_flags = ["auc", "average precision", "recall", "precision"]
    for labels, outputs, options, names in [
        (y, softmax(x, 2), {}, ["error", "log loss", "calibration error"]),
        (y, x, {"loss": "error"}, ["error"]),
        (tags[..., 0], (x[..., 0] > 0) * 1, {}, ["error", "recall", "precision"]),
        (tags, expit(x), {}, ["error", "log loss", "calibration error", *of_flags]),
        (x.sum(2), x[..., 0], {"loss": "absolute"}, ["mae", "rmse", "bias"]),
        (np.exp(x.sum(2)), np.exp(x[..., 0]), {}, ["rmse", "mae", "bias", "poisson deviance"]),
        (x.sum(2), None, {"loss": tuple(x[..., 1] ** 2)}, ["loss"]),
    ]:
        given = None if outputs is None else tuple(outputs)
        report = c2st.diagnose_shift(x[0], labels[0], x[1], labels[1], predictions=given, **options)
        assert list(by_name(report)) == names


def test_a_torchmetrics_metric_leads():
    groups, (p1, p2) = events(rows=500, offset=0, column=1)
    for metric, truth in [
        (BinaryF1Score(), sk.f1_score(groups[3], p2 >= 0.3)),
        (MulticlassAccuracy(2), sk.balanced_accuracy_score(groups[3], p2 > 0.5)),
    ]:
        threshold = 0.3 if hasattr(metric, "threshold") else None
        report = c2st.diagnose_shift(
            *groups, predictions=(p1, p2), metric=metric, threshold=threshold
        )
        assert report.scorecard[0]["after"] == pytest.approx(truth, abs=1e-5)
        assert report.harm["metric"] == type(metric).__name__ and report.worse_by > 0.1


@pytest.mark.parametrize(
    ("of_numbers", "options", "message"),
    [
        (False, {"metric": "recal"}, "Did you mean 'recall'"),
        (False, {"metric": sk.f1_score}, "torchmetrics Metric"),
        (False, {"threshold": 30}, "between 0 and 1"),
        (False, {"metric": MulticlassAccuracy(2, average=None)}, "one finite number"),
        (False, {"predictions": (np.ones((200, 3)) / 3,) * 2, "metric": "auc"}, "two classes"),
        (False, {"predictions": None, "loss": (np.arange(200),) * 2, "metric": "auc"}, "beside"),
        (True, {"threshold": 0.5}, "Y is numbers"),
        (True, {"metric": "recall"}, "classes"),
        (True, {"metric": "poisson deviance"}, "never negative"),
        (True, {"predictions": (np.zeros((200, 2)),) * 2}, "must have 1 column"),
        (True, {"metric": BinaryF1Score()}, "BinaryF1Score failed"),
    ],
)
def test_what_does_not_fit_is_refused(of_numbers, options, message):
    groups, predictions = events(rows=200, offset=0)
    if of_numbers:
        groups = linear()
        predictions = groups[0][:, 0], groups[2][:, 0]
    with pytest.raises(c2st.InputError, match=message):
        c2st.diagnose_shift(*groups, **{"predictions": predictions, **options})


def test_weights_foresee_what_a_move_of_x_does():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal([[0], [0.7]], 1, (2, 2000))
    y1, y2 = (rng.normal(0, np.exp(x / 2)) for x in (x1, x2))
    report = c2st.diagnose_shift(x1, y1, x2, y2, predictions=(0 * x1, 0 * x2), metric="mae")
    mae = report.scorecard[0]
    assert mae["expected"] == pytest.approx(np.sqrt(2 / np.pi) * np.exp(0.35 + 1 / 8), rel=0.08)
    assert mae["change"]["low"] > 0 and report.action == "reweight"
    assert "accounts for the harm" in " ".join(str(report).split())
    own = c2st.diagnose_shift(
        x1, y1, x2, y2, predictions=(0 * x1, 0 * x2), metric=MeanSquaredError()
    )
    assert own.scorecard[0]["expected"] == pytest.approx(
        by_name(own)["rmse"]["expected"] ** 2, 0.05
    )


@pytest.mark.parametrize(("wrong", "action"), [(1, "retrain"), (0, "nothing")])
def test_thin_weights_earn_no_advice_to_reweight(wrong, action):
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal([[0], [2.5]], 1, (2, 800))
    y1, y2 = (np.sin(2 * x) + rng.normal(0, 0.3, 800) for x in (x1, x2))
    guesses = [np.sin(2 * x) * (1 - wrong * (x > 2)) for x in (x1, x2)]
    report = c2st.diagnose_shift(x1, y1, x2, y2, predictions=guesses)
    assert report.scorecard[0]["expected"] is None and not report.concept.reject
    assert report.action in (action, "retrain") and (report.worse_by > 0.1) == wrong
    assert "Reweighting cannot help" in str(report)


def test_a_model_that_got_worse_is_never_left_alone():
    x1, y1, x2, y2 = linear(rows=300)
    x1[:, 0], y1 = x1[:, 0] - 0.5, y1 - 0.5
    report = c2st.diagnose_shift(x1, y1, x2, y2, loss=(x1[:, 1] ** 2, x2[:, 1] ** 2 + 1))
    assert report.cause == "none" and report.action == "undecided"
    assert "nothing to do" not in str(report)


@pytest.mark.parametrize("argument", ["clusters", "time"])
def test_the_interval_allows_for_dependence(argument):
    rng, runs = np.random.default_rng(0), np.arange(600) // 10
    x1, x2 = rng.normal(size=(2, 600))
    y1, y2 = (x + rng.normal(size=60)[runs] for x in (x1, x2))
    widths = []
    for options in ({"time": False}, {argument: (runs, runs + 60)}):
        bias = by_name(c2st.diagnose_shift(x1, y1, x2, y2, predictions=(x1, x2), **options))["bias"]
        widths.append(bias["change"]["high"] - bias["change"]["low"])
    assert widths[1] > 2.3 * widths[0]


def test_sampling_weights_are_scikit_learns():
    groups, (p1, p2) = events(rows=500, offset=0)
    w1, w2 = np.random.default_rng(1).uniform(1, 9, (2, 500))
    auc = by_name(c2st.diagnose_shift(*groups, predictions=(p1, p2), weights=(w1, w2)))["auc"]
    assert auc["after"] == pytest.approx(sk.roc_auc_score(groups[3], p2, sample_weight=w2), 1e-5)


@pytest.mark.parametrize("own", [True, False])
def test_without_new_labels_it_says_how_x_moved_and_what_to_expect(own):
    (x1, y1, x2, y2), (p1, p2) = events(shift=-0.6, offset=-1)
    options = {"predictions": (p1, p2)} if own else {}
    report = c2st.diagnose_shift(x1, y1, x2, **options)
    forecast = report.context["forecast"]
    assert report.moved[0]["column"] == "x[0]" and report.action == "undecided"
    assert (
        forecast["low"] < ((p2 > 0.5) != y2).mean() < forecast["high"] < forecast["before"] + 0.02
    )
    assert report.scorecard[0]["after"] is None and "label some new rows" in str(report)
    assert c2st.ShiftReport.from_json(report.to_json()) == report and "<h1>" in report.to_html()
    for blank in (np.full(1500, -100), [None] * 1500, np.where(np.arange(1500) < 5, y2, np.nan)):
        same = c2st.diagnose_shift(x1, y1, x2, blank, **options)
        assert same.context["forecast"] == pytest.approx(forecast)


@pytest.mark.parametrize("marker", [-100, None, np.nan])
def test_rows_with_no_label_count_for_x(marker):
    (x1, y1, x2, y2), predictions = events(shift=0.2, offset=0)
    few = [label if k < 40 else marker for k, label in enumerate(y2)]
    report = c2st.diagnose_shift(x1, y1, x2, few, predictions=predictions)
    assert report.covariate.reject and report.covariate.diagnostics["rows"] == [1500, 1500]
    assert report.context["labelled"] == [40, 1500]
    assert by_name(report)["error"]["after"] == ((predictions[1] > 0.5) != y2)[:40].mean()


def test_the_command_takes_a_metric_and_a_file_with_no_labels(tmp_path, capsys):
    (x1, y1, x2, y2), (p1, p2) = events(rows=500, column=1, offset=-1)
    old, new = (pd.DataFrame(x, columns=list("abc")).assign(p=p) for x, p in ((x1, p1), (x2, p2)))
    files = {"old": old.assign(sick=y1), "new": new.assign(sick=y2), "early": new}
    for name, frame in files.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = "--y", "sick", "--prediction", "p", "--metric", "recall", "--threshold", "0.3"
    for name, opening in (
        ("new", "The model's recall fell"),
        ("early", "If only the inputs moved, expect the model's recall"),
    ):
        assert main(["diagnose", *(str(tmp_path / f"{n}.csv") for n in ("old", name)), *flags]) == 0
        assert capsys.readouterr().out.startswith(opening)


def test_a_group_of_one_period_gets_a_probe():
    x1, y1, x2, y2 = linear(rows=200)
    report = c2st.diagnose_shift(x1, y1, x2, y2, time=(np.zeros(200), np.ones(200)))
    assert report.concept.inconclusive and report.scorecard[0]["name"] == "rmse"


def test_predictions_joined_to_the_wrong_rows_are_not_blamed_on_the_data():
    groups, (p1, p2) = events(rows=600, offset=0)
    report = c2st.diagnose_shift(*groups, predictions=(p1, p2[::-1]))
    assert report.action == "undecided" and not report.concept.reject
    assert "wrong rows" in " ".join(str(report).split())


def test_a_metric_that_the_labels_cannot_give_is_named():
    (x1, y1, x2, y2), predictions = events(rows=300, offset=0)
    report = c2st.diagnose_shift(x1, y1, x2, 0 * y2, predictions=predictions, metric="auc")
    assert report.harm["lacks"] == "auc" and "only one of the classes" in " ".join(
        str(report).split()
    )


def test_a_model_that_flags_most_rows_and_ranks_well_is_read_as_given():
    (x1, y1, x2, y2), _ = events(rows=600)
    eager = [expit(2 + 2 * x[:, 0]) for x in (x1, x2)]
    assert sk.accuracy_score(y1, eager[0] > 0.5) < 0.3
    card = by_name(c2st.diagnose_shift(x1, y1, x2, y2, predictions=eager))
    assert card["auc"]["after"] == pytest.approx(sk.roc_auc_score(y2, eager[1]))


def test_new_rows_named_by_columns_may_lack_the_label():
    (x1, y1, x2, _), _ = events(rows=300, shift=1, offset=0)
    old, new = (pd.DataFrame(x, columns=list("abc")) for x in (x1, x2))
    report = c2st.diagnose_shift(old.assign(event=y1), None, new, columns=(list("abc"), "event"))
    assert report.moved[0]["column"] == "a" and report.action == "undecided"


def test_harm_that_few_labels_cannot_rule_out_is_not_denied():
    doubted = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x1, x2 = rng.normal(0, 1, 800), rng.normal(0.6, 1, 30)
        y1, y2 = (x + np.exp(x / 2) * rng.standard_t(4, len(x)) for x in (x1, x2))
        report = c2st.diagnose_shift(x1, y1, x2, y2, predictions=(x1, x2))
        assert report.harm["worse"]["high"] > report.harm["notable"]
        assert "no harm" not in str(report)
        doubted += "rule out harm" in str(report).splitlines()[0]
    assert doubted
