"""Several rows for one instrument and day: intraday bars, or an exchange's other series of a company."""

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.contents import counted
from tickdex.feeds.tables.numbers import is_unquoted_number
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.sheet import LINE, Sheet

DAY = "_day"
# India's exchange lists a company's bonds and block trades under its symbol. These series are its shares.
_SHARE_SERIES = ["EQ", "BE", "BZ", "SM", "ST", "RR", "IV"]


def one_row_a_day(frame: pl.DataFrame, sheet: Sheet, notes: list[str]) -> pl.DataFrame:
    """`frame` has our columns, and DAY. Rows that repeat for no visible reason stay, and conflict later."""
    repeated = pl.col(DAY).is_not_null() & (pl.col("close").n_unique().over("id", DAY) > 1)
    if "series" in frame and frame["series"].is_in(["EQ"]).any():
        shares = frame.filter(pl.col("series").is_in(_SHARE_SERIES) | ~repeated)
        if left := len(frame) - len(shares):
            notes.append(
                f"Left out {counted(left, 'row')} of series other than shares; --where chooses others."
            )
        frame = shares
    if (rows := frame.filter(repeated)).is_empty():
        return frame
    name, day, line = rows.select("id", DAY, LINE).row(0)
    rows = rows.filter(pl.col("id") == name, pl.col(DAY) == day)
    origin, cause = Origin(sheet.origin.file, line), f"{name} has {len(rows)} rows on {day}"
    cells = sheet.cells.filter(pl.col(LINE).is_in(rows[LINE].to_list()))
    differing = {
        heading: column.to_list()
        for at, heading in enumerate(sheet.headings)
        if heading and (column := cells[str(at)].cast(pl.String).fill_null("")).n_unique() == len(cells)
    }
    if rows["date"].n_unique() == len(rows) or {"time", "uhrzeit"} & set(map(key_of, differing)):
        remedy = "Download daily prices. Times of day are for `tickdex replay`."
        raise InputError(f"these are hourly or other intraday bars: {cause}", remedy, origin)
    for heading, values in differing.items():
        if not any(map(is_unquoted_number, values)):
            cause += f", which differ in {heading} ({', '.join(values[:5])})"
            raise InputError(cause, f'Choose one, as with --where "{heading}={values[0]}".', origin)
    return frame
