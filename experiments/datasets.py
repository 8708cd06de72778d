"""Public data sets. data/README.md gives their credits."""

import gzip
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, blamed_on, require

FOLDER = Path(__file__).with_name("data")
# Fashion-MNIST's classes, by their numbers.
GARMENTS = [
    "t-shirt",
    "trouser",
    "pullover",
    "dress",
    "coat",
    "sandal",
    "shirt",
    "sneaker",
    "bag",
    "ankle boot",
]
DIAMOND_COLUMNS = ["carat", "depth", "table", "x", "y", "z"]


@cache
def table(name: str) -> pd.DataFrame:
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


@cache
def fashion(path: Path | None = None) -> tuple[np.ndarray, np.ndarray]:
    """uint8 images (n, 1, 28, 28) and their labels, shipped or from a folder of the originals."""
    if path is None:
        with np.load(FOLDER / "fashion_mnist.npz") as archive:
            images, labels = archive["images"], archive["labels"]
    else:
        images, labels = (
            np.frombuffer(gzip.decompress((path / name).read_bytes()), np.uint8, offset=header)
            for name, header in (
                ("train-images-idx3-ubyte.gz", 16),
                ("train-labels-idx1-ubyte.gz", 8),
            )
        )
    return images.reshape(-1, 1, 28, 28), labels.astype(np.int64)


@cache
def superconductivity(path: str) -> pd.DataFrame:
    """UCI's train.csv (data set 464): 81 numeric features, then critical_temp."""
    from torch_c2st.io.reading import read_table

    table = read_table(Path(path))
    frame = table.frame
    require(
        frame.shape[1] == 82 and frame.columns[-1].casefold() == "critical_temp",
        f"{path} must be UCI's train.csv, with 81 features and then critical_temp. It has "
        f"{frame.shape[1]} columns and ends with {frame.columns[-1]!r}.",
    )
    for name, column in frame.items():
        values = pd.to_numeric(column, errors="coerce")
        if values.isna().any():
            raise InputError(
                f"Column {name!r} needs a number in {table.locate(values.isna().idxmax())}."
            )
    return frame.astype(float)


@cache
def embeddings(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The user's own (n, d) embeddings and their classes, shuffled, with classes counted from 0."""
    cure = "Save it with numpy.savez(path, x=embeddings, y=classes)."
    with blamed_on(f"{path} cannot be read", cure), np.load(path, allow_pickle=False) as archive:
        x, y = archive["x"].astype(np.float32), archive["y"]
    require(
        x.ndim == 2 and y.shape == x.shape[:1], f"{path} has x {x.shape} and y {y.shape}. {cure}"
    )
    require(bool(np.isfinite(x).all()), f"{path} has NaN or infinity in x. Leave those rows out.")
    return _shuffled(x), _shuffled(np.unique(y, return_inverse=True)[1])


@cache
def domains(path: str) -> np.ndarray:
    """The domain of each row of `embeddings`."""
    cure = "Save it with numpy.savez(path, x=embeddings, y=classes, domain=names)."
    with blamed_on(f"{path} has no domains", cure), np.load(path, allow_pickle=False) as archive:
        domain = archive["domain"]
    fits = domain.shape == embeddings(path)[1].shape and len(np.unique(domain)) > 1
    require(fits, f"{path} needs a domain for each row, and at least two domains. {cure}")
    return _shuffled(domain)


def _shuffled(values: np.ndarray) -> np.ndarray:
    return values[np.random.default_rng(0).permutation(len(values))]


def regression(name: str, superconductivity_path: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The (X, Y) of one of the paper's real data sets, or of Caravan, their stand-in."""
    if name == "diamonds":
        frame = table(name)[[*DIAMOND_COLUMNS, "price"]]
    elif name == "caravan":
        frame = table(name).drop(columns="Purchase")
        frame = frame[[*frame.columns.drop("MKOOPKLA"), "MKOOPKLA"]]
    else:
        frame = superconductivity(str(superconductivity_path))
    values = frame.to_numpy(float)
    return values[:, :-1], values[:, -1]
