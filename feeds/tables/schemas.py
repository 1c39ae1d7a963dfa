"""Each table's columns, and the headings that users and vendors give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

# If a file has several headings for one column, the one listed first here is used.
_SYNONYMS = {
    "id": "instrument_id security_id bond_id identifier symbol ticker ticker_symbol instrument security"
    " ric isin code stock bond wkn kurzel kuerzel wertpapier",
    "date": "dates datum trade_date trading_date price_date as_of as_of_date day handelstag tag stichtag"
    " fecha data timestamp datetime time time_period observation_date",
    "close": "close_last closing_price close_price closing schlusskurs schluss px_last last last_price price"
    " kurs preis letzter zuletzt cloture cierre clean_price bid px_bid bid_price level value",
    "open": "open_price opening_price px_open erster eroffnung eroeffnung eroffnungskurs",
    "high": "high_price px_high hoch hochstkurs tageshoch",
    "low": "low_price px_low tief tiefstkurs tagestief",
    "volume": "vol px_volume stucke stuecke volumen",
    "ask": "ask_price px_ask offer brief briefkurs",
    "bid": "bid_price px_bid geld geldkurs",
    "pair": "currency_pair ccy_pair fx_pair wahrungspaar waehrungspaar paar symbol ticker id"
    " quote_currency quote to currency ccy wahrung waehrung",
    "base": "base_currency from basiswahrung",
    "rate": "fx_rate exchange_rate fx fixing wechselkurs kurs close close_last schlusskurs px_last"
    " price mid value",
    "currency": "ccy curr crncy currency_code wahrung waehrung devise",
    "exchange": "mic exchange_code borse boerse handelsplatz",
    "country": "country_code land",
    "name": "security_name instrument_name company_name bezeichnung",
    "aliases": "alias",
    "type": "typ",
    "index": "index_id index_code index_name",
    "weight": "weights weighting index_weight gewicht gewichtung",
    "shares": "index_shares number_of_shares units quantity stuck stueck stucke stuecke stuckzahl anzahl",
    "amount": "betrag face_amount amount_outstanding nominal",
    "new": "new_shares neu",
    "old": "old_shares alt",
    "price": "preis kurs",
    "other": "other_id",
    "coupon": "coupon_rate cpn kupon",
    "frequency": "coupon_frequency freq",
    "day_count": "day_count_convention",
    "issue_date": "issued emissionsdatum",
    "maturity": "maturity_date falligkeit faelligkeit",
    "first_coupon": "first_coupon_date",
    "moodys": "moody",
    "market_cap": "market_capitalisation market_capitalization marktkapitalisierung",
}
_BRACKETS = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\]|(?:\bin )?%)\s*$")


@lru_cache(maxsize=4096)
def key_of(heading: str) -> str:
    """A heading in lower case with underscores, without accents or a unit: "Weight (%)" is weight."""
    bare = unicodedata.normalize("NFKD", (_BRACKETS.sub("", heading) or heading).casefold())
    kept = "".join(letter for letter in bare if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", kept)))


@dataclass(frozen=True, eq=False)
class TableSchema:
    """A table's columns.

    With `attributes`, any other column is read as an attribute. `wide` allows a table with one column per
    instrument or currency, and names the columns that its headings and its cells become.
    """

    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    synonyms: Mapping[str, str] = field(default_factory=dict)
    attributes: bool = False
    wide: tuple[str, str] | None = None

    def positions(self, headings: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int]:
        """The position of each of our columns among the headings.

        `renamed` is the user's `columns` setting.
        """
        chosen = {heading.strip().casefold(): name for heading, name in renamed.items()}
        columns = self.required + self.optional
        found = {
            chosen[heading.casefold()]: at
            for at, heading in enumerate(headings)
            if heading.casefold() in chosen and (self.attributes or chosen[heading.casefold()] in columns)
        }
        free: dict[str, int] = {}
        for at, heading in enumerate(headings):
            if at not in found.values():
                free.setdefault(key_of(heading).replace("_", ""), at)
        for name, spellings in self._spellings.items():
            if name not in found and (spelling := next(filter(free.__contains__, spellings), None)):
                found[name] = free.pop(spelling)
        return found

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        return {
            name: f"{name} {self.synonyms.get(name, '')} {_SYNONYMS.get(name, '')}".replace("_", "").split()
            for name in self.required + self.optional
        }

    def lacks(self, found: Mapping[str, int]) -> list[str]:
        return [name for name in self.required if name not in found]


_ATTRIBUTES = ("exchange", "country", "name", "aliases", "type", "market_cap", "forward_yield")
_BOND_ATTRIBUTES = ("amount", "issuer_type", "next_call", "float_date", "sp", "moodys", "fungible_date")
_EVENT_DATE = "ex_date ex_dividend_date ex_tag ex_datum effective_date"

_ALL = (
    TableSchema("instruments", ("id", "currency"), _ATTRIBUTES, attributes=True),
    TableSchema(
        "bonds",
        ("id", "currency", "coupon", "frequency", "day_count", "issue_date", "maturity"),
        ("first_coupon", "ex_days", *_ATTRIBUTES, *_BOND_ATTRIBUTES),
        attributes=True,
    ),
    TableSchema(
        "prices",
        ("date", "id", "close"),
        ("open", "high", "low", "volume", "ask", "currency"),
        wide=("id", "close"),
    ),
    TableSchema("fx", ("date", "pair", "rate"), ("base",), wide=("pair", "rate")),
    TableSchema(
        "forwards", ("date", "pair", "rate"), ("base",), {"rate": "forward outright"}, wide=("pair", "rate")
    ),
    TableSchema("rates", ("date", "id", "rate"), (), {"id": "name series rate_id"}, wide=("id", "rate")),
    TableSchema(
        "compositions",
        ("date", "index", "id"),
        ("weight", "shares", "amount"),
        {"date": "rebalance_date effective_date", "id": "member constituent"},
    ),
    TableSchema(
        "actions",
        ("date", "id", "type"),
        ("amount", "currency", "new", "old", "price", "other", "index", "treatment", "withholding"),
        {"date": _EVENT_DATE, "type": "action action_type event event_type art"},
    ),
    TableSchema("fundamentals", ("date", "id"), (*_ATTRIBUTES, *_BOND_ATTRIBUTES), attributes=True),
    TableSchema("calendars", ("calendar", "date"), ("status",), {"calendar": "kalender exchange mic"}),
)
SCHEMAS = {schema.name: schema for schema in _ALL}
