"""Instants are whole nanoseconds since 1970 UTC; days are `date`s, or their ordinals in arrays."""

import re
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

NEVER = 2**62
LAST_ORDINAL = date.max.toordinal()
EPOCH_ORDINAL = date(1970, 1, 1).toordinal()

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"ms": MILLISECOND, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY}


def instant(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def moment(nanoseconds: int, zone: str = "UTC") -> datetime:
    return (_EPOCH + timedelta(microseconds=int(nanoseconds) // 1000)).astimezone(ZoneInfo(zone))


class DayEnd(NamedTuple):
    """Dates that change just after a close, and not at midnight."""

    timezone: str
    at: time
    on_the_morrow: bool  # for a close at 24:00


Zone: TypeAlias = str | DayEnd


def member_zone(own: Zone, exchange_zone: str | None) -> Zone:
    """How an index dates a member's trades."""
    return own if isinstance(own, DayEnd) else exchange_zone or own


@lru_cache(maxsize=8192)
def local_instant(day: date, zone: Zone, at: time = time.min) -> int:
    """The instant of the local time `at` on a day in a time zone. By default, the day's first."""
    if isinstance(zone, DayEnd):
        return local_instant(day - timedelta(not zone.on_the_morrow), zone.timezone, zone.at) + 1
    return instant(datetime.combine(day, at, ZoneInfo(zone)))


def local_date(nanoseconds: int, zone: Zone) -> date:
    if isinstance(zone, DayEnd):
        day = local_date(nanoseconds - 1, zone.timezone)
        return day + timedelta(nanoseconds >= local_instant(day + timedelta(1), zone))
    return moment(nanoseconds, zone).date()


@lru_cache(maxsize=256)
def iso(nanoseconds: int) -> str:
    """The published form: 2013-10-07T13:30:15.000Z."""
    seconds, fraction = divmod(nanoseconds, SECOND)
    return f"{_iso_second(seconds)}.{fraction // MILLISECOND:03}Z"


@lru_cache(maxsize=256)
def _iso_second(seconds: int) -> str:
    return moment(seconds * SECOND).isoformat().removesuffix("+00:00")


@lru_cache(maxsize=256)
def duration(text: str) -> int | None:
    """The length of a period such as "15s", "30m" or "2h", or `None` if it is not one."""
    found = re.fullmatch(r"(\d{1,6}) ?(ms|s|m|h|d)", text)
    return int(found[1]) * _UNITS[found[2]] if found else None


def is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


@lru_cache(maxsize=1024, typed=True)
def time_of_day(value: str | time) -> time | None:
    try:
        parsed = value if isinstance(value, time) else time.fromisoformat(value.zfill(5))
    except ValueError:
        return None
    return None if parsed.tzinfo else parsed
