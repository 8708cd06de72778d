"""Delimited text and JSON Lines, from their bytes on."""

import csv
import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import charset_normalizer
import pandas as pd
from fsspec.compression import compr
from fsspec.utils import infer_compression

from torch_c2st import limits
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.io.sheets import FENCE, find_header, from_rows
from torch_c2st.io.table import GLANCE, RawTable, ReadOptions, check_bytes, check_extent, fold

# Cells are likelier to hold a comma than any of the others, so it comes last.
_DELIMITERS = "\t;|,"
_JSON_ENDINGS = {".jsonl", ".ndjson", ".json"}
_END = "\uffff"


def read_text(path: Path, options: ReadOptions) -> RawTable:
    text, guess = _decode(path, _unpack(path), options)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    require(
        "\0" not in text[:65536],
        f"{path} is not readable text. Save it as CSV, or pass --encoding.",
    )
    endings = {each.casefold() for each in path.suffixes[-2:]}
    if endings & _JSON_ENDINGS or re.match(r'\s*(```\w*\s*)?\{"', text):
        table = _read_json_lines(path, text)
    else:
        table = _read_delimited(path, text, options)
    if guess is not None:
        table.guessed_encoding = True
        table.notes.append(
            f"{path} is not UTF-8 and was read as {guess}. If names look wrong, pass --encoding."
        )
    return table


def _unpack(path: Path) -> bytes:
    packing, member = infer_compression(path.name), {}
    if packing == "zip":
        # fsspec would read the first of several files, and say nothing.
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        require(len(names) == 1, f"{path} holds {len(names)} files. Unpack it and name one.")
        member = {"filename": names[0]}
    with path.open("rb") as packed, compr[packing](packed, mode="rb", **member) as file:
        data = bytearray()
        while part := file.read(2**24):
            data += part
            check_bytes(path, len(data))
    return bytes(data)


def _decode(path: Path, data: bytes, options: ReadOptions) -> tuple[str, str | None]:
    """The text, and its code page if that had to be guessed."""
    # UTF-16 has a NUL beside each Latin letter, and would otherwise pass for UTF-8.
    wide = b"\0" in data[:4096] or data.startswith((b"\xff\xfe", b"\xfe\xff"))
    if not wide:
        with suppress(UnicodeDecodeError):
            return data.decode(), None
    if options.encoding and not wide:
        with blamed_on(f"{path} is not {options.encoding} text", "Pass another --encoding."):
            return data.decode(options.encoding), None
    # No reading is too messy to list: a table has too little prose to judge by.
    readings = list(charset_normalizer.from_bytes(data, threshold=10))
    require(bool(readings), f"{path} is not readable text. Save it as CSV, or pass --encoding.")
    if wide:
        return str(readings[0]), None
    _refuse_damaged_utf8(path, data)
    known = [*options.names]
    for table in options.beside:
        known += chain(table.frame.columns, *table.texts)
    expected = _foreign_words(" ".join(known))

    def fit(page: str) -> int:
        return len(expected & _foreign_words(data[:200_000].decode(page, "ignore")))

    # The library often takes Western text for Baltic or Polish, so cp1252 wins any tie.
    pages = [each.encoding for each in readings]
    with suppress(UnicodeDecodeError):
        data.decode("cp1252")
        pages.insert(0, "cp1252")
    page = max(pages, key=fit)
    return data.decode(page), page


def _foreign_words(text: str) -> set[str]:
    """The words with letters beyond ASCII, which show whether a code page is the right one."""
    return {fold(word) for word in set(re.findall(r"\w+", text)) if not word.isascii()}


def _refuse_damaged_utf8(path: Path, data: bytes) -> None:
    """A code page would garble every accent of a UTF-8 file that has a few stray bytes."""
    text = data.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    intact = len(text) - len(text.encode("ascii", "ignore")) - damaged
    line = text.count("\n", 0, text.find("\ufffd")) + 1
    require(
        intact <= 2 * damaged,
        f"{path} is UTF-8 except for a stray byte in row {line}. Correct it, or pass --encoding.",
    )


def _read_delimited(path: Path, text: str, options: ReadOptions) -> RawTable:
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]

    def fit(delimiter: str) -> tuple[bool, int, int]:
        """Whether it cuts out a name that was asked for, the rows of one width, and that width."""
        rows = []
        with suppress(InputError):
            rows += (row for _, row in islice(_rows(path, text[:2_000_000], delimiter), GLANCE))
        if not (widths := Counter(len(row) for row in rows if len(row) > 1)):
            return False, 0, 1
        width, count = widths.most_common(1)[0]
        place, named = find_header(rows, options)
        return named > 0 and len(rows[place]) > 1, count, width

    fits = {each: fit(each) for each in delimiter or _DELIMITERS}
    best = max(fits, key=lambda each: fits[each][:2])
    delimiter = delimiter or (best if fits[best][1] else ",")
    lines = max(text.count("\n"), text.count("\r"))
    check_extent(path, lines, fits[best][2], limits.MAX_TEXT_CELLS)
    table = from_rows(path, _rows(path, text, delimiter), options)
    table.delimiter = delimiter
    return table


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells. pandas' reader tells neither lines, nor empty ones from ",,"."""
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


def _read_json_lines(path: Path, text: str) -> RawTable:
    lines = re.split(r"\r\n|\r|\n", text)
    records, numbers, keys = [], [], set()
    for number, line in enumerate(lines, 1):
        if not line.strip() or FENCE.fullmatch(line):
            continue
        with blamed_on(f"{path}: row {number} is not JSON", "Put one object on each line."):
            record = json.loads(line.lstrip("\ufeff"))
        require(
            isinstance(record, dict),
            f"{path}: row {number} is not a JSON object. Put one on each line.",
        )
        keys.update(record)
        records.append(record)
        numbers.append(number)
        check_extent(path, len(lines), len(keys), limits.MAX_TEXT_CELLS)
    require(bool(records), f"{path} is empty. It needs one JSON object on each line.")
    frame = pd.json_normalize(records)
    return RawTable(path, frame, lambda place: f"row {numbers[place]} of {path}")
