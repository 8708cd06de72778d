"""Delimited text and JSON Lines, from their bytes on."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd
from pandas.io.common import get_handle

from torch_c2st import limits
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.io.sheets import from_rows
from torch_c2st.io.table import GLANCE, RawTable, ReadOptions, check_bytes, check_extent, fold

# Cells are likelier to hold a comma than any of the others, so it comes last.
_DELIMITERS = "\t;|,"
# An accent or a byte-order mark as UTF-8 writes it, or a word in another script.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xef\xbb\xbf|[^\0-\x7f\xa0]{4}")
_CURE = "Name its code page with --encoding, or save it as UTF-8 CSV, xlsx or Parquet."


def read_text(path: Path, options: ReadOptions) -> RawTable:
    data = bytearray()
    with get_handle(path.absolute(), "rb", compression="infer", is_text=False) as unpacked:
        while part := unpacked.handle.read(2**24):
            data += part
            check_bytes(path, len(data))
    text, guessed = _decode(path, data, options.encoding)
    text = text.rstrip("\x1a\0")
    require("\0" not in text[:65536], f"{path} is not readable text. {_CURE}")
    is_json = path.suffix.casefold() in (".jsonl", ".json") or re.match(r'[\[\s]*\{\s*"', text)
    table = _read_json_lines(path, text) if is_json else _read_delimited(path, text, options)
    table.guessed_encoding = guessed
    if guessed:
        table.notes.append(
            f"{path} is not UTF-8 and was read as cp1252. If names look wrong, pass --encoding."
        )
    return table


def _decode(path: Path, data: bytearray, flag: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess.

    Unicode shows in the bytes. A table has too little prose to tell code pages apart.
    """
    try:
        return data.decode(json.detect_encoding(data)), False
    except UnicodeDecodeError:
        refusal = f"{path} is neither Unicode nor {flag or 'cp1252'}"
    require(bool(flag) or not _NOT_WESTERN.search(data), f"{refusal}. {_CURE}")
    with blamed_on(refusal, _CURE):
        return data.decode(flag or "cp1252"), not flag


def _read_delimited(path: Path, text: str, options: ReadOptions) -> RawTable:
    head = text[:2_000_000].splitlines()[:GLANCE]

    def fit(delimiter: str) -> tuple[bool, int]:
        """Whether it cuts out a name that was asked for, and how many rows it cuts alike."""
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows += (row for row in csv.reader(head, delimiter=delimiter) if len(row) > 1)
        named = any(fold(cell) in options.names for row in rows for cell in row)
        return named, max(Counter(map(len, rows)).values(), default=0)

    delimiter = options.delimiter or max(_DELIMITERS, key=fit)
    width = max(len(row) for _, row in islice(_rows(path, text or " ", delimiter), GLANCE))
    check_extent(path, max(text.count("\n"), text.count("\r")), width, limits.MAX_TEXT_CELLS)
    return from_rows(path, _rows(path, text, delimiter), options, delimiter)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells. pandas' reader tells neither lines, nor empty ones from ",,"."""
    lines, start = io.StringIO(text, newline=""), 1
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}: row {start} cannot be read ({error}). Check its quotes, or pass --delimiter."
        ) from error


def _read_json_lines(path: Path, text: str) -> RawTable:
    lines = re.split(r"\r\n|\r|\n", text)
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    records, keys = [], set[str]()
    for number in numbers:
        with blamed_on(f"{path}: row {number} is not a JSON object", "Put one on each line."):
            records.append(json.loads(lines[number - 1].lstrip("\ufeff")))
            keys.update(records[-1].keys())
        check_extent(path, len(lines), len(keys), limits.MAX_TEXT_CELLS)
    frame = pd.json_normalize(records)
    return RawTable(path, frame, lambda place: f"row {numbers[place]} of {path}")
