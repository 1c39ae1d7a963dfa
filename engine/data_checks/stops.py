"""Members whose closes stop, for a while or for good, so that an index carries an old price."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date

import numpy as np

from tickdex.engine.actions import EXITS
from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.errors import InputError
from tickdex.engine.market import Market

# Missed days are days on which other instruments have a close. At the table's end, fewer raise a warning.
_MISSED_WITHIN, _MISSED_AT_END = 5, 3
_LEAVING = (*EXITS, "insolvency", "call", "default", "exchange")


def stopped_prices(market: Market, holdings: Holdings) -> Iterator[Suspicion]:
    prices = market.prices
    if prices.last_day is None:
        return
    every_day = np.flatnonzero(np.bincount(prices.days[1:]))
    for name in holdings:
        days = prices.days[prices.rows(name)]
        # Five missed days span at least six, which rules out nearly every row.
        for at in (
            [*np.flatnonzero(np.diff(days) > _MISSED_WITHIN).tolist(), len(days) - 1] if len(days) else ()
        ):
            resumed = int(days[at + 1]) if at + 1 < len(days) else None
            first, end = every_day.searchsorted([days[at] + 1, resumed or every_day[-1] + 1])
            least = _MISSED_WITHIN if resumed else _MISSED_AT_END
            if end - first >= least:
                missed = _missed(
                    name, list(map(date.fromordinal, every_day[first:end].tolist())), market, holdings
                )
                if len(missed) >= least:
                    yield _stop(name, date.fromordinal(int(days[at])), missed, resumed is not None)


def _missed(name: str, days: list[date], market: Market, holdings: Holdings) -> list[date]:
    """The days on which a close was to be expected."""
    ends = [action.date for action in market.actions.of(name) if action.type in _LEAVING]
    if name in market.bonds:
        ends.append(market.bonds[name].maturity or date.max)
    end = min(ends, default=date.max)
    days = [day for day in days if day < end and holdings.held(name, day, day)]
    days = [day for day in days if not market.actions.is_halted(name, day)]
    if days and (exchange := market.exchange_of(name)):
        with suppress(InputError):  # beyond the years that the calendar knows
            return list(filter(exchange.is_open, days))
    return days


def _stop(name: str, last: date, missed: list[date], resumes: bool) -> Suspicion:
    how = "pause" if resumes else "stop"
    cause = (
        f"the closes of {name} {how} after {last}, and {len(missed)} days to {missed[-1]} carry that price"
    )
    remedy = "Add the closes, or a halt." if resumes else "Add the closes, or its delisting, merger or halt."
    return Suspicion("stop", name, missed[0], missed[-1], cause, remedy)
