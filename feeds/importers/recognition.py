"""Detect the kind of a download from its content."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from msgspec import structs

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.downloads import AnyDownload, Choices, Rates, rows_of
from tickdex.feeds.importers.ishares import HOLDINGS, read_fund
from tickdex.feeds.importers.quotes import QUOTES, is_stacked, read_quotes
from tickdex.feeds.tables.files import read_sheets
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import SCHEMAS, key_of
from tickdex.feeds.tables.series import read_fixings
from tickdex.feeds.tables.shaping import shaped
from tickdex.feeds.tables.sheet import Rows, Sheet

_log = logging.getLogger(__name__)

_KNOWN = (
    "It reads prices from Yahoo, Stooq, Nasdaq, ariva, investing.com, Alpha Vantage and Bloomberg, "
    "any file with a date and a close, the ECB's rates and iShares holdings. Your own tables go "
    "straight into data/, and ticks to `tickdex replay`."
)


def read_downloads(path: Path, form: Format, choices: Choices, problems: Problems) -> list[AnyDownload]:
    sheets = read_sheets(path, partial(_find_headings, form.columns), form)
    if not any(sheet.headings for sheet in sheets):
        raise InputError("this is no download that `tickdex import` knows", _KNOWN, Origin(str(path)))
    for sheet in sheets:
        if not sheet.headings and any(map(any, sheet.above)):
            _log.warning("%s is not read: it is no download that `tickdex import` knows.", sheet.origin)
    return [one for sheet in sheets if sheet.headings for one in _downloads(sheet, form, choices, problems)]


def _is_ecb(headings: Sequence[str]) -> bool:
    return list(map(key_of, headings[:3])) == ["date", "usd", "jpy"] and "EUR" not in headings


def _find_headings(renamed: Mapping[str, str], rows: Rows) -> int | None:
    for at, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=False)):
        if len(row) < 2:
            continue
        fits = any(not schema.lacks(schema.positions(row, renamed)) for schema in (HOLDINGS, QUOTES))
        if fits or _is_ecb(row) or is_stacked(row, below):
            return at
    return None


def _downloads(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> Iterator[AnyDownload]:
    if not HOLDINGS.lacks(HOLDINGS.positions(sheet.headings, form.columns)):
        yield read_fund(sheet, form, choices, problems)
    elif _is_ecb(sheet.headings):
        table = shaped(sheet, SCHEMAS["fx"], structs.replace(form, fx_base="EUR"), problems)
        note = "The ECB sets its rates in the early afternoon; they differ from the 4pm London fixing."
        yield Rates(
            sheet.origin.file, "the ECB's rates", rows_of(read_fixings([table], problems)), notes=[note]
        )
    else:
        yield from read_quotes(sheet, form, choices, problems)
