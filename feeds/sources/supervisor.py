"""Keep every feed running: reconnect with backoff, notice silence, and switch to backups."""

import asyncio
import random
from collections.abc import Iterator, Sequence
from time import monotonic

from tickdex.common.error_text import error_text
from tickdex.common.tasks import first_of
from tickdex.feeds.decoding.records import excerpt
from tickdex.feeds.sources.context import FeedContext
from tickdex.feeds.sources.link import FeedSettings, Link

FIRST_PAUSE = 0.25  # seconds
LONGEST_PAUSE = 30.0
LONGEST_PAUSE_FOR_OWN_BROKER = 0.5
STEADY = 30.0  # a connection that lasted this long resets the backoff
LONGEST_SILENCE_TIMEOUT = 1800.0
_ROLE_CHECKED_EVERY = 0.05


class Feeds:
    """All the feeds of a service."""

    def __init__(self, settings: Sequence[FeedSettings], context: FeedContext) -> None:
        links = {feed.name: Link(feed, context) for feed in settings}
        for link in links.values():
            ahead = link
            while ahead.settings.backup_for:
                ahead = links[ahead.settings.backup_for]
                link.primaries.append(ahead)
                ahead.backups.append(link)
        self._links = list(links.values())
        self.health = [link.health for link in self._links]

    @property
    def ready(self) -> bool:
        """Whether ticks sent to the service's broker now would be received."""
        return all(link.health.connected for link in self._links if link.settings.is_main_inlet)

    def problems(self) -> Iterator[tuple[str, str]]:
        """Each feed's name, with a sentence that goes on from "the feed NAME"."""
        for link in self._links:
            if link.failure and not link.health.connected:
                yield link.health.name, f"is down, and is tried again: {link.failure}"
            for problem in link.faults.problems():
                yield link.health.name, problem

    async def run(self) -> None:
        """Until cancelled. A failing feed never stops another, or the service."""
        await first_of(asyncio.Event().wait(), *(_Supervisor(link).run() for link in self._links))


def pause(failures: int, longest: float) -> float:
    """The backoff delay.

    It doubles with each failure, with jitter so that services do not reconnect together.
    """
    return min(FIRST_PAUSE * 2.0 ** min(failures, 20), longest) * random.uniform(0.5, 1)


class _Silent(Exception):
    """Raised to force a reconnect after a feed has been silent for too long."""


class _Supervisor:
    def __init__(self, link: Link) -> None:
        self._link, self._health = link, link.health
        self._silence_timeout = link.silence

    async def run(self) -> None:
        link, health = self._link, self._health
        while link.settings.exclusive:
            if not link.context.writes_log():
                link.idle = health.standby = True
                link.down, link.failure, health.silent, health.error = False, None, False, None
                link.faults.withdraw()
                await self._until_writes_log(True)
                link.idle, health.standby = False, any(primary.talking for primary in link.primaries)
            await first_of(self._run_here(), self._until_writes_log(False))
        await self._run_here()

    async def _until_writes_log(self, wanted: bool) -> None:
        while self._link.context.writes_log() != wanted:
            await asyncio.sleep(_ROLE_CHECKED_EVERY)

    async def _run_here(self) -> None:
        self._link.heard = monotonic()
        await first_of(self._keep_running(), self._watch_for_silence())
        self._link.down = True
        await self._activate_backups()
        await asyncio.Event().wait()

    async def _keep_running(self) -> None:
        link, health, failures = self._link, self._health, 0
        longest = LONGEST_PAUSE_FOR_OWN_BROKER if link.settings.is_main_inlet else LONGEST_PAUSE
        while True:
            started = monotonic()
            link.faults.withdraw()
            try:
                await first_of(link.settings.run(link), self._raise_when_silent())
            except _Silent:
                failures = 0
            except Exception as error:  # a third party's feed may raise anything
                steady = health.connected and monotonic() - started > STEADY
                failures = 1 if steady else failures + 1
                self._report(error, new=steady or not link.down)
            else:
                return
            finally:
                health.connected = False
            await self._activate_backups()
            await asyncio.sleep(pause(failures - 1, longest))
            health.reconnects += 1

    def _report(self, error: Exception, new: bool) -> None:
        """Record an error. An outage is logged once, however many attempts it takes to reconnect."""
        link = self._link
        link.failure = self._health.error = excerpt(link.secrets.hide(error_text(error)))
        link.down = True
        if new:
            link.warn(f"{self._health.error.rstrip('.')}; trying again until it works")

    async def _raise_when_silent(self) -> None:
        """Raise `_Silent` after too long without a tick.

        The timeout doubles with each connection that stays silent, so there are few reconnects overnight.
        """
        link, started = self._link, monotonic()
        if not link.settings.reconnects_when_silent:
            await asyncio.Event().wait()
        while True:
            if link.heard > started:
                self._silence_timeout = link.silence
            left = max(link.heard, started) + self._silence_timeout - monotonic()
            if left <= 0 and not link.busy:
                self._silence_timeout = max(
                    min(2 * self._silence_timeout, LONGEST_SILENCE_TIMEOUT), link.silence
                )
                raise _Silent
            await asyncio.sleep(min(left, link.silence) if left > 0 else link.silence)

    async def _watch_for_silence(self) -> None:
        link, health = self._link, self._health
        while True:
            left = link.heard + link.silence - monotonic()
            if left <= 0 and not link.busy and not health.silent:
                health.silent = True
                if link.expected and not link.down:
                    link.warn(f"no tick for {link.silence:g} s")
                await self._activate_backups()
            await asyncio.sleep(left if left > 0 else link.silence)

    async def _activate_backups(self) -> None:
        for backup in self._link.backups:
            await backup.take_over_if_needed()
