"""Finished repetitions on disk: one JSON object a line, appended as each one ends.

A "cell" line gives a key and all the settings behind it. A "run" line gives a key, a repetition,
its seconds, and either `values` or an `error`, with `retry` if it may pass. A later line for the
same repetition replaces an earlier one. Every line has `format_version`.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from torch_c2st.errors import InputError, require

FORMAT_VERSION = 1
Record = dict[str, Any]


class Store:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file = file
        self.cells: dict[str, Record] = {}
        self.runs: dict[tuple[str, int], Record] = {}
        file.seek(0)
        lines = file.read().split(b"\n")
        for number, line in enumerate(lines[:-1], 1):
            if line.strip():
                self._remember(_parse(line, f"{path}, line {number}"))
        # Only a write that was cut short leaves a last line unfinished.
        if lines[-1]:
            try:
                self._remember(_parse(lines[-1], f"{path}, last line"))
                file.write(b"\n")
            except _DamagedError:
                file.truncate(file.tell() - len(lines[-1]))

    def _remember(self, record: Record) -> None:
        if record["type"] == "cell":
            self.cells[record["key"]] = record
        else:
            self.runs[record["key"], record["repetition"]] = record

    def append(self, records: list[Record]) -> None:
        records = [{"format_version": FORMAT_VERSION, **record} for record in records]
        self._file.write(b"".join(json.dumps(r, allow_nan=False).encode() + b"\n" for r in records))
        self._file.flush()
        os.fsync(self._file.fileno())
        for record in records:
            self._remember(record)


class _DamagedError(InputError):
    pass


def _parse(line: bytes, where: str) -> Record:
    try:
        record = json.loads(line)
        version, _ = record["format_version"], record["type"]
    except (ValueError, KeyError, TypeError) as error:
        raise _DamagedError(
            f"{where} is damaged. Remove that line, or use another --out."
        ) from error
    require(
        version == FORMAT_VERSION,
        f"{where} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade.",
    )
    return record


@contextmanager
def open_store(path: Path) -> Iterator[Store]:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(path.with_suffix(".lock"), timeout=0), path.open("a+b") as file:
            yield Store(file, path)
    except Timeout as error:
        raise InputError(
            f"Another run is writing to {path}. Wait, or use another --out."
        ) from error
