"""Numbers as people write them: either decimal mark, grouped digits, currency and percent."""

import re

_CURRENCY = re.compile(
    r"(?:US|CA|AU|NZ|HK|[ACRS])?[$€£¥₹₩₽₺₪₫฿¢]|%|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč)(?![A-Za-z])"
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{grouping} '’_]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    grouped = f"{western}|{indian}"
    return re.compile(rf"(?=[{decimal}]?\d)({grouped}|\d*)(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, decimal: str) -> float | None:
    """Read tidied text with the given decimal mark; None if it is no number that way."""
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
