"""Detect the kind of a download from its content."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from msgspec import structs

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.bank_downloads import NAMING_A_SERIES, is_bank_download, read_bank_download
from tickdex.feeds.importers.contents import AnyDownload, Choices, Quotes
from tickdex.feeds.importers.events import event_columns
from tickdex.feeds.importers.holdings import holding_columns, read_funds
from tickdex.feeds.importers.quotes import QUOTES, is_stacked, quote_columns, read_quotes
from tickdex.feeds.tables.files import read_sheets
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.problems import Problems, shown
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
    saved = datetime.fromtimestamp(path.stat().st_mtime, UTC).astimezone().date()
    for download in found:
        if isinstance(download, Quotes):
            download.saved = saved
    return found


def _unknown(path: Path, rows: Rows, form: Format) -> InputError:
    """Name the missing column, if a row has some of the headings of prices."""
    cause, remedy = "this is no download that `tickdex import` knows", _KNOWN
    row = max(rows, key=lambda each: len(quote_columns(each, form.columns)) * (len(each) > 1), default=())
    found = quote_columns(row, form.columns)
    text = " ".join(" ".join(each) for each in rows[:5]).strip()
    if text.startswith(("<", "{", "[")):
        cause += f": it is a web page or a message, which begins {shown(text)}"
        remedy = "Download it again, as CSV or a workbook."
    elif len(row) > 1 and len(lacking := QUOTES.lacks(found)) == 1:
        cause += f": it has no column {lacking[0]!r} among {shown(', '.join(row))}"
        heading = next((each for at, each in enumerate(row) if at and at not in found.values()), row[-1])
        if lacking == ["date"]:
            remedy = 'Name it, as with --column "Your heading=date", or give the day with --date.'
        else:
            remedy = f'Name it, as with --column "{heading}=close"; {NAMING_A_SERIES.format(heading)}.'
    return InputError(cause, remedy, Origin(str(path)))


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
    if is_bank_download(sheet.headings, form.columns):
        return read_bank_download(sheet, form, choices, problems)
    return read_quotes(sheet, form, choices, problems)
