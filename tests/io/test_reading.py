"""A file as people save it must give the same columns as the clean one."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import save_file

from torch_c2st import InputError, limits
from torch_c2st.io.files import Files
from torch_c2st.io.reading import read_table, read_tables
from torch_c2st.io.table import ReadOptions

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
    "31.01.2024; zürich ;1.234,50 €;0,25\n"
    ";;;\n"
    "01.02.2024;SÃO  PAULO;-7,25 €;0,5\n"
    "02.03.2024;Zürich;30 €;0,75\n"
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
    "mac": CLEAN.replace("\n", "\r").encode(),
    "german": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "american": AMERICAN.encode(),
    "full stop": CLEAN.replace("Paulo", "Paulo.").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "details above": f"Exported,2024-05-01\nprice\n   \n{CLEAN}".encode(),
}


def read(*paths, **options):
    options = ReadOptions(**options)
    return Files(read_tables(list(paths), options), options)


@pytest.fixture
def save(tmp_path):
    def save(content, name="other.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_same(clean, other):
    sources = read(clean, other)
    assert sources.names == ["day", "price", "share", "town"]
    expected = [
        list(pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-02"])),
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


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(save, ending, module):
    assert_same(save(CLEAN, "clean.csv"), save(module.compress(CLEAN.encode()), f"a.csv.{ending}"))


def test_a_zip_must_hold_one_file(save, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    assert_same(save(CLEAN, "clean.csv"), path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(InputError, match="Multiple files"):
        read(path)


@pytest.mark.parametrize(
    ("page", "towns"),
    [
        ("cp1250", ["Łódź", "Kraków"]),
        ("cp1251", ["Москва", "Омск"]),
        ("cp932", ["東京", "大阪"]),
        ("mac_roman", ["Zürich", "Köln"]),
    ],
)
def test_another_code_page_must_be_named(save, page, towns):
    text = "size,town\n" + "".join(f"{k}.5,{town}\n" for k, town in enumerate(towns * 20))
    paths = save(text.encode(page)), save(text, "clean.csv")
    for pair in (paths, paths[::-1]):
        with pytest.raises(InputError, match="--encoding"):
            read(*pair).column("town")
        assert read(*pair, encoding=page).column("town").tolist() == towns * 40


def test_western_text_is_read_as_such_with_no_other_file(save):
    towns = ["Zürich", "São Paulo", "Málaga", "Besançon"] * 50
    text = "price,town\n" + "".join(f"{k} €,{town}\n" for k, town in enumerate(towns))
    assert read(save(text.encode("cp1252"))).column("town").tolist() == towns


def column_of(save, *columns, **options):
    texts = ["v,n\n" + "".join(f"{cell},1\n" for cell in cells) for cells in columns]
    paths = [save(text, f"{k}.csv") for k, text in enumerate(texts)]
    return read(*paths, **options).column("v").tolist()


@pytest.mark.parametrize("pair", [["Aa", "AA"], ["St", "St."], ["m²", "m2"]])
def test_spellings_that_recur_side_by_side_are_asked_about(save, pair):
    cells = pair * 4
    for other in (cells, pair[:1] * 8):
        with pytest.raises(InputError, match="--spellings same.*--spellings distinct"):
            column_of(save, cells, other)
    assert column_of(save, cells, spellings="distinct") == cells
    assert column_of(save, cells, spellings="same") == pair[:1] * 8


def test_a_slip_and_another_files_habit_are_merged(save):
    assert set(column_of(save, ["North", *["north"] * 5], ["NORTH"] * 6)) == {"north"}


def test_a_column_that_two_files_write_in_two_ways_is_refused(save):
    assert column_of(save, ["25%", "0"], ["50 %"]) == [25, 0, 50]
    with pytest.raises(InputError, match="1.csv holds '0.5'.*not a percentage"):
        column_of(save, ["25%", "30%"], [0.5])
    with pytest.raises(InputError, match="1.csv holds '45322'.*not a date"):
        column_of(save, ["2024-01-31"], [45322])


def test_a_unit_beside_every_number_is_not_read_as_a_category(save):
    with pytest.raises(InputError, match="'0.5 kg'.*not a number"):
        column_of(save, [f"{k}.5 kg" for k in range(30)])
    assert column_of(save, ["5mg", "10mg"] * 20) == ["5mg", "10mg"] * 20


@pytest.mark.parametrize(
    ("foot", "rows"),
    [
        ("Total,66,", 11),
        (",66,25.3", 11),
        ("Total,66,25.3\nMean,6,2.3", 11),
        ("Total Eclipse,7,2.9", 12),
        ("Sum,12,", 12),
        ("Average,6,1.1", 12),
    ],
)
def test_only_its_numbers_make_a_last_row_a_summary(save, foot, rows):
    body = "".join(f"shop {k},{k},{1.7 + k / 10:.1f}\n" for k in range(1, 12))
    assert read_table(save(f"name,a,b\n{body}{foot}")).size == rows
    with pytest.raises(InputError, match="row 13 .* do not add up"):
        read_table(save(f"name,a,b\n{body}Total,80,31"))


def test_rows_keep_the_places_that_pandas_gives_them(save):
    path = save('a,b\n1,x\n   \n\n2,"y\nz"\n,\n3,x\n')
    table = read_table(path)
    assert table.frame.index.tolist() == pd.read_csv(path).dropna().index.tolist() == [0, 1, 3]
    assert table.locate(3) == f"row 8 of {path}"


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
    sources = read(path)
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
        read(path)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("a;b\n1.234;x\n2.500;y\n", "--decimal", {"decimal": ","}, [1234, 2500]),
        (
            "a,b\n01/02/1970,x\n02/02/1970,y\n",
            "--date-order",
            {"date_order": "dmy"},
            np.array([31, 32], "M8[D]"),
        ),
        (
            "a,b\n1,x\n\noops,y\n3,z\n",
            "row 4 of .* holds 'oops' in column 'a'.*--na",
            {"na": ("oops",)},
            [1, np.nan, 3],
        ),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(save, text, message, option, expected):
    with pytest.raises(InputError, match=message):
        read(save(text)).column("a")
    np.testing.assert_array_equal(read(save(text), **option).column("a"), expected)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        ("a,b\n", "a.csv", "no rows"),
        ("1.5,2\n3,4\n", "a.csv", "not column names"),
        ("a,A \n1,2\n", "a.csv", "repeats the column"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "a.csv", "row 4 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "a.csv", "row 2.*Check its quotes"),
        ('{"a": 1}\n{"a": \n', "a.jsonl", "row 2 is not a JSON object"),
        # gzip stamps the time, which would give each worker another name for this test.
        pytest.param(
            gzip.compress(CLEAN.encode())[:-20], "a.csv.gz", "cannot be read", id="cut gzip"
        ),
        (CLEAN.encode() + b"1,2,\xff,3", "a.csv", "neither Unicode nor cp1252.*--encoding"),
        (CLEAN, "a.xlsx", "cannot be read"),
        (CLEAN, "a.parquet", "cannot be read"),
    ],
)
def test_damaged_files_are_refused(save, content, name, message):
    with pytest.raises(InputError, match=message):
        read(save(content, name))


def test_limits_are_checked_before_parsing(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limits"):
        read(save(CLEAN))


def test_a_fence_inside_a_cell_is_kept(tmp_path):
    answer = 'Try:\n```python\nprint("7")\n```\nDone.'
    table = pd.DataFrame({"id": [1, 2], "answer": [answer, "No."]}).to_csv(index=False)
    (tmp_path / "answers.csv").write_text(f"```csv\n{table}```\n")
    assert read_table(tmp_path / "answers.csv").frame["answer"].tolist() == [answer, "No."]
