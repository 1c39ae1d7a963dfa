"""The demo's made-up companies and bonds, and what they announce each month."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from itertools import product
from random import Random
from typing import NamedTuple

from tickdex.engine.fx import major
from tickdex.feeds.simulation.delivery import Row
from tickdex.feeds.simulation.venues import stable_random

FIXINGS = {"EURUSD": 1.1, "GBPUSD": 1.3, "USDCHF": 0.9}
ANNOUNCEMENT_COLUMNS = {
    "bonds": (
        *("id", "name", "currency", "coupon", "frequency", "day_count", "issue_date", "maturity"),
        *("amount", "type", "issuer", "issuer_type", "placement", "sp"),
    ),
    "actions": ("date", "id", "type", "amount", "new", "old"),
    "fundamentals": ("date", "id", "market_cap", "forward_yield"),
}

# HAPPYNY's rulebook names its members, so these ids are real. Nothing else about them is.
_HAPPYNY = ("DEQGn.DE", "FREG.DE", "GFTG.DE", "GWIG.DE", "NDXG.DE", "PSMGn.DE", "SZUG.DE", "VOSG.DE")
_WORDS = "Imaginary Fictive Pretend Notional Mythical Fabled Phantom Unreal Sample Mock Dummy Bogus Sham"
_INDUSTRIES = "Steel Rail Foods Power Bank Drugs Water Media Tools Ships Hotel Glass"
# Currency, exchange, country, suffix, and how many companies there are.
_LISTINGS = (
    ("USD", "XNYS", "US", "US", 96),
    ("EUR", "XETR", "DE", "DE", 24),
    ("GBp", "XLON", "GB", "L", 18),
    ("CHF", "XSWX", "CH", "S", 10),
)
_SPLITS_ABOVE, _CONSOLIDATES_BELOW = 200, 3
_RATINGS = ("BBB-", "BB+", "BB", "BB", "BB-", "BB-", "B+", "B", "B-")


class Share(NamedTuple):
    """A row of `instruments`."""

    id: str
    name: str
    currency: str
    exchange: str
    country: str
    type: str
    universe: bool


def _shares() -> Iterator[Share]:
    yield Share("SOEBCGTR", "Simulated blue-chip index", "EUR", "XETR", "DE", "index", False)
    for name in _HAPPYNY:
        yield Share(name, f"Simulated {name}", "EUR", "XETR", "DE", "common", False)
    names = iter(
        sorted(
            product(_WORDS.split(), _INDUSTRIES.split()), key=lambda name: stable_random(str(name), "order")
        )
    )
    for currency, exchange, country, suffix, count in _LISTINGS:
        for number, (word, trade) in zip(range(count), names, strict=False):
            code, kind = f"{word[:3]}{trade[:3]}".upper(), "reit" if trade == "Hotel" else "common"
            yield Share(
                f"SIM{code}.{suffix}", f"{word} {trade}", currency, exchange, country, kind, number < 24
            )


SHARES = tuple(_shares())


def first_price(share: Share, seed: int) -> float:
    if share.type == "index":
        return 1500.0
    return round(Random(f"{seed} {share.id}").uniform(20, 220) * major(share.currency)[1], 2)


def month_after(month: date, count: int = 1) -> date:
    year, number = divmod(month.year * 12 + month.month - 1 + count, 12)
    return date(year, number + 1, 1)


def announcements(month: date, prices: Mapping[str, float], seed: int) -> dict[str, list[Row]]:
    """By table, the rows of the month that begins on `month`, given the latest prices."""
    companies = [share for share in SHARES if share.type != "index"]
    return {
        "bonds": [new_bond(month, seed)],
        "actions": [row for share in companies for row in _actions(share, month, prices[share.id])],
        "fundamentals": [_figures(share, month, seed) for share in companies if share.country == "US"],
    }


def new_bond(month: date, seed: int) -> Row:
    """A few are too small or too well rated for a high-yield index."""
    random = Random(f"{seed} {month}")
    issuer, issued = random.choice(SHARES[1 + len(_HAPPYNY) :]).name, _midweek(month, random.random())
    maturity, coupon = issued.replace(issued.year + random.randint(4, 7)), random.randint(28, 64) / 8
    frequency, day_count = random.choice(((1, "ACT/ACT"), (2, "30E/360")))
    return (
        *(
            f"SIMBOND{month:%Y%m}",
            f"{issuer} {coupon:g}% {maturity.year}",
            "EUR",
            coupon,
            frequency,
            day_count,
        ),
        *(issued, maturity, random.randint(2, 20) * 50_000_000, "fixed", issuer, "corporate", "regs"),
        random.choice(_RATINGS),
    )


def _yield(share: Share) -> float:
    return 0.01 + 0.05 * stable_random(share.id, "yield")


def _actions(share: Share, month: date, price: float) -> Iterator[Row]:
    """Dividends are quarterly in America and yearly elsewhere. Splits are considered once a year."""
    turn, every = month.month + int(12 * stable_random(share.id, "month")), 3 if share.country == "US" else 12
    day, whole = _midweek(month, stable_random(share.id, "day")), price / major(share.currency)[1]
    if turn % every == 0:
        yield day, share.id, "dividend", round(price * _yield(share) * every / 12, 3), "", ""
    elif turn % 12 == 1 and whole > _SPLITS_ABOVE:
        yield day, share.id, "split", "", 3, 1
    elif turn % 12 == 1 and whole < _CONSOLIDATES_BELOW:
        yield day, share.id, "split", "", 1, 10


def _figures(share: Share, month: date, seed: int) -> Row:
    change = Random(f"{seed} {month} {share.id}").lognormvariate(0, 0.1)
    size = round(2e9 * 100 ** stable_random(share.id, "size") * change, -6)
    return month.replace(day=16), share.id, int(size), round(_yield(share) / change, 4)


def _midweek(month: date, how_late: float) -> date:
    day = month.replace(day=5 + int(15 * how_late))
    return day if day.weekday() < 5 else day + timedelta(days=3)
