"""The URLs that a download asks for on a day."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds.downloads.settings import DownloadSettings
from tickdex.feeds.sources.link import as_written
from tickdex.service.downloads.timetable import Timetable

# Closes that the tables have already show what the new ones are adjusted for.
_OVERLAP = timedelta(7)
_LONGEST_CATCH_UP = timedelta(31)


class FileRequest(NamedTuple):
    key: str  # its instrument and day, as far as the URL has them
    url: str
    instrument: str | None
    day: date | None
    symbol: str  # the vendor's name for the instrument


def requests_of(
    timetable: Timetable, rulebooks: Mapping[str, Rulebook], done: date | None
) -> Iterator[FileRequest]:
    """`done` is the latest day whose data came."""
    download, market, due = timetable.download, timetable.market, timetable.day
    used = download.placeholders
    names = vendor_names(download, market, rulebooks, due) if used & {"id", "ids"} else {}
    start = min((rulebook.start_date for rulebook in rulebooks.values()), default=due)
    first = max(done + timedelta(1), due - _LONGEST_CATCH_UP) if done and "date" in used else due
    for each in timetable.calendar.days(min(first, due), due):
        day = timetable.calendar.shift(each, -(download.lag or 0))
        for name in names if "id" in used else [""]:
            exchange = market.exchange_of(name)
            if "date" in used and exchange and not exchange.is_open(day):
                continue
            latest = market.prices.latest(name, due)
            known = latest[0] if latest else start if name or not done else done
            values: dict[str, str | date] = {
                "id": names.get(name, ""),
                "ids": ",".join(names.values()) if "ids" in used else "",
                "date": day,
                "from": min(known, done or known, day) - _OVERLAP,
                "to": timetable.today + timedelta(1),
            }
            dated = day if "date" in used else None
            yield FileRequest(
                f"{name} {dated or ''}".strip(),
                download.filled(values),
                name or None,
                dated,
                names.get(name, ""),
            )


def vendor_names(
    download: DownloadSettings, market: Market, rulebooks: Mapping[str, Rulebook], day: date
) -> dict[str, str]:
    """What the vendor calls each instrument that is to be asked for, by our id."""
    names = {}
    if column := download.symbol_column:
        cells = {each.id: each.attributes.get(column) for each in market.instruments.values()}
        if not (names := {name: as_written(cell) for name, cell in cells.items() if cell is not None}):
            known = {key for each in market.instruments.values() for key in each.attributes}
            raise InputError(f"no instrument has a {column!r}", suggest(column, known))
    names |= download.names
    wanted = download.symbols or sorted(
        n for n in _needed(market, rulebooks, day) if n in names or not column
    )
    if not wanted:
        raise InputError("no index needs an instrument to ask for", "List them in symbols.")
    return {name: names.get(name, name) for name in wanted if _trades(name, market, day)}


def _needed(market: Market, rulebooks: Mapping[str, Rulebook], day: date) -> set[str]:
    """The present and coming members, and what they have turned into. A selection may choose any."""
    needed = DependencyGraph(rulebooks, market).underlying_instruments()
    if any(rulebook.selection for rulebook in rulebooks.values()):
        return needed | market.instruments.keys()
    for compositions in market.compositions.values():
        # The outgoing members still count on the day of a rebalance.
        since = max((each for each in compositions if each < day), default=date.min)
        members = {name for each, found in compositions.items() if each >= since for name in found.members}
        for action in market.actions.between(since, day):
            if action.other and action.id in members:
                members.add(action.other)
        needed |= members & market.instruments.keys()
    return needed


def _trades(name: str, market: Market, day: date) -> bool:
    has_left = any(action.is_exit and action.date <= day for action in market.actions.of(name))
    return not (has_left or market.actions.is_halted(name, day))
