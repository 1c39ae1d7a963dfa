"""A bond index in plain fractions, one bond and one day at a time. It shares no code with the engine."""

from dataclasses import dataclass
from datetime import date, timedelta
from fractions import Fraction
from functools import cache

from dateutil.easter import easter
from dateutil.relativedelta import relativedelta

DAY = timedelta(days=1)


@cache
def is_business_day(day):
    holidays = (easter(day.year) - 2 * DAY, easter(day.year) + DAY)
    return (
        day.weekday() < 5 and day not in holidays and (day.month, day.day) not in ((1, 1), (12, 25), (12, 26))
    )


def every_day(first, last):
    return [first + n * DAY for n in range((last - first).days + 1)]


@cache
def regular_dates(anchor, frequency):
    """The dates in step with the anchor, from 2016 to 2036."""
    last = {"day": 31} if (anchor + DAY).day == 1 else {}
    steps = range((2016 - anchor.year) * frequency, (2036 - anchor.year) * frequency)
    return [anchor + relativedelta(months=n * 12 // frequency, **last) for n in steps]


def ex_date(terms, day):
    for _ in range(terms.ex_days):
        day -= DAY
        while not is_business_day(day):
            day -= DAY
    return day


class Bond:
    def __init__(self, terms, actions):
        self.terms = terms
        self.changes = [a for a in actions if a.id == terms.id and a.type == "coupon_change"]
        self.flat = min((a.date for a in actions if a.id == terms.id and a.type == "flat"), default=date.max)
        self.periods = []
        if terms.frequency:
            self.regular = regular_dates(terms.maturity or terms.first_coupon, terms.frequency)
            first = terms.first_coupon or terms.issue_date + DAY
            ends = [day for day in self.regular if first <= day <= (terms.maturity or date.max)]
            self.periods = list(zip([terms.issue_date, *ends], ends, strict=False))

    def fraction(self, start, end):
        count = self.terms.day_count
        if end <= start:
            return 0
        if count == "ACT/ACT":
            spans = [
                (a, b) for a, b in zip(self.regular, self.regular[1:], strict=False) if a < end and b > start
            ]
            parts = [Fraction((min(b, end) - max(a, start)).days, (b - a).days) for a, b in spans]
            return sum(parts) / self.terms.frequency
        if count.startswith("ACT"):
            return Fraction((end - start).days, int(count[-3:]))
        d1 = min(start.day, 30)
        d2 = min(end.day, 30) if count == "30E/360" or d1 == 30 else end.day
        return Fraction(360 * (end.year - start.year) + 30 * (end.month - start.month) + d2 - d1, 360)

    def rate(self, start):
        return Fraction([self.terms.coupon, *(a.amount for a in self.changes if a.date <= start)][-1])

    def coupon(self, start, end):
        if self.terms.day_count.startswith("30") and self.regular[self.regular.index(end) - 1] == start:
            return self.rate(start) / self.terms.frequency
        return self.rate(start) * self.fraction(start, end)

    def interest(self, day, entered):
        """Accrued plus CPAdj."""
        for start, end in self.periods:
            if day < end:
                ex = ex_date(self.terms, end)
                forgone = self.coupon(start, end) if ex <= day and ex <= entered else 0
                return self.rate(start) * self.fraction(start, day) - forgone
        return 0


@dataclass
class Lot:
    id: str
    amount: Fraction
    entered: date


class Index:
    def __init__(self, bonds, prices, compositions, actions, fx, gross):
        order = ["call", "flat", "default", "exchange", "coupon_change"]
        self.actions = sorted(actions, key=lambda a: (a.date, order.index(a.type), a.id))
        self.bonds = {terms.id: Bond(terms, self.actions) for terms in bonds}
        self.quotes = {(row[0], row[1]): [Fraction(number) for number in row[2:]] for row in [*prices, *fx]}
        self.compositions, self.gross, self.start = compositions, gross, min(compositions)
        self.lots, self.cash = [], 0

    def quote(self, name, day):
        while (day, name) not in self.quotes:
            day -= DAY
        return self.quotes[day, name]

    def money(self, lot, per_hundred, day):
        rate = 1 if self.bonds[lot.id].terms.currency == "EUR" else 1 / self.quote("EURUSD", day)[0]
        return lot.amount * per_hundred * rate / 100

    def worth(self, lot, day, at_ask=False):
        bond = self.bonds[lot.id]
        interest = bond.interest(day, lot.entered) if self.gross and day < bond.flat else 0
        return self.money(lot, self.quote(lot.id, day)[-1 if at_ask else 0] + interest, day)

    def compose(self, day):
        held = {lot.id: lot.entered for lot in reversed(self.lots)}
        self.lots = [Lot(n, Fraction(a), held.get(n, day)) for n, a in self.compositions[day].items()]
        self.cash = 0
        return sum(self.worth(lot, day, day != self.start and lot.id not in held) for lot in self.lots)

    def exchange(self, before, day):
        gone = set()
        for action in (a for a in self.actions if before < a.date <= day):
            old = [lot for lot in self.lots if lot.id == action.id and lot.id not in gone]
            if action.type in ("call", "default"):
                gone.add(action.id)
            elif old and action.type == "exchange" and action.amount > Fraction(3, 4):
                unit = self.worth(Lot(action.other, Fraction(1), before), before)
                new = Lot(action.other, sum(self.worth(lot, before) for lot in old) / unit, before)
                self.lots = [*(lot for lot in self.lots if lot not in old), new]

    def live_through(self, lot, passing):
        """What a lot is paid on one calendar day, per 100, and whether it leaves."""
        bond = self.bonds[lot.id]
        today = {a.type: a for a in self.actions if (a.date, a.id) == (passing, lot.id)}
        paying = self.gross and bond.flat >= passing
        coupon = sum(
            bond.coupon(start, end)
            for start, end in bond.periods
            if end == passing and paying and lot.entered < ex_date(bond.terms, end)
        )
        if "call" in today:
            interest = bond.interest(passing, lot.entered) if paying else 0
            return Fraction(today["call"].price) + coupon + interest, True
        if "default" in today:
            return self.quote(lot.id, passing)[0], True
        matures = passing == bond.terms.maturity
        return (0 if "flat" in today else coupon) + 100 * matures, matures

    def levels(self, last):
        base_level, base, before = Fraction(1000), self.compose(self.start), self.start
        yield before, base_level
        for day in filter(is_business_day, every_day(before + DAY, last)):
            self.exchange(before, day)
            for passing in every_day(before + DAY, day):
                outcomes = [(lot, *self.live_through(lot, passing)) for lot in self.lots]
                self.cash += sum(self.money(lot, paid, day) for lot, paid, _ in outcomes if paid)
                self.lots = [lot for lot, _, leaves in outcomes if not leaves]
            level = base_level * (sum(self.worth(lot, day) for lot in self.lots) + self.cash) / base
            yield day, level
            if day in self.compositions:
                base_level, base = level, self.compose(day)
            before = day
