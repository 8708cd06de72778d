"""Ways to give the same rows. None of them may change an answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests.battery import forms
from tests.battery.forms import frames
from tests.battery.groups import PER_ROW, joined


@dataclass(frozen=True)
class Variation:
    """
    Args:
        change: Edits a group of pandas objects.
        form: Then puts it in other containers. None is the call's usual form.
        later: The form of the rows that a fitted ratio or remedy gets, if it is another.
        data: What it runs on. A call takes the first that it can.
        needs: What a call must read for this to mean anything. See `Call.reads`.
        reorders: The columns or classes come in another order, so seeded draws fall differently,
            and the answer need only be alike.
        always: The default suite gives it to every main call.
    """

    name: str
    change: Callable = frames
    form: Callable | None = None
    later: Callable | None = None
    data: tuple = ("numbers", "classes")
    needs: str = ""
    reorders: bool = False
    always: bool = False

    def apply(self, group, usual_form):
        form = self.later if group.role == "later" and self.later else self.form or usual_form
        return form(self.change(group))


def after_old(change):
    return lambda group: group if group.role == "old" else change(group)


def reverse_columns(group):
    return replace(group, x=group.x.iloc[:, ::-1])


def reverse_predictions(group):
    named = rename_classes("ash", "elm", "fir")(group)
    return replace(named, prediction=named.prediction.iloc[:, ::-1])


def call_a_column_y(group):
    return replace(group, x=group.x.rename(columns={"b": "y"}))


def rescale_x(group):
    return replace(group, x=group.x.assign(a=1e12 * (group.x.a + 5), b=1e-12 * group.x.b))


def rescale_y(unit):
    def change(group):
        scaled = group.changed(lambda data: unit * data, ("y", "prediction", "loss"))
        return replace(scaled, y_unit=unit)

    return change


def rename_classes(*names):
    def change(group):
        y, prediction = group.y.map(names.__getitem__), group.prediction.set_axis(names, axis=1)
        return replace(group, y=y, prediction=prediction, classes=names)

    return change


def share_a_shuffled_index(group):
    index = np.random.default_rng(0).permutation(len(group.x))
    return group.changed(lambda data: data.set_axis(index))


def shuffle(*names):
    """The index still says which row each value belongs to."""
    return lambda group: group.changed(lambda data: data.sample(frac=1, random_state=0), names)


def add_rows(group, **spoilt):
    """Put rows that are to be left out before the real ones, whose places then move.

    The new group gets many more, so that a call which keeps them sees a large change.
    """
    count = 3 if group.role == "old" else 48
    added = replace(group, identifier=-1 - group.identifier, **spoilt)
    added = added.changed(lambda data: data[:count])
    origin = np.r_[np.full(count, -1), group.origin]
    options = {**group.options, "missing": "drop"}
    return replace(joined(added, group), role=group.role, origin=origin, options=options)


def add_holes(group):
    return group if group.role == "later" else add_rows(group, x=group.x.assign(b=np.nan))


def unlabelled(marker, *names):
    def change(group):
        if names:
            group = rename_classes(*names)(group)
        if group.role in ("later", "unlabelled"):
            return group
        return add_rows(group, y=pd.Series([marker] * len(group.y), name=group.y.name))

    return change


def container(name, form, needs="containers", **options):
    return Variation(name, form=form, needs=needs, **options)


def dataset(name, form, later=forms.tensors, data=("classes", "numbers"), **options):
    return Variation(name, form=form, later=later, data=data, needs="datasets", **options)


def of_classes(name, change, needs="y", **options):
    return Variation(name, change, data=("classes",), needs=needs, **options)


TABLE = ("table", "classes", "numbers")
TREES = ("ash", "elm", "fir")
VARIATIONS = [
    container("arrays", forms.arrays, data=("classes", "numbers"), always=True),
    container("awkward arrays", forms.awkward_arrays),
    container("object arrays", forms.object_arrays, data=TABLE),
    container("masked arrays", forms.masked_arrays),
    container("lists", forms.lists, data=TABLE),
    container("tensors", forms.tensors),
    container("tensors with gradients", forms.tensors_with_gradients),
    container("nullable frames", forms.nullable_frames, data=TABLE),
    container("categoricals", forms.categoricals, data=("table",)),
    container("polars", forms.polars, data=TABLE),
    container("polars after pandas", after_old(forms.polars), data=TABLE),
    container("arrow", forms.arrow, data=TABLE, always=True),
    container("sparse", forms.sparse, always=True),
    container("parts", forms.parts, data=TABLE, always=True),
    container("dask", forms.dask, later=frames, data=TABLE),
    dataset("dataset", forms.dataset, data=("numbers", "classes")),
    dataset("subset", forms.subset),
    Variation("stream", form=forms.stream, later=forms.tensors, needs="streams"),
    dataset("loader", forms.loader),
    dataset("loader of dicts", forms.loader_of_dicts),
    dataset("shuffling loader", forms.shuffling_loader, always=True),
    dataset("hub dataset", forms.hub_dataset, later=frames, data=TABLE),
    dataset("hub class labels", forms.hub_class_labels, later=frames, data=("classes",)),
    *(container(name, form, "files", data=TABLE) for name, form in forms.FILES.items()),
    Variation("columns reversed", reverse_columns, needs="names", reorders=True),
    Variation("new columns reversed", after_old(reverse_columns), needs="names", always=True),
    of_classes("a column called y", call_a_column_y, "names", always=True),
    Variation("shuffled index", share_a_shuffled_index, frames, needs="containers"),
    Variation("y in another order", shuffle("y"), frames, needs="containers y", always=True),
    Variation(
        "arguments in another order", shuffle(*PER_ROW), frames, needs="containers arguments"
    ),
    Variation("units of x", rescale_x),
    Variation("large units of y", rescale_y(1e12), data=("numbers",), needs="y"),
    Variation("small units of y", rescale_y(1e-12), data=("numbers",), needs="y", always=True),
    of_classes("named classes", rename_classes(*TREES), "names y"),
    of_classes("classes with gaps", rename_classes(2, 10, 33), "names y"),
    of_classes("classes in another order", rename_classes(*TREES[::-1]), "names y", reorders=True),
    of_classes("predictions reversed", reverse_predictions, "names y arguments"),
    Variation("rows with a hole", add_holes, needs="missing", always=True),
    Variation("no number", unlabelled(np.nan), data=("numbers",), needs="missing y"),
    of_classes("no label: -100", unlabelled(-100), "missing y", always=True),
    of_classes("no label: -1", unlabelled(-1), "missing y"),
    of_classes("no label: NaN", unlabelled(np.nan), "missing y"),
    of_classes("no label: None", unlabelled(None, *TREES), "missing names y"),
    of_classes("no label: empty", unlabelled("", *TREES), "missing names y"),
    of_classes("no label: unlabeled", unlabelled("unlabeled", *TREES), "missing names y"),
]
