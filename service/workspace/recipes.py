"""A workspace for one of the cookbook's recipes: its rulebooks, and made-up tables with what they need."""

from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from importlib.resources import files

import numpy as np

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.numbers import Floats
from tickdex.engine.selection.schedule import add_months
from tickdex.engine.times import iso, local_instant
from tickdex.service.workspace.recipe_names import RECIPES

_SHARES, _ISSUERS, _SEED = 80, 45, 1
_SECTORS = (
    "Technology",
    "Technology",
    "Financials",
    "Industrials",
    "Health",
    "Energy",
    "Utilities",
    "Consumer",
)
_RATINGS = ("AA", "A+", "A", "A-", "BBB+", "BBB", "BB+")
_LISTINGS = ("data/instruments.csv", "data/bonds.csv")
_MARKETS = (("EUR", "DE"), ("EUR", "FR"), ("USD", "US"))
_MONTHS_OF_PRICES, _MONTHS_OF_CLOSES, _MONTHS_OF_A_FOLLOWER = 26, 12, 8


def recipe_files(recipe: str, last: date) -> dict[str, str]:
    """By path in the workspace. The prices end on `last`, a weekday."""
    if recipe not in RECIPES:
        raise InputError(f"there is no recipe {recipe!r}", suggest(recipe, RECIPES))
    ids, first = RECIPES[recipe], add_months(last, -_MONTHS_OF_PRICES)
    every_day = [first + timedelta(count) for count in range((last - first).days + 1)]
    days = [day for day in every_day if day.weekday() < 5]
    start, later = (
        next(day for day in days if day >= add_months(last, -months))
        for months in (_MONTHS_OF_CLOSES, _MONTHS_OF_A_FOLLOWER)
    )
    config, random = files("tickdex.config"), np.random.default_rng(_SEED)
    rulebooks = {
        f"indices/{name}.toml": config.joinpath(f"recipes/{name}.toml").read_text("utf-8") for name in ids
    }
    if "BONDS" in ids:
        tables = _bonds([day for day in days if day >= add_months(start, -1)], random)
    elif "COINS" in ids:
        tables = _coins([day for day in every_day if day >= start], random)
    else:
        tables = _shares(days, random, with_forwards="HEDGED" in ids)
    if any("OVERNIGHT" in text for text in rulebooks.values()):
        rates = 2.5 + np.cumsum(random.normal(0, 0.01, len(days)))
        # The name tells a factsheet that it is made up.
        tables["data/rates/simulated-overnight.csv"] = csv(
            "date,id,rate", ((day, "OVERNIGHT", f"{rate:.3f}") for day, rate in zip(days, rates, strict=True))
        )
    return {
        "tickdex.toml": config.joinpath("starter/tickdex.toml").read_text("utf-8"),
        **{
            name: text.replace("START_DATE", str(start)).replace("LATER_DATE", str(later))
            for name, text in rulebooks.items()
        },
        **{name: _marked(text) if name in _LISTINGS else text for name, text in tables.items()},
    }


def csv(headings: str, rows: Iterable[Iterable[object]]) -> str:
    return "\n".join([headings, *(",".join(map(str, row)) for row in rows), ""])


def _marked(table: str) -> str:
    """With the column by which a factsheet knows that the data is made up."""
    headings, *rows = table.splitlines()
    return csv(f"{headings},simulated", ((row, "true") for row in rows))


def _shares(days: Sequence[date], random: np.random.Generator, with_forwards: bool) -> dict[str, str]:
    ids = [f"S{number:02}" for number in range(1, _SHARES + 1)]
    closes = _walks(random.uniform(20, 200, _SHARES), len(days), 0.012, random)
    counts = (4e11 / np.arange(2, _SHARES + 2) / closes[len(days) // 2]).round(-3).astype(np.int64)
    instruments = (
        (
            name,
            f"Made-up company {number + 1}",
            *_MARKETS[number % 3],
            _SECTORS[number % 8],
            count,
            1 - number % 5 / 10,
        )
        for number, (name, count) in enumerate(zip(ids, counts, strict=True))
    )
    dividends = (
        (days[row], name, "dividend", f"{closes[row, number] * 0.01:.2f}")
        for number, name in enumerate(ids)
        for row in range(number + 1, len(days), 130)
    )
    fixings = _walks(np.array([1.1]), len(days), 0.003, random)[:, 0]
    rates = {"data/fx.csv": fixings} | ({"data/forwards.csv": fixings + 0.0015} if with_forwards else {})
    return {
        "data/instruments.csv": csv(
            "id,name,currency,country,sector,shares_outstanding,free_float", instruments
        ),
        "data/actions.csv": csv("date,id,type,amount", sorted(dividends)),
        **{
            name: csv(
                "date,pair,rate",
                ((day, "EURUSD", f"{rate:.4f}") for day, rate in zip(days, each, strict=True)),
            )
            for name, each in rates.items()
        },
        **_prices(days, ids, closes),
    }


def _bonds(days: Sequence[date], random: np.random.Generator) -> dict[str, str]:
    issuers = [issuer for issuer in range(1, _ISSUERS + 1) for _ in range(1 + 6 // issuer)]
    ids, issued = [f"B{number:02}" for number in range(1, len(issuers) + 1)], add_months(days[0], -14)
    terms = (
        (
            name,
            "EUR",
            3 + n % 8 / 2,
            1,
            "ACT/ACT",
            issued,
            add_months(issued, 48 + n),
            (3 + n % 5) * 10**8,
            f"Issuer {issuer}",
            _SECTORS[issuer % 8],
            _MARKETS[issuer % 3][1],
            _RATINGS[issuer % 7],
        )
        for n, (name, issuer) in enumerate(zip(ids, issuers, strict=True))
    )
    bids = _walks(random.uniform(95, 103, len(ids)), len(days), 0.0015, random)
    return {
        "data/bonds.csv": csv(
            "id,currency,coupon,frequency,day_count,issue_date,maturity,amount,issuer,sector,country,sp",
            terms,
        ),
        **_prices(days, ids, bids),
    }


def _coins(days: Sequence[date], random: np.random.Generator) -> dict[str, str]:
    ids = ("COIN1", "COIN2", "COIN3")
    return {
        "data/instruments.csv": csv("id,currency", ((name, "USD") for name in ids)),
        **_prices(days, ids, _walks(np.array([60_000.0, 3000.0, 150.0]), len(days), 0.02, random)),
    }


def _walks(starts: Floats, days: int, volatility: float, random: np.random.Generator) -> Floats:
    """A row for each day. Part of each move is common to all."""
    moves = random.normal(0, volatility, (days, len(starts))) + random.normal(0, volatility * 0.7, (days, 1))
    return np.asarray(starts * np.exp(np.cumsum(moves, axis=0)))


def _prices(days: Sequence[date], ids: Sequence[str], closes: Floats) -> dict[str, str]:
    """With ticks for `tickdex replay`, that go to the last day's closes."""
    rows = (
        (day, name, f"{close:.2f}")
        for day, row in zip(days, closes.tolist(), strict=True)
        for name, close in zip(ids, row, strict=True)
    )
    ticks = (
        (iso(local_instant(days[-1], "UTC", time(hour))), name, f"{old + (new - old) * (hour - 9) / 5:.2f}")
        for hour in range(10, 15)
        for name, old, new in zip(ids, closes[-2], closes[-1], strict=True)
    )
    return {"data/prices.csv": csv("date,id,close", rows), "ticks.csv": csv("time,id,price", ticks)}
