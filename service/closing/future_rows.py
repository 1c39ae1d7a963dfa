"""Closes and fixings that are dated after the clock. They cannot be real, so they do not count yet."""

from dataclasses import replace
from datetime import date

import numpy as np

from tickdex.engine.fx import Fixings
from tickdex.engine.market import Market
from tickdex.engine.series import Series
from tickdex.engine.times import Zone, local_date
from tickdex.service.closing.price_coverage import zone_of
from tickdex.service.workspace.loader import WorkspaceData


def zones_of(workspace: WorkspaceData) -> set[Zone]:
    closing = workspace.settings.closing
    return {"UTC", *(zone_of(rulebook, closing) for rulebook in workspace.rulebooks.values())}


def latest_date(now: int, workspace: WorkspaceData) -> date:
    """Today, in UTC or wherever an index is furthest ahead."""
    return max(local_date(now, zone) for zone in zones_of(workspace))


def without_future_rows(market: Market, today: date) -> tuple[Market, list[str]]:
    """Also gives a message for each table that had some."""
    tables = {
        "close": market.prices,
        "fixing": market.fx.series,
        "rate": market.rates,
        "forward": market.forwards,
    }
    found = [
        _message(kind, series, today) for kind, series in tables.items() if (series.last_day or today) > today
    ]
    if not found:
        return market, []
    prices, fixings, rates, forwards = (series.until(today) for series in tables.values())
    return replace(market, prices=prices, fx=Fixings(fixings), rates=rates, forwards=forwards), found


def _message(kind: str, series: Series, today: date) -> str:
    rows = np.flatnonzero(series.days > today.toordinal())
    name = next(name for name in series.ids if series.rows(name).stop > rows[0])
    day = date.fromordinal(series.days[rows[0]])
    place = f"{origin}: " if (origin := series.origin(name, day)) else ""
    more = f", as are {len(rows) - 1} more" if len(rows) > 1 else ""
    remedy = "Correct the date: until then it does not count."
    return f"{place}the {kind} of {name} on {day} is dated in the future{more}. {remedy}"
