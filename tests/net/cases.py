"""Every public call on small inputs. A case is a name, and a function that returns an answer."""

import contextlib
import io
import json
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.linear_model import Ridge
from torch.utils.data import DataLoader, TensorDataset

import torch_c2st as c2st
from tests.monitor.support import Model, loader, trainer
from tests.net.data import (
    NAMES,
    classes,
    events,
    images,
    named_classes,
    numbers,
    probabilities,
    shop,
    texts,
    vectors,
)
from torch_c2st import functional, learners, methods, modules, monitor
from torch_c2st.cli import main

CASES = {}
CATEGORY = {"y": "category"}
ROW = np.arange(200)


def add(name, call, *arguments, **options):
    CASES[name] = partial(call, *arguments, **options)


def case(function):
    CASES[function.__name__.replace("_", "-")] = function


def tensors(*arrays):
    return [torch.tensor(each.astype("f") if each.dtype == float else each) for each in arrays]


def each_x(change, groups):
    x1, y1, x2, y2 = groups
    return change(x1), y1, change(x2), y2


def each_y(change, groups):
    x1, y1, x2, y2 = groups
    return x1, change(y1), x2, change(y2)


def with_holes(x):
    return np.where(np.arange(x.size).reshape(x.shape) % 29 == 0, np.nan, x)


def same_inputs():
    x, y = numbers()[:2]
    return x, y, x, y + np.random.default_rng(1).normal(0.2, 0.4, len(y))


def predicted(groups, model):
    return model(groups[0]), model(groups[2])


test = c2st.conditional_test
add("test-null", test, *numbers())
add("test-numbers", test, *numbers(0.5))
add("test-vectors", test, *vectors(1.0))
add("test-frame", test, *shop(8))
add("test-events", test, *events(1.5))
add("test-classes", test, *named_classes("labels"))
add("test-integers", test, *classes("labels"))
add("test-wide", test, *classes("labels", columns=140), types=CATEGORY)
add("test-texts", test, *texts(0.3))
add("test-images", test, *images(0.4), types=CATEGORY)
add("test-encoder", test, *images(0.4), x_encoder=lambda x: x.float().mean(3).flatten(1))
add("test-sparse", test, *each_x(lambda x: sparse.csr_matrix(x.clip(0)), numbers(0.5)))
add("test-parts", test, *each_x(lambda x: {"a": x[:, :2], "b": x[:, 2] > 0}, numbers(0.5)))
add("test-one-hot", test, *each_y(lambda y: np.eye(4)[y], classes("labels")))
add("test-tags", test, *each_y(lambda y: [set(NAMES[:3][row > 0]) for row in y], vectors(1.0)))
add("test-holes-refused", test, *each_x(with_holes, numbers()))
add("test-holes-drop", test, *each_x(with_holes, numbers(0.5)), missing="drop")
add("test-holes-keep", test, *each_x(with_holes, numbers(0.5)), missing="keep")
add("test-clusters", test, *numbers(0.5), clusters=(ROW // 4, 50 + ROW // 4))
add("test-time", test, *numbers(0.5), time=True)
add("test-weights", test, *numbers(0.5), weights=(1.0 + ROW % 3, None))
add("test-counts", test, *events(1.0), counts=(1 + ROW % 2, 1 + ROW % 3))
add("test-pairs", test, *same_inputs(), pairs=True)
add("test-apart", test, numbers()[0] + 9, *numbers()[1:])
add("test-few-refused", test, *numbers(rows=8))


@case
def test_unlabelled():
    x1, y1, x2, y2 = classes("labels")
    return test(x1, y1, x2, np.where(np.arange(240) % 5, y2, -100), types=CATEGORY)


@case
def test_loaders():
    x1, y1, x2, y2 = tensors(*classes("labels"))
    return test(DataLoader(TensorDataset(x1, y1), 50), TensorDataset(x2, y2))


@case
def test_dask():
    x1, y1, x2, y2 = shop(8)
    return test(*(dd.from_pandas(each, npartitions=3) for each in (x1, y1, x2, y2)))


@case
def test_many_rows():
    return test(*numbers(0.03, rows=26_000))


for name in (
    *("classifier", "mmd-linear", "mmd-block", "mmd-quadratic", "weighted-mean", "weighted-rank"),
    *("cp", "dcp", "gcm", "pcm", "wgsc", "rcit", "cmmd", "cged"),
):
    add(f"method-{name}", test, *numbers(0.5, rows=120), method=name)
add("method-gcm-classes", test, *named_classes("labels"), method="gcm")
add("method-trial", test, *numbers(0.5), method=methods.DoublyRobust(ratio=1))
add(
    "method-outcome",
    test,
    *numbers(0.5),
    method=methods.DoublyRobust(outcome=learners.Estimator(Ridge()), folds=2),
)

x1, y1, x2, y2 = numbers(0.5)
add("marginal-numbers", c2st.marginal_test, x1, x2)
add("marginal-frame", c2st.marginal_test, *shop()[::2])
add("marginal-wide", c2st.marginal_test, *classes("mix", columns=140)[::2])
add("marginal-weights", c2st.marginal_test, x1, x2, weights=(1.0 + ROW % 3, None))
add("several", c2st.k_sample_test, [(x1[:100], y1[:100]), (x1[100:], y1[100:]), (x2, y2)])
add("model-draws", c2st.model_test, x1, y1, np.random.default_rng(2).normal(x1[:, 1], 1, (9, 200)))
add("model-law", c2st.model_test, x1, y1, torch.distributions.Normal(torch.tensor(x1[:, 1]), 0.5))
add("model-classes", c2st.model_test, *classes()[:2], probabilities(2 * classes()[0]))

diagnose = c2st.diagnose_shift
add("diagnose-null", diagnose, *numbers())
add("diagnose-tolerance", diagnose, *numbers(0.6), tolerance=0.2)
add("diagnose-vectors", diagnose, *vectors(1.0))
add("diagnose-frame", diagnose, *shop(10))
add("diagnose-compare", diagnose, *events(1.5), purpose="compare", names=("men", "women"))
add("diagnose-texts", diagnose, *texts(0.3))
add("diagnose-pairs", diagnose, *same_inputs(), pairs=True)
add("diagnose-weights", diagnose, *numbers(0.6), weights=(1.0 + ROW % 3, None))
add("diagnose-loss", diagnose, *numbers(0.6), loss=(y1**2, y2**2))
add("diagnose-wide", diagnose, *classes("labels", columns=140), types=CATEGORY)
add("diagnose-integers", diagnose, *classes("labels"))
for change in ("mix", "labels", "inputs", "new"):
    add(f"diagnose-{change}", diagnose, *named_classes(change))
add(
    "diagnose-grades",
    diagnose,
    *each_y(lambda y: pd.cut(pd.Series(y), [-9, -1, 0, 1, 9], labels=list("DCBA")), numbers(0.8)),
)
add(
    "diagnose-predictions",
    diagnose,
    *classes("labels"),
    predictions=predicted(classes("labels"), probabilities),
)

add("scan-numbers", c2st.find_changes, np.vstack([x1, x2]), np.r_[y1, y2 + 0.5])
add("scan-series", c2st.find_changes, None, np.r_[y1, y2 + 1])


@case
def scan_classes():
    x1, y1, x2, y2 = named_classes("labels")
    days = pd.date_range("2024-01-01", periods=120).repeat(4)
    return c2st.find_changes(np.vstack([x1, x2]), np.r_[y1, y2], days)


add("loss-numbers", c2st.estimate_loss, x1, y1**2, x2)
add("shares-names", c2st.estimate_shares, *named_classes("mix")[:3])
add("shares-integers", c2st.estimate_shares, *classes("mix")[:3])


@case
def loss_by_class():
    x1, y1, x2, _ = classes("mix")
    return c2st.estimate_loss(x1, 1.0 * (x1.argmax(1) != y1), x2, y1=y1)


add("weights-default", c2st.importance_weights, x1, x2, folds=2)
for learner in (learners.LLR(), learners.KLR(), learners.ULSIF(), learners.Splines()):
    name = type(learner).__name__.lower()
    add(f"weights-{name}", c2st.importance_weights, x1, x2, ratio=learner, folds=2)


@case
def ratio_frame():
    x1, _, x2, _ = shop()
    ratio = c2st.fit_ratio(x1, x2, clip=4)
    ratio.save("ratio.npz")
    later = c2st.load_ratio("ratio.npz")(x1[:4][["day", "used", "colour", "size"]])
    return {"weights": ratio(x2), "later": later, "diagnostics": ratio.diagnostics}


def adapt(x1, y1, x2, y2, model=None, **options):
    predictions = (model(x1), model(x2)) if model else None
    remedy = c2st.adapt(x1, y1, x2, y2, predictions=predictions, **options)
    if "fit" in options:
        return {"remedy": remedy, "corrected": remedy(x2[:3])}
    remedy.save("remedy.npz")
    later = c2st.load_remedy("remedy.npz")(x2[:3], model(x2[:3]) if model else None)
    return {"remedy": remedy, "corrected": later}


add("adapt-inputs", adapt, *classes("inputs"), probabilities)
add("adapt-probe", adapt, *named_classes("labels"))
add("adapt-unlabelled", adapt, *classes("mix")[:3], None, probabilities)
add("adapt-frame", adapt, *shop(10), lambda x: 50 + 10 * x["size"])
add("adapt-fit", adapt, *numbers(0.8), fit=lambda x, y, w: Ridge().fit(x, y, w).predict)


def detect(x1, y1, x2, y2, **options):
    detector = monitor.ShiftDetector(**options).fit(x1, y1)
    first = detector.update(x2[:100], y2[:100])
    detector.save("detector.npz")
    detector = monitor.ShiftDetector.load("detector.npz")
    waiting = detector.update(x2[100:], ids=np.arange(100, len(x2)))
    last = detector.label(np.arange(100, len(x2)), y2[100:])
    states = {"first": first, "waiting": waiting, "last": last, "test": detector.test(x2, y2)}
    return {**states, "diagnosis": str(detector.diagnose()).splitlines()}


add("detector-numbers", detect, *numbers(0.8))
add("detector-frame", detect, *shop(15))
add("detector-classes", detect, *classes("labels"), types=CATEGORY)


def measure(*groups):
    x1, y1, x2, y2 = tensors(*groups)
    metric = monitor.ShiftMetric()
    metric.update(x1, y1, reference=True)
    metric.update(x2, y2)
    return metric.compute()


add("metric-numbers", measure, *numbers(0.5))
add("metric-classes", measure, *classes("labels"))


@case
def callback_lightning():
    callback = monitor.ShiftCallback(on_alarm="log")
    trainer(callback, max_epochs=1).fit(Model(), loader(0), loader(1, flipped=True))
    return {"history": callback.history, "report": callback.report}


@case
def callback_hugging_face():
    import transformers

    from tests.monitor import language

    callback = monitor.HuggingFaceCallback(on_alarm="log")
    with contextlib.redirect_stdout(io.StringIO()):
        transformers.Trainer(
            transformers.LlamaForCausalLM(language.config()),
            language.arguments("run"),
            transformers.DataCollatorForSeq2Seq(language.tokenizer()),
            language.tokenized(language.questions(0)),
            language.tokenized(language.questions(1, wrong_every=3)),
            callbacks=[callback],
        ).train()
    return {"history": callback.history, "text": str(callback.report).splitlines()}


def train(module, data):
    trainer(max_epochs=2).fit(module, data)
    return module.eval()


@case
def modules_route():
    x1, y1, x2, y2 = tensors(*classes("labels"))
    data = modules.TwoSampleData(x1, x2, y1, y2)
    ratio = train(modules.DensityRatio(), data)
    classifier = train(modules.WeightedClassifier(ratio=ratio, classes=4), data)
    method = methods.Classifier(ratio=ratio, classifier=classifier)
    return {
        "ratio": ratio(x2[:4]),
        "classifier": classifier(x2[:4], y2[:4]),
        "test": test(*data.part("test"), method=method, types=CATEGORY),
    }


@case
def modules_regressor():
    x1, y1, x2, y2 = tensors(*numbers())
    return train(modules.Regressor(), modules.TwoSampleData(x1, x2, y1, y2))(x2[:4])


@case
def modules_class_predictor():
    x1, y1, x2, y2 = tensors(*classes())
    return train(modules.ClassPredictor(classes=4), modules.TwoSampleData(x1, x2, y1, y2))(x2[:2])


@case
def functional_statistics():
    v1, v2 = tensors(*numbers()[::2])
    ratio = (0.4 * v2[:, 0] - 0.08).exp()
    signs = torch.tensor(np.random.default_rng(0).choice([-1, 1], (3, 200))).float()
    return {
        "accuracy": functional.accuracy_statistic(v1[:, 0] > 0, v2[:, 0] < 0, ratio),
        "block": functional.block_mmd(v1, v2, ratio, block_size=10, bandwidth=1.0),
        "quadratic": functional.quadratic_mmd(v1, v2, ratio, bandwidth=1.0, multipliers=signs),
        "bandwidth": functional.median_bandwidth(v1),
        "pvalue": functional.monte_carlo_pvalue(v1[0, 0], v2[:, 0]),
        "size": functional.subsample_size(200, 300, 0.2),
    }


def command(line):
    """Run a command in the current folder, on files that are written here."""
    x1, y1, x2, y2 = shop(10)
    old, new = (x.assign(price=y, guess=50 + 10 * x["size"]) for x, y in ((x1, y1), (x2, y2)))
    old.to_csv("old.csv")
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    both = pd.concat([old.assign(site="north"), new.assign(site="south")], ignore_index=True)
    both.assign(order=both.index).to_csv("all.csv", index=False)
    both.to_parquet("folder", partition_cols=["site"])
    x1, y1, x2, _ = named_classes("mix")
    pd.DataFrame(x1, columns=list("abcd")).assign(tree=y1).to_csv("trees.csv", index=False)
    pd.DataFrame(x2, columns=list("abcd")).to_json("trees.jsonl", orient="records", lines=True)

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(line.split())
    lines = out.getvalue().splitlines()
    answer = {"status": status, "stdout": lines[:60], "stderr": err.getvalue().splitlines()}
    if Path("out.json").exists():
        answer["json"] = json.loads(Path("out.json").read_text("utf-8"))
    if Path("out.csv").exists():
        answer["csv"] = pd.read_csv("out.csv").to_dict("list")
    return answer


for name, line in {
    "test": "test old.csv new.csv --y price --ignore guess --fail-on-reject --output out.json",
    "folder": "test folder --group site --y price --x size,colour --output out.json",
    "diagnose": "diagnose old.csv new.csv --y price --prediction guess --output out.json",
    "adapt": "adapt old.csv new.csv --y price --prediction guess --output out.csv",
    "shares": "shares trees.csv trees.jsonl --y tree --output out.json",
    "scan": "scan all.csv --time order --y price --x size,colour,used --output out.json",
    "weights": "weights old.csv new.csv --y price --x size,used --output out.csv",
    "refused": "test old.csv new.csv --y prize",
}.items():
    add(f"command-{name}", command, line)
