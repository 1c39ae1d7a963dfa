"""The parts of the service that a feed can use, and the health figures that it reports."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from tickdex.common.topics import Topics
from tickdex.engine.market import Market
from tickdex.engine.ticks import Symbols, Ticks

if TYPE_CHECKING:
    import aiomqtt

    from tickdex.feeds.tables import Formats


class ClockProtocol(Protocol):
    """The service's clock, in nanoseconds. It may start at any time and run at any speed."""

    def now(self) -> int: ...

    async def sleep_until(self, instant: int) -> None: ...


@dataclass
class FeedHealth:
    """One feed's figures, read by the metrics and the operations view."""

    name: str
    kind: str
    connected: bool = False
    standby: bool = False  # a backup whose primary is delivering ticks
    ticks: int = 0
    reconnects: int = 0
    last_tick: int | None = None  # by the service's clock
    error: str | None = None
    silent: bool = False  # nothing has come for the feed's `silence`
    unreadable: int = 0
    dropped: int = 0  # messages lost in a sequence gap, or because the engine fell too far behind


@dataclass(frozen=True)
class FeedContext:
    workspace: Path
    symbols: Symbols
    clock: ClockProtocol
    market: Callable[[], Market]  # the tables as last read
    emit: Callable[[Ticks], Awaitable[None]]  # waits while the bus is full
    broker: Callable[..., "aiomqtt.Client"]  # a new, unconnected client of the service's own broker
    wanted: Callable[[], frozenset[str]] = field(default=frozenset)  # the ids that the indices need now
    # By slot, the latest tick time that earlier runs received, and how many ticks had that time. Slow: call
    # it in a thread.
    received: Callable[[], dict[int, tuple[int, int]]] = field(default=dict)
    formats: "Formats | None" = None  # how to read dates and numbers in tick files
    topics: Topics = field(default_factory=Topics)
    identity: str = ""  # the same at each start of this service, and no other service's
    writes_log: Callable[[], bool] = field(default=lambda: True)
