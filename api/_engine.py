"""The live calculation in the caller's own process: no broker, no files and no clock but the ticks'."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tickdex._frames import Frame, no_time_zone, ticks_in
from tickdex._workspace import Workspace
from tickdex.engine.errors import InputError
from tickdex.engine.live.day_roller import DayRoller
from tickdex.engine.live.dtypes import LEVEL, STATUS_LABELS, Rows, Screened, Status, from_scaled_int
from tickdex.engine.live.midnight_plan import MidnightPlan
from tickdex.engine.live.replay import in_time_order
from tickdex.engine.live.session import IndexSession
from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.ticks import Symbols, Ticks
from tickdex.engine.times import moment
from tickdex.feeds.decoding import ticks_of
from tickdex.feeds.decoding.values import time_of

log = logging.getLogger(__name__)

# With a time zone; as text, ISO 8601 with an offset; as a number, epoch milliseconds.
Time: TypeAlias = datetime | str | int


@dataclass(frozen=True, slots=True, kw_only=True)
class Level:
    """A published level, in exactly its digits. `time` is in UTC."""

    index: str
    time: datetime
    level: Decimal
    status: str
    previous_close: Decimal
    open: Decimal
    high: Decimal
    low: Decimal


class Engine:
    """Turns ticks into the levels of a workspace's indices that have hours. One thread may use it at a time.

    Each day starts from the previous close, and the first tick of a later date moves on to that day.
    A bad tick raises nothing: it is counted in `rejected`, and the first of each kind is logged.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = inner = workspace._inner
        if not any(rulebook.is_intraday for rulebook in inner.rulebooks.values()):
            raise InputError("no index has hours in which ticks move it", "Add [hours] to a rulebook.")
        self._symbols = inner.register_symbols(Symbols())
        tick_filter = TickFilter(inner.settings.guards.limits())
        tick_filter.make_room(len(self._symbols), self._symbols.pairs)
        plan = MidnightPlan(inner.rulebooks, inner.market, self._symbols)
        self._roller = DayRoller(tick_filter, self._publish, plan)
        self._rejected: Counter[str] = Counter()
        self._unread: list[tuple[Sequence[IndexSession], Rows]] = []

    @property
    def rejected(self) -> dict[str, int]:
        """How many ticks were disregarded, by reason."""
        return dict(self._rejected)

    def push(self, id: str, price: float | Decimal, time: Time) -> list[Level]:
        """Take a trade or an FX rate, and give the levels that fell due up to it and with it."""
        self._take(ticks_of([_zoned({"id": id, "price": price, "time": time})], self._symbols))
        return self._levels()

    def push_many(self, ticks: Frame | Iterable[Mapping[str, Any]]) -> pd.DataFrame:
        """Take rows with `time`, `id`, and `price` or `bid` and `ask`, in any order across instruments.

        Gives their levels as `tickdex replay` does: `time`, `index`, `level` and `status`.
        """
        if isinstance(ticks, Frame):
            self._take(ticks_in(ticks, self._symbols))
        else:
            self._take(ticks_of(map(_zoned, ticks), self._symbols))
        parts, self._unread = self._unread or [((), np.empty(0, LEVEL))], []
        return pd.concat([_frame(*part) for part in parts], ignore_index=True)

    def advance(self, time: Time) -> list[Level]:
        """Let time pass without a tick, and give the levels that fell due: an open, a period's, a hold's."""
        if (instant := time_of(_zoned({"time": time})["time"])) is None:
            raise InputError(f"{time!r} is not a time", "Give one like 2024-01-31T09:30:00Z.")
        self._roller.advance(instant)
        return self._levels()

    def level(self, index: str) -> Level | None:
        """An index's newest level of its current day, or `None` before the first."""
        if not self._workspace.with_dependencies(index)[index].is_intraday:
            raise InputError(f"{index} only has a close", "Read it from the workspace's history.")
        calculator = self._roller.calculator
        if index not in calculator.state.numbers:
            return None
        levels, number = calculator.current(), calculator.state.numbers[index]
        own = levels[levels["index"] == number]
        if calculator.state.indices["held"][number]:  # a hold makes no level of its own
            own["status"][own["status"] != Status.CLOSED] = Status.HELD
        return _level(calculator.state.sessions, own.tolist()[0]) if len(own) else None

    def _take(self, ticks: Ticks) -> None:
        for reason, text in ticks.unreadable:
            self._reject(reason, 1, text)
        in_order = in_time_order([ticks], len(self._symbols), self._note) if len(ticks) > 1 else ticks
        for screened in self._roller.screen(in_order):
            self._note(screened)

    def _note(self, screened: Screened) -> None:
        for reason, count, example in screened.disregarded(self._symbols):
            self._reject(reason, count, example)

    def _reject(self, reason: str, count: int, example: str) -> None:
        if reason not in self._rejected:
            log.warning("a tick is rejected as %s: %s. Engine.rejected counts any more.", reason, example)
        self._rejected[reason] += count

    def _publish(self, sessions: Sequence[IndexSession], levels: Rows) -> None:
        if len(levels):
            self._unread.append((sessions, levels))

    def _levels(self) -> list[Level]:
        parts, self._unread = self._unread, []
        return [_level(sessions, row) for sessions, levels in parts for row in levels.tolist()]


def _zoned(tick: Mapping[str, Any]) -> Mapping[str, Any]:
    """A time without a zone is a slip in the caller's code, not one bad tick."""
    if not isinstance(tick, Mapping):
        raise TypeError(f"a tick must be a mapping with time, id and price, not {type(tick).__name__}")
    if isinstance(time := tick.get("time"), datetime) and time.tzinfo is None and time is not pd.NaT:
        raise no_time_zone()
    return tick


def _level(sessions: Sequence[IndexSession], row: tuple[int, ...]) -> Level:
    number, status, _, time, *units = row[:9]
    rulebook = sessions[number].rulebook
    level, opened, high, low, previous = (from_scaled_int(whole, rulebook.rounding.level) for whole in units)
    assert level is not None and previous is not None
    return Level(
        index=rulebook.id,
        time=moment(time),
        level=level,
        status=STATUS_LABELS[status],
        previous_close=previous,
        open=level if opened is None else opened,
        high=level if high is None else high,
        low=level if low is None else low,
    )


def _frame(sessions: Sequence[IndexSession], levels: Rows) -> pd.DataFrame:
    """A whole number over a power of ten is the float that prints as those very digits."""
    ids = np.array([session.rulebook.id for session in sessions], object)
    scales = np.array([10.0**session.rulebook.rounding.level for session in sessions])
    return pd.DataFrame(
        {
            "time": pd.to_datetime(levels["time"], unit="ns", utc=True),
            "index": ids[levels["index"]],
            "level": levels["level"] / scales[levels["index"]],
            "status": np.array(STATUS_LABELS, object)[levels["status"]],
        }
    )
