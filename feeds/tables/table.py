"""One file's columns, read as text, dates or numbers. A cell that cannot be read becomes a problem."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.numbers import Flags, Floats, Ints
from tickdex.feeds.tables.categorical import Categorical, categorical_text
from tickdex.feeds.tables.codes import currency_of
from tickdex.feeds.tables.dates import (
    ambiguous_date,
    day_of,
    epoch_time,
    is_ambiguous,
    order_of,
    readings,
    shifted_instant,
)
from tickdex.feeds.tables.formats import Format, setting
from tickdex.feeds.tables.numbers import (
    DecimalMarkEvidence,
    ambiguous_number,
    decimals_of,
    is_missing,
    read_numbers,
)
from tickdex.feeds.tables.problems import MOST_PER_FILE, Problems, shown
from tickdex.feeds.tables.sheet import LINE, Sheet

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

# These hold text even where it looks like a number or a date.
TEXT_COLUMNS = frozenset(
    {"id", "index", "other", "parent", "company", "issuer", "name", "aliases", "pair", "calendar"}
    | {"isin", "ric", "ticker", "symbol", "wkn", "cusip", "sedol", "figi", "lei"}
    | {"currency", "exchange", "country", "day_count", "type", "placement", "sp", "moodys"}
)
DATE_COLUMNS = ("date", "issue_date", "maturity", "first_coupon", "next_call", "float_date", "fungible_date")
_PLACEHOLDERS = {"-", "--", "–", "—", "n/a", "#n/a", "#n/a n/a"}


class Refusal(NamedTuple):
    """Rows that a lenient read leaves out for one reason."""

    rows: Ints
    error: Callable[[int], InputError]  # of a row
    column: str | None  # whose cells cannot be read


class Table:
    """`frame` has our names for its columns. A column that it lacks reads as empty."""

    def __init__(
        self,
        sheet: Sheet,
        frame: pl.DataFrame,
        form: Format,
        problems: Problems,
        headings: Mapping[str, str] | None = None,
    ) -> None:
        self.sheet = sheet
        self.file = sheet.origin.file
        self.frame = frame
        self.form = form
        self.problems = problems
        self.headings = headings or {}
        self.is_wide = False
        self.lines: Ints = frame[LINE].to_numpy()
        self.invalid: Flags = np.zeros(len(frame), bool)
        self.refusals: list[Refusal] = []  # kept in a lenient read only, for `report_refused`
        self._numbers: dict[str, pl.DataFrame] = {}
        self._evidence: dict[str, DecimalMarkEvidence] = {}
        self._distinct: dict[str, Categorical[str]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.frame

    def column(self, name: str) -> pl.Series:
        return (
            self.frame[name]
            if name in self
            else pl.repeat(None, len(self.lines), dtype=pl.String, eager=True)
        )

    def put(self, cells: pl.Series, name: str) -> None:
        self.frame = self.frame.with_columns(cells.alias(name))
        self._distinct.pop(name, None)

    def origin(self, row: int) -> Origin:
        return Origin(self.file, int(self.lines[row]))

    def rows(
        self, columns: Mapping[str, Sequence[Any]], only: Iterable[int] | None = None
    ) -> Iterator[tuple[Origin, dict[str, Any]]]:
        """The filled cells of each row in which all were readable."""
        lines, invalid = self.lines.tolist(), self.invalid.tolist()
        for row in range(len(lines)) if only is None else only:
            if not invalid[row]:
                filled = {name: cell for name, cells in columns.items() if (cell := cells[row]) is not None}
                yield Origin(self.file, lines[row]), filled

    def refuse(self, rows: Flags, name: str, cause: str, remedy: str) -> None:
        """Report and invalidate rows because of their cell in column `name`.

        The cell replaces {} in `cause`.
        """
        cells = self.column(name)

        def error(row: int) -> InputError:
            if cells[row] is None:
                return InputError(f"the {name} is empty", "Fill it in, or remove the row.", self.origin(row))
            return InputError(
                cause.replace("{}", f"the {name} {shown(cells[row])}"), remedy, self.origin(row)
            )

        self.reject(rows, error, name)

    def reject(self, rows: Flags, error: Callable[[int], InputError], column: str | None = None) -> None:
        """Report and invalidate rows. `error` is called only for those that are listed."""
        faulty = np.flatnonzero(rows)
        self.invalid[faulty] = True
        if self.problems.lenient:
            if len(faulty):
                self.refusals.append(Refusal(faulty, error, column))
            return
        for row in faulty[:MOST_PER_FILE].tolist():
            self.problems.add(error(row))
        if len(faulty) > MOST_PER_FILE:
            self.problems.add_unlisted(self.file, len(faulty) - MOST_PER_FILE)

    def refused_in(self, column: str) -> Flags:
        """The rows whose cell in this column a lenient read has refused."""
        rows = np.zeros(len(self.lines), bool)
        for refusal in self.refusals:
            if refusal.column == column:
                rows[refusal.rows] = True
        return rows

    def warn(self, rows: Flags, message: str) -> None:
        """One warning for all the rows, at the first of them."""
        if count := int(rows.sum()):
            more = f" ({count} rows)" if count > 1 else ""
            _log.warning("%s%s: %s", self.origin(int(rows.argmax())), more, message)

    def distinct(self, name: str) -> Categorical[str]:
        if name not in self._distinct:
            self._distinct[name] = categorical_text(self.column(name))
        return self._distinct[name]

    def read(
        self, name: str, meaning: Callable[[str], _T | None], cause: str, remedy: str, required: bool = False
    ) -> Categorical[_T]:
        """Parse a column with `meaning`, called once per distinct value.

        It returns `None` for an invalid cell.
        """
        texts, codes = self.distinct(name)
        if not required:
            texts = [None if text is None or text.casefold() in _PLACEHOLDERS else text for text in texts]
        values = [None if text is None else meaning(text) for text in texts]
        faults = [
            value is None and (required or text is not None)
            for text, value in zip(texts, values, strict=True)
        ]
        if any(faults[:-1]) or (required and self.column(name).has_nulls()):
            self.refuse(np.array(faults)[codes], name, cause, remedy)
        return Categorical(values, codes)

    def texts(
        self, name: str, required: bool = False, spelling: Callable[[str], str] = str
    ) -> Categorical[str]:
        return self.read(name, spelling, "{} is blank", "Fill it in.", required)

    def currencies(self, name: str, required: bool = False) -> Categorical[str]:
        remedy = "Write a three-letter code such as EUR; pounds are GBP, and pence GBp or GBX."
        return self.read(name, currency_of, "{} is not a currency code", remedy, required)

    def dates(self, name: str, required: bool = False) -> Categorical[date]:
        if self.problems.lenient and self.doubtful_date:  # only the ambiguous rows are lost, not the file
            order, (texts, codes) = self._inferred_order[0], self.distinct(name)
            rows = self.distinct(name).where(is_ambiguous)
            self.reject(rows, lambda row: ambiguous_date(texts[codes[row]] or "", self.origin(row)), name)
        else:
            order = self.date_order
        remedy = "Write it like 2024-01-31"
        if self.form.date_order:
            remedy += f', or correct date_order = "{order}" for this file in tickdex.toml'
        zone = self.form.timezone
        if not zone:
            self._refuse_epoch_times(name)
            self._warn_of_sundays(name)
        return self.read(
            name, lambda text: day_of(text, order, zone), "{} is not a date", f"{remedy}.", required
        )

    def _refuse_epoch_times(self, name: str) -> None:
        for text in self.distinct(name).values:
            if text and (at := epoch_time(text)) and at.time() != time.min:
                cause = (
                    f"the {name} {text} is the time {at:%Y-%m-%d %H:%M} UTC, whose date depends on the zone"
                )
                how = setting('the exchange\'s, such as timezone = "America/New_York",', self.file)
                raise InputError(cause, f"To say which, {how}", self.sheet.origin)

    def _warn_of_sundays(self, name: str) -> None:
        texts = self.distinct(name)
        sundays = {
            text for text in texts.values if text and (at := shifted_instant(text)) and at.weekday() == 6
        }
        if sundays:
            how = setting("its timezone", self.file)
            message = f"this time falls on a Sunday. If the times are an exchange's midnights, {how}"
            self.warn(texts.where(sundays.__contains__), message)

    @cached_property
    def date_order(self) -> str:
        if self.form.date_order:
            return self.form.date_order
        order, doubtful = self._inferred_order
        for name in self._date_columns if doubtful else ():
            if (rows := self.distinct(name).where(lambda text: text == doubtful)).any():
                raise ambiguous_date(str(doubtful), self.origin(int(rows.argmax())))
        return order

    @property
    def doubtful_date(self) -> str | None:
        """A date whose field order neither the file nor the settings determine, if there is one."""
        return None if self.form.date_order else self._inferred_order[1]

    @cached_property
    def _inferred_order(self) -> tuple[str, str | None]:
        return order_of(text for name in self._date_columns for text in self.distinct(name).values if text)

    @cached_property
    def _date_columns(self) -> list[str]:
        return [name for name in self.frame.columns if name in DATE_COLUMNS or self.holds_dates(name)]

    def holds_dates(self, name: str) -> bool:
        """Whether every filled cell is a date, and not merely a number that could be one."""
        if name in TEXT_COLUMNS or self.frame[name].dtype != pl.String:
            return False
        filled = self.frame[name].filter(~is_missing(self.frame[name]))
        if filled.is_empty() or not readings(filled[0]):
            return False
        return all(
            readings(text) and not text.replace(",", "", 1).replace(".", "", 1).isdigit()
            for text in filled.unique()
        )

    def numbers(self, name: str) -> pl.DataFrame:
        """The columns of `read_numbers`, with the `value` as a float, and whether the cell is `missing`."""
        if name not in self._numbers:
            cells = self.column(name)
            value = pl.col("text").cast(pl.Float64, strict=False)
            self._numbers[name] = read_numbers(cells, self._mark(name)).with_columns(
                value=pl.when(value.is_finite()).then(value), missing=is_missing(cells)
            )
        return self._numbers[name]

    def floats(self, name: str) -> Floats:
        """NaN where a cell is missing. A percent sign changes nothing: bonds are quoted in percent."""
        cells = self.column(name)
        if cells.dtype == pl.Float64:
            values = cells.to_numpy()
            self._refuse_numbers(np.isinf(values), name)
            return values
        return self.readable_numbers(name)["value"].to_numpy()

    def decimals(self, name: str, per_hundred: bool = False) -> list[Decimal | None]:
        """Exactly as written. 5% is 0.05, unless the column is `per_hundred` anyway."""
        if name not in self:
            return [None] * len(self.lines)
        return decimals_of(self.readable_numbers(name), per_hundred)

    def readable_numbers(self, name: str) -> pl.DataFrame:
        """`numbers`, after refusing the cells that are not numbers."""
        numbers = self.numbers(name)
        self._refuse_numbers((numbers["value"].is_null() & ~numbers["missing"]).to_numpy(), name)
        return numbers

    def _refuse_numbers(self, rows: Flags, name: str) -> None:
        if rows.any():
            mark = self._mark(name)
            remedy = f"Write it like 1234{mark}5"
            other = "," if mark == "." else "."
            if (
                read_numbers(self.column(name).filter(rows), other)["text"].count()
                and self.column(name).dtype == pl.String
            ):
                remedy += "; if the whole file has the other decimal mark, " + setting(
                    f'decimal = "{other}"', self.file
                )
            self.refuse(rows, name, "{} is not a number", remedy.removesuffix(".") + ".")

    def _mark(self, name: str) -> str:
        """A column's decimal mark, from the file's format, the settings, its cells, or other columns."""
        if mark := self.sheet.decimal or self.form.decimal:
            return mark
        own = self._evidence_of(name)
        if own.mark or not (own.open_points or own.open_commas):
            return own.mark or "."
        names = [other for other in self.frame.columns if other not in (*TEXT_COLUMNS, *DATE_COLUMNS)]
        if mark := sum(map(self._evidence_of, names), DecimalMarkEvidence()).mark:
            return mark
        # 1.234 can mean 1234 only if semicolons or commas in numbers suggest a continental European file.
        if self.sheet.separator != ";" and not own.open_commas and not own.commas:
            if self.sheet.separator not in (",", None):
                _log.warning(
                    "%s: 1.234 is read with a decimal point. To confirm or change it, %s",
                    self.file,
                    setting("decimal", self.file),
                )
            return "."
        raise ambiguous_number(
            self.column(name), self.file, self.frame[LINE], "," if own.open_commas else "."
        )

    def _evidence_of(self, name: str) -> DecimalMarkEvidence:
        if name not in self._evidence:
            self._evidence[name] = DecimalMarkEvidence.of(self.column(name))
        return self._evidence[name]
