"""The test in arrays that spares most closes the checks must never spare one that they would report."""

from random import Random

from tests.support.markets import MON, TUE, action, history, market, rulebook, shares
from tickdex.engine.close_checks import CloseCheck
from tickdex.engine.day_figures import DayFigures, TradeRange

NAMES = list("ABCDEF")


def random_check(random):
    def moved(price, *usual):
        """Mostly by a usual step, and sometimes by one near a limit."""
        steps = (0.006, 0.011, 0.03, 0.06, 0.19, 0.21, 0.9) if random.random() < 0.12 else usual
        return round(price * (1 + random.choice((-1, 1)) * random.choice(steps)), 4)

    def traded(price):
        last = moved(price, *off)
        return TradeRange(last * random.choice((1, 0.98)), last, last)

    steps, off = random.choice([(0, 0.01), (0,), (0.02,)]), random.choice([(0, 0.002), (0.008,), (0.012,)])
    prices = {name: [100, moved(100, *steps) if random.random() < 0.95 else None] for name in NAMES}
    fx = {"EURUSD": [1.1, moved(1.1, 0.002)]}
    day_prices = {name: each[1] or each[0] for name, each in (prices | fx).items()}
    trades = {name: traded(price) for name, price in day_prices.items() if random.random() < 0.6}
    actions = [action(TUE, "A", "special_dividend", amount=random.choice((1, 12)))] * (random.random() < 0.2)
    exchanges = {name: random.choice(("XETR", None)) for name in NAMES}
    counts = shares(**{name: random.choice((1, 1, 20)) for name in NAMES})
    tables = market(prices, {MON: counts}, actions, fx, {"B": "USD", "C": "USD"}, exchanges)
    day = history(tables, rulebook())[1]
    figures = DayFigures(tables, TUE, trades, 0.05)
    return CloseCheck(day.formula, day.opening, day.close, day.formula.required_prices(day.opening), figures)


def test_closes_that_look_plain_have_no_suspect(monkeypatch):
    checks = [random_check(Random(seed)) for seed in range(800)]
    are_plain, verdicts = CloseCheck._are_plain, []

    def noted(*arguments):
        verdicts.append(are_plain(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(CloseCheck, "_are_plain", noted)
    quick = [check.suspects() for check in checks]
    monkeypatch.setattr(CloseCheck, "_are_plain", lambda *arguments: False)
    assert quick == [check.suspects() for check in checks]
    assert sum(verdicts) > 100
    assert sum(map(bool, quick)) > 100
