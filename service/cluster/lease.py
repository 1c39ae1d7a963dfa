"""A lease on a key of the KV bucket. It needs no two clocks to agree, only to run at about one pace.

The holder counts from before it sent its renewal, and the others from after they saw it. A lease that has
lapsed can still be renewed if nobody else has taken it, so a term outlasts an election in NATS.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any

from tickdex.common.tasks import first_of
from tickdex.service.cluster.jetstream import RETRY_DELAY, Fenced, JetStream, Unavailable
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue, pack, unpack

log = logging.getLogger(__name__)

LONGEST_ELECTION = 15.0  # seconds
# After an election, the holder has this long to renew before the others may take over.
_HEAD_START = 1.25
_TRUSTED_FRACTION = 0.9  # the holder treats its lease as this much of its length, for safety
_POLLS_PER_LEASE = 12
_RENEWALS_PER_LEASE = 6


class Lease:
    def __init__(
        self, jet: JetStream, key: str, node: str, seconds: float, digest: Callable[[], ConfigDigest]
    ) -> None:
        self.value: LeaseValue | None = None  # the lease's value, as last read or written
        self.deadline = 0.0
        self.seconds = seconds
        self.in_term = False
        self.cut_off = False  # the term ends because NATS is unreachable, not because this node was paused
        self._jet, self._key, self._node, self._digest = jet, key, node, digest
        self._revision = 0
        self._seen = self._failed = 0.0

    @property
    def held(self) -> bool:
        return monotonic() < self.deadline

    async def until(self, held: bool) -> None:
        while self.held != held:
            await asyncio.sleep(
                min(max(self.deadline - monotonic(), 0), RETRY_DELAY) if self.held else RETRY_DELAY / 5
            )

    async def run(self, wanted: Callable[[], bool], term: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Take the lease whenever it is free and `wanted`, and run `term` until it is lost."""
        while True:
            await self._acquire(wanted)
            self.in_term, self.cut_off = True, False
            try:
                await first_of(self._renew(), term())
            except (Fenced, Unavailable) as error:
                log.warning("the lease %s is given up: %s", self._key, error)
            finally:
                self.in_term = False
                await self._release()
            await asyncio.sleep(RETRY_DELAY)

    async def _acquire(self, wanted: Callable[[], bool]) -> None:
        while True:
            try:
                await self._read()
                if self._is_free() and wanted():
                    self.deadline = await self._write(self.seconds)
                    return
            except Unavailable:
                self._failed = monotonic()
            except Fenced:
                pass
            await asyncio.sleep(self.seconds / _POLLS_PER_LEASE)

    def _is_free(self) -> bool:
        if not self.value or not self.value.seconds or self.value.node == self._node:
            return True
        return monotonic() >= max(self._seen + self.value.seconds, self._failed + _HEAD_START)

    async def _renew(self) -> None:
        pause = interval = self.seconds / _RENEWALS_PER_LEASE
        failures = 0
        while await asyncio.sleep(pause, True):
            pause = RETRY_DELAY
            try:
                self.deadline, pause, failures = await self._write(self.seconds), interval, 0
            except Unavailable:
                failures += 1  # one proves nothing: a request also times out when this process is paused
                if failures > 3 and monotonic() > self.deadline + LONGEST_ELECTION:
                    self.cut_off = True
                    return
            except Fenced:  # perhaps by our own renewal, whose acknowledgement was lost
                with suppress(Unavailable):
                    await self._read()
                if not self.value or self.value.node != self._node:
                    self.deadline = 0.0
                    return

    async def _release(self) -> None:
        if self.held:
            self.deadline = 0.0
            with suppress(Unavailable, Fenced):
                await self._read()
                if self.value and self.value.node == self._node:
                    await self._write(0)

    async def _read(self) -> None:
        stored = await self._jet.get(self._key)
        if (revision := stored.revision if stored else 0) != self._revision:
            self.value = unpack(stored.data, LeaseValue) if stored and stored.data else None
            self._revision, self._seen = revision, monotonic()

    async def _write(self, seconds: float) -> float:
        lease_value, sent = LeaseValue(self._node, seconds, self._digest()), monotonic()
        self._revision, self.value = (
            await self._jet.put(self._key, pack(lease_value), self._revision),
            lease_value,
        )
        return sent + seconds * _TRUSTED_FRACTION
