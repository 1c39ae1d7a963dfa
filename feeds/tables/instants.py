"""A tick file's times, as nanoseconds since 1970."""

import logging

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.times import DAY, EPOCH_ORDINAL, HOUR, MILLISECOND, MINUTE, NEVER, SECOND
from tickdex.feeds.tables.dates import ambiguous_date, order_of, readings
from tickdex.feeds.tables.formats import Format, setting
from tickdex.feeds.tables.problems import shown

_log = logging.getLogger(__name__)

_ISO = "%Y-%m-%dT%H:%M:%S%.f%#z"
_PARTS = (
    r"(?i)^(?<day>.*?\d\.?)(?:T|,?\s+|-)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
    r"\s*(?<half>[AP]M)?\s*(?<utc>Z|UTC|GMT)?(?:(?<sign>[-+])(?<hours>\d\d?):?(?<minutes>\d\d)?)?$"
)
_UNITS_BY_DIGITS = {10: SECOND, 16: 1000, 19: 1}
_EXCEL_DAYS_BEFORE_1970 = 25569


def epoch_instants(counts: pl.Series) -> pl.Series:
    """Parse epoch times as milliseconds, unless the median's number of digits indicates s, us or ns."""
    typical = counts.gather_every(len(counts) // 1000 + 1).median()
    digits = len(f"{typical:.0f}") if isinstance(typical, float) else 0
    count, unit = pl.col("count"), _UNITS_BY_DIGITS.get(digits, MILLISECOND)
    whole = count.floor().cast(pl.Int64, strict=False)
    instant = whole * unit
    if counts.dtype.is_float():  # a float of this size is good to the microsecond
        instant += ((count - whole) * unit / 1000).round().cast(pl.Int64, strict=False) * 1000
    return (
        counts.to_frame("count").select(pl.when(whole.is_between(0, NEVER // unit)).then(instant)).to_series()
    )


def iso_instants(cells: pl.Series) -> pl.Series:
    # Beyond these years, nanoseconds would silently wrap around.
    fitting = pl.select(
        pl.when((cells >= "19") & (cells < "2116") & (cells.str.slice(4, 1) == "-")).then(cells)
    )
    return fitting.to_series().str.to_datetime(_ISO, time_unit="ns", strict=False).cast(pl.Int64)


def read_instants(cells: pl.Series, form: Format, file: str, lines: pl.Series) -> pl.Series:
    """Null where a cell is no time. Without the `timezone` setting, a time needs its offset."""
    if cells.dtype.is_integer():
        return epoch_instants(cells.cast(pl.Int64, strict=False))
    cells = cells.cast(pl.String)
    instants = epoch_instants(cells.cast(pl.Int64, strict=False))
    if instants.count() < cells.count():
        instants = instants.fill_null(iso_instants(cells))
    rest = (instants.is_null() & cells.is_not_null()).arg_true()
    if rest.is_empty():
        return instants
    found = _written_out(cells.gather(rest), form, file, lines.gather(rest))
    local = found["local"]
    if form.timezone:
        zoned = local.cast(pl.Datetime("ns")).dt.replace_time_zone(
            form.timezone, ambiguous="null", non_existent="null"
        )
        return instants.scatter(rest, found["instant"].fill_null(zoned.cast(pl.Int64)))
    instants = instants.scatter(rest, found["instant"])
    if local.count():
        row = rest.filter(local.is_not_null())[0]
        remedy = "Add the offset from UTC, or " + setting(
            'its zone, such as timezone = "Europe/Berlin",', file
        )
        error = InputError(f"the time {shown(cells[row])} has no time zone", remedy, Origin(file, lines[row]))
        if local.count() > instants.count():
            raise error
        _log.warning("%s", error)
    return instants


def _written_out(cells: pl.Series, form: Format, file: str, lines: pl.Series) -> pl.DataFrame:
    """Each cell's `instant` if it has a UTC offset, or else its `local` wall-clock time."""
    parts = cells.str.extract_groups(_PARTS).struct.unnest()
    texts = parts["day"].drop_nulls().unique(maintain_order=True).to_list()
    order, doubtful = (form.date_order, None) if form.date_order else order_of(texts)
    if doubtful:
        raise ambiguous_date(doubtful, Origin(file, lines[parts["day"].index_of(doubtful) or 0]))
    days = {
        text: day.toordinal() - EPOCH_ORDINAL
        for text in texts
        if (day := readings(text).get(order)) and 1970 <= day.year < 2116
    }
    hour, minute, second, hours, minutes = (
        pl.col(name).cast(pl.Int64, strict=False).fill_null(0)
        for name in ("hour", "minute", "second", "hours", "minutes")
    )
    half = pl.col("half").str.to_uppercase()
    hour_of_day = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + (half == "PM").cast(pl.Int64) * 12)
    fraction = pl.col("fraction").fill_null("").str.pad_end(9, "0").str.head(9).cast(pl.Int64, strict=False)
    midnight = DAY * pl.col("day").replace_strict(days, default=None, return_dtype=pl.Int64)
    clock = pl.when((hour < 24) & (minute < 60) & (second < 60) & (hours < 24) & (minutes < 60)).then(
        midnight + hour_of_day * HOUR + minute * MINUTE + second * SECOND + fraction
    )
    offset = (hours * HOUR + minutes * MINUTE) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    zoned = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    number = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    serial = number.is_between(_EXCEL_DAYS_BEFORE_1970, _EXCEL_DAYS_BEFORE_1970 + NEVER // DAY)
    excel = (
        ((pl.lit(number) - _EXCEL_DAYS_BEFORE_1970) * (DAY // MILLISECOND))
        .round()
        .cast(pl.Int64, strict=False)
    )
    return parts.select(
        instant=pl.when(zoned).then(clock - offset).when(~serial).then(epoch_instants(number)),
        local=pl.when(serial).then(excel * MILLISECOND).when(~zoned).then(clock),
    )
