"""Dates and times as days since 1970."""

import re

import numpy as np
import pandas as pd

from torch_c2st.data.table import to_days

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)"
_NUMERIC = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](?:\d{4}|\d\d)\b")
_DATE = re.compile(
    rf"(?:(?:[a-z]{{3,9}},? )?(?:\d{{4}}[/.-]\d\d?[/.-]\d\d?|{_NUMERIC.pattern}"
    rf"|\d\d?(?:st|nd|rd|th)?[ -]{_MONTH},?[ -]\d{{2,4}}|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
    rf"(?:(?:t|,? ){_CLOCK} ?{_ZONE}?)?|{_CLOCK})",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def has_zone(text: str) -> bool:
    return re.search(rf"{_CLOCK} ?{_ZONE}$", text, re.IGNORECASE) is not None


def possible_orders(texts: list[str]) -> set[str] | None:
    """Which of "dmy" and "mdy" fit all the dates, or None if the order makes no difference."""
    pairs = [(int(m[1]), int(m[2])) for m in map(_NUMERIC.match, texts) if m]
    if all(a == b for a, b in pairs):
        return None
    return {
        order for order, month in (("mdy", 0), ("dmy", 1)) if all(p[month] <= 12 for p in pairs)
    }


def parse_dates(texts: list[str], order: str | None) -> np.ndarray:
    """NaN marks a date that does not exist. A time of day alone counts from midnight."""
    series = pd.Series(
        [f"1970-01-01 {t}" if re.fullmatch(_CLOCK, t, re.I) else t for t in texts], dtype=object
    )
    moments = pd.to_datetime(series, format="ISO8601", utc=True, errors="coerce")
    days = to_days(moments)
    for dayfirst in (False, True):
        # Told that days come first, pandas would also swap them in year-first dates.
        rows = moments.isna() & (series.str.match(_NUMERIC.pattern) & (order == "dmy")).eq(dayfirst)
        if rows.any():
            days[rows] = to_days(
                pd.to_datetime(
                    series[rows], format="mixed", dayfirst=dayfirst, utc=True, errors="coerce"
                )
            )
    return days
