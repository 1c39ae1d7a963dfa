"""The `instruments` and `bonds` tables."""

import logging
import re
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import replace
from decimal import Decimal
from sys import intern
from typing import Any

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Attribute, BondTerms, Instrument, Market
from tickdex.feeds.tables.attributes import attribute_columns
from tickdex.feeds.tables.fault_log import Scope
from tickdex.feeds.tables.problems import Problems, conflict
from tickdex.feeds.tables.refused_rows import report_refused
from tickdex.feeds.tables.schemas import key_of
from tickdex.feeds.tables.sheet import FAULT
from tickdex.feeds.tables.table import Table

_log = logging.getLogger(__name__)

_IDENTIFIERS = ("isin", "ric", "ticker", "symbol")
_FREQUENCIES = {str(count): count for count in (0, 1, 2, 3, 4, 6, 12)}
_FREQUENCIES |= {"zero": 0, "annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
_FREQUENCIES |= {"annually": 1, "semiannually": 2, "jahrlich": 1, "halbjahrlich": 2, "vierteljahrlich": 4}
_WHOLE = re.compile(r"([0-9]{1,3})(?:[.,]0{1,2})?")


class Listings:
    """Instruments and bonds. Several rows for one id are merged, as long as they agree."""

    def __init__(self, problems: Problems) -> None:
        self.bonds: dict[str, BondTerms] = {}
        # In a lenient read: the ids that have a bad row, and the names that several instruments claim.
        self.dropped: set[str] = set()
        self.contested: dict[str, set[str]] = {}
        self._refused: list[tuple[dict[str, Any], Origin]] = []
        self._problems = problems
        self._attributes: dict[str, dict[str, Attribute]] = defaultdict(dict)
        self._origins: dict[str, Origin] = {}

    def add_instruments(self, table: Table) -> None:
        columns = _identities(table) | attribute_columns(table, ("id", "currency"))
        self._drop_refused(table, columns)
        for origin, cells in table.rows(columns):
            self._merge(cells, origin, table.problems)

    def add_bonds(self, table: Table) -> None:
        terms = _identities(table) | _bond_terms(table)
        columns = terms | attribute_columns(table, terms)
        self._drop_refused(table, columns)
        for origin, cells in table.rows(columns):
            if "coupon" not in cells and cells["frequency"]:
                error = InputError("the coupon is empty", "Give it in percent.", origin)
                self._drop(table.problems, error, cells["id"])
                self._refused.append((cells, origin))
                continue
            stated: dict[str, Any] = {"coupon": Decimal(0)} | {
                name: cells[name] for name in terms if name in cells
            }
            try:
                self.bonds.setdefault(cells["id"], _checked(BondTerms(**stated, origin=origin)))
            except InputError as error:
                self._drop(table.problems, error, cells["id"])
            numbers = {
                name: float(stated[name]) for name in ("coupon", "frequency", "ex_days") if name in stated
            }
            self._merge(cells | numbers, origin, table.problems)

    def instruments(self) -> dict[str, Instrument]:
        """With those that are `dropped`, of which only the names can be relied on."""
        for cells, origin in self._refused if self._problems.lenient else ():
            self._add_names(cells, origin)
        listed = {name: _instrument(cells, self._origins[name]) for name, cells in self._attributes.items()}
        return _with_identifiers(listed, self._alias_owners(listed))

    def restore(self, earlier: Market, tables: Container[str]) -> dict[str, Instrument]:
        """Take the rows of these tables from an earlier read. Returns their instruments."""
        restored = {}
        for name, instrument in earlier.instruments.items():
            bond = earlier.bonds.get(name)
            if bond and "bonds" in tables:
                self.bonds[name], restored[name] = bond, instrument
            elif "instruments" in tables and not (bond and bond.origin == instrument.origin):
                restored[name] = instrument
        return restored

    def _drop(self, problems: Problems, error: InputError, *names: str) -> None:
        problems.add(error, Scope.of(*names))
        self.dropped.update(names)

    def _drop_refused(self, table: Table, columns: Mapping[str, Any]) -> None:
        refused = report_refused(table, "id", table.distinct("id"))
        for row, name in zip(refused.rows.tolist(), refused.ids.tolist(), strict=True):
            if name:
                self.dropped.add(name)
                self._refused.append(({key: cells[row] for key, cells in columns.items()}, table.origin(row)))

    def _add_names(self, cells: Mapping[str, Any], origin: Origin) -> None:
        """Keep a refused row's aliases, so that other tables' rows are not taken for unknown ids."""
        self._origins.setdefault(cells["id"], origin)
        known = self._attributes[cells["id"]]
        known.update(id=cells["id"], currency="")
        for key in ("aliases", *_IDENTIFIERS):
            if (value := cells.get(key)) and not re.match(FAULT, value):
                earlier = known.setdefault(key, value)
                if key == "aliases" and earlier != value:
                    known[key] = "|".join([*_split(str(earlier)), *_split(value)])

    def _alias_owners(self, listed: Mapping[str, Instrument]) -> dict[str, Instrument]:
        owners = dict(listed)
        for instrument in listed.values():
            for alias in instrument.aliases:
                if (owner := owners.setdefault(alias, instrument)) is not instrument:
                    cause = f"the alias {alias!r} of {instrument.id} also names {owner.id}, at {owner.origin}"
                    error = InputError(cause, "Give each alias to one instrument.", instrument.origin)
                    table = "bonds" if instrument.id in self.bonds else "instruments"
                    self._drop(self._problems.of(table), error, instrument.id, owner.id)
                    self.contested.setdefault(alias, {owner.id}).add(instrument.id)
        return owners

    def _merge(self, cells: Mapping[str, Any], origin: Origin, problems: Problems) -> None:
        name = cells["id"]
        first, known = self._origins.setdefault(name, origin), self._attributes[name]
        for attribute, value in cells.items():
            earlier = known.setdefault(attribute, value)
            if earlier != value and attribute == "aliases":
                known[attribute] = "|".join([*_split(str(earlier)), *_split(value)])
            elif earlier != value:
                self._drop(
                    problems, conflict(f"the {attribute} of {name}", value, earlier, origin, first), name
                )


def _identities(table: Table) -> dict[str, Any]:
    # Interned, as in `Names.ids`: looking up the very same string is several times as fast.
    return {
        "id": table.texts("id", True, intern).tolist(),
        "currency": table.currencies("currency", True).tolist(),
    }


def _bond_terms(table: Table) -> dict[str, Any]:
    remedy = "Write the coupons in a year: 1, 2, 3, 4, 6 or 12, or 0 for a zero-coupon bond."
    return {
        "coupon": table.decimals("coupon", per_hundred=True),
        "frequency": table.read("frequency", _frequency, "{} is not known", remedy, True).tolist(),
        "day_count": table.texts("day_count", True, spelling=str.upper).tolist(),
        "issue_date": table.dates("issue_date", True).tolist(),
        "maturity": table.dates("maturity").tolist(),
        "first_coupon": table.dates("first_coupon").tolist(),
        "ex_days": table.read("ex_days", _whole, "{} is not a whole number", "Write it like 7.").tolist(),
    }


def _whole(text: str) -> int | None:
    found = _WHOLE.fullmatch(text)
    return int(found[1]) if found else None


def _frequency(text: str) -> int | None:
    count = _whole(text)
    if count is not None:
        return _FREQUENCIES.get(str(count))
    return None if re.search(r"\d", text) else _FREQUENCIES.get(key_of(text).replace("_", ""))


def _checked(bond: BondTerms) -> BondTerms:
    if bond.coupon < 0:
        raise InputError(f"the coupon of {bond.id} is negative", "Write it without a sign.", bond.origin)
    if bond.maturity and bond.maturity <= bond.issue_date:
        cause = f"{bond.id} matures on {bond.maturity}, not after its issue on {bond.issue_date}"
        raise InputError(cause, "Correct the dates, and write years with four digits.", bond.origin)
    return bond


def _split(aliases: str) -> tuple[str, ...]:
    """Split a list of aliases. Spaces separate only if nothing else does, so "IBM US Equity|IBM.N" is two."""
    parts = re.split("[|;,]", aliases) if re.search("[|;,]", aliases) else aliases.split()
    return tuple(dict.fromkeys(filter(None, map(str.strip, parts))))


def _instrument(cells: Mapping[str, Any], origin: Origin) -> Instrument:
    aliases = tuple(alias for alias in _split(cells.get("aliases", "")) if alias != cells["id"])
    exchange, country, name = (cells.get(key) for key in ("exchange", "country", "name"))
    return Instrument(cells["id"], cells["currency"], exchange, country, name, aliases, cells, origin)


def _with_identifiers(listed: Mapping[str, Instrument], taken: Container[str]) -> dict[str, Instrument]:
    """ISINs, RICs and tickers are aliases too, unless shared, as an ISIN is by two listings of one share."""
    holders: dict[str, list[Instrument]] = defaultdict(list)
    for instrument in listed.values():
        codes = (str(instrument.attributes[name]) for name in _IDENTIFIERS if name in instrument.attributes)
        for code in dict.fromkeys(codes):
            if code not in taken:
                holders[code].append(instrument)
    found = dict(listed)
    for code, (holder, *others) in holders.items():
        if not others:
            found[holder.id] = replace(found[holder.id], aliases=(*found[holder.id].aliases, code))
    if shared := [code for code in holders if len(holders[code]) > 1]:
        first, second = holders[shared[0]][:2]
        more = f" ({len(shared) - 1} more are shared)" if len(shared) > 1 else ""
        message = (
            "%s: %s belongs to both %s and %s, so neither answers to it%s. List it in the aliases of one."
        )
        _log.warning(message, second.origin, shared[0], first.id, second.id, more)
    return found
