"""Dates, times and periods as days since 1970, and durations as seconds."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from torch_c2st.data.tables.table import to_days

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
_SHORT_YEAR = re.compile(r"(\d\d)[/.-](\d\d?)[/.-](\d\d)\b(?![/.-])")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?:[/-]|m)(?P<month>0?[1-9]|1[0-2])",
        rf"(?P<month>0?[1-9]|1[0-2])[/-]{_YEAR}",
        rf"(?P<name>{_MONTH})[ /-]{_YEAR}",
        rf"{_YEAR}[ /-](?P<name>{_MONTH})",
        rf"{_YEAR}[ -]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[ /-]?{_YEAR}",
        rf"{_YEAR}-?w(?P<week>[0-4]?\d|5[0-3])",
    )
]
_MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
_HOURS = re.compile(r"(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_DURATION = re.compile(
    rf"{_HOURS.pattern}|-?\d+ days?(?:,? \+?\d+:\d\d:\d\d(?:\.\d+)?)?"
    r"|P(?:\d+D)?T(?=\d)(?:\d+H)?(?:\d+M)?(?:[\d.]+S)?"
)


def parse_periods(texts: list[str]) -> np.ndarray | None:
    """The first days of months, quarters or weeks, if every text is one in the same spelling."""
    for pattern in _PERIODS:
        if len(matches := list(takewhile(bool, map(pattern.fullmatch, texts)))) == len(texts):
            return to_days(pd.Series([_first_day(each.groupdict()) for each in matches if each]))
    return None


def _first_day(parts: dict[str, str]) -> pd.Timestamp:
    year = int(parts["year"])
    if "week" in parts:
        return pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=int(parts["week"]) - 1)
    if "name" in parts:
        return pd.Timestamp(year, _MONTHS.index(parts["name"][:3].casefold()) // 3 + 1, 1)
    return pd.Timestamp(year, int(parts.get("month") or 3 * int(parts["quarter"]) - 2), 1)


def looks_like_duration(text: str) -> bool:
    return _DURATION.fullmatch(text) is not None


def is_time_of_day(text: str) -> bool:
    return re.fullmatch(_CLOCK, text) is not None and int(text.partition(":")[0]) < 24


def parse_durations(texts: list[str]) -> list[float]:
    def seconds(text: str) -> float:
        if (clock := _HOURS.fullmatch(text)) is None:
            return float(pd.Timedelta(text).total_seconds())
        size = 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4] or 0)
        return -size if clock[1] else size

    return list(map(seconds, texts))


def may_be_year_first(texts: list[str]) -> bool:
    """Whether dates such as 21-03-05 lie closer together with the year first than with it last."""
    matches = list(map(_SHORT_YEAR.match, texts))
    if not all(matches):
        return False
    first, month, last = np.array([each.groups() for each in matches if each], int).T
    # Two-digit years start again at 69, as in POSIX.
    years = [np.ptp((each - 69) % 100) for each in (first, last)]
    return bool(month.max() <= 12 and 1 <= last.min() <= last.max() <= 31 and years[0] < years[1])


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
    if order == "ymd":
        texts = [_SHORT_YEAR.sub(_with_century, t) if _SHORT_YEAR.match(t) else t for t in texts]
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


def _with_century(date: re.Match[str]) -> str:
    return f"{1969 + (int(date[1]) - 69) % 100}-{int(date[2]):02}-{date[3]}"
