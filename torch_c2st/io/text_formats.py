"""Delimited text and JSON Lines."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from torch_c2st import limits
from torch_c2st.errors import InputError, require
from torch_c2st.io.base import RawTable, ReadOptions, check_extent, find_header, from_rows

_DELIMITERS = "\t;|,"
_END = "\uffff"


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A quote that never closes swallows every later line, and so this last one too.
    lines = chain(io.StringIO(text, newline=""), [_END])
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                raise csv.Error("a quote is never closed")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}: row {start} cannot be read ({error}). Check its quotes."
        ) from error


def _sniff(text: str) -> tuple[str, int]:
    """Return the delimiter that cuts the header and the rows to one width, and that width."""

    def fit(delimiter: str) -> tuple[float, int]:
        reader = csv.reader(
            io.StringIO(text[:2_000_000], newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [row for row in islice(reader, 200) if row]
        except csv.Error:
            return 0, 1
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (1, 0)
        if width == 1:
            return 0, 1
        header = rows[find_header(rows)]
        has_names = any(c.isalpha() for cell in header for c in cell) and len(header) >= width - 1
        return round(count / len(rows), 1) + has_names, width

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    best = max(fits, key=lambda delimiter: fits[delimiter])
    return (best, fits[best][1]) if fits[best][0] else (",", 1)


def read_delimited(path: Path, text: str, options: ReadOptions) -> RawTable:
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    sniffed, width = _sniff(text)
    delimiter = delimiter or sniffed
    check_extent(path, max(text.count("\n"), text.count("\r")), width, limits.MAX_TEXT_CELLS)
    table = from_rows(path, _rows(path, text, delimiter), options)
    table.delimiter = delimiter
    return table


def read_json_lines(path: Path, text: str) -> RawTable:
    lines = re.split(r"\r\n|\r|\n", text)
    records, numbers, keys = [], [], set()
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line.lstrip("\ufeff"))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path}: row {number} is not JSON ({error}). Put one object on each line."
            ) from error
        require(
            isinstance(record, dict),
            f"{path}: row {number} is not a JSON object. Put one on each line.",
        )
        records.append(record)
        numbers.append(number)
        keys.update(record)
        check_extent(path, len(lines), len(keys), limits.MAX_TEXT_CELLS)
    require(bool(records), f"{path} is empty. It needs one JSON object on each line.")
    return RawTable(path, pd.json_normalize(records).set_axis(numbers))
