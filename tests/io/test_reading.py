"""A file as people save it must give the same columns as the clean one."""

import bz2
import gzip
import lzma
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import save_file

from torch_c2st import InputError, limits
from torch_c2st.cli.sources import Sources
from torch_c2st.io.base import ReadOptions

CLEAN = (
    "price,share,town,day\n"
    "1234.5,0.25,Zürich,2024-01-31\n"
    "-7.25,0.5,São Paulo,2024-02-01\n"
    "30,0.75,Zürich,2024-03-02\n"
)
GERMAN = (
    "Preisliste;;;\n"
    "\n"
    "Day;Town;PRICE;share\n"
    "31.01.2024; zürich ;1.234,50 €;25%\n"
    ";;;\n"
    "01.02.2024;SÃO  PAULO;-7,25 €;50%\n"
    "02.03.2024;Zürich;30 €;75%\n"
)
AMERICAN = (
    "price , share,town,day\n"
    '"$1,234.50",.25,Zürich,1/31/2024\n'
    "($7.25),.5,São Paulo,2/1/2024\n"
    '$30,.75,Zürich,"Mar 2, 2024"\n'
)
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "german": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "american": AMERICAN.encode(),
    "serial days": CLEAN.replace("2024-01-31", "45322")
    .replace("2024-02-01", "45323")
    .replace("2024-03-02", "45353")
    .encode(),
    "full stop": CLEAN.replace("Paulo", "Paulo.").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="other.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_same(clean, other):
    sources = Sources.read([clean, other], ReadOptions())
    assert sources.names == ["day", "price", "share", "town"]
    expected = [
        [19753, 19754, 19784],
        [1234.5, -7.25, 30],
        [0.25, 0.5, 0.75],
        ["Zürich", "São Paulo", "Zürich"],
    ]
    assert [sources.column(name).tolist() for name in sources.names] == [
        values * 2 for values in expected
    ]


@pytest.mark.parametrize("variant", VARIANTS)
def test_text_variants(save, variant):
    assert_same(save(CLEAN, "clean.csv"), save(VARIANTS[variant]))


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "jsonl"])
def test_other_formats(save, suffix):
    clean = save(CLEAN, "clean.csv")
    frame, path = pd.read_csv(clean, parse_dates=["day"]), clean.with_suffix(f".{suffix}")
    {
        "parquet": lambda: frame.to_parquet(path),
        "xlsx": lambda: frame.to_excel(path, index=False, startrow=2, startcol=1),
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    }[suffix]()
    assert_same(clean, path)


@pytest.mark.parametrize("suffix", ["npz", "safetensors", "pt", "parquet"])
def test_embeddings_are_blocks_of_columns(tmp_path, suffix):
    arrays, path = (
        {"emb": np.arange(6.0).reshape(3, 2), "label": np.arange(3)},
        tmp_path / f"a.{suffix}",
    )
    {
        "npz": lambda: np.savez(path, **arrays),
        "safetensors": lambda: save_file(arrays, path),
        "pt": lambda: torch.save(
            {key: torch.from_numpy(value) for key, value in arrays.items()}, path
        ),
        "parquet": lambda: pd.DataFrame(
            {key: list(value) for key, value in arrays.items()}
        ).to_parquet(path),
    }[suffix]()
    sources = Sources.read([path], ReadOptions())
    columns = [sources.column(name).tolist() for name in sources.resolve("--x", ["emb,label"])]
    assert columns == [[0, 2, 4], [1, 3, 5], [0, 1, 2]]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("suffix", ["npy", "npz", "pt", "pkl"])
def test_nothing_is_unpickled(tmp_path, suffix):
    path, trap = tmp_path / f"a.{suffix}", Trap(tmp_path / "sprung")
    writers = {
        "npy": np.save,
        "npz": np.savez,
        "pt": lambda p, v: torch.save(v, p),
        "pkl": lambda p, v: p.write_bytes(pickle.dumps(v)),
    }
    writers[suffix](path, np.array([trap]))
    with pytest.raises(InputError):
        Sources.read([path], ReadOptions())
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("a;b\n1.234;x\n2.500;y\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        ("a,b\n01/02/1970,x\n02/02/1970,y\n", "--date-order", {"date_order": "dmy"}, [31, 32]),
        (
            "a,b\n1,x\n\noops,y\n3,z\n",
            "row 4 of column 'a' holds 'oops'.*--na",
            {"na": ("oops",)},
            [1, np.nan, 3],
        ),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(save, text, message, option, expected):
    with pytest.raises(InputError, match=message):
        Sources.read([save(text)], ReadOptions()).column("a")
    np.testing.assert_array_equal(
        Sources.read([save(text)], ReadOptions(**option)).column("a"), expected
    )


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        ("a,b\n", "a.csv", "no rows"),
        ("1.5,2\n3,4\n", "a.csv", "not column names"),
        ("a,A \n1,2\n", "a.csv", "repeats the column"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "a.csv", "row 4 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "a.csv", "row 2.*never closed"),
        ('{"a": 1}\n{"a": \n', "a.jsonl", "row 2 is not JSON"),
        # gzip stamps the time, which would give each worker another name for this test.
        pytest.param(VARIANTS["gzip"][:-20], "a.csv.gz", "cannot be read", id="cut gzip"),
        (CLEAN.encode() + b"1,2,\xff,3", "a.csv", "stray byte in row 5"),
        (CLEAN, "a.xlsx", "cannot be read"),
        (CLEAN, "a.parquet", "cannot be read"),
    ],
)
def test_damaged_files_are_refused(save, content, name, message):
    with pytest.raises(InputError, match=message):
        Sources.read([save(content, name)], ReadOptions())


def test_limits_are_checked_before_parsing(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limits"):
        Sources.read([save(CLEAN)], ReadOptions())


def test_a_fence_inside_a_cell_is_kept(tmp_path):
    answer = 'Try:\n```python\nprint("7")\n```\nDone.'
    table = pd.DataFrame({"id": [1, 2], "answer": [answer, "No."]}).to_csv(index=False)
    (tmp_path / "answers.csv").write_text(f"```csv\n{table}```\n")
    assert Sources.read([tmp_path / "answers.csv"], ReadOptions()).tables[0].frame[
        "answer"
    ].tolist() == [answer, "No."]
