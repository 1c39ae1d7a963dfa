"""The live state of all indices, and the decimal arithmetic that settles what the loop cannot."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from tickdex.engine.live import kernel
from tickdex.engine.live.dtypes import LEVEL, MOST_UNITS, Rows, Screened, Verdict, joined, to_scaled_int
from tickdex.engine.live.layout import FIRST_INDEX_SLOT, UNTRADED, lay_out
from tickdex.engine.live.session import IndexSession
from tickdex.engine.numbers import Flags, Ints, decimal_of
from tickdex.engine.times import NEVER

NO_TICKS = Screened.of((), (), (), (), 0)
_DAY_SO_FAR = ["time", "level", "open", "high", "low", "status"]


class LiveState:
    """Indices go by their number, which is their place in `sessions`."""

    def __init__(self, sessions: Sequence[IndexSession]) -> None:
        self.sessions = sessions
        self.numbers = {session.rulebook.id: number for number, session in enumerate(sessions)}
        self._identities = np.fromiter(map(id, sessions), np.uint64)
        self._arrays, self._rates, self._rates_of = lay_out(sessions)
        self._cursor = self._arrays.cursor[0]
        self._row, self._written = self._arrays.cursor["row"], self._arrays.cursor["written"]
        self.indices = self._arrays.indices

    def apply(self, screened: Screened, budget: int = NEVER, notices: bool = False) -> Rows:
        """Take ticks, and give the levels that they make; see `kernel.run`."""
        self._row[0] = 0
        full = []
        while (
            stop := kernel.run(self._arrays, screened.ticks, screened.clocks, budget, notices)
        ) != kernel.DONE:
            if stop == kernel.FULL:
                full.append(self._drain())
            elif stop == kernel.LEVEL_IN_DOUBT:
                number = int(self._arrays.due[self._cursor["head"]])
                places = self.sessions[number].rulebook.rounding.level
                self._cursor["settled"] = to_scaled_int(self._exact_level(number), places)
            else:
                number = int(self._cursor["rate"])
                self._arrays.rates["settled"][number] = float(self._exact_rate(number))
        return joined([*full, self._drain()])

    def publish(self, numbers: Ints, time: int) -> Rows:
        """The levels of these indices, in ascending order, as prices stand."""
        self._arrays.due[: len(numbers)] = numbers
        self.indices["queued"][numbers] = True
        self._arrays.totals["moved"][numbers] = time
        self._cursor["tail"], self._cursor["clock"], self._cursor["writing"] = len(numbers), time, True
        return self.apply(NO_TICKS)

    def set_ticking(self, ticking: Flags) -> None:
        """Choose the indices that have a level for every tick."""
        totals, changed = self._arrays.totals, ticking != self.indices["ticking"]
        self.indices["ticking"] = ticking
        totals["moved"][changed] = UNTRADED
        changed |= self.indices["first_line"] < self.indices["end_line"]
        self.indices["recent_high"][changed], self.indices["recent_low"][changed] = 0, MOST_UNITS
        totals["floor"][changed] = -np.inf
        totals["ceiling"][changed] = np.where(ticking[changed], -np.inf, np.inf)

    def last_levels(self, numbers: Ints) -> Rows:
        levels = np.zeros(len(numbers), LEVEL)
        levels["index"] = numbers
        for name in (*_DAY_SO_FAR, "day", "previous"):
            levels[name] = self.indices[name][numbers]
        return levels

    def carried(self) -> Screened:
        """The prices that the indices hold now, as ticks dated from when trades count for them."""
        lines = self._arrays.lines.copy()
        lines["price"][self._written_down()] = 0  # no market price, so nothing to compare a trade with
        lines = lines[(lines["until"] > lines["since"]) & (lines["slot"] < FIRST_INDEX_SLOT)]
        legs = [
            (slot, rate.since, float(fixing))
            for rate in self._rates
            for slot, (_, fixing) in zip(rate.slots, rate.conversion.fixings, strict=True)
        ]
        columns = (
            np.concatenate([lines[name], np.array([leg[place] for leg in legs], lines[name].dtype)])
            for place, name in enumerate(("slot", "since", "price"))
        )
        slots, since, prices = columns
        return Screened.of(slots, Verdict.ACCEPTED, since, prices, 0)

    def take_over(self, old: "LiveState") -> None:
        """Go on with the day so far of the sessions that the old state has too."""
        _, own, others = np.intersect1d(self._identities, old._identities, True, return_indices=True)
        for name in _DAY_SO_FAR:
            self.indices[name][own] = old.indices[name][others]
        self._take_over_inputs(old, own, others)
        # A member that was frozen today keeps a trade that is no longer its instrument's last.
        lines = old._arrays.lines
        frozen = lines[(lines["until"] < NEVER) & (lines["time"] != UNTRADED)]
        self.apply(Screened.of(frozen["slot"], Verdict.ACCEPTED, frozen["time"], frozen["price"], 0))

    def prices(self, number: int) -> list[tuple[Decimal, Decimal, bool]]:
        """Each member's price and FX rate now, and whether it has traded today."""
        session, index = self.sessions[number], self.indices[number]
        lines = self._arrays.lines[self._arrays.members[index["first"] : index["end"], 1]]
        rates = [self._exact_rate(rate) for rate in self._rates_of[number]]
        columns = (
            session.terms.exact_prices(),
            lines["price"].tolist(),
            (lines["time"] != UNTRADED).tolist(),
            session.members["rate"],
        )
        return [
            (decimal_of(new) if traded else old, rates[rate], traded)
            for old, new, traded, rate in zip(*columns, strict=True)
        ]

    def trade_times(self, number: int) -> list[int | None]:
        """When each member last traded, if it has since the last close."""
        index = self.indices[number]
        times = self._arrays.lines["time"][self._arrays.members[index["first"] : index["end"], 1]]
        return [None if time == UNTRADED else time for time in times.tolist()]

    def _take_over_inputs(self, old: "LiveState", own: Ints, others: Ints) -> None:
        """Copy the inputs' last levels. Unlike trades, these cannot be had from the tick filter."""
        arrays, dependent = self._arrays, self.indices["end_ancestor"][own] > 0
        for number, other in zip(own[dependent].tolist(), others[dependent].tolist(), strict=True):
            for row in self.sessions[number].inputs.values():
                entry, place = arrays.members[self.indices["first"][number] + row]
                line, was = arrays.lines[place], old._arrays.lines[old._line(other, row)]
                if was["time"] != UNTRADED:
                    self.indices["traded"][number] += arrays.weights[entry] * (line["time"] == UNTRADED)
                    line["price"], line["time"], line["status"] = was["price"], was["time"], was["status"]
                    self._cursor["drift"] = 0  # so that the sums are renewed before they are next used

    def _line(self, number: int, row: int) -> int:
        return int(self._arrays.members[self.indices["first"][number] + row, 1])

    def _written_down(self) -> list[int]:
        return [
            self._line(number, session.terms.ids.index(name))
            for number, session in enumerate(self.sessions)
            for name in session.terms.written_down
        ]

    def _exact_level(self, number: int) -> Decimal:
        return self.sessions[number].terms.level((price, rate) for price, rate, _ in self.prices(number))

    def _exact_rate(self, number: int) -> Decimal:
        rate, record = self._rates[number], self._arrays.rates[number]
        quotes = [decimal_of(record[name]) for name in ("quote", "second_quote")[: len(rate.slots)]]
        route = rate.conversion.route
        return rate.forward.rate(route, quotes) if rate.forward else route.rate(quotes, rate.places)

    def _drain(self) -> Rows:
        count, self._written[0] = self._written[0], 0
        return self._arrays.levels[:count].copy()
