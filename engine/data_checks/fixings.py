"""FX rates that an index converts at, and that stop or jump."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from math import log, sqrt

import numpy as np

from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.errors import InputError
from tickdex.engine.market import Market
from tickdex.engine.numbers import Ints
from tickdex.engine.rulebook import Rulebook

_JUMP = log(1.1)
_MISSED = 5


def odd_fixings(market: Market, holdings: Holdings, rulebooks: Mapping[str, Rulebook]) -> Iterator[Suspicion]:
    priced = np.flatnonzero(np.bincount(market.prices.days[1:]))
    for pair, spans in _pairs_in_use(market, holdings, rulebooks).items():
        used = np.any([(first <= priced) & (priced <= last) for first, last in spans], axis=0)
        if used.any():
            rows = market.fx.series.rows(pair)
            days, rates = market.fx.series.days[rows], market.fx.series.close[rows]
            yield from _stops(pair, days, priced[used])
            yield from _jumps(pair, days, rates.tolist(), priced[used])


def _pairs_in_use(
    market: Market, holdings: Holdings, rulebooks: Mapping[str, Rulebook]
) -> dict[str, set[tuple[int, int]]]:
    spans = defaultdict(set)
    for index, members, first, last in holdings.periods():
        for currency in {market.instruments[name].currency for name in members if name in market.instruments}:
            for day in (first, last):  # a direct pair may have taken over from a cross
                with suppress(InputError):
                    for leg in market.fx.route(currency, rulebooks[index].currency, day).legs:
                        spans[leg.pair].add((first.toordinal(), last.toordinal()))
    return spans


def _stops(pair: str, days: Ints, needed: Ints) -> Iterator[Suspicion]:
    latest = days.searchsorted(needed, "right") - 1
    is_carried = (latest >= 0) & (days[latest] < needed)
    for row, count in zip(*np.unique(latest[is_carried], return_counts=True), strict=True):
        if count >= _MISSED:
            missed = needed[is_carried & (latest == row)]
            last, first, until = map(date.fromordinal, (int(days[row]), int(missed[0]), int(missed[-1])))
            how = "pause" if row + 1 < len(days) else "stop"
            cause = f"the rates of {pair} {how} after {last}, and {count} days to {until} carry that rate"
            yield Suspicion("stop", pair, first, until, cause, "Add the fixings to the fx table.")


def _jumps(pair: str, days: Ints, rates: list[float], needed: Ints) -> Iterator[Suspicion]:
    moves = np.diff(np.log(rates))
    reversal = 0
    for row in (np.flatnonzero(np.abs(moves) > _JUMP) + 1).tolist():
        move, weeks = moves[row - 1], (days[row] - days[row - 1]) / 7
        if row == reversal or abs(move) <= _JUMP * sqrt(max(weeks, 1)):
            continue
        if not needed[0] < days[row] <= needed[-1]:
            continue
        day = until = date.fromordinal(int(days[row]))
        cause = f"the rate of {pair} jumps from {rates[row - 1]:.6g} to {rates[row]:.6g} on {day}"
        if row < len(moves) and abs(moves[row] + move) < _JUMP / 2:
            reversal, until = row + 1, date.fromordinal(int(days[row + 1]))
            cause += f" and back on {until}"
        inverted = abs(log(rates[row] * rates[row - 1])) < _JUMP / 4
        remedy = "It looks inverted: check which way it is quoted." if inverted else "Check the fixing."
        yield Suspicion("jump", pair, day, until, cause, remedy)
