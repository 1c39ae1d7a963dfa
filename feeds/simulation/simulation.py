"""Advance each venue from day to day. Closes depend on the seed and the tables, not on the clock's speed."""

from datetime import date, timedelta

from tickdex.engine.market import Market
from tickdex.engine.times import local_date
from tickdex.feeds.simulation.venue_days import VenueDay, simulate_day
from tickdex.feeds.simulation.venues import SimulatedVenue, venues_of

_ONE_DAY = timedelta(days=1)


class Simulation:
    """With `catch_up`, each venue starts after its last close in the tables; otherwise it starts now."""

    def __init__(self, seed: int, catch_up: bool = False) -> None:
        self.venue_days: dict[str, VenueDay] = {}  # by venue: the day in progress, or the next
        self.ended: dict[str, VenueDay] = {}  # by venue: the last day that ended
        self._seed = seed
        self._catch_up = catch_up
        self._market: Market | None = None

    def advance(self, market: Market, now: int) -> list[VenueDay]:
        """Return the venue days that have ended since the last call."""
        if market is not self._market:
            self._market = market
            self.venue_days = {
                name: self._simulate(venue, self._current_day(venue, now), market)
                for name, venue in venues_of(market).items()
            }
        ended = []
        for name, venue_day in self.venue_days.items():
            while venue_day.closes <= now:
                ended.append(venue_day)
                self.ended[name], venue = venue_day, venue_day.venue
                venue_day = self._simulate(venue, venue.calendar.shift(venue_day.day, 1), market)
            self.venue_days[name] = venue_day
        return sorted(ended, key=lambda venue_day: venue_day.closes)

    def _simulate(self, venue: SimulatedVenue, day: date, market: Market) -> VenueDay:
        return simulate_day(venue, day, market, self._seed, self.ended.get(venue.name))

    def _current_day(self, venue: SimulatedVenue, now: int) -> date:
        if venue.name in self.venue_days:
            return venue.calendar.on_or_after(self.venue_days[venue.name].day)
        day = venue.calendar.on_or_after(local_date(now, "UTC") - _ONE_DAY)
        while venue.hours(day)[1] <= now:
            day = venue.calendar.shift(day, 1)
        series = venue.series
        last = int(series.days[series.latest_rows(venue.handles, day.toordinal())].max())
        return min(day, venue.calendar.shift(date.fromordinal(last), 1)) if self._catch_up and last else day
