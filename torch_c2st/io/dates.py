"""Dates and durations. pandas parses them, and would guess whatever is left open."""

import datetime
import re
from collections.abc import Iterable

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
_PART_OF_YEAR = rf"(?:0?[1-9]|1[0-2]|{_MONTH})"
PERIOD = re.compile(
    rf"{_YEAR}(?:[/-]{_PART_OF_YEAR}| {_MONTH}|m\d\d?|[ -]?q[1-4]|-?w(?:[0-4]?\d|5[0-3]))"
    rf"|(?:{_PART_OF_YEAR}[/-]|{_MONTH} |q[1-4][ /-]?){_YEAR}",
    re.IGNORECASE,
)
DURATION = re.compile(
    rf"-?\d*{_CLOCK}|-?\d+ days?(?:,? \+?{_CLOCK})?"
    r"|P(?:\d+D)?T(?=\d)(?:\d+H)?(?:\d+M)?(?:[\d.]+S)?",
    re.IGNORECASE,
)
# Each order's three numbers with the month first, which is how pandas reads them.
_MONTH_FIRST = {"mdy": r"\1/\2/\3", "dmy": r"\2/\1/\3", "ymd": r"\2/\3/\1"}


def parse_dates(texts: pd.Series, flag: str | None, others: Iterable[str], where: str) -> pd.Series:
    """NaT marks what is no date. `flag` is --date-order, and `others` the file's other texts."""
    if all(map(PERIOD.fullmatch, texts)):
        return pd.to_datetime(texts.map(_first_day), format="mixed", errors="coerce")
    texts = texts[[bool(DATE.fullmatch(text)) for text in texts]]
    order = _order(texts, flag, others, where)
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


def _first_day(period: str) -> str:
    year = "".join(re.findall(_YEAR, re.sub(r"(?i)q\d", " ", period))[:1])
    if quarter := re.search(r"(?i)q(\d)", period):
        return f"{year}-{3 * int(quarter[1]) - 2}"
    if week := re.search(r"(?i)w(\d+)", period):
        monday = datetime.date.fromisocalendar(int(year), 1, 1)
        return str(monday + datetime.timedelta(weeks=int(week[1]) - 1))
    return re.sub(r"(?i)(?<=\d)m", "-", period)


def _three_numbers(texts: Iterable[str]) -> np.ndarray:
    found = (re.search(_THREE_NUMBERS, text) for text in texts)
    return np.array([each.groups() for each in found if each], int).reshape(-1, 3).T


def _order(texts: pd.Series, flag: str | None, others: Iterable[str], where: str) -> str:
    first, second, last = _three_numbers(texts)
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
    orders = _fitting_orders(first, second)
    require(bool(orders), f"{such_as}, in which no one order fits all. Write them one way.")
    if len(orders) == 1 or (first == second).all():
        return orders[0]
    if flag in orders:
        return flag
    orders = _fitting_orders(*_three_numbers(filter(DATE.fullmatch, others))[:2])
    require(
        len(orders) == 1,
        f"{such_as}, where the day or the month may come first. Pass --date-order dmy or "
        "--date-order mdy.",
    )
    return orders[0]


def _fitting_orders(first: np.ndarray, second: np.ndarray) -> list[str]:
    return [order for order, month in (("mdy", first), ("dmy", second)) if (month <= 12).all()]


def parse_durations(texts: pd.Series) -> pd.Series:
    """Seconds, or NaN. A time of day counts from midnight."""
    texts = texts[[bool(DURATION.fullmatch(text)) for text in texts]]
    halves = texts.str.contains(r"(?i)\d ?[ap]m$")
    clocks = pd.to_datetime("1970-01-01 " + texts[halves], format="mixed", errors="coerce")
    texts = texts.mask(halves, clocks.dt.strftime("%H:%M:%S.%f"))
    texts = texts.str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)
    return pd.to_timedelta(texts, errors="coerce").dt.total_seconds()


def unpacked(times: pd.Series, order: str | None) -> pd.Series:
    """Numbers such as 31012024 are dates, and do not sort as numbers."""
    spelling = packed_dates(times.to_numpy()) if times.dtype.kind == "f" else None
    if spelling is None:
        return times
    if "%d" in spelling:
        require(
            order in ("dmy", "mdy"),
            f"--time: column {times.name!r} holds numbers such as {times.max():.0f}, which look "
            "like dates with the year last. Pass --date-order dmy or --date-order mdy.",
        )
        spelling = ("%d%m" if order == "dmy" else "%m%d") + spelling[-2:]
    digits = len(pd.Timestamp(0).strftime(spelling))
    texts = times.dropna().map(lambda value: f"{value:0{digits}.0f}")
    moments = pd.to_datetime(texts, format=spelling, errors="coerce")
    require(
        moments.notna().all(),
        f"--time: {texts[moments.isna().idxmax()]} in {times.name!r} is no date under "
        f"--date-order {order}.",
    )
    return moments.reindex(times.index)
