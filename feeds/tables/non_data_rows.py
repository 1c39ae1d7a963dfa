"""Rows that are not data: blank ones, repeated headings, comments, totals and footers."""

import logging
import re
from collections.abc import Sequence

import polars as pl

from tickdex.engine.errors import Origin
from tickdex.feeds.tables.codes import currency_of
from tickdex.feeds.tables.dates import epoch_time, readings
from tickdex.feeds.tables.numbers import is_unquoted_number
from tickdex.feeds.tables.problems import shown
from tickdex.feeds.tables.sheet import FAULT, LINE, TOP_ROWS, Sheet

_log = logging.getLogger(__name__)

_LABEL = re.compile(
    r"(grand |sub)?totals?\b|sum(me)?\b|gesamt|average|mean\b|count\b|anzahl|rows?\b|records?\b|end\b"
    r"|source|quelle|notes?\b|disclaimer|copyright|generated|exported|created|downloaded",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[^\W\d].*(\s[^\W\d]{2}|:)|[^\w\s]|\d+ [^\W\d]{3,}\D*$", re.DOTALL)


def without_blanks(sheet: Sheet) -> pl.DataFrame:
    """The cells without empty rows, and without the header rows that repeat in concatenated files."""
    cells = sheet.cells.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
    repeats = [pl.col(str(at)) == heading for at, heading in enumerate(sheet.headings) if heading]
    if not all(cells[str(at)].dtype == pl.String for at in range(len(sheet.headings))):
        return cells
    return cells.filter(~pl.all_horizontal(repeats).fill_null(False))


def without_notes(sheet: Sheet, date_at: int | None, currency_at: int | None, least: int) -> pl.DataFrame:
    """The cells without blank rows, comments, totals and footers.

    A data row is recognised by its date or, in a table without dates, by its currency. It has at least
    `least` cells.
    """

    def is_data(row: Sequence[object]) -> bool:
        at = (currency_at or 0) if date_at is None else date_at
        cell = str(row[at] or "") if at < len(row) else ""
        return bool(currency_of(cell) if date_at is None else readings(cell) or epoch_time(cell))

    for at, above in enumerate(sheet.above):
        if is_data(above) and sum(map(bool, above)) >= max(least, len(sheet.headings) - 1):
            _log.warning(
                "%s: this row is above the headings, and is not read.", Origin(sheet.origin.file, at + 1)
            )
    cells = without_blanks(sheet)
    notes: dict[int, str] = {}
    if cells["0"].dtype == pl.String:
        notes |= dict(cells.filter(pl.col("0").str.contains(r"^#(\s|$)")).select(LINE, "0").iter_rows())
    for line, *row in cells.head(1).select(LINE, pl.exclude(LINE)).rows() if date_at is not None else ():
        units = " ".join(str(cell) for cell in row if cell is not None)
        is_faulty = re.match(FAULT, str(row[date_at or 0]))
        if not (is_faulty or any(map(str.isdigit, units))) and len(cells) > 1:  # a second row of headings
            notes[line] = units
    for line, *row in reversed(cells.tail(TOP_ROWS).select(LINE, pl.exclude(LINE)).rows()):
        filled = [str(cell) for cell in row if cell is not None]
        # A formula that was filled down past the data leaves rows with no key and only errors.
        is_overhang = row[date_at or 0] is None and all(re.match(FAULT, cell) for cell in filled)
        is_note = is_overhang or (not is_data(row) and _is_note(filled, least, date_at is not None))
        if not (is_note or line in notes):
            break
        notes[line] = filled[0]
    if not notes:
        return cells
    first = min(notes)
    others = f" and {len(notes) - 1} more" if len(notes) > 1 else ""
    _log.warning(
        "%s: skipped as a note: %s%s.", Origin(sheet.origin.file, first), shown(notes[first]), others
    )
    return cells.filter(~pl.col(LINE).is_in(list(notes)))


def _is_note(filled: Sequence[str], least: int, dated: bool) -> bool:
    """Whether a trailing row that is not valid data is a remark, rather than data with a mistake in it."""
    if _LABEL.match(filled[0]):
        return True
    if re.match(FAULT, filled[0]) or (len(filled) >= least and any(map(is_unquoted_number, filled))):
        return False
    return bool(_PROSE.match(filled[0])) or (dated and len(filled) == 1 and not filled[0][0].isdigit())
