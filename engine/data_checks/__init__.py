"""Faults in well-formed data that move an index: false splits, jumps, doubled dividends, pence, gaps.

None can be proved from the tables, so each is a suspicion, and changes no number.
"""

from collections.abc import Collection

from tickdex.engine.data_checks.dividends import doubled_dividends
from tickdex.engine.data_checks.holdings import Holdings
from tickdex.engine.data_checks.moves import odd_moves
from tickdex.engine.data_checks.stops import stopped_prices
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.market import Market

__all__ = ["Holdings", "Suspicion", "suspicions"]

# These bend a share's whole history, and so a selection, whether or not an index holds it.
_LASTING = ("split", "pence")


def suspicions(market: Market, members: Collection[str] | None = None) -> list[Suspicion]:
    """What looks wrong, by date: about every instrument, or only about `members`.

    `Holdings` narrow it to the days on which an index held each; but then false splits and switches
    to pence are reported for every instrument.
    """
    found = [*odd_moves(market), *doubled_dividends(market)]
    if isinstance(members, Holdings):
        found = [one for one in found if one.kind in _LASTING or members.held(one.id, one.date, one.until)]
        found += stopped_prices(market, members)
    else:
        found += stopped_prices(market, Holdings.supplied(market))
        found = [one for one in found if members is None or one.id in members]
    return sorted(found, key=lambda one: (one.date, one.id, one.kind))
