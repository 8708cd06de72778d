"""Every public call, as a function from groups to figures. A new one needs a line in `CALLS`."""

import contextlib
import io
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import transformers
from lightning.pytorch import LightningModule

import torch_c2st as c2st
from tests.battery import figures, forms
from tests.monitor.language import arguments
from tests.monitor.support import trainer
from torch_c2st import modules, monitor
from torch_c2st.cli import main

OF_X = "containers datasets streams names missing"
OF_Y = OF_X + " y"
PER_ROW = OF_Y + " arguments"
OF_FILES = "files names missing y"
ADDED_ROWS = ("rows with a hole", "no *")
ANY_DATA = ("numbers", "classes", "table")


@dataclass(frozen=True)
class Call:
    """
    Args:
        name: The public names that it runs, and after a colon what sets it apart.
        run: Takes a group for each of the `roles`, and the options that the rows need.
        reads: Which variations apply. "containers", "datasets", "streams" and "files" are forms.
            The others say that it reads "y", the "names" of columns and classes, `missing=`, or
            other "arguments" with a value for each row.
        form: How it gets rows that vary only in their content.
        like: Another call, whose answer it must give.
        redrawn_by: Patterns of variations under which its seeded draws fall differently, as when
            it draws for each row before it leaves any out. The answer then need only be alike.
        main: The default suite gives it the variations that are marked `always`.
    """

    name: str
    run: Callable
    reads: str = OF_Y
    roles: tuple = ("old", "new")
    data: tuple = ANY_DATA
    form: Callable = forms.frames
    like: str | None = None
    redrawn_by: tuple = ()
    main: bool = True


def given(old, new, **keywords):
    """Arguments with an entry for each group: `weights="weight"` gives both groups' weights."""
    return {key: (getattr(old, name), getattr(new, name)) for key, name in keywords.items()}


def conditional(**keywords):
    def run(old, new, **options):
        options |= given(old, new, **keywords)
        return figures.of_test(c2st.conditional_test(old.x, old.y, new.x, new.y, **options))

    return run


def marginal(old, new, types=None, **options):
    return figures.of_test(c2st.marginal_test(old.x, new.x, **options))


def several(old, new, **options):
    return figures.of_test(c2st.k_sample_test([(old.x, old.y), (new.x, new.y)], **options))


def model(new, **options):
    return figures.of_model_test(c2st.model_test(new.x, new.y, new.prediction, **options), new)


def diagnose(**keywords):
    def run(old, new, **options):
        options |= given(old, new, **keywords)
        return figures.of_diagnosis(c2st.diagnose_shift(old.x, old.y, new.x, new.y, **options), new)

    return run


def scan(both, **options):
    return figures.of_scan(c2st.find_changes(both.x, both.y, both.time, **options), both)


def loss(old, new, types=None, **options):
    return figures.of_loss(c2st.estimate_loss(old.x, old.loss, new.x, **options), new)


def shares(old, new, **options):
    return figures.of_shares(c2st.estimate_shares(old.x, old.y, new.x, **options), old)


def weights(old, new, types=None, **options):
    return figures.of_weights(c2st.importance_weights(old.x, new.x, folds=2, **options), new)


def ratio(old, new, later, types=None, **options):
    c2st.fit_ratio(old.x, new.x, **options).save("ratio.npz")
    return figures.of_weights(c2st.load_ratio("ratio.npz")(later.x).detach(), later)


def adapt(old, new, later, **options):
    options |= given(old, new, predictions="prediction")
    c2st.adapt(old.x, old.y, new.x, new.y, **options).save("remedy.npz")
    remedy = c2st.load_remedy("remedy.npz")
    corrected = remedy(later.x, later.prediction)
    return figures.of_gain(remedy) | figures.of_predictions(corrected, later, remedy.classes)


def least_squares(x, y, weights):
    """A user's own model, which knows its columns by their order."""

    def matrix(rows):
        rows = pd.DataFrame(rows) if isinstance(rows, dict) else rows
        rows = rows.toarray() if hasattr(rows, "toarray") else rows
        values = np.array(rows.detach() if torch.is_tensor(rows) else rows, float)
        return values.reshape(len(values), -1)

    def design(rows):
        return np.pad(matrix(rows), [(0, 0), (0, 1)], constant_values=1)

    root = np.sqrt(matrix(weights))
    scale = np.abs(design(x)).max(0)
    slopes = (
        np.linalg.lstsq(root * design(x) / scale, root * matrix(y), rcond=None)[0][:, 0] / scale
    )
    return lambda rows: design(rows) @ slopes


def retrain(old, new, later, **options):
    remedy = c2st.adapt(old.x, old.y, new.x, new.y, fit=least_squares, **options)
    return figures.of_gain(remedy) | figures.of_predictions(remedy(later.x), later)


def detector(old, new, **options):
    monitor.ShiftDetector(**options).fit(old.x, old.y).save("detector.npz")
    watching = monitor.ShiftDetector.load("detector.npz")
    state = watching.update(new.x, new.y)
    return {
        **figures.of_test(watching.test(new.x, new.y)),
        "evidence so far": figures.evidence(state["pvalue"]),
    }


def late_labels(old, new, **options):
    watching = monitor.ShiftDetector(**options).fit(old.x, old.y)
    watching.update(new.x, ids=new.identifier)
    watching.label(new.identifier, new.y)
    return figures.of_diagnosis(watching.diagnose(), new)


def metric(old, new, **_):
    shift = monitor.ShiftMetric()
    shift.update(old.x, old.y, reference=True)
    shift.update(new.x, new.y)
    return figures.of_look(shift.compute())


class Idle(LightningModule):
    """A model for either trainer, which has nothing to learn."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))

    def forward(self, step):
        return {"loss": self.weight.sum()}

    def validation_step(self, batch):
        return None


def watched(callback, new):
    suspects = new.origin[callback.report.suspects[:3]]
    return {**figures.of_look(callback.history[0]), "rows": sorted(suspects.tolist())}


def lightning_callback(old, new, **_):
    callback = monitor.ShiftCallback(old.x, new.x, on_alarm="log")
    trainer(callback).validate(Idle(), [0], verbose=False)
    return watched(callback, new)


@contextlib.contextmanager
def own_seeds():
    """For the steps that are the user's, such as building a network, and do use global seeds."""
    python, numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    random.setstate(python)
    np.random.set_state(numpy)


@own_seeds()
def hugging_face_callback(old, new, **_):
    callback = monitor.HuggingFaceCallback(old.x, new.x, on_alarm="log")
    steps, settings = [{"step": 0}], arguments("run", max_steps=1)
    transformers.Trainer(Idle(), settings, train_dataset=steps, callbacks=[callback]).train()
    return watched(callback, new)


def module(kind, **settings):
    @own_seeds()
    def run(old, new, later, **_):
        network = kind(**settings)
        trainer(max_epochs=1).fit(network, modules.TwoSampleData(old.x, new.x, old.y, new.y))
        inputs = (later.x, later.y) if kind is modules.WeightedClassifier else (later.x,)
        return figures.of_predictions(network.eval()(*inputs), later)

    return run


def command(name, groups, options, *flags):
    """Run a command on the groups' files, and return what it printed."""
    first = groups[0]
    line = [name, *(word for group in groups for word in group.arguments), *flags]
    line += ["--y", "label", "--x", ",".join(first.x), "--missing", options.get("missing", "raise")]
    if first.classes:
        line += ["--categorical", "label"]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(line)
    if status == 2:
        raise c2st.InputError(err.getvalue())
    assert status == 0, err.getvalue()
    return out.getvalue()


def c2st_test(*groups, **options):
    printed = command("test", groups, options, "--json", "--weight", "weight")
    return figures.of_test(c2st.Result.from_json(printed))


def c2st_diagnose(old, new, **options):
    printed = command("diagnose", (old, new), options, "--json")
    return figures.of_diagnosis(c2st.ShiftReport.from_json(printed), new)


def c2st_scan(both, **options):
    printed = command("scan", (both,), options, "--json", "--time", "time")
    return figures.of_scan(c2st.Changes.from_json(printed), both)


def c2st_shares(old, new, **options):
    printed = command("shares", (old, new), options, "--json")
    return figures.of_shares(c2st.ShareEstimate.from_json(printed), old)


def c2st_weights(old, new, later, **options):
    command("weights", (old, new), options, "--save", "ratio.npz", "--output", "weights.csv")
    written, saved = pd.read_csv("weights.csv", index_col="row"), c2st.load_ratio("ratio.npz")
    real = np.flatnonzero(new.origin >= 0)
    np.testing.assert_allclose(written.weight[real], saved(new.x.iloc[real]), rtol=1e-3)
    return figures.of_weights(saved(later.x), later)


def c2st_adapt(old, new, later, **options):
    names = ",".join(map(str, pd.DataFrame(old.prediction)))
    flags = "--json", "--prediction", names, "--output", "corrected.csv"
    remedy = c2st.Remedy.from_json(command("adapt", (old, new, later), options, *flags))
    corrected = pd.read_csv("corrected.csv", index_col="row").to_numpy()
    return figures.of_gain(remedy) | figures.of_predictions(corrected, later, remedy.classes)


def of_monitor(name, run, reads, form, **options):
    data = ("numbers", "classes")
    return Call(
        name, run, reads, data=data, form=form, redrawn_by=(*ADDED_ROWS, "stream"), **options
    )


def of_module(name, kind, data, reads="y", **settings):
    """A stream's rows are dealt to the parts by place, so it trains on others and is left out."""
    run = module(kind, **settings)
    return Call(name, run, f"containers datasets {reads}", WITH_LATER, (data,))


def of_command(name, run, like, reads=OF_FILES, **options):
    return Call(f"c2st {name}", run, reads, form=forms.csv, like=like, **options)


WITH_LATER = ("old", "new", "later")
# A remedy learns from the X of these rows.
WITHOUT_LABEL = ("no label*", "no number")
UNLABELLED = ("old", "unlabelled")
CLASSES = ("classes",)
CALLS = [
    Call("conditional_test", conditional()),
    Call("conditional_test: weights", conditional(weights="weight"), PER_ROW),
    Call("conditional_test: clusters", conditional(clusters="cluster"), PER_ROW, main=False),
    Call("conditional_test: time", conditional(time="time"), PER_ROW, main=False),
    Call("marginal_test", marginal, OF_X),
    Call("k_sample_test", several),
    Call("model_test", model, PER_ROW, ("new",), CLASSES, redrawn_by=(*ADDED_ROWS, "predictions*")),
    Call("diagnose_shift", diagnose()),
    Call("diagnose_shift: predictions", diagnose(predictions="prediction"), PER_ROW, main=False),
    Call("diagnose_shift: loss", diagnose(loss="loss"), PER_ROW, data=("numbers",), main=False),
    Call("find_changes", scan, PER_ROW, ("both",)),
    Call("estimate_loss", loss, OF_X + " arguments"),
    Call("estimate_shares", shares, roles=UNLABELLED, data=CLASSES),
    Call("importance_weights", weights, OF_X),
    Call("fit_ratio, load_ratio", ratio, OF_X, WITH_LATER),
    Call("adapt, load_remedy", adapt, PER_ROW, WITH_LATER, redrawn_by=WITHOUT_LABEL),
    Call("adapt: fit", retrain, roles=WITH_LATER, data=("numbers",), main=False),
    Call("ShiftDetector", detector),
    Call("ShiftDetector: late labels", late_labels, "containers names missing y", main=False),
    of_monitor("ShiftMetric", metric, "containers missing y", forms.tensors),
    of_monitor("ShiftCallback", lightning_callback, "datasets streams missing y", forms.loader),
    of_monitor("HuggingFaceCallback", hugging_face_callback, "datasets", forms.loader, main=False),
    of_module("DensityRatio, TwoSampleData", modules.DensityRatio, "numbers", "names"),
    of_module("WeightedClassifier", modules.WeightedClassifier, "classes"),
    of_module("Regressor", modules.Regressor, "numbers", "names y"),
    of_module("ClassPredictor", modules.ClassPredictor, "classes"),
    of_command("test", c2st_test, "conditional_test: weights"),
    of_command("diagnose", c2st_diagnose, "diagnose_shift", main=False),
    of_command("scan", c2st_scan, "find_changes", roles=("both",)),
    of_command("shares", c2st_shares, "estimate_shares", roles=UNLABELLED, data=CLASSES),
    of_command(
        "weights", c2st_weights, "fit_ratio, load_ratio", "files names missing", roles=WITH_LATER
    ),
    of_command(
        "adapt",
        c2st_adapt,
        "adapt, load_remedy",
        OF_FILES + " arguments",
        roles=WITH_LATER,
        redrawn_by=WITHOUT_LABEL,
        main=False,
    ),
]
