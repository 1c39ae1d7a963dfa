"""A bond's terms and actions, resolved into coupon periods and accrued interest."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from tickdex.engine.actions import BOND_TYPES
from tickdex.engine.calendars import Calendar
from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.engine.formulas.bonds.checks import problems_of_action, problems_of_terms
from tickdex.engine.formulas.bonds.day_counts import Cycle, DayCount, clocks
from tickdex.engine.market import BondTerms, Market
from tickdex.engine.numbers import ZERO, exactly

PAR = Decimal(100)


class Period(NamedTuple):
    """A coupon period. It pays `rate` × `length` / `basis` on `end`."""

    start: date
    end: date
    rate: Decimal
    length: int
    basis: int

    @property
    @exactly
    def coupon(self) -> Decimal:
        return self.rate * self.length / self.basis


class Stretch(NamedTuple):
    """A run of days over which interest accrues linearly: from `since` up to, but not including, `until`.

    With `reading` = clocks(day)[clock], accrued interest is rate × (offset + step × reading) / basis. In an
    ex-dividend period, the coupon that went ex on `ex_date` is rate × detached / basis. Integers keep both
    exact.
    """

    since: int
    until: int
    rate: float
    clock: int = 0
    offset: int = 0
    step: int = 0
    detached: int = 0
    basis: int = 1
    ex_date: int = 0


class Bond:
    """One bond, resolved for one index, because ex-dates are counted in that index's calendar."""

    def __init__(self, terms: BondTerms, market: Market, calendar: Calendar, index: str | None) -> None:
        actions = [action for action in market.actions.of(terms.id, index) if action.type in BOND_TYPES]
        refuse([*problems_of_terms(terms), *(p for a in actions for p in problems_of_action(a, market))])
        day_count = DayCount.named(terms.day_count)
        assert day_count is not None
        self.terms = terms
        self.actions = actions
        self.day_count = day_count
        self.maturity = terms.maturity or date.max
        # A zero-coupon bond is one long period with no interest, measured and compounded in years.
        self.frequency = terms.frequency or 1
        self.flat_from = next((action.date for action in actions if action.type == "flat"), date.max)
        self._calendar = calendar
        self._changes = [(a.date, a.amount or ZERO) for a in actions if a.type == "coupon_change"]
        self._cycle = Cycle.through(terms.maturity or terms.first_coupon or terms.issue_date, self.frequency)
        self._issued_in = self._cycle.number(terms.issue_date)
        first_coupon = terms.first_coupon if terms.frequency else terms.maturity
        self._first = self._cycle.number(first_coupon) if first_coupon else self._issued_in + 1
        self._periods: dict[int, Period] = {}
        self._ex_dates: dict[date, date] = {}

    @property
    def last_change(self) -> date:
        """Every period that begins on or after this day has the same rate."""
        return self._changes[-1][0] if self._changes else self.terms.issue_date

    def period(self, day: date) -> Period:
        """The period that a day before maturity lies in; before the issue, the first."""
        number = max(self._cycle.number(day) + 1, self._first)
        if number not in self._periods:
            self._periods[number] = self._resolve(number)
        return self._periods[number]

    def periods(self, after: date, until: date) -> list[Period]:
        """The periods whose coupon dates are after one day, up to and including another."""
        found = []
        while after < self.maturity and (period := self.period(after)).end <= until:
            found.append(period)
            after = period.end
        return found

    def ex_date(self, period: Period) -> date:
        """The first day on which a buyer does not get the period's coupon."""
        if period.end not in self._ex_dates:
            self._ex_dates[period.end] = self._calendar.shift(period.end, -self.terms.ex_days)
        return self._ex_dates[period.end]

    def years(self, start: date, end: date) -> float:
        """The year fraction between two dates."""
        if self.day_count is DayCount.ACT_ACT:
            return (self._in_cycles(end) - self._in_cycles(start)) / self.frequency
        return self.day_count.days(start, end) / self.day_count.days_in_year

    @exactly
    def owed(self, day: date, entered: date) -> Decimal:
        """Accrued interest plus the coupon adjustment (CPAdj) on `day`, ignoring flat trading.

        `entered` is the close at which the holder bought the bond.
        """
        if day >= self.maturity:
            return ZERO
        stretch = self._accruing(day)
        elapsed = stretch.offset + stretch.step * clocks(day)[stretch.clock]
        held = stretch.detached if entered.toordinal() < stretch.ex_date else 0
        return self.period(day).rate * (elapsed + held) / stretch.basis

    def stretch(self, day: date) -> Stretch:
        """The stretch that begins on `day`. It ends at the latest on the next coupon date or at maturity."""
        if day >= self.maturity:
            return Stretch(day.toordinal(), day.toordinal() + 1, 0.0)
        if day >= self.flat_from:
            return Stretch(day.toordinal(), self.maturity.toordinal(), 0.0)
        stretch = self._accruing(day)
        flat_from = self.flat_from.toordinal()
        return stretch if stretch.until <= flat_from else stretch._replace(until=flat_from)

    def _accruing(self, day: date) -> Stretch:
        period = self.period(day)
        clock = self.day_count.clock(period.start)
        since, until, elapsed, step, scale = period.start, period.end, 0, 1, 1
        if day < period.start:
            until, step = period.start, 0
        elif self.day_count is DayCount.ACT_ACT and period.start == self.terms.issue_date:
            # An odd first period accrues at the pace of each notional period that it runs through.
            number = self._cycle.number(day)
            since, until = self._cycle[number], self._cycle[number + 1]
            scale, step = (until - since).days, period.basis // self.frequency
            elapsed = (period.length - (self._first - number) * step) * scale
        ex_date = self.ex_date(period)
        detached = period.length * scale if day >= ex_date else 0
        return Stretch(
            since=day.toordinal(),
            until=(until if day >= ex_date else min(until, ex_date)).toordinal(),
            rate=float(period.rate),
            clock=clock,
            offset=elapsed - detached - step * clocks(since)[clock],
            step=step,
            detached=detached,
            basis=period.basis * scale,
            ex_date=ex_date.toordinal(),
        )

    def _resolve(self, number: int) -> Period:
        regular_start, end = self._cycle[number - 1], self._cycle[number]
        start = self.terms.issue_date if number == self._first else regular_start
        rate = next((new for since, new in reversed(self._changes) if since <= start), self.terms.coupon)
        if self.day_count is DayCount.ACT_ACT:
            opening = self._issued_in if number == self._first else number - 1
            notional = (self._cycle[opening + 1] - self._cycle[opening]).days
            length = (number - opening) * notional - (start - self._cycle[opening]).days
            return Period(start, end, rate, length, notional * self.frequency)
        if self.day_count.has_30_day_months and start == regular_start:
            return Period(start, end, rate, 360 // self.frequency, 360)
        return Period(start, end, rate, self.day_count.days(start, end), self.day_count.days_in_year)

    def _in_cycles(self, day: date) -> float:
        number = self._cycle.number(day)
        return number + (day - self._cycle[number]) / (self._cycle[number + 1] - self._cycle[number])


class Bonds:
    """The bonds table for one index. A bond is checked and resolved when it is first used."""

    def __init__(self, market: Market, calendar: Calendar, index: str | None = None) -> None:
        self._market = market
        self._calendar = calendar
        self._index = index
        self._resolved: dict[str, Bond] = {}

    def __getitem__(self, name: str) -> Bond:
        return self._resolved.get(name) or self.resolve(name)

    def resolve(self, name: str, origin: Origin | None = None) -> Bond:
        if name not in self._resolved:
            terms = self._market.bonds.get(name)
            if terms is None:
                raise InputError(f"{name!r} is not in the bonds table", "Add its terms there.", origin)
            self._resolved[name] = Bond(terms, self._market, self._calendar, self._index)
        return self._resolved[name]
