"""The rules of an index that follows an underlying or a rate, in sentences."""

from collections.abc import Iterator
from decimal import Decimal

from tickdex.engine.follower_rules import Decrement, Exposure, Hedge, VolatilityTarget
from tickdex.engine.numbers import ONE
from tickdex.engine.rulebook import Rulebook
from tickdex.publishers.factsheet.content import UnderlyingFacts
from tickdex.publishers.factsheet.markup import counted, plain_number, plain_percent, series_text


def follower_sentences(rulebook: Rulebook, underlying: UnderlyingFacts | None) -> Iterator[str]:
    terms = rulebook.decrement or rulebook.hedge or rulebook.exposure
    name = str(underlying or (terms and terms.underlying))
    if rulebook.decrement:
        yield _decrement(rulebook.decrement, name)
    if rulebook.hedge:
        yield from _hedge(rulebook.hedge, name)
    if rulebook.exposure:
        yield from _exposure(rulebook.exposure, name)
    if underlying and underlying.currency not in (None, rulebook.currency):
        yield f"The underlying is converted from {underlying.currency}, with no hedge."


def _decrement(terms: Decrement, name: str) -> str:
    points = f"{plain_number(terms.points or Decimal())} points"
    charge = points if terms.rate is None else plain_percent(terms.rate)
    return f"It follows {name}, less {charge} a year, deducted daily (ACT/{terms.basis})."


def _hedge(terms: Hedge, name: str) -> Iterator[str]:
    part = "" if terms.ratio == 1 else f"{plain_percent(terms.ratio)} of "
    yield f"It follows {name}, and sells {part}that index's foreign currencies one month forward."
    lead = f", for amounts fixed {counted(terms.fixing_lag, 'day')} earlier" if terms.fixing_lag else ""
    yield f"The forwards are renewed after the last close of each month{lead}."


def _exposure(terms: Exposure, name: str) -> Iterator[str]:
    factor, rate = ONE if terms.factor is None else terms.factor, _rate(terms)
    if not terms.underlying:
        yield f"It compounds {rate} on each calculation day."
        return
    if terms.target:
        yield from _target(terms.target, name)
    elif factor == 1:
        yield f"It follows {name}."
    else:
        yield f"Each day it takes {plain_percent(factor)} of the return of {name}."
        yield (
            "The exposure is reset at each close, and never within the day, so over a longer period its "
            "return is not that multiple of the underlying's."
        )
    yield from _financing(terms, factor, rate)
    if factor < 0 and terms.borrow:
        yield f"Borrowing what it sells short costs {plain_percent(terms.borrow)} a year."


def _target(target: VolatilityTarget, name: str) -> Iterator[str]:
    yield f"It varies its exposure to {name}, to aim at a volatility of {plain_percent(target.volatility)}."
    lag = f" of {counted(target.lag, 'day')} earlier" if target.lag else ""
    yield (
        f"At each close the exposure is set to that target divided by the underlying's realised volatility"
        f"{lag}, up to a cap of {plain_percent(target.cap)}."
    )
    measures = [f"{days:,}" for days in target.windows] or list(map(plain_number, target.decays))
    listed = series_text(measures)
    how = f"over {listed} days" if target.windows else f"with a daily decay of {listed}"
    yield f"That volatility is measured {how}{', and the highest counts' if measures[1:] else ''}."
    if target.threshold:
        yield f"The exposure changes only by more than {plain_percent(target.threshold)} of itself."


def _financing(terms: Exposure, factor: Decimal, rate: str) -> Iterator[str]:
    cash = {"funded": 1 - factor, "excess": -factor, "full": ONE}[terms.cash]
    if not (cash or terms.target):
        return
    if not rate:
        yield "It neither earns nor pays interest."
    elif terms.target and terms.cash == "funded":
        both = "earns, and what is borrowed costs," if terms.target.cap > 1 else "earns"
        yield f"What is not invested {both} {rate}."
    elif terms.target and terms.cash == "excess":
        yield f"It pays {rate} on its exposure."
    else:
        yield f"It {'earns' if cash > 0 else 'pays'} {rate} on {plain_percent(abs(cash))} of its level."


def _rate(terms: Exposure) -> str:
    """Empty if there is neither a rate nor a spread."""
    if not terms.rate:
        return f"{plain_percent(terms.spread)} a year (ACT/{terms.basis})" if terms.spread else ""
    lag = f" of {counted(terms.rate_lag, 'weekday')} earlier" if terms.rate_lag else ""
    spread = f" {'plus' if terms.spread > 0 else 'less'} {plain_percent(abs(terms.spread))}"
    return f"the rate {terms.rate}{lag}{spread if terms.spread else ''} (ACT/{terms.basis})"
