"""Numbers as people write them: either decimal mark, grouped digits, currency and percent."""

import re
import unicodedata
from numbers import Number
from typing import Any

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"}
# These are missing among numbers and dates, and levels like any other in a category.
_PLACEHOLDERS = {"none", "-", "--", "–", "—", "?", ".", "n.a."}
_INFINITIES = {"inf", "-inf", "+inf", "infinity", "-infinity"}
_NO_NUMBER = MISSING | _PLACEHOLDERS | _INFINITIES
_CURRENCY = re.compile(
    r"(?:US|CA|AU|NZ|HK|[ACRS])?[$€£¥₹₩₽₺₪₫฿¢]|%|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč)(?![A-Za-z])"
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{grouping} '’_]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    grouped = f"{western}|{indian}"
    return re.compile(rf"(?=[{decimal}]?\d)({grouped}|\d*)(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_no_number(cell: Any) -> bool:
    """Whether the cell says that its number is missing."""
    return str(cell).strip().casefold() in _NO_NUMBER


def is_number(cell: Any) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def parse_number(cell: Any, decimal: str) -> float | None:
    """Read a cell with the given decimal mark; None if it is no number that way."""
    if not isinstance(cell, str):
        stored = isinstance(cell, Number) and not isinstance(cell, bool) and cell == cell
        return float(cell) if stored else None
    text = unicodedata.normalize("NFKC", cell)
    text = _CURRENCY.sub("", text).replace("−", "-").replace("–", "-").strip().lstrip("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    sign = 1
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1, text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = -1 if text[0] == "-" else 1, text[1:]
    elif text.endswith("-"):
        sign, text = -1, text[:-1]
    match = _PATTERNS[decimal].fullmatch(text.strip())
    if match is None:
        return None
    return sign * float(f"0{re.sub(r'[^0-9]', '', match[1])}.{match[2] or 0}{match[3] or ''}")
