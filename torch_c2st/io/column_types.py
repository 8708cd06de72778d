"""Decide what each column holds, and turn its cells into numbers or categories."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Number

import numpy as np
import pandas as pd

from torch_c2st.data.tables.keys import exact_key
from torch_c2st.data.tables.table import EXACT_INTEGERS, to_days
from torch_c2st.errors import InputError, require
from torch_c2st.io import dates
from torch_c2st.io.base import UNCOMPUTED, RawTable, ReadOptions, fold, tidy
from torch_c2st.io.numbers import parse_number

_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"}
_MISSING_NUMBERS = {
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "n.a.",
    "inf",
    "-inf",
    "+inf",
    "infinity",
    "-infinity",
}
_SAMPLED, _DISTINCT_SHARE = 500, 0.9


@dataclass(frozen=True)
class Column:
    """`values` is float64, or objects for a category. A missing value is NaN or None.

    Dates count days since 1970, and durations seconds.
    """

    values: np.ndarray
    is_percent: bool = False
    is_date: bool = False
    is_duration: bool = False

    @property
    def is_category(self) -> bool:
        return self.values.dtype == object


class ColumnReader:
    """Types one table's columns. What one column leaves open, the file's others may settle."""

    def __init__(self, table: RawTable, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self._missing = _MISSING | {fold(word) for word in options.na}
        # A code such as -200 is matched by its value, however the file writes that.
        readings = (
            [parse_number(word, mark) for mark in options.decimal or ".,"] for word in options.na
        )
        self._codes = {next((v for v in each if v is not None), np.nan) for each in readings}

    def category(self, name: str) -> Column:
        codes, cells = self._distinct(name, exact=True)
        texts = [exact_key(c) if isinstance(c, float) else c for c in cells]
        return Column(np.array([*texts, None], object)[codes])

    def read(self, name: str) -> Column:
        column = self.table.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
            return self.category(name)
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            return Column(to_days(column), is_date=True)
        if column.dtype.kind == "m":
            return Column(column.dt.total_seconds().to_numpy(np.float64), is_duration=True)
        plain = self._plain(column)
        read = (
            self._parsed(name)
            if plain is None
            else Column(np.where(np.isfinite(plain), plain, np.nan))
        )
        if read.is_category or read.is_date:
            return read
        if self._too_large(name, read.values):
            return self.category(name)
        return replace(
            read, values=np.where(np.isin(read.values, [*self._codes]), np.nan, read.values)
        )

    def _too_large(self, name: str, numbers: np.ndarray) -> bool:
        """Whether the cells are integers that float64 would merge, as long codes are."""
        if not (np.abs(numbers) > EXACT_INTEGERS).any():
            return False
        written = self.table.frame[name][np.isfinite(numbers)].nunique()
        return len(np.unique(numbers[np.isfinite(numbers)])) < _DISTINCT_SHARE * written

    def _parsed(self, name: str) -> Column:
        column, (codes, cells) = self.table.frame[name], self._distinct(name)
        counts = np.bincount(codes[codes >= 0], minlength=len(cells))
        texts = {
            k: c
            for k, c in enumerate(cells)
            if isinstance(c, str) and c.casefold() not in _MISSING_NUMBERS
        }
        values = np.array([c if isinstance(c, float) else np.nan for c in [*cells, None]])
        native = counts @ ~np.isnan(values[:-1])
        half = (native + counts[list(texts)].sum()) / 2
        readings = {
            mark: {k: parse_number(t, mark) for k, t in texts.items()}
            for mark in self.options.decimal or ".,"
        }
        covered = {
            mark: sum(counts[k] for k, v in parsed.items() if v is not None)
            for mark, parsed in readings.items()
        }
        dated = {k: text for k, text in texts.items() if dates.looks_like_date(text)}
        lasting = {k: text for k, text in texts.items() if dates.looks_like_duration(text)}
        if (
            texts
            and not native
            and (starts := dates.parse_periods(list(texts.values()))) is not None
        ):
            kind, values[list(texts)] = "a date", starts
        elif counts[list(lasting)].sum() > half and not all(
            map(dates.is_time_of_day, lasting.values())
        ):
            kind, values[list(lasting)] = (
                "a duration",
                dates.parse_durations(list(lasting.values())),
            )
        elif counts[list(dated)].sum() > half:
            kind = "a date"
            values[list(dated)] = dates.parse_dates(
                list(dated.values()), self._date_order(name, dated)
            )
        elif native + max(covered.values()) > half or not any(cells):
            kind, parsed = "a number", readings[self._decimal(name, texts, readings, covered)]
            values[list(parsed)] = [np.nan if v is None else v for v in parsed.values()]
        else:
            return self.category(name)
        percent = {k for k, text in texts.items() if "%" in text}
        unsigned = {k for k in texts if k not in percent and values[k] != 0}
        # The odd row is one of the few, whether those have the sign or lack it.
        mostly_percent = counts[list(percent)].sum() >= counts[list(unsigned)].sum()
        odd = (unsigned if mostly_percent else percent) if percent else set()
        for k, text in texts.items():
            if math.isnan(values[k]) or k in odd:
                wanted = "a percentage" if percent and mostly_percent else kind
                raise InputError(
                    f"{self.table.path}: row {column.index[np.argmax(codes == k)]} of column "
                    f"{name!r} holds {text[:60]!r}, which is not {wanted} like the rest. Correct "
                    "it, pass --na with that text to read it as missing, or pass --categorical "
                    "with the column's name."
                )
        return Column(values[codes], bool(percent), kind == "a date", kind == "a duration")

    def _plain(self, column: pd.Series) -> np.ndarray | None:
        """The fast way, for a column of ordinary numbers in an ordinary file."""
        if column.dtype.kind in "iuf" and not self.options.na:
            return column.to_numpy(np.float64, na_value=np.nan)
        if (
            self.table.delimiter != ","
            or self.options.na
            or self.options.decimal == ","
            or "," in self._marks
        ):
            return None
        try:
            cells = column.to_numpy(object)
            return None if "_" in "".join(cells) else cells.astype(np.float64)
        except (ValueError, TypeError):
            return None

    def _distinct(
        self, name: str, most: int | None = None, *, exact: bool = False
    ) -> tuple[np.ndarray, list[str | float | None]]:
        """Each row's code, and the distinct cells as tidy text, a float, or None if missing.

        With `exact`, an integer is text, which keeps all of its digits.
        """
        column = self.table.frame[name].iloc[:most]
        try:
            codes, uniques = pd.factorize(column)
        except TypeError:
            codes, uniques = pd.factorize(column.astype(str))
        cells: list[str | float | None] = []
        for cell in uniques.tolist():
            is_number = isinstance(cell, Number) and not isinstance(
                cell, Integral if exact else bool
            )
            text = f"{cell:.15g}" if is_number else tidy(str(cell))
            coded = (
                exact
                and self._codes
                and parse_number(text, self.options.decimal or ".") in self._codes
            )
            absent = coded or text.casefold() in self._missing
            cells.append(None if absent else float(cell) if is_number else text)
        require(
            most is not None or UNCOMPUTED not in cells,
            f"{self.table.path}: column {name!r} holds formulas whose values are not stored. Open "
            "and save the workbook in a spreadsheet program, or leave it out with --ignore.",
        )
        return codes, cells

    @cached_property
    def _samples(self) -> list[list[str]]:
        frame = self.table.frame
        names = [name for name in frame.columns[:200] if frame[name].dtype.kind == "O"]
        return [
            [c for c in self._distinct(name, _SAMPLED)[1] if isinstance(c, str)] for name in names
        ]

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some column of the file can only be read with."""
        marks: set[str] = set()
        for texts in self._samples:
            fitting = [m for m in ".," if all(parse_number(text, m) is not None for text in texts)]
            marks.update(fitting if len(fitting) == 1 else ())
        return marks

    def _decimal(
        self,
        name: str,
        texts: dict[int, str],
        readings: dict[str, dict[int, float | None]],
        covered: dict[str, int],
    ) -> str:
        best = [mark for mark, count in covered.items() if count == max(covered.values())]
        if len(best) == 1 or readings["."] == readings[","]:
            return best[0]
        if len(self._marks) == 1:
            return next(iter(self._marks))
        example = next(texts[k] for k in texts if readings["."][k] != readings[","][k])
        require(
            not self._marks
            and (
                self.table.delimiter == "," or (self.table.delimiter != ";" and "," not in example)
            ),
            f"{self.table.path}: column {name!r} holds {example!r}, where the mark may be a "
            "decimal "
            "or a thousands separator. Pass --decimal . or --decimal , to say which is the "
            "decimal.",
        )
        return "."

    def _date_order(self, name: str, dated: dict[int, str]) -> str | None:
        if dates.may_be_year_first(list(dated.values())):
            require(
                self.options.date_order is not None,
                f"{self.table.path}: column {name!r} holds dates such as "
                f"{next(iter(dated.values()))!r}, where the year may come first or last. Pass "
                "--date-order ymd, dmy or mdy.",
            )
        if self.options.date_order == "ymd":
            return "ymd"
        orders = dates.possible_orders(list(dated.values()))
        if orders is None:
            return None
        if len(orders) == 2 and self.options.date_order:
            return self.options.date_order
        for texts in self._samples if len(orders) == 2 else ():
            orders &= dates.possible_orders(list(filter(dates.looks_like_date, texts))) or orders
        require(
            len(orders) == 1,
            f"{self.table.path}: column {name!r} holds dates such as "
            f"{next(iter(dated.values()))!r}, "
            + (
                "where the day or the month may come first. Pass --date-order dmy or "
                "--date-order mdy."
                if orders
                else "in which neither day nor month always comes first. Write them one way."
            ),
        )
        return orders.pop()
