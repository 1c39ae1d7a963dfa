"""Dates as people write them: 2024-01-31, 31.01.2024, 1/31/24, Jan 31st 2024, 20240131, 45322."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.tables.formats import setting
from tickdex.feeds.tables.problems import shown

# English, German, French, Spanish, Italian and Dutch; any unambiguous start of three letters will do.
_MONTHS = (
    "january januar janner janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz maerz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_WOCHENTAGE = "montag dienstag mittwoch donnerstag freitag samstag sonntag"
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "den"} | {
    day[:length] for day in f"{_WEEKDAYS} {_WOCHENTAGE}".split() for length in (2, 3, 4, 5, None)
}
_CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]m)?|\s*[ap]m)"
_ZONE = r"(?:[a-z]{1,4}|[a-z]+/[a-z_/]+)?(?:[-+][\d:]{1,5})?"
_TIME = re.compile(rf"(?:T|,?\s+(?:at\s+)?){_CLOCK}\s*{_ZONE}$", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/.年]) ?(\d{1,2}) ?(?:\2|月) ?(\d{1,4})[.日Z]?", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0)?", re.ASCII)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d*)?", re.ASCII)
_EXCEL_EPOCH = date(1899, 12, 30)
_ORDERS = ("dmy", "mdy", "ymd")
_FIRST_YEAR = 1800
_EPOCH_SECONDS = range(315_532_800, 2_000_000_000)  # from 1980; and short of 2024013100, a date and an hour
_CENTURY_TURNS_AT = 69  # as in POSIX


@lru_cache(maxsize=1 << 15)
def readings(text: str) -> Mapping[str, date]:
    """The date that a cell means under each field order (dmy, mdy, ymd) that fits it. Times are ignored."""
    if len(text) == 10 and text[4] == text[7] == "-":
        found = _day(text[:4], text[5:7], text[8:])
        return dict.fromkeys(_ORDERS, found) if found else {}
    text = _TIME.sub("", unicodedata.normalize("NFKC", text))
    if numeric := _NUMERIC.fullmatch(text):
        days = _by_order(*numeric.groups())
    elif compact := _COMPACT.fullmatch(text):
        days = dict.fromkeys(_ORDERS, _day(*compact.groups()))
    elif serial := _SERIAL.fullmatch(text):
        days = dict.fromkeys(_ORDERS, _EXCEL_EPOCH + timedelta(int(serial[1])))
    else:
        days = dict.fromkeys(_ORDERS, _spelt_out(text))
    return {order: day for order, day in days.items() if day}


def has_date(row: Sequence[str]) -> bool:
    return any(readings(cell) or epoch_time(cell) for cell in row)


def lacks_headings(rows: Iterable[Sequence[str]]) -> bool:
    """Whether a file begins with a row of data, which has a date."""
    first = next(filter(any, rows), ())
    return len(first) > 1 and has_date(first)


def _by_order(first: str, mark: str, second: str, third: str) -> dict[str, date | None]:
    if len(first) == 4:
        return dict.fromkeys(_ORDERS, _day(first, second, third))
    if mark == ".":  # wherever dots are used, the day comes first
        return dict.fromkeys(_ORDERS, _day(third, second, first))
    return {
        "dmy": _day(third, second, first),
        "mdy": _day(third, first, second),
        "ymd": _day(first, second, third),
    }


def _spelt_out(text: str) -> date | None:
    plain = "".join(c for c in unicodedata.normalize("NFD", text.casefold()) if not unicodedata.combining(c))
    numbers = re.findall(r"\d+", plain)
    words = [word for word in re.findall(r"[^\W\d]+", plain) if word not in _FILLERS]
    if len(numbers) != 2 or len(words) != 1 or len(words[0]) < 3:
        return None
    months = [month for month, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _day(year, str(months[0]), day) if len(months) == 1 else None


def _day(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_TURNS_AT else 1900
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return found if found.year >= _FIRST_YEAR else None


def shifted_instant(text: str) -> datetime | None:
    """Parse a timestamp that may be midnight in another zone, such as London's Monday written in UTC."""
    if len(text) < len("2024-01-31T23:00Z"):
        return None
    try:
        stamp = datetime.fromisoformat(text)
    except ValueError:
        return None
    return stamp if stamp.tzinfo and stamp.time() != time.min else None


def epoch_time(text: str) -> datetime | None:
    """The time, if a cell is the seconds since 1970, or their thousandths, millionths or billionths."""
    if not (text.isascii() and text.isdigit() and 9 <= len(text) <= 19):
        return None
    seconds = int(text) // 1000 ** ((len(text) - 8) // 3)
    return datetime.fromtimestamp(seconds, UTC) if seconds in _EPOCH_SECONDS else None


def day_of(text: str, order: str, zone: str | None) -> date | None:
    """The date as written, unless the cell is an instant at which a day begins in `zone`."""
    if stamp := epoch_time(text):
        # Midnight in UTC is how vendors write a plain date.
        return (stamp.astimezone(ZoneInfo(zone)) if zone and stamp.time() != time.min else stamp).date()
    if zone and (stamp := shifted_instant(text)) and (day := readings(text).get(order)) and day < date.max:
        local = stamp.astimezone(ZoneInfo(zone))
        return local.date() if local.time() == time.min else day
    return readings(text).get(order)


def order_of(texts: Iterable[str]) -> tuple[str, str | None]:
    """The field order that parses the most cells and, if another ties, a cell on which they disagree."""
    every = {text: readings(text) for text in texts if not text[:4].isdigit()}
    # With slashes, a two-digit year comes last unless the settings say otherwise.
    orders = _ORDERS[:2] if any("/" in text for text in every) else _ORDERS
    counts = {order: sum(order in days for days in every.values()) for order in orders}
    best = [order for order in orders if counts[order] == max(counts.values())]
    doubtful = (text for text, days in every.items() if len({days.get(order) for order in best} - {None}) > 1)
    return best[0], next(doubtful, None)


def _likely_orders(text: str) -> list[str]:
    return [order for order in readings(text) if order != "ymd" or "/" not in text]


def is_ambiguous(text: str | None) -> bool:
    return text is not None and len({readings(text)[order] for order in _likely_orders(text)}) > 1


def ambiguous_date(text: str, origin: Origin) -> InputError:
    days, orders = readings(text), _likely_orders(text)
    return InputError(
        f"the date {shown(text)} is ambiguous: it may be {' or '.join(str(days[order]) for order in orders)}",
        "To say which, " + setting(" or ".join(f'date_order = "{order}"' for order in orders), origin.file),
        origin,
    )
