"""The two sides of a feed: its settings, which it subclasses, and its link to the service."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from dataclasses import replace
from time import monotonic
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from tickdex.engine.errors import InputError
from tickdex.engine.market import Attribute, Market
from tickdex.engine.schema import BadKey, Section
from tickdex.engine.ticks import Ticks, Unreadable
from tickdex.engine.times import SECOND, duration
from tickdex.feeds.decoding import Decoder
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.records import excerpt
from tickdex.feeds.sources.context import FeedContext, FeedHealth
from tickdex.feeds.sources.faults import FeedFaults, is_vendor_error
from tickdex.feeds.sources.secrets import Secrets

_log = logging.getLogger(__name__)

RESUBSCRIBE_SECONDS = 2.0
_HELD_BATCHES = 256
_MAX_REPORTED_ERRORS = 1000


class Decode(Protocol):
    def __call__(self, payload: bytes, topic: str = "") -> Ticks: ...


class VendorNaming(NamedTuple):
    """What to subscribe to, and what the vendor calls it; see `VendorSettings`."""

    symbols: tuple[str, ...] = ()
    symbol_column: str | None = None
    names: dict[str, str] = {}  # noqa: RUF012 (never changed)


class FeedSettings(Section, frozen=True, kw_only=True):
    """One `[[feeds]]` table. Each feed type is a subclass, with its keys as fields and its own `run`."""

    # Whether to reconnect after silence, in case the subscription died while the connection stayed up.
    reconnects_when_silent: ClassVar[bool] = False

    type: str = ""
    name: str = ""
    enabled: bool = True
    silence: str | None = None
    backup_for: str | None = None
    exclusive: bool = False  # in a cluster, only the node that writes the log connects

    def __post_init__(self) -> None:
        if self.silence is not None:
            seconds(self.silence, "silence")

    @property
    def usual_silence(self) -> float:
        """Seconds without a tick that count as silence, unless `silence` is set."""
        return 60.0

    @property
    def is_main_inlet(self) -> bool:
        """Whether this is the default MQTT feed or replaces it. The service is ready once it is connected."""
        return False

    async def run(self, link: "Link") -> None:
        """Connect, call `link.connected()`, and `await link.emit(ticks)` for as long as they come.

        If this raises, it is called again after a pause. If it returns, the feed has ended.
        """
        raise NotImplementedError

    def _naming(self) -> VendorNaming:
        return VendorNaming()


def seconds(period: str, key: str) -> float:
    if not (length := duration(period)):
        raise BadKey((key,), f"{key} cannot be {period!r}", 'Write a period such as "500ms", "30s" or "5m".')
    return length / SECOND


class Link:
    """What a feed's `run` is given: `context`, `secrets`, `connected()` and `emit()`."""

    def __init__(self, settings: FeedSettings, context: FeedContext) -> None:
        self.settings = settings
        self.context = context
        self._naming = settings._naming()
        self.secrets = Secrets(settings.name, repr(settings))
        self.health = FeedHealth(settings.name, settings.type, standby=settings.backup_for is not None)
        self.memory: dict[str, Any] = {}  # state that the feed keeps across reconnects
        self.ids: dict[str, str] = {}  # our ids, by the vendor's name
        self.backups: list[Link] = []  # this feed's backups, their backups, and so on
        self.primaries: list[Link] = []
        # In real seconds, because network silence does not depend on the speed of the service's clock.
        self.silence = seconds(settings.silence, "silence") if settings.silence else settings.usual_silence
        self.heard = monotonic()
        self.busy = False  # blocked on a full bus; that time does not count as silence
        self.down = False
        self.failure: str | None = None  # why it is down
        self.idle = False  # exclusive, and left to another node
        self.faults = FeedFaults()
        self._subscribes = False
        self._held: list[Ticks] = []
        self._reported_errors: set[str] = set()
        self._names: dict[str, str] = {}  # the vendor's names, by our id
        self._market: Market | None = None

    def connected(self) -> None:
        self.health.connected, self.health.error, self.failure = True, None, None

    async def emit(self, ticks: Ticks) -> None:
        """Hand over a batch. Waits while the engine is behind."""
        await self._forward(self._inspected(ticks))

    def _inspected(self, ticks: Ticks) -> Ticks:
        """Count a batch's faults, and hide the secrets in them."""
        if ticks.unreadable:
            self.health.unreadable += len(ticks.unreadable)
            if self.secrets:
                hidden = [Unreadable(reason, self.secrets.hide(text)) for reason, text in ticks.unreadable]
                ticks = replace(ticks, unreadable=hidden)
            for error in filter(is_vendor_error, ticks.unreadable):
                self.complain(error.text)
        self.faults.count(ticks)
        return ticks

    async def _forward(self, ticks: Ticks) -> None:
        health = self.health
        if len(ticks):
            self._note_activity()
            health.ticks += len(ticks)
            health.last_tick = self.context.clock.now()
        elif not ticks.size:
            return
        if health.standby:
            self._hold(ticks)
            return
        self.busy = True
        try:
            await self.context.emit(ticks)
        finally:
            self.busy = False
            if len(ticks):
                self.heard = monotonic()

    def decoder(self, mapping: TickMapping | None) -> Decode:
        """A function from a message to its ticks: in the standard form, unless there is a mapping."""
        symbols, renames = self.context.symbols, self._naming.names or self._naming.symbol_column
        if not mapping and not renames:
            plain = Decoder(symbols)
            plain.decode(b"[]")  # builds the id table now, rather than at the first tick
            return lambda payload, topic="": plain.decode(payload)
        mapped = MappedDecoder(symbols, mapping or TickMapping(), self.context.clock.now, self.ids)
        self.learn_names()
        names = self._names

        def decode(payload: bytes, topic: str = "") -> Ticks:
            nonlocal names
            self.learn_names()
            if names is not self._names:
                names = self._names
                mapped.forget_ids()
            return mapped.decode(payload, topic)

        return decode

    def learn_names(self) -> None:
        """Bring `ids` up to date with the tables."""
        naming = self._naming
        if (column := naming.symbol_column) and (market := self.context.market()) is not self._market:
            cells = {one.id: one.attributes.get(column) for one in market.instruments.values()}
            names = {ours: as_written(cell) for ours, cell in cells.items() if cell is not None}
            if not names:
                remedy = "Fill that column of the instruments table, or correct symbol_column."
                raise InputError(f"no instrument has a {column!r}", remedy)
            self._market, self._names = market, names | naming.names
            self.ids.clear()
        elif not column:
            self._names = naming.names
        if not self.ids:
            self.ids.update({name: ours for ours, name in self._names.items()})

    def vendor_names(self) -> list[str]:
        """The vendor's names for what this feed should carry now."""
        self.learn_names()
        naming, names = self._naming, self._names
        wanted = sorted(self.context.wanted())
        if naming.symbols or not naming.symbol_column:
            return [names.get(ours, ours) for ours in naming.symbols or wanted]
        return [names[ours] for ours in wanted if ours in names]

    async def subscriptions(self) -> AsyncIterator[list[str]]:
        """The vendor's names to subscribe to: all at first, then those that a change of members adds."""
        async for added, _ in self._subscription_changes(drops=False):
            yield added

    async def _subscription_changes(self, drops: bool = True) -> AsyncIterator[tuple[list[str], list[str]]]:
        """The vendor's names to add, and those that are no longer needed."""
        asked: dict[str, None] = {}
        seen, self._subscribes = None, True
        while True:
            now = (self.context.wanted(), self.context.market())
            if now != seen:
                needed = dict.fromkeys(self.vendor_names())
                added = [name for name in needed if name not in asked]
                dropped = [name for name in asked if name not in needed] if drops else []
                asked = needed if drops else asked | needed
                if added or dropped:
                    yield added, dropped
            seen = now
            await asyncio.sleep(RESUBSCRIBE_SECONDS)

    def tls(
        self, ca_file: str | None, cert_file: str | None = None, key_file: str | None = None
    ) -> ssl.SSLContext:
        """Verifies the server against the system's CA certificates, or those in the workspace's `ca_file`."""
        workspace, key, file = self.context.workspace, "ca_file", ca_file
        try:
            context = ssl.create_default_context(cafile=ca_file and workspace / ca_file)
            if cert_file:
                key, file = "cert_file", cert_file
                own_key = key_file and workspace / key_file
                context.load_cert_chain(workspace / cert_file, own_key, password="")  # never prompt for one
        except OSError as error:
            raise InputError(f"{file} cannot be read as PEM ({error.strerror})", f"Correct {key}.") from None
        return context

    def complain(self, message: str, subject: str = "") -> None:
        """Raise an alert for an error that does not stop the feed. Each distinct message is logged once.

        It stands for an hour or, where it may be a refused subscription, for as long as the connection.
        """
        self.health.error = text = self.secrets.hide(excerpt(message, 400))
        self.faults.complain(subject or text, text, lasting=self._subscribes)
        if text not in self._reported_errors and len(self._reported_errors) < _MAX_REPORTED_ERRORS:
            self._reported_errors.add(text)
            self.warn(text)

    def warn(self, message: str) -> None:
        _log.warning("feed %s: %s", self.health.name, self.secrets.hide(message))

    @property
    def talking(self) -> bool:
        return self.idle or not (self.down or self.health.silent)

    @property
    def expected(self) -> bool:
        """Whether to warn when this feed is silent. The default feed is always on, but may never be used."""
        return bool(self.health.ticks) or not self.settings.is_main_inlet

    async def take_over_if_needed(self) -> None:
        """Leave standby if no primary is delivering, and first emit the latest prices that they missed."""
        if self.health.standby and not any(primary.talking for primary in self.primaries):
            self.health.standby = False
            self.warn(f"takes over from {self.settings.backup_for}")
            held, self._held = self._held, []
            if held:
                await self.context.emit(_newest(held))

    def _note_activity(self) -> None:
        health, self.heard = self.health, monotonic()
        if self.down or health.silent:
            if self.down or self.expected:
                self.warn("ticks are arriving again")
            self.down = health.silent = False
        for backup in self.backups:
            backup._held.clear()
            if not backup.health.standby:
                backup.health.standby = True
                backup.warn(f"hands back to {health.name}")

    def _hold(self, ticks: Ticks) -> None:
        if len(ticks):
            self._held.append(ticks)
        if len(self._held) > _HELD_BATCHES:
            self._held = [_newest(self._held)]


def _newest(batches: list[Ticks]) -> Ticks:
    """Each instrument's last tick, in order of arrival."""
    ticks = Ticks.join(batches)
    _, from_the_end = np.unique(ticks.slots[::-1], return_index=True)
    return ticks.take(np.sort(len(ticks) - 1 - from_the_end))


def as_written(cell: Attribute) -> str:
    """A cell as text. Codes such as 7203 were parsed as floats, and must not become "7203.0"."""
    return f"{cell:.0f}" if isinstance(cell, float) else str(cell)
