"""When a download is due, and which days its files must have and may have."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import polars as pl

from tickdex.engine.calendars import Calendar
from tickdex.engine.market import Market
from tickdex.engine.times import local_date
from tickdex.feeds.downloads.settings import DownloadSettings
from tickdex.feeds.importers.contents import AnyDownload, Fund, Quotes, Rates

_ONE_DAY = timedelta(1)


@dataclass
class Timetable:
    download: DownloadSettings
    market: Market
    now: int

    @cached_property
    def calendar(self) -> Calendar:
        return self.market.calendars[self.download.calendar]

    @cached_property
    def today(self) -> date:
        return local_date(self.now, self.download.timezone)

    @cached_property
    def day(self) -> date:
        """The latest on which the download has been due."""
        return self.calendar.on_or_before(self._last_whole_day(None, self.now))

    @property
    def next_due(self) -> int:
        return self.download.instant_on(self.calendar.shift(self.day, 1))

    def drop_unfinished(self, content: AnyDownload) -> bool:
        """Vendors list the day that is still trading, with its latest price as the close."""
        if isinstance(content, Fund):
            return False
        last = self._last_whole_day(self._exchange(content), self.now)
        if not (content.rows["date"] > last).any():
            return False
        content.rows = content.rows.filter(pl.col("date") <= last)
        content.notes.append(f"Left out what is dated after {last}, since that day is not over.")
        return True

    def due_from(self, content: AnyDownload) -> date:
        """The day that a fresh file reaches."""
        lag = self.download.lag
        if lag is None:  # these are published on the next day
            lag = int(isinstance(content, Fund) or (isinstance(content, Rates) and content.table == "rates"))
        exchange = self._exchange(content)
        calendar = exchange or self.calendar
        last = self._last_whole_day(exchange, self.download.instant_on(self.day))
        return calendar.shift(calendar.on_or_before(last), -lag)

    def _exchange(self, content: AnyDownload) -> Calendar | None:
        exchange = self.market.exchange_of(content.symbol.name) if isinstance(content, Quotes) else None
        return exchange if exchange and exchange.timezone else None

    def _last_whole_day(self, exchange: Calendar | None, now: int) -> date:
        """With no exchange to go by, a day is over at the download's time."""
        if exchange and exchange.timezone:
            day = local_date(now, exchange.timezone)
            ends = exchange.closing_time(day) or 0
        else:
            day = local_date(now, self.download.timezone)
            ends = self.download.instant_on(day)
        return day if now >= ends else day - _ONE_DAY


def newest_day(content: AnyDownload) -> date | None:
    if isinstance(content, Fund):
        return content.day
    newest: date | None = content.rows.select(pl.col("date").max()).item()
    return newest
