"""Which of a day's closes and fixings are in the tables, and what stands in for the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, time
from functools import cached_property
from typing import Any, Literal

from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import some
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.times import Zone, local_instant, time_of_day
from tickdex.service.workspace.settings import ClosingSettings


def zone_of(rulebook: Rulebook, closing: ClosingSettings) -> Zone:
    return rulebook.hours.dates if rulebook.hours else closing.timezone


def end_of_hours(rulebook: Rulebook, day: date, closing: ClosingSettings, calendars: Calendars) -> int:
    if rulebook.hours:
        return rulebook.hours.end_of(day, calendars.get(rulebook.calendar) or calendars["weekdays"])
    return local_instant(day, closing.timezone, time_of_day(closing.time) or time.min)


@dataclass
class PriceCoverage:
    """What the tables have of one index's day, and what they lack."""

    formula: Formula[Any]
    day: date
    required: Sequence[str]
    lacking: list[str]  # without a close on the day
    late: list[str]  # those of them whose exchange was open, or is not known
    fixings: list[str]  # pairs without one on the day, and rates and forwards that are late
    last_trades: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula[Any], moment: Opening[Any] | Close[Any]) -> "PriceCoverage":
        opening = Opening.of_start(moment) if isinstance(moment, Close) else moment
        market, day, required = formula.market, opening.day, formula.required_prices(opening)
        lacking = market.prices.lacking(required, day)
        late = []
        if lacking:
            exchanges = market.exchanges_of(lacking)
            shut = {exchange for exchange in set(exchanges) if exchange and not exchange.is_open(day)}
            late = [name for name, exchange in zip(lacking, exchanges, strict=True) if exchange not in shut]
        fixings = [pair for pair in formula.pairs(opening) if not market.fx.is_fixed(pair, day)]
        return cls(formula, day, required, lacking, late, [*fixings, *formula.late_figures(opening)])

    @property
    def is_complete(self) -> bool:
        return not (self.late or self.fixings)

    @property
    def is_past(self) -> bool:
        """Whether most members have later closes, so that nothing more is to be expected for the day."""
        prices = self.formula.market.prices
        if (prices.last_day or self.day) <= self.day:
            return False
        latest = prices.days[prices.latest_rows(prices.handles(self.required), date.max.toordinal())]
        return bool(2 * (latest > self.day.toordinal()).sum() > len(latest))

    @property
    def is_blank(self) -> bool:
        """A trading day with neither a close nor a trade."""
        if not self.late or self._has_a_price:
            return False
        # With no exchange calendar to go by, a day that the prices table skips is taken for a holiday.
        known = self.formula.calendar.timezone or any(self.formula.market.exchanges_of(self.late))
        return bool(known) or not self.is_past

    @property
    def _has_a_price(self) -> bool:
        return bool(self.last_trades or len(self.lacking) < len(self.required) or self._closed_inputs)

    @cached_property
    def _closed_inputs(self) -> list[str]:
        """The member indices that have a level on the day."""
        inputs = self.formula.inputs
        return [name for name in inputs.formulas if inputs.levels(name, self.day) is not None]

    def trading_ends(self) -> int:
        """When the last of the late members' exchanges shut, or 0."""
        exchanges = set(self.formula.market.exchanges_of(self.late)) if self.late else ()
        return max((exchange.closing_time(self.day) or 0 for exchange in exchanges if exchange), default=0)

    def fall_back(self, last_prices: Mapping[str, float]) -> None:
        if self.formula.takes_last_trades:
            self.last_trades |= {name: last_prices[name] for name in self.lacking if name in last_prices}

    def covered_share(self, opening: Opening[Any]) -> float:
        """The share of the opening's value, of members whose market was open, with a close or a trade."""
        unpriced = set(self.late) - self.last_trades.keys()
        if not unpriced or not self._has_a_price:
            return 1.0  # with no price at all and yet not blank, the day was a holiday
        was_open = {*self.required, *self._closed_inputs} - (set(self.lacking) - set(self.late))
        members: list[Any] = self.formula.constituents(opening.position, opening.previous_day)
        weights = {member["id"]: member["weight"] for member in members if member["id"] in was_open}
        total = sum(weights.values())
        # Rounded, so that three members of four are 75% whatever the last digits of their shares.
        return (
            round(float(sum(w for n, w in weights.items() if n not in unpriced) / total), 9) if total else 1.0
        )

    def without_price(self) -> str:
        return f"there is none of {some([name for name in self.late if name not in self.last_trades])}"

    def fallbacks(self) -> dict[str, Literal["last_trade", "carried", "last_fixing"]]:
        used: dict[str, Literal["last_trade", "carried", "last_fixing"]] = dict.fromkeys(self.late, "carried")
        used.update(dict.fromkeys(self.last_trades, "last_trade"))
        used.update(dict.fromkeys(self.fixings, "last_fixing"))
        return used

    def missing(self) -> str:
        lists = (("close", self.late), ("fixing", self.fixings))
        return " and ".join(f"no {kind} of {some(names)}" for kind, names in lists if names)
