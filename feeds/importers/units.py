"""The currency that a heading or a sign beside a number gives."""

import re

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.fx import major
from tickdex.feeds.importers.venues import CURRENCIES
from tickdex.feeds.tables.codes import currency_of

_IN_CURRENCY = re.compile(r"(.+?)[ _]*(?:[ _(\[](?:in )?)([A-Za-z]{3}|US\$|€|£|p|[Pp]ence)[)\]]?")
_IN_CENTS = re.compile(r"(?i)[ _(\[](cents?|c|¢|cps)( per share)?[)\]]?$")


def currency_of_sign(sign: str) -> str | None:
    return "GBp" if sign.casefold() in ("p", "pence") else currency_of(sign)


def without_currency(heading: str) -> tuple[str, str | None]:
    """Close (USD) and close_usd are the close, in dollars."""
    found = _IN_CURRENCY.fullmatch(heading)
    currency = currency_of_sign(found[2]) if found else None
    return (found[1], currency) if found and currency in {*CURRENCIES, "GBX", "GBp"} else (heading, None)


def check_unit(heading: str, stated: str | None, origin: Origin) -> None:
    """Money must not be in percent, nor in cents unless the `stated` currency is such a subunit."""
    if "%" in heading:
        raise InputError(f"the column {heading!r} is a percentage", "Give the cash for each share.", origin)
    if _IN_CENTS.search(heading) and major(stated or "")[1] == 1:
        remedy = "Convert it to whole units, and rename it. For South African cents, give --currency ZAc."
        raise InputError(f"the column {heading!r} is in cents", remedy, origin)
