"""Interest rates that stop or look like fractions, and forwards that stop or look like points."""

import re
from collections.abc import Collection, Iterator
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.series import Series

_LONGEST_GAP = timedelta(10)  # Golden Week and the Lunar New Year are shorter
_LONGEST_GAP_OF_FORWARDS = timedelta(35)  # some have them only for the days on which a hedge is renewed
# In percent. Real rates have been this low too, so it is only a warning.
_FRACTIONS_BELOW = 0.2
_WIDEST_PREMIUM = 0.15  # in a month, which takes interest of 180% a year


def doubts_about_rates(rulebooks: Collection[Rulebook], market: Market) -> Iterator[Suspicion]:
    starts, carried = dict[str, date](), set[str]()
    graph = DependencyGraph({each.id: each for each in rulebooks}, market)
    for rulebook in rulebooks:
        if (terms := rulebook.exposure) and (name := terms.rate):
            starts[name] = min(rulebook.start_date, starts.get(name, date.max))
            # A cash index on its rate's days ends with the rate. Only an index that holds it goes on.
            if terms.underlying or terms.days == "calendar" or _is_held(rulebook.id, graph):
                carried.add(name)
    for name, start in sorted(starts.items()):
        last = (market.last_day or start) if name in carried else start
        yield from _gaps(market.rates, name, "rate", start, last, _LONGEST_GAP)
        yield from _fractions(market.rates, name)
        yield from _misspellings(market.rates, name)
    start = min((each.start_date for each in rulebooks if each.hedge), default=date.max)
    for pair in market.forwards.ids if start < date.max else ():
        last = market.last_day or start
        yield from _gaps(market.forwards, pair, "forward", start, last, _LONGEST_GAP_OF_FORWARDS)
        yield from _far_from_spot(market, pair)


def _is_held(index: str, graph: DependencyGraph) -> bool:
    return any(index in graph.inputs(other) for other in graph.rulebooks)


def _days(series: Series, name: str) -> list[date]:
    return list(map(date.fromordinal, series.days[series.rows(name)].tolist()))


def _gaps(
    series: Series, name: str, noun: str, start: date, last: date, most: timedelta
) -> Iterator[Suspicion]:
    spans = pairwise([*_days(series, name), last])
    if gaps := [(day, following) for day, following in spans if following - day > most and following > start]:
        day, following = gaps[-1]
        cause = f"the {noun} {name} stops on {day}, and is carried until {following}"
        cause += f" (earlier gaps: {len(gaps) - 1})" if gaps[1:] else ""
        first, origin = gaps[0][0] + timedelta(1), series.origin(name, day)
        yield Suspicion("stop", name, first, following, cause, "Add the missing rows.", origin)


def _fractions(rates: Series, name: str) -> Iterator[Suspicion]:
    days, values = _days(rates, name), rates.close[rates.rows(name)]
    low, high = np.sort(np.abs([values[:-1], values[1:]]), axis=0)
    if days and 0 < (largest := np.abs(values).max()) < _FRACTIONS_BELOW:
        row, cause = 0, f"is never beyond {largest:g}%, so it may be a fraction"
    elif (is_step := (high >= 1) & (80 * low < high) & (high < 125 * low)).any():
        row = int(is_step.argmax()) + 1
        cause = f"goes from {values[row - 1]:g} to {values[row]:g} on {days[row]}, so one may be a fraction"
    else:
        return
    remedy, origin = "Write 5.3% as 5.3, not 0.053.", rates.origin(name, days[row])
    yield Suspicion("fraction", name, days[0], days[-1], f"the rate {name} {cause}", remedy, origin)


def _misspellings(rates: Series, name: str) -> Iterator[Suspicion]:
    def letters(text: str) -> str:
        return re.sub(r"\W", "", text).casefold()

    for other in rates.ids:
        if other != name and letters(other) == letters(name):
            days, cause = _days(rates, other), f"the rows of {other!r} do not count as {name}"
            remedy, origin = "Spell them alike, if they should.", rates.origin(other, days[0])
            yield Suspicion("ignored", name, days[0], days[-1], cause, remedy, origin)


def _far_from_spot(market: Market, pair: str) -> Iterator[Suspicion]:
    forwards, fixings = market.forwards, market.fx.series
    quoted = pair if pair in fixings else pair[3:] + pair[:3]
    for day, outright in zip(
        _days(forwards, pair), forwards.close[forwards.rows(pair)].tolist(), strict=True
    ):
        if (fixing := fixings.latest(quoted, day)) and fixing[0] == day:
            spot = float(fixing[1]) ** (1 if quoted == pair else -1)
            if abs(outright / spot - 1) > _WIDEST_PREMIUM:
                cause = f"the forward {pair} is {outright:g} on {day}, far from the fixing of {spot:.6g}"
                remedy = "Give the outright rate, quoted like the fixing, and not the points."
                yield Suspicion("jump", pair, day, day, cause, remedy, forwards.origin(pair, day))
                return
