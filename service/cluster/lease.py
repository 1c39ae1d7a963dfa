"""A lease on a key of the KV bucket. It needs no two clocks to agree, only to run at about one pace.

The holder counts from before it sent its renewal, and the others from after they saw it.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any

from tickdex.feeds.sources.supervisor import first_of
from tickdex.service.cluster.formats import Claim, Digest, pack, unpack
from tickdex.service.cluster.jetstream import PAUSE, Fenced, JetStream, Unavailable
from tickdex.service.cluster.tasks import cancellable

log = logging.getLogger(__name__)

_SAFE_PART = 0.9
_LOOKS_PER_LEASE = 12
_RENEWALS_PER_LEASE = 6


class Lease:
    def __init__(
        self, jet: JetStream, key: str, node: str, seconds: float, digest: Callable[[], Digest]
    ) -> None:
        self.claim: Claim | None = None  # as last seen
        self.deadline = 0.0
        self.seconds = seconds
        self._jet, self._key, self._node, self._digest = jet, key, node, digest
        self._revision = 0
        self._seen = monotonic()

    @property
    def held(self) -> bool:
        return monotonic() < self.deadline

    async def run(self, wanted: Callable[[], bool], term: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Take the lease whenever it is free and `wanted`, and run `term` for as long as it is held."""
        while True:
            await self._acquire(wanted)
            try:
                await first_of(cancellable(self._renew()), self._expire(), cancellable(term()))
            except (Fenced, Unavailable) as error:
                log.warning("the lease %s is given up: %s", self._key, error)
            finally:
                await self._release()
            await asyncio.sleep(PAUSE)

    async def _acquire(self, wanted: Callable[[], bool]) -> None:
        while True:
            with suppress(Unavailable, Fenced):
                await self._look()
                claim = self.claim
                free = not claim or claim.node == self._node or monotonic() - self._seen >= claim.seconds
                if free and wanted():
                    self.deadline = await self._write(self.seconds)
                    return
            await asyncio.sleep(self.seconds / _LOOKS_PER_LEASE)

    async def _renew(self) -> None:
        """A lease that has lapsed is not renewed, since others have been told so. It is taken anew."""
        pause = usual = self.seconds / _RENEWALS_PER_LEASE
        while await asyncio.sleep(pause, True) and self.held:
            pause = PAUSE
            try:
                deadline = await self._write(self.seconds)
                self.deadline, pause = deadline if self.held else self.deadline, usual
            except Unavailable:
                continue
            except Fenced:  # perhaps by a renewal of our own, whose answer was lost
                with suppress(Unavailable):
                    await self._look()
                if not self.claim or self.claim.node != self._node:
                    self.deadline = 0.0

    async def _expire(self) -> None:
        while self.held:
            await asyncio.sleep(max(self.deadline - monotonic(), 0.001))

    async def _release(self) -> None:
        if self.held:
            self.deadline = 0.0
            with suppress(Unavailable, Fenced):
                await self._look()
                if self.claim and self.claim.node == self._node:
                    await self._write(0)

    async def _look(self) -> None:
        stored = await self._jet.get(self._key)
        if (revision := stored.revision if stored else 0) != self._revision:
            self.claim = unpack(stored.data, Claim) if stored and stored.data else None
            self._revision, self._seen = revision, monotonic()

    async def _write(self, seconds: float) -> float:
        claim, sent = Claim(self._node, seconds, self._digest()), monotonic()
        self._revision, self.claim = await self._jet.put(self._key, pack(claim), self._revision), claim
        return sent + seconds * _SAFE_PART
