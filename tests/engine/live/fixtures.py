"""The live calculation over an in-memory market, with no service around it."""

from datetime import datetime

import numpy as np

from tests.support.markets import TUE
from tickdex.engine.live.calculator import Calculator
from tickdex.engine.live.dtypes import STATUS_LABELS, level_of
from tickdex.engine.live.replay import openings
from tickdex.engine.live.session import Sessions
from tickdex.engine.live.tick_filter import Limits, Tape
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import NEVER, instant, iso

HOURS = {"timezone": "UTC", "open": "09:00", "close": "17:00"}


def at(time, day=TUE):
    return time if isinstance(time, int) else instant(datetime.fromisoformat(f"{day}T{time}Z"))


class Rig:
    """Tuesday's session. `levels` collects (index, time, level, status)."""

    def __init__(self, market, *rulebooks, limits=None, disruptions=(), notices=False):
        books = {rulebook.id: rulebook for rulebook in rulebooks}
        self.symbols = Symbols()
        self.symbols.learn(market)
        rolled = openings(books, market, dict.fromkeys(books, (TUE,)), lambda *_: {})
        self.sessions = [
            Sessions(market, self.symbols).of(rules, opening, books) for rules, opening in rolled
        ]
        self.tape = Tape(limits or Limits())
        self.tape.make_room(len(self.symbols))
        self.calculator = Calculator(self.sessions, disruptions, notices)
        self.calculator.take_over(None, self.tape, -NEVER)
        self.rows, self.levels = [], []

    def send(self, *ticks, arriving=None, budget=NEVER):
        """Each tick is (time, id, price). Gives the verdicts."""
        times = [at(time) for time, _, _ in ticks]
        batch = Ticks.of(
            [self.symbols.slots[name] for _, name, _ in ticks], times, [tick[2] for tick in ticks]
        )
        screened = self.tape.screen(
            batch, batch.times if arriving is None else np.full(len(batch), at(arriving))
        )
        self.keep(self.calculator.apply(screened, budget))
        return screened.ticks["verdict"].tolist()

    def advance(self, time):
        self.keep(self.calculator.apply(self.tape.release(at(time))))
        self.keep(self.calculator.advance(at(time)))

    def keep(self, rows):
        for row in rows:
            rules = self.sessions[row["index"]].rulebook
            level = f"{level_of(int(row['level']), rules.rounding.level):f}"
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
