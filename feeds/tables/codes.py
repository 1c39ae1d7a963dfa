"""Ids, currencies and currency pairs."""

import re
import unicodedata

from tickdex.engine.fx import major

_SIGNS = {
    "€": ("EUR",),
    "£": ("GBP", "EGP"),
    "¥": ("JPY", "CNY", "CNH"),
    "円": ("JPY",),
    "p": ("GBX",),
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "MXN", "TWD", "CLP", "COP", "ARS"),
}
_SPELLINGS = {"GBp": "GBp", "ZAc": "ZAc", "ZAC": "ZAc", "€": "EUR", "Euro": "EUR", "US$": "USD", "£": "GBP"}
# Not any three capitals: Close (EOD) names no currency.
_IN_HEADING = re.compile(r"[(\[](?:in )?([€£$¥p]|USD|EUR|GB[PpX]|CHF|JPY|CAD|AUD|HKD|CNY|SEK|NOK|DKK)[)\]]$")
_PAIR = re.compile(r"([A-Z]{3})[ /._:-]{0,3}([A-Z]{3})(?:=X?| CURNCY)?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\0")) | {0xA0: " "}
# The escapes ="..." and '... that exporters use to stop a spreadsheet from interpreting text.
_GUARDED = re.compile(r"""="(.*)"|'([=+@0-9-].*)""", re.DOTALL)


def tidy(cell: str) -> str:
    """Normalise accents (NFC), and remove invisible characters and spreadsheet escapes."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    guarded = _GUARDED.fullmatch(cell) if cell.startswith(("=", "'")) else None
    return (guarded[1] or guarded[2] or "") if guarded else cell


def currency_of(cell: str) -> str | None:
    """The currency code, in capitals unless it is pence or cents. "gbp" could be pounds or pence: `None`."""
    if cell in _SPELLINGS:
        return _SPELLINGS[cell]
    code = cell.upper()
    return code if re.fullmatch("[A-Z]{3}", code) and (code != "GBP" or cell == code) else None


def pair_of(cell: str) -> str | None:
    """EURUSD, from that or from EUR/USD, eur-usd or EURUSD=X."""
    found = _PAIR.fullmatch(cell.upper())
    if not found or found[1] == found[2] or "GBp" in cell:
        return None
    return found[1] + found[2] if all(major(code)[1] == 1 for code in found.groups()) else None


def contradicts(unit: str, currency: str) -> bool:
    """Whether a sign or code beside a number cannot mean this currency."""
    meanings = _SIGNS.get(unit) or ((code,) if (code := currency_of(unit)) else ())
    return bool(meanings) and major(currency) not in map(major, meanings)


def unit_in(heading: str) -> str | None:
    """The sign or common code that ends a heading, as in Amount (EUR)."""
    found = _IN_HEADING.search(heading)
    return found[1] if found else None
