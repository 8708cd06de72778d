"""Dates and durations. pandas parses them, and would guess whatever is left open."""

import re

import numpy as np
import pandas as pd

from torch_c2st.data.row_arguments import packed_dates
from torch_c2st.errors import require

# pandas also takes "May", "3/4" and "10-20" for dates, so these say which cells it is asked about.
_YEAR = r"(?:19|20)\d\d"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_ZONE = r"(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)"
_THREE_NUMBERS = r"(?<!\d)(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)"
DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{4}}[/.-]\d\d?[/.-]\d\d?|{_THREE_NUMBERS}"
    rf"|\d\d?(?:st|nd|rd|th)?[ -]{_MONTH},?[ -]\d{{2,4}}|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
    rf"(?:(?:t|,? ){_CLOCK} ?{_ZONE}?)?",
    re.IGNORECASE,
)
PERIOD = re.compile(
    rf"{_YEAR}(?:[/-](?:0?[1-9]|1[0-2])|[ -]{_MONTH}|[ -]?q[1-4]|-W[0-5]\d)"
    rf"|(?:(?:0?[1-9]|1[0-2])[/-]|{_MONTH}[ -]){_YEAR}",
    re.IGNORECASE,
)
DURATION = re.compile(
    rf"-?\d*{_CLOCK}|-?\d+ days?(?:,? \+?{_CLOCK})?"
    r"|P(?:\d+D)?T(?=\d)(?:\d+H)?(?:\d+M)?(?:[\d.]+S)?",
    re.IGNORECASE,
)
# Each order's three numbers with the month first, which is how pandas reads them.
_MONTH_FIRST = {"mdy": r"\1/\2/\3", "dmy": r"\2/\1/\3", "ymd": r"\2/\3/\1"}


def parse_dates(texts: pd.Series, flag: str | None, where: str) -> pd.Series:
    """NaT marks what is no date. `flag` is --date-order."""
    if all(map(PERIOD.fullmatch, texts)):
        mondays = pd.to_datetime(texts + "-1", format="%G-W%V-%u", errors="coerce")
        months = texts.str.replace(r"(?i)[ -]?q(\d)", lambda q: f"-{3 * int(q[1]) - 2}", regex=True)
        return mondays.fillna(pd.to_datetime(months, format="mixed", errors="coerce"))
    texts = texts[texts.str.fullmatch(DATE)]
    order = _order(texts, flag, where)
    texts = texts.str.replace(_THREE_NUMBERS, _MONTH_FIRST[order], n=1, regex=True)
    moments = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    zones = texts.str.extract(rf"(?i){_CLOCK} ?({_ZONE})$", expand=False)
    if zones.isna().all():
        return moments.dt.tz_localize(None)
    require(
        zones.notna().all(),
        f"{where} mixes dates with and without a time zone. Write them one way.",
    )
    if zones.nunique() == 1 and moments.notna().all():
        return moments.dt.tz_convert(pd.Timestamp(texts.iloc[0]).tz)
    return moments


def _order(texts: pd.Series, flag: str | None, where: str) -> str:
    first, second, last = texts.str.extract(_THREE_NUMBERS).dropna().to_numpy(int).T
    if not len(first):
        return "mdy"
    such_as = f"{where} holds dates such as {texts.iloc[0]!r}"
    if second.max() <= 12 and 1 <= last.min() <= last.max() <= 31:
        if flag == "ymd":
            return flag
        # The dates lie closer together if the year is the right number. Two digits wrap at 69.
        require(
            flag is not None or np.ptp((first - 69) % 100) >= np.ptp(last),
            f"{such_as}, where the year may come first or last. Pass --date-order ymd, dmy or mdy.",
        )
    orders = [order for order, month in (("mdy", first), ("dmy", second)) if month.max() <= 12]
    require(bool(orders), f"{such_as}, in which no one order fits all. Write them one way.")
    require(
        len(orders) == 1 or flag in orders or (first == second).all(),
        f"{such_as}, where the day or the month may come first. Pass --date-order dmy or "
        "--date-order mdy.",
    )
    return flag if flag in orders else orders[0]


def parse_durations(texts: pd.Series) -> pd.Series:
    """Seconds, or NaN. A time of day counts from midnight."""
    texts = texts[texts.str.fullmatch(DURATION)]
    halves = texts.str.contains(r"(?i)\d ?[ap]m$")
    clocks = pd.to_datetime("1970-01-01 " + texts[halves], format="mixed", errors="coerce")
    texts = texts.mask(halves, clocks.dt.strftime("%H:%M:%S.%f"))
    texts = texts.str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)
    return pd.to_timedelta(texts, errors="coerce").dt.total_seconds()


def require_sortable(times: pd.Series) -> None:
    require(
        times.dtype.kind != "f" or packed_dates(times.to_numpy()) is None,
        f"--time: column {times.name!r} holds numbers that look like dates with the year last, "
        "such as 31012024, and so do not sort. Write them as 2024-01-31 or 31/01/2024.",
    )
