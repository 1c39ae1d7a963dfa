"""Errors in well-formed data that move an index: false splits, jumps, doubled dividends, pence, gaps.

The tables cannot prove any of them, so each is only reported as a suspicion and changes no number.
"""

from collections.abc import Collection, Mapping

from tickdex.engine.data_checks.action_terms import (
    contradicted_spin_offs,
    mergers_into_outsiders,
    unused_cells,
)
from tickdex.engine.data_checks.closed_days import traded_closed_days
from tickdex.engine.data_checks.dividends import doubled_dividends
from tickdex.engine.data_checks.fixings import odd_fixings
from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.moves import odd_moves
from tickdex.engine.data_checks.stops import stopped_prices
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook

__all__ = ["Holdings", "Suspicion", "suspicions"]

# These distort a share's whole price history, and so affect selection even if no index holds the share.
_LASTING = ("split", "pence", "ignored")


def suspicions(
    market: Market, members: Collection[str] | None = None, rulebooks: Mapping[str, Rulebook] | None = None
) -> list[Suspicion]:
    """The suspected data errors, by date, for every instrument or only for `members`.

    If `members` is a `Holdings`, only the days on which an index held the instrument count. False splits and
    switches to pence are the exception: they are then reported for every instrument. With the `rulebooks`
    of its indices, their FX rates and calendars are checked too.
    """
    found = [
        *odd_moves(market),
        *doubled_dividends(market),
        *contradicted_spin_offs(market),
        *unused_cells(market),
    ]
    if isinstance(members, Holdings):
        found += mergers_into_outsiders(market, members)
        found = [one for one in found if one.kind in _LASTING or members.held(one.id, one.date, one.until)]
        found += stopped_prices(market, members)
        if rulebooks:
            found += [
                *odd_fixings(market, members, rulebooks),
                *traded_closed_days(market, members, rulebooks),
            ]
    else:
        found += stopped_prices(market, Holdings.supplied(market))
        found = [one for one in found if members is None or one.id in members]
    return sorted(found, key=lambda one: (one.date, one.id, one.kind))
