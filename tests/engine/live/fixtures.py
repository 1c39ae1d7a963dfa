"""The live calculation over an in-memory market, with no service around it."""

from datetime import datetime

import numpy as np

from tests.support.markets import TUE
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import STATUS_LABELS, from_scaled_int
from tickdex.engine.live.replay import openings
from tickdex.engine.live.session import SessionFactory
from tickdex.engine.live.tick_filter import Limits, TickFilter
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import NEVER, instant, iso

HOURS = {"timezone": "UTC", "open": "09:00", "close": "17:00"}


def at(time, day=TUE):
    return time if isinstance(time, int) else instant(datetime.fromisoformat(f"{day}T{time}Z"))


class Rig:
    """Tuesday's session. `levels` collects (index, time, level, status)."""

    def __init__(self, market, *rulebooks, limits=None, disruptions=(), notices=False):
        by_id = {rulebook.id: rulebook for rulebook in rulebooks}
        self.symbols = Symbols()
        self.symbols.learn(market)
        rolled = openings(by_id, market, dict.fromkeys(by_id, (TUE,)), lambda *_: {})
        self.sessions = [
            SessionFactory(market, self.symbols).of(rules, opening, by_id) for rules, opening in rolled
        ]
        self.tick_filter = TickFilter(limits or Limits())
        self.tick_filter.make_room(len(self.symbols))
        self.calculator = Calculator(self.sessions, disruptions, notices)
        self.calculator.take_over(None, self.tick_filter, -NEVER)
        self.rows, self.levels = [], []

    def send(self, *ticks, arriving=None, budget=NEVER):
        """Each tick is (time, id, price). Gives the verdicts."""
        times = [at(time) for time, _, _ in ticks]
        batch = Ticks.of(
            [self.symbols.slots[name] for _, name, _ in ticks], times, [tick[2] for tick in ticks]
        )
        screened = self.tick_filter.screen(
            batch, batch.times if arriving is None else np.full(len(batch), at(arriving))
        )
        self.keep(self.calculator.apply(screened, budget))
        return screened.ticks["verdict"].tolist()

    def advance(self, time):
        self.keep(self.calculator.apply(self.tick_filter.release(at(time))))
        self.keep(self.calculator.advance(at(time)))

    def keep(self, rows):
        for row in rows:
            rules = self.sessions[row["index"]].rulebook
            level = f"{from_scaled_int(int(row['level']), rules.rounding.level):f}"
            self.rows.append(row)
            self.levels.append((rules.id, iso(int(row["time"]))[11:19], level, STATUS_LABELS[row["status"]]))

    def of(self, index="X", *parts):
        """An index's levels; or, with "time" or "status", tuples that end in the level."""
        rows = [dict(zip(("index", "time", "level", "status"), row, strict=True)) for row in self.levels]
        return [
            (*map(row.get, parts), row["level"]) if parts else row["level"]
            for row in rows
            if row["index"] == index
        ]
