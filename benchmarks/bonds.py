"""About 1,000 bonds over 15 years, against valuing every close in decimals.

python -m benchmarks.bonds
"""

import time
from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise
from random import Random

import numpy as np

from tickdex.engine.actions import Action, Actions
from tickdex.engine.calendars import Calendars
from tickdex.engine.formulas.bonds.formula import BondFormula
from tickdex.engine.history import days
from tickdex.engine.market import BondTerms, Composition, Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.series import Series
from tickdex.feeds.rulebooks import resolve, shipped

ISSUES = 3200
LAST = date(2021, 12, 31)
SAMPLE = 50


def make_market(rulebook: Rulebook) -> Market:
    """Bonds of six to nine years, four in ten of them called, in monthly compositions."""
    chance = Random(1)
    calendar = list(Calendars()[rulebook.calendar].days(rulebook.start_date, LAST))
    ordinals = np.array([day.toordinal() for day in calendar])
    bonds, calls, lives = {}, [], {}
    for name in (f"B{number:04}" for number in range(ISSUES)):
        issue = date(2000, 1, 1) + timedelta(chance.randrange(8000))
        end = issue + timedelta(chance.randint(2200, 3300))
        coupons = Decimal(chance.randint(8, 80)) / 8, chance.choice([1, 2, 2, 4])
        day_count, ex_days = chance.choice(["ACT/ACT", "30E/360", "ACT/360"]), chance.choice([0, 0, 7])
        bonds[name] = BondTerms(name, "EUR", *coupons, day_count, issue, end, None, ex_days)
        if chance.random() < 0.4:
            end -= timedelta(chance.randint(400, 900))
            calls.append(Action(end, name, "call", price=Decimal(101)))
        lives[name] = issue, end
    amount = Decimal(500_000_000)
    compositions = {
        day: Composition(
            "amount", {name: amount for name, (issue, end) in lives.items() if issue < day < end}
        )
        for day, following in pairwise(calendar)
        if day.month != following.month
    }
    quoted = [ordinals[(ordinals >= a.toordinal()) & (ordinals <= b.toordinal())] for a, b in lives.values()]
    codes = np.repeat(np.arange(ISSUES), [len(each) for each in quoted])
    bids = np.random.default_rng(1).integers(90_000, 110_000, len(codes))
    prices = Series(
        list(bonds), codes, np.concatenate(quoted), {"close": bids / 1000, "ask": (bids + 400) / 1000}
    )
    return Market(
        prices=prices, compositions={rulebook.id: compositions}, actions=Actions(calls), bonds=bonds
    )


def main() -> None:
    rulebook = resolve(shipped().values()).rulebooks["SOLEUHYC"]
    formula = BondFormula(rulebook, make_market(rulebook))
    began = time.process_time()
    sample, count = [], 0
    for count, day in enumerate(days(formula, LAST), 1):
        if count % SAMPLE == 0:
            sample.append(day.close.position)
    seconds = time.process_time() - began
    unvalued = [formula.load(formula.dump(position)) for position in sample]
    began = time.process_time()
    for position in unvalued:
        formula.value(position)
    in_decimals = (time.process_time() - began) / len(sample) * count
    members = np.mean([len(formula.members(position)) for position in sample])
    print(f"{count:,} closes of {members:,.0f} bonds on average: {seconds:.1f} s of CPU")
    print(f"only summing each close in decimals would add {in_decimals / seconds:.1f} times that")


if __name__ == "__main__":
    main()
