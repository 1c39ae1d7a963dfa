"""Advance each venue from day to day. Closes depend on the seed and the tables, not on the clock's speed."""

from datetime import date, timedelta

from tickdex.engine.market import Market
from tickdex.engine.times import local_date
from tickdex.feeds.simulation.venue_days import VenueDay, session_of
from tickdex.feeds.simulation.venues import SimulatedVenue, venues_of

_ONE_DAY = timedelta(days=1)


class Simulation:
    """With `catch_up`, each venue starts after its last close in the tables; otherwise it starts now."""

    def __init__(self, seed: int, catch_up: bool = False) -> None:
        self.sessions: dict[str, VenueDay] = {}  # by venue: the day in progress, or the next
        self.ended: dict[str, VenueDay] = {}  # by venue: the last day that ended
        self._seed = seed
        self._catch_up = catch_up
        self._market: Market | None = None

    def advance(self, market: Market, now: int) -> list[VenueDay]:
        """Return the venue days that have ended since the last call."""
        if market is not self._market:
            self._market = market
            self.sessions = {
                name: self._session(venue, self._current_day(venue, now), market)
                for name, venue in venues_of(market).items()
            }
        ended = []
        for name, session in self.sessions.items():
            while session.closes <= now:
                ended.append(session)
                self.ended[name], venue = session, session.venue
                session = self._session(venue, venue.calendar.shift(session.day, 1), market)
            self.sessions[name] = session
        return sorted(ended, key=lambda session: session.closes)

    def _session(self, venue: SimulatedVenue, day: date, market: Market) -> VenueDay:
        return session_of(venue, day, market, self._seed, self.ended.get(venue.name))

    def _current_day(self, venue: SimulatedVenue, now: int) -> date:
        if venue.name in self.sessions:
            return venue.calendar.on_or_after(self.sessions[venue.name].day)
        day = venue.calendar.on_or_after(local_date(now, "UTC") - _ONE_DAY)
        while venue.hours(day)[1] <= now:
            day = venue.calendar.shift(day, 1)
        series = venue.series
        last = int(series.days[series.latest_rows(venue.handles, day.toordinal())].max())
        return min(day, venue.calendar.shift(date.fromordinal(last), 1)) if self._catch_up and last else day
