"""From a file's bytes to text: compression, byte-order marks and code pages."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any

from torch_c2st import limits
from torch_c2st.errors import InputError, require
from torch_c2st.io.base import ReadOptions, check_bytes, fold

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
    "cp850",
    "mac_roman",
    "latin-1",
)
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        if not file.seekable():
            data = file.read(limits.MAX_FILE_BYTES + 1)
            check_bytes(path, len(data))
            return data
        start = file.read(6)
    check_bytes(path, path.stat().st_size)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [
                m
                for m in archive.infolist()
                if not m.is_dir() and not m.filename.startswith("__MACOSX")
            ]
            require(
                len(members) == 1, f"{path} holds {len(members)} files. Unpack it and name one."
            )
            check_bytes(path, members[0].file_size)
            return archive.read(members[0])
    magic = re.sub(rb"^BZh\d", b"BZh9", start)
    opener = next((each for mark, each in _OPENERS.items() if magic.startswith(mark)), open)
    with opener(path, "rb") as file:
        parts, size = [], 0
        while part := file.read(2**24):
            parts.append(part)
            check_bytes(path, size := size + len(part))
    return b"".join(parts)


def foreign_words(text: str) -> frozenset[str]:
    """The words with letters beyond ASCII, which show whether a code page is the right one."""
    return frozenset(
        word for word in re.findall(r"\w+", fold(text[:200_000])) if not word.isascii()
    )


def decode(path: Path, data: bytes, options: ReadOptions) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding had to be inferred."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and options.encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text, notes = _attempt(data, encoding or "utf-8"), []
    # Text that is valid UTF-8 is UTF-8, so one flag can serve two files that differ.
    if options.encoding and encoding is None and (text is None or "\0" in text[:4096]):
        text = _attempt(data, options.encoding)
        require(
            text is not None, f"{path} is not {options.encoding} text. Pass another --encoding."
        )
    if text is None and encoding is None:
        _refuse_damaged_utf8(path, data)
        readings = {
            page: _attempt(data, page) for page in _CODE_PAGES[: None if options.hints else 1]
        }
        readings = {page: each for page, each in readings.items() if each} or {
            "latin-1": data.decode("latin-1")
        }
        page = max(
            readings, key=lambda page: len(foreign_words(readings[page] or "") & options.hints)
        )
        text, notes = (
            readings[page],
            [f"{path} is not UTF-8 and was read as {page}. If names look wrong, pass --encoding."],
        )
    if text is None or "\0" in text[:65536]:
        raise InputError(f"{path} is not readable text. Save it as CSV, or pass --encoding.")
    return text.rstrip("\x1a\0"), notes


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


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None
    except LookupError as error:
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from error
