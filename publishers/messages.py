"""What subscribers receive."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from tickdex.engine.live.dtypes import NO_LEVEL, STATUS_LABELS, Rows
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import iso


class Listing(NamedTuple):
    id: str
    name: str
    currency: str
    isin: str | None
    ric: str | None
    ticker: str | None
    places: int
    periodic: bool  # it, or an index that it stands on, has levels only at fixed periods
    provisional_day: int = 0  # the ordinal of a day whose opening may yet change

    @classmethod
    def of(
        cls, rulebook: Rulebook, ancestors: Iterable[Rulebook] = (), provisional_day: date | None = None
    ) -> "Listing":
        ids = rulebook.identifiers
        periodic = any(each.hours and each.hours.period for each in (rulebook, *ancestors))
        ordinal = provisional_day.toordinal() if provisional_day else 0
        name, places = rulebook.name or rulebook.id, rulebook.rounding.level
        return cls(
            rulebook.id, name, rulebook.currency, ids.isin, ids.ric, ids.ticker, places, periodic, ordinal
        )


def level_messages(levels: Rows, listings: Sequence[Listing], simulated: bool) -> list[dict[str, Any]]:
    """A whole number over a power of ten is the float that prints as those very digits."""
    messages = []
    for number, status, day, time, level, opened, high, low, previous, seq in levels.tolist():
        listing = listings[number]
        scale = 10**listing.places
        if opened == NO_LEVEL:  # a day with one level only
            opened = high = low = level
        message = {
            "index": listing.id,
            "time": iso(time),
            "date": _date(day),
            "level": level / scale,
            "currency": listing.currency,
            "status": STATUS_LABELS[status],
            "seq": seq,
            "previous_close": None if previous == NO_LEVEL else previous / scale,
            "open": opened / scale,
            "high": high / scale,
            "low": low / scale,
        }
        if day == listing.provisional_day:
            message["provisional"] = True
        if simulated:
            message["simulated"] = True
        messages.append(message)
    return messages


def snapshot(levels: Rows, listings: Sequence[Listing], simulated: bool, now: int) -> dict[str, Any]:
    """Levels as a vendor shows them: with identifiers and the change on the day."""
    rows = level_messages(levels, listings, simulated)
    columns = (levels[name].tolist() for name in ("index", "level", "previous"))
    for row, number, level, previous in zip(rows, *columns, strict=True):
        listing, known = listings[number], previous > 0
        row.update(
            name=listing.name,
            isin=listing.isin,
            ric=listing.ric,
            ticker=listing.ticker,
            decimals=listing.places,
            last=row["level"],
            change=(level - previous) / 10**listing.places if known else None,
            change_percent=_percent(level - previous, previous) if known else None,
        )
    return {"time": iso(now), "simulated": simulated, "indices": rows}


def number(value: Decimal | None) -> float | None:
    return None if value is None else float(value)


def _percent(change: int, base: int) -> float:
    """To four places, half away from zero."""
    whole = (2_000_000 * abs(change) + base) // (2 * base)
    return (whole if change > 0 else -whole) / 10_000


@lru_cache(maxsize=64)
def _date(ordinal: int) -> str:
    return date.fromordinal(ordinal).isoformat()
