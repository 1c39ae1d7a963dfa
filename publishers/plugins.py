"""Publishers that other packages add, through the entry point group `tickdex.publishers`."""

import asyncio
import logging
from collections import deque
from collections.abc import Mapping, Sequence
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from tickdex.engine.errors import suggest
from tickdex.engine.schema import BadKey, Section, convert

if TYPE_CHECKING:
    from tickdex.publishers.level_cache import LevelCache, Subscription

log = logging.getLogger(__name__)

ENTRY_POINTS = "tickdex.publishers"
_RETRY_DELAY = 2.0  # seconds
_LEVELS_PER_BATCH = 256
_MAX_QUEUED_CLOSES = 100_000


class PublisherSettings(Section, frozen=True, kw_only=True):
    """One `[[publishers]]` table. A kind of publisher is a subclass: its fields are its keys."""

    type: str = ""

    async def run(self, outlet: "Outlet") -> None:
        """Send what `outlet` gives. If this raises, it is called again after a pause."""
        raise NotImplementedError


class Outlet:
    """A publisher's source of messages, in the same form as on MQTT. A slow publisher blocks nothing else."""

    def __init__(self, level_cache: "LevelCache", reader: "Subscription", host: "PublisherHost") -> None:
        self._level_cache = level_cache
        self._subscription = reader
        self._host = host

    async def levels(self) -> list[dict[str, Any]]:
        """The next levels; only each index's newest, for a publisher that has fallen behind."""
        levels = await self._subscription.take(_LEVELS_PER_BATCH)
        self._host.error = None
        return self._level_cache.messages(levels)

    async def closes(self) -> list[dict[str, Any]]:
        """The closes and corrections recorded since the last call."""
        return await self._host.take_closes()


class PublisherHost:
    """Runs one plug-in publisher, restarts it if it fails, and queues closes for it."""

    def __init__(self, settings: PublisherSettings, level_cache: "LevelCache") -> None:
        self.name = settings.type
        self.error: str | None = None
        self._settings = settings
        self._level_cache = level_cache
        self._closes: deque[dict[str, Any]] = deque(maxlen=_MAX_QUEUED_CLOSES)
        self._wakeup = asyncio.Event()

    def announce(self, closes: Sequence[dict[str, Any]]) -> None:
        self._closes += map(dict, closes)
        self._wakeup.set()

    async def take_closes(self) -> list[dict[str, Any]]:
        while not self._closes:
            self._wakeup.clear()
            await self._wakeup.wait()
        closes = list(self._closes)
        self._closes.clear()
        return closes

    async def run(self) -> None:
        while True:
            try:
                with self._level_cache.subscribe(every_level=True) as reader:
                    return await self._settings.run(Outlet(self._level_cache, reader, self))
            except Exception as error:  # another package's code may raise anything
                if self.error is None:
                    log.error("the publisher %s failed (%r); it is tried again", self.name, error)
                self.error = repr(error)
            await asyncio.sleep(_RETRY_DELAY)


def parse_publishers(tables: Sequence[Mapping[str, Any]]) -> list[PublisherSettings]:
    points = {point.name: point for point in entry_points(group=ENTRY_POINTS)} if tables else {}
    publishers = []
    for position, table in enumerate(tables):
        name, path = str(table.get("type", "")), ("publishers", position, "type")
        if name not in points:
            remedy = suggest(name, points) if points else "Install the package that adds it."
            raise BadKey(path, f"unknown publisher type {name!r}", remedy)
        try:
            kind = points[name].load()
        except (ImportError, AttributeError) as error:
            raise BadKey(
                path, f"the publisher {name!r} cannot be loaded ({error})", "Reinstall its package."
            ) from None
        if not (isinstance(kind, type) and issubclass(kind, PublisherSettings)):
            raise BadKey(
                path, f"{points[name].value} is not a publisher", "Make it a subclass of PublisherSettings."
            )
        publishers.append(convert(table, kind, path[:2]))
    return publishers
