"""A remedy serves the user's metric, stays in Y's range, and is scored as it will be used."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
import torchmetrics
from scipy.special import expit
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression

import torch_c2st as c2st
from torch_c2st.adaptation.folds import Folds
from torch_c2st.adaptation.outlook import later_range
from torch_c2st.api import adapting
from torch_c2st.cli import main
from torch_c2st.data.sample import prepare
from torch_c2st.functional.links import fit_folds, fit_wide


@pytest.fixture(autouse=True)
def _no_diagnosis(monkeypatch):
    """It takes most of the time, and runs only if `report` is read."""
    monkeypatch.setattr(adapting, "_MOST_DIAGNOSED_LEVELS", -1)


def adapt(old, new, **options):
    return c2st.adapt(*old[:2], *new[:2], predictions=(old[2], new[2]), **options)


def corrected(remedy, rows):
    return remedy(rows[0], rows[2]).double().numpy()


def events(rng, rows, moved, base=-3.0):
    x = rng.normal(size=(rows, 4))
    logit = base + 1.5 * x[:, 0]
    return x, (rng.random(rows) < expit(logit + moved * (x[:, 1] - 0.45))) * 1, expit(logit - moved)


def costs(rng, rows, moved):
    x = rng.normal(size=(rows, 3))
    mean = np.exp(5 + 0.5 * x[:, 0])
    return x, mean * np.exp(moved * (0.4 + 0.3 * x[:, 1])) * rng.lognormal(-0.5, 1, rows), mean


def relabelled(rng, rows, moved):
    y = rng.integers(2, size=rows)
    x = rng.normal(4 * np.eye(2)[y])
    return x, np.maximum(y, rng.random(rows) < 0.7 * moved), expit(4 * (x[:, 1] - x[:, 0]))


@cache
def three(draw, rows=800, seed=0):
    rng = np.random.default_rng(seed)
    return draw(rng, rows, 0), draw(rng, rows, 1), draw(rng, 20_000, 1)


NAIVE = {
    "softmax": lambda eta, y: scipy.special.logsumexp(eta, 1) - (y * eta).sum(1),
    "poisson": lambda eta, y: (np.exp(eta) - y * eta).sum(1),
    "absolute": lambda eta, y: np.hypot(1, y - eta).sum(1),
}


@pytest.mark.parametrize("link", NAIVE)
@pytest.mark.parametrize(("fit", "rows"), [(fit_folds, 200), (fit_wide, 4)])
def test_a_head_reaches_its_minimum_from_a_sure_and_wrong_start(link, fit, rows):
    rng = np.random.default_rng(0)
    design, y = np.c_[np.ones(rows), rng.normal(size=(rows, 5))], np.eye(2)[np.arange(rows) % 2]
    offset = np.tile([-7.0, 2.0], (rows, 1))

    def loss(beta):
        return NAIVE[link](offset + design @ beta.reshape(2, 6).T, y).sum() + beta @ beta / 4

    given = (torch.tensor(each).float() for each in (design, y, np.ones((1, rows))))
    found = fit(*given, torch.full((6,), 0.5).double(), link, 40, torch.tensor(offset).float())
    least = scipy.optimize.minimize(loss, np.zeros(12)).fun
    assert loss(found.double().numpy().ravel()) == pytest.approx(least, rel=1e-3)


def test_recall_is_raised_without_flagging_everything():
    old, new, later = three(events)
    remedy = adapt(old, new, metric="recall", threshold=0.3)
    before, after = (p >= 0.3 for p in (later[2], corrected(remedy, later)))
    gain = metrics.recall_score(later[1], after) - metrics.recall_score(later[1], before)
    assert gain > 0.2 and remedy.gain["low"] < gain < remedy.gain["high"] and after.mean() < 0.3
    assert remedy.scorecard[0]["before"] == metrics.recall_score(new[1], new[2] >= 0.3)
    text = " ".join(str(remedy).split())
    assert "Keep flagging from 0.3" in text and "before and after" in text


def test_the_threshold_moves_for_the_first_of_two_named_classes(tmp_path):
    def named(x, y, p):
        return x, np.where(y, "fraud", "sound"), pd.DataFrame({"fraud": p, "sound": 1 - p})

    old, new, later = (named(*each) for each in three(events))
    adapt(old, new, metric=torchmetrics.classification.BinaryF1Score()).save(tmp_path / "r.npz")
    flagged = corrected(c2st.load_remedy(tmp_path / "r.npz"), later)[:, 0] > 0.5
    plain = corrected(adapt(old, new), later)[:, 0] > 0.5
    scores = [metrics.f1_score(later[1] == "fraud", each) for each in (flagged, plain)]
    assert scores[0] > scores[1] + 0.03


def test_a_rare_class_is_judged_by_ranks_and_stays_flagged():
    old, new, later = (
        (x, y, expit(np.log(p) + 4)) for x, y, p in three(lambda *a: events(*a, -4.5))
    )
    remedy = adapt(old, new)
    assert remedy.to_dict()["loss"] == "average precision"
    recalls = [(p[later[1] > 0] > 0.5).mean() for p in (later[2], corrected(remedy, later))]
    assert recalls[1] > recalls[0] / 2 > 0.1


@pytest.mark.parametrize(
    "asked", [{"loss": "absolute"}, {"metric": "mae"}, {"metric": torchmetrics.MeanAbsoluteError()}]
)
def test_an_absolute_error_is_fitted_by_a_median(asked):
    old, new, later = three(costs)
    median = later[2] * np.exp(0.4 + 0.3 * later[0][:, 1] - 0.5)
    found = corrected(adapt(old, new, **asked), later)
    assert np.abs(found - later[1]).mean() < 1.02 * np.abs(median - later[1]).mean()


@pytest.mark.parametrize(("unit", "origin"), [(1e-20, 0), (1e60, 0), (10, 1.7e9)])
def test_the_units_of_y_change_nothing(unit, origin):
    x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 200))
    groups = (x1, x1 + e1, x1), (x2, x2 + e2 + 1, x2)
    moved = [(x, unit * y + origin, unit * p + origin) for x, y, p in groups]
    plain, remedy = adapt(*groups), adapt(*moved)
    assert json.loads(remedy.to_json())["gain"]["low"] / unit**2 == pytest.approx(
        plain.gain["low"], rel=1e-2
    )
    found = (corrected(remedy, moved[1]) - origin) / unit
    assert found == pytest.approx(corrected(plain, groups[1]), abs=1e-2)


@pytest.mark.parametrize(
    ("columns", "observe", "guess", "ends"),
    [
        (1, lambda s: np.exp(s).round() + 0.0, np.exp, (1e-9, np.inf)),
        (1, lambda s: (3 + s).round().clip(1, 5), lambda s: 3 + s, (1, 5)),
        (1, expit, expit, (0, 1)),
        (3, lambda s: (s > 0) * 1, expit, (0, 1)),
    ],
)
def test_corrections_stay_in_range(columns, observe, guess, ends):
    x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 300, columns))
    remedy = adapt((x1, observe(x1 + e1), guess(x1)), (x2, observe(3 * x2 + e2 - 1), guess(x2)))
    found = remedy(2 * x2, guess(2 * x2))
    assert remedy.gain["low"] > 0 and ends[0] <= found.min() and found.max() <= ends[1]


def test_weights_say_which_rows_matter():
    x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 400))
    heavy = np.arange(400) % 2
    old, new = (x1, x1 + e1, x1), (x2, x2 + e2 + 2 * heavy, x2)
    weights = None, 1 + 19 * heavy
    remedy = adapt(old, new, weights=weights)
    before = np.average((new[1] - x2) ** 2, weights=weights[1])
    assert remedy.options[0]["loss"] == pytest.approx(before)
    retrained = c2st.adapt(
        *old[:2], *new[:2], weights=weights, fit=lambda x, y, w: constant(y - x, w)
    )
    assert 1.7 < float(remedy([0.0], [0.0])) < 2.1 and 1.7 < retrained(np.zeros(1))[0] < 2.1


def constant(values, weights):
    return lambda x: x + np.average(values, weights=weights)


def test_in_time_no_fit_sees_a_row_as_late_as_those_that_it_scores():
    rng = np.random.default_rng(0)
    x, time = rng.normal(size=(4, 300)), rng.integers(40, size=(2, 300))
    sample, _ = prepare([x[:2], x[2:]], seed=0, time=tuple(time))
    folds, moments = Folds.of(sample, torch.ones(600, dtype=torch.bool)), sample.dependence.moments
    assert folds.scored.sum() > 180
    for k, seen in enumerate(folds.seen[:-1]):
        assert moments[seen].max() < moments[folds.held & (folds.owner == k)].min()


def test_in_time_the_latest_rows_score_a_retrained_model():
    (y1, y2), days, calls = np.random.default_rng(0).normal(size=(2, 100)), np.arange(200.0), []

    def fit(x, y, weights):
        return lambda later: calls.append((x.max(), later.min())) or np.full(len(later), y.mean())

    c2st.adapt(days[:100], y1, days[100:], y2 + 2, fit=fit, time=(days[:100], days[100:]))
    assert len(calls) > 3 and all(learned < scored for learned, scored in calls)


def test_a_later_range_follows_the_series():
    noise, steps = np.ones(20), np.arange(20.0)
    flat, falling = later_range((-1) ** steps, noise, 0.05), later_range(-steps, noise, 0.05)
    assert -2 < flat[0] < -0.4 and 0.4 < flat[1] < 2 and falling[0] < -29.5 < falling[1] < -10


def test_the_model_that_won_is_returned_though_fit_shares_an_estimator():
    rng, shared = np.random.default_rng(0), LinearRegression()
    x1, x2 = rng.normal(size=(600, 20)), rng.normal(size=(50, 20))
    y1, y2 = x1.sum(1), x2.sum(1) + rng.normal(0, 10, 50)
    for seed in range(4):
        remedy = c2st.adapt(x1, y1, x2, y2, fit=lambda *a: shared.fit(*a).predict, seed=seed)
        if remedy.options[0]["weight"]:
            break
    assert remedy.options[0]["weight"] and remedy(x1) == pytest.approx(y1)


def test_fit_encodes_whole_numbers_once():
    x, encoded = np.random.default_rng(0).normal(size=(200, 2)), []
    counts = np.exp(x[:, 0] + 1).round()
    options = {"fit": lambda *a: LinearRegression().fit(*a).predict}
    options["x_encoder"] = lambda rows: encoded.append(len(rows)) or torch.as_tensor(rows)
    c2st.adapt(x[:100], counts[:100], x[100:], counts[100:], **options)
    assert 200 <= sum(encoded) < 400


def clusters(seed, shift):
    """Five classes in 40 columns. `shift` is of the classes' centres, or of all rows alike."""
    rng = np.random.default_rng(seed)
    y, centres = rng.integers(5, size=(4, 400)), 0.55 * rng.normal(size=(5, 40))
    moved = centres + shift[0] * rng.normal(size=(5, 40)) + shift[1] * rng.normal(size=40)
    x = rng.normal([centres[y[0]], centres[y[1]], moved[y[2]], moved[y[3]]])
    model = LogisticRegression(C=0.1).fit(x[0], y[0]).predict_proba
    return [(x[k], y[k], model(x[k])) for k in (1, 2, 3)]


def error(probabilities, rows):
    return (probabilities.argmax(1) != rows[1]).mean()


def test_unlabelled_rows_help_beside_a_few_labels():
    old, new, later = clusters(0, (0.7, 0.5))
    some = adapt(old, (new[0], np.where(np.arange(400) < 25, new[1], -100), new[2]))
    alone = adapt(old, [each[:25] for each in new])
    assert error(corrected(some, later), later) < error(corrected(alone, later), later) - 0.01
    assert "self-training" in [each["name"] for each in some.options] and "375 more" in str(some)


def test_with_no_labels_a_drift_is_undone_and_no_gain_is_claimed():
    old, new, later = clusters(0, (0.3, 1.5))
    remedy = adapt(old, (new[0], None, new[2]))
    assert error(corrected(remedy, later), later) < error(later[2], later) - 0.05
    assert remedy.gain is None and "This assumes that the inputs drifted" in str(remedy)


@pytest.mark.parametrize("means", [(0, 2), (2, 0), (1, 0)])
def test_with_no_labels_a_selection_is_left_alone(means):
    rng = np.random.default_rng(0)
    x1, x2 = (rng.normal([mean, 0, 0], size=(500, 3)) for mean in means)
    p1, p2 = expit(3 * x1[:, 0]), expit(3 * x2[:, 0])
    remedy = adapt((x1, rng.random(500) < p1, p1), (x2, None, p2))
    assert remedy(x2, p2).numpy() == pytest.approx(p2, abs=1e-5)


def test_a_slow_diagnosis_waits_until_it_is_read():
    remedy = adapt(*three(relabelled, 200)[:2])
    assert callable(remedy._report) and remedy.report.concept.reject


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "f1"}, "Unknown metric"),
        ({"metric": "mae", "loss": "log"}, "suit different Ys"),
        ({"metric": "auc"}, "does not suit Y"),
        ({"threshold": 0.3}, "threshold is for two classes"),
        ({"time": (np.zeros(800), np.ones(800))}, "at least 3 distinct values"),
        ({"metric": torchmetrics.MeanMetric()}, "higher_is_better"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused(options, message):
    with pytest.raises(c2st.InputError, match=message):
        adapt(*three(costs)[:2], **options)


def test_the_command_takes_the_same_wishes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    groups, days, weights = (
        three(events)[:2],
        np.arange(1600).reshape(2, -1),
        1 + np.arange(800) % 3,
    )
    for name, (x, y, p), day in zip(("old", "new"), groups, days, strict=True):
        frame = pd.DataFrame(x, columns=list("abcd")).assign(y=y, p=p, day=day, w=weights)
        frame.to_csv(f"{name}.csv", index=False)
    flags = "--y y --prediction p --metric recall --threshold 0.3 --time day --weight w --json"
    assert main(f"adapt old.csv new.csv {flags}".split()) == 0
    found = json.loads(capsys.readouterr().out)
    remedy = adapt(
        *groups, metric="recall", threshold=0.3, time=tuple(days), weights=(weights,) * 2
    )
    assert found["forward"] and found["gain"] == pytest.approx(remedy.gain, abs=0.01)


@pytest.mark.slow
def test_it_is_no_worse_than_a_logistic_regression_of_the_pooled_rows():
    gaps = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(4000, 20))
        y = (x @ rng.normal(size=(20, 5))).argmax(1)
        p = LogisticRegression().fit(x[:200], y[:200]).predict_proba(x)
        cuts = (each[200:] for each in (x, y, p))
        old, new, later = zip(*(np.split(each, [1000, 1100]) for each in cuts), strict=True)
        pooled = LogisticRegression().fit(x[200:1300], y[200:1300]).predict_proba(later[0])
        gaps.append(error(corrected(adapt(old, new), later), later) - error(pooled, later))
    assert np.mean(gaps) < 0.015


def dated(rng):
    """Each day's level keeps 0.9 of the last one's. A month is labelled, and the next is later."""
    levels = scipy.signal.lfilter([0.3], [1, -0.9], rng.normal(size=200))[80:]
    days = [
        np.repeat(np.arange(a, b), k) for a, b, k in ((0, 60, 10), (60, 90, 20), (90, 120, 300))
    ]
    xs = [rng.normal(size=len(day)) for day in days]
    groups = [(x, rng.normal(x + levels[t] + (t >= 60)), x) for x, t in zip(xs, days, strict=True)]
    return groups, {"time": (days[0], days[1])}


def drawn(draw, rows, **options):
    return lambda rng: ([draw(rng, n, k) for n, k in ((rows, 0), (rows, 1), (10**5, 1))], options)


def less_squared(y, p):
    return -np.mean((y - p) ** 2)


KINDS = {
    "confident": (drawn(relabelled, 300), lambda y, p: np.mean((p > 0.5) == y)),
    "rare": (
        drawn(lambda *a: events(*a, -5.7), 3000, metric="average precision"),
        metrics.average_precision_score,
    ),
    "cost": (drawn(costs, 500), less_squared),
    "median cost": (drawn(costs, 500, loss="absolute"), lambda y, p: -np.abs(y - p).mean()),
    "dated": (dated, less_squared),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_interval_covers_the_gain_on_later_rows(kind):
    (draw, merit), covered = KINDS[kind], 0
    for seed in range(10_000, 10_100):
        (old, new, later), options = draw(np.random.default_rng(seed))
        remedy = adapt(old, new, seed=seed, **options)
        before, after = (remedy(later[0], later[2], option=o).numpy() for o in ("nothing", None))
        gain = merit(later[1], after) - merit(later[1], before)
        covered += remedy.gain["low"] <= gain <= remedy.gain["high"]
    print(kind, covered)
    assert covered >= 88


def test_no_tensor_is_made_on_the_default_device():
    (old, new, _), (before, after, _) = three(events, 300), clusters(0, (0.3, 1.5))
    some = np.where(np.arange(400) < 60, after[1], -100)
    calls = [
        lambda: adapt(old, new, metric="recall", time=True, weights=(None, 1 + new[1])),
        lambda: adapt(*three(costs, 200)[:2], loss="absolute"),
        lambda: adapt(before, (after[0], some, after[2])),
        lambda: adapt(before, (after[0], None, after[2])),
    ]
    for call in calls:
        with torch.device("meta"):
            remedy = call()
        assert all(each.is_cpu for each in remedy.buffers())


def test_new_labels_that_are_all_a_default_are_refused():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, 300, 2))
    p1, p2 = (1 / (1 + np.exp(1 - x[:, 0])) for x in (x1, x2))
    with pytest.raises(ValueError, match="All 300 new labels are the same"):
        c2st.adapt(x1, rng.random(300) < p1, x2, np.zeros(300, bool), predictions=(p1, p2))


def test_the_command_keeps_a_measurement_that_parts_the_groups(tmp_path, capsys):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(400, 2)), columns=["dose", "age"])
    rows = rows.assign(y=abs(rows.dose) + 0.1 * rng.normal(size=400), guess=-rows.dose)
    files = [str(tmp_path / name) for name in ("old.csv", "new.csv")]
    for path, (_, part) in zip(files, rows.groupby(rows.dose > 0), strict=True):
        part.to_csv(path, index=False)
    main(["adapt", *files, "--y", "y", "--prediction", "guess", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["scorecard"][0]["after"] < 0.1 and found["mechanism"] != "labels"
