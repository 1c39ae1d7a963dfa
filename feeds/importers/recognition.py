"""Detect the kind of a download from its content."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from msgspec import structs

from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.feeds.importers.bank_downloads import (
    NAMING_A_SERIES,
    is_bank_download,
    read_bank_download,
    under_symbols,
)
from tickdex.feeds.importers.contents import AnyDownload, Choices, Quotes
from tickdex.feeds.importers.events import EVENTS, event_columns
from tickdex.feeds.importers.holdings import HOLDINGS, holding_columns, read_funds
from tickdex.feeds.importers.quotes import QUOTES, is_stacked, quote_columns, read_quotes
from tickdex.feeds.tables.bank_series import code_in
from tickdex.feeds.tables.codes import pair_of
from tickdex.feeds.tables.dates import has_date
from tickdex.feeds.tables.files import read_sheets
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.numbers import is_unquoted_number
from tickdex.feeds.tables.problems import Problems, shown, shown_headings
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.sheet import Rows, Sheet

_log = logging.getLogger(__name__)

_KNOWN = (
    "It reads prices, dividends, splits, funds' holdings and central banks' series. Your own tables go "
    "straight into data/, and ticks to `tickdex replay`."
)


def read_downloads(path: Path, form: Format, choices: Choices, problems: Problems) -> list[AnyDownload]:
    sheets = read_sheets(path, partial(_find_headings, form.columns), form)
    if choices.day and not any(sheet.headings for sheet in sheets):  # a day's file with no column of dates
        form = structs.replace(form, constants={**form.constants, "date": choices.day})
        sheets = read_sheets(path, partial(_find_headings, form.columns), form)
    if not any(sheet.headings for sheet in sheets):
        raise _unknown(path, [row for sheet in sheets for row in sheet.above], form)
    for sheet in sheets:
        if not sheet.headings and any(map(any, sheet.above)):
            _log.warning("%s is not read: it is no download that `tickdex import` knows.", sheet.origin)
    found = [one for sheet in sheets if sheet.headings for one in _downloads(sheet, form, choices, problems)]
    if found:
        found[0].headings = [each for part in (*sheets, *found) for each in part.headings]
    saved = datetime.fromtimestamp(path.stat().st_mtime, UTC).astimezone().date()
    for download in found:
        if isinstance(download, Quotes):
            download.saved = saved
    return found


def check_names(form: Format) -> None:
    """What `--column` calls a heading must be something that is read."""
    known = {"rate", *(name for each in (QUOTES, HOLDINGS, EVENTS) for name in each.required + each.optional)}
    for heading, name in form.columns.items():
        if name not in known and not pair_of(name):
            raise InputError(
                f'--column "{heading}={name}": no column is called {name!r}', suggest(name, known)
            )


def check_headings(form: Format, downloads: Iterable[AnyDownload]) -> None:
    """An option that no file has the heading for would do nothing."""
    headings = {each for download in downloads for each in download.headings}
    names = {name.casefold() for each in headings for name in (each, code_in(each))}
    keys = set(map(key_of, headings))
    unknown = [("--column", each) for each in form.columns if each.casefold() not in names]
    unknown += [("--where", each) for each in form.where if key_of(each) not in keys]
    if headings and unknown:
        option, heading = unknown[0]
        cause = f"{option} names the heading {heading!r}, which no file has"
        raise InputError(cause, suggest(heading, headings - {""}))


def _unknown(path: Path, rows: Rows, form: Format) -> InputError:
    """Say what the file is, or else name the column that it lacks."""
    cause, origin = "this is no download that `tickdex import` knows", Origin(str(path))
    text = " ".join(" ".join(each) for each in rows[:5]).strip()
    if not any(map(any, rows)):
        return InputError("the file is empty", "Download it again.", origin)
    if text.startswith(("<", "{", "[")):
        cause += f": it is a web page or a message, which begins {shown(text)}"
        return InputError(
            cause, "Download it again, as CSV or a workbook. Ticks go to `tickdex replay`.", origin
        )
    # The headings are above the first row that has both a date and a number.
    data = next((at for at, row in enumerate(rows) if has_date(row) and _numbers(row)), None)
    if all(len(_numbers(row)) == len(row) > 1 for row in rows[:3]):
        data = 0
    if data == 0:
        remedy = "Name its columns in their order, as with --headings id,date,open,high,low,close,volume."
        remedy += " Ticks go to `tickdex replay`."
        return InputError(f"the file has no headings: it begins {shown(text)}", remedy, origin)
    at = max(
        range(len(rows)), key=lambda at: len(quote_columns(rows[at], form.columns)) * (len(rows[at]) > 1)
    )
    found = quote_columns(rows[at], form.columns)
    if len(rows[at]) < 2 or len(QUOTES.lacks(found)) != 1:
        if not data or len(rows[data - 1]) < 2:
            return InputError(f"{cause}: it begins {shown(text)}", _KNOWN, origin)
        at, found = data - 1, {"date": 0}
    row, below, (lacking,) = rows[at], rows[at + 1] if rows[at + 1 :] else (), QUOTES.lacks(found)
    cause += f": it has no column {lacking!r} among {shown_headings(row)}"
    unread = {
        heading: cell
        for at, (heading, cell) in enumerate(zip(row, below, strict=False))
        if at not in found.values()
    }
    if lacking == "date":
        heading = next((each for each, cell in unread.items() if has_date([cell])), "Your heading")
        return InputError(
            cause, f'Name it, as with --column "{heading}=date", or give the day with --date.', origin
        )
    if any(EVENTS.positions([each], {}).keys() & {"dividend", "split"} for each in unread):
        cause = f"it looks like a list of actions, but has no ex-date among {shown_headings(row)}"
        return InputError(
            cause, 'Name it, as with --column "Your heading=date". A day of payment will not do.', origin
        )
    numbers = [each for each, cell in unread.items() if _numbers([cell])]
    usual = numbers[0] if numbers else row[1] if len(row) == 2 else "Your heading"
    heading = next((each for each in numbers if not unread[each].isdigit()), usual)
    remedy = f'Name it, as with --column "{heading}=close"; '
    remedy += (
        f'--column "{heading}=weight" for holdings.'
        if "id" in found
        else f"{NAMING_A_SERIES.format(heading)}."
    )
    if "id" not in found and len(numbers) == len(row) - 1 > 1:
        remedy += " A table with a column for each instrument goes straight into data/prices/."
    return InputError(cause, remedy, origin)


def _numbers(row: Sequence[str]) -> list[str]:
    return list(filter(is_unquoted_number, row))


def _has_closes(row: Sequence[str], renamed: Mapping[str, str]) -> bool:
    return not QUOTES.lacks(quote_columns(row, renamed))


def _find_headings(renamed: dict[str, str], rows: Rows) -> int | None:
    for at, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=False)):
        if len(row) > 1 and (
            holding_columns(row, renamed)
            or _has_closes(row, renamed)
            # Bloomberg has a pair's name above its headings.
            or (is_bank_download(row, renamed) and not _has_closes(below, renamed))
            or event_columns(row, renamed)
            or is_stacked(row, below)
        ):
            return at
    return None


def _downloads(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Iterable[AnyDownload]:
    if holding_columns(sheet.headings, form.columns):
        return read_funds(sheet, form, choices, problems)
    sheet = under_symbols(sheet, form.columns)
    if is_bank_download(sheet.headings, form.columns):
        return read_bank_download(sheet, form, choices, problems)
    return read_quotes(sheet, form, choices, problems)
