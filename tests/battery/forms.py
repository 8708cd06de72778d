"""The same rows in other containers. Each function takes a group of pandas objects."""

from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import torch
from scipy.sparse import csr_matrix
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from tests.battery.groups import PER_ROW


def frames(group):
    return group


def arrays(group):
    return group.changed(np.array)


def awkward_arrays(group):
    """Read-only, big-endian, and with negative strides. torch takes none of those as they are."""

    def awkward(data):
        array = np.array(data)
        array = array[::-1].astype(array.dtype.newbyteorder(">"))[::-1]
        array.flags.writeable = False
        return array

    return group.changed(awkward)


def object_arrays(group):
    return group.changed(lambda data: np.array(data, object))


def masked_arrays(group):
    return arrays(group).changed(np.ma.array)


def lists(group):
    return group.changed(lambda data: data.to_numpy().tolist())


def tensors(group):
    def tensor(data):
        values = torch.tensor(np.array(data))
        return values.float() if values.is_floating_point() else values

    return group.changed(tensor)


def tensors_with_gradients(group):
    return tensors(group).changed(lambda data: data.requires_grad_(data.is_floating_point()))


def nullable_frames(group):
    return group.changed(lambda data: data.convert_dtypes(convert_integer=False))


def categoricals(group):
    """Each group lists its levels in its own order, and one that no row has."""
    levels = ["west", "south", "east", "north"][:: 1 if group.role == "old" else -1]
    return replace(group, x=group.x.assign(c=pd.Categorical(group.x.c, levels)))


def polars(group):
    return group.changed(pl.from_pandas)


def arrow(group):
    return group.changed(lambda data: pa.array(data) if data.ndim == 1 else pa.table(data))


def sparse(group):
    return replace(arrays(group), x=csr_matrix(group.x.to_numpy()))


def parts(group):
    containers = (pd.Series.copy, lambda column: torch.tensor(column.to_numpy()), pd.Series.tolist)
    return replace(group, x={k: put(group.x[k]) for k, put in zip(group.x, containers)})


def dask(group):
    return group.changed(
        lambda data: dd.from_pandas(data, npartitions=3), ("x", "y", "loss", "prediction")
    )


def dataset(group):
    given = tensors(group)
    return replace(given, x=TensorDataset(given.x, given.y), y=None)


def loader(group):
    given = dataset(group)
    return replace(given, x=DataLoader(given.x, batch_size=32))


def shuffling_loader(group):
    given = dataset(group)
    return replace(given, x=DataLoader(given.x, batch_size=32, shuffle=True))


def subset(group):
    given, backwards = tensors(group), range(len(group.x))[::-1]
    whole = TensorDataset(given.x.flip(0), given.y.flip(0))
    return replace(given, x=Subset(whole, backwards), y=None)


def loader_of_dicts(group):
    given = tensors(group)
    rows = [{"label": y, "x": x} for x, y in zip(given.x, given.y)]
    return replace(given, x=DataLoader(rows, batch_size=32), y=None)


class Stream(IterableDataset):
    def __init__(self, dataset):
        self.dataset = dataset

    def __iter__(self):
        return (self.dataset[row] for row in range(len(self.dataset)))


def stream(group):
    given = dataset(group)
    return replace(given, x=Stream(given.x))


def hub_dataset(group):
    table = datasets.Dataset.from_dict(group.x.assign(label=group.y).to_dict("list"))
    return replace(arrays(group), x=table, y=None)


def hub_class_labels(group):
    """The classes have names, which the groups number in opposite orders."""
    names = ("ash", "elm", "fir")
    order = list(names if group.role == "old" else names[::-1])
    table = hub_dataset(replace(group, y=group.y.map(lambda k: order.index(names[k])))).x
    table = table.cast_column("label", datasets.ClassLabel(names=order))
    prediction = group.prediction.set_axis(names, axis=1)
    return replace(group, x=table, y=None, prediction=prediction, classes=names)


def in_file(suffix, write):
    """A form that saves the rows in the current folder."""

    def form(group):
        path = Path(group.role + suffix)
        guesses = pd.DataFrame(group.prediction).rename(columns=str)
        columns = [getattr(group, name) for name in PER_ROW if name != "prediction"]
        write(pd.concat([group.x, group.y, *columns, guesses], axis=1), path)
        return replace(group, arguments=(str(path),))

    return form


def _write_folder(table, path):
    path.mkdir()
    table[:30].to_parquet(path / "part-0.parquet", index=False)
    table[30:].to_parquet(path / "part-1.parquet", index=False)


def _write_arrays(table, path):
    np.savez(path, **{name: np.array(table[name].tolist()) for name in table})


csv = in_file(".csv", lambda table, path: table.to_csv(path, index=False))
FILES = {
    "csv with an index": in_file(".csv", pd.DataFrame.to_csv),
    "csv with decimal commas": in_file(
        ".csv", lambda table, path: table.to_csv(path, index=False, sep=";", decimal=",")
    ),
    "packed tsv": in_file(".tsv.gz", lambda table, path: table.to_csv(path, index=False, sep="\t")),
    "json lines": in_file(
        ".jsonl",
        lambda table, path: table.to_json(path, orient="records", lines=True, double_precision=15),
    ),
    "parquet": in_file(".parquet", pd.DataFrame.to_parquet),
    "parquet folder": in_file("", _write_folder),
    "xlsx": in_file(".xlsx", lambda table, path: table.to_excel(path, index=False)),
    "npz": in_file(".npz", _write_arrays),
}
