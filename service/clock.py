"""The service's clock."""

import asyncio
import time

from tickdex.engine.times import SECOND

# Seconds. The system's time can jump, so a long sleep rereads it at this interval.
_MAX_SLEEP = 30.0


class Clock:
    """The system's time, or a simulated time that stays at `start` until `begin` and then runs at `speed`."""

    def __init__(self, start: int | None = None, speed: float = 1.0) -> None:
        self.is_real = start is None and speed == 1
        self._start = time.time_ns() if start is None else start
        self.speed = speed
        self._begun: int | None = None

    def begin(self) -> None:
        self._begun = time.monotonic_ns()

    def skip_to(self, instant: int) -> None:
        """Like `move_to`, but never backwards."""
        self._start += max(0, instant - self.now())

    def move_to(self, instant: int) -> None:
        """Set a simulated clock forwards or back. This has no effect on a real one."""
        self._start += instant - self.now()

    def now(self) -> int:
        if self.is_real:
            return time.time_ns()
        if self._begun is None:
            return self._start
        return self._start + int((time.monotonic_ns() - self._begun) * self.speed)

    async def sleep_until(self, instant: int) -> None:
        while (left := instant - self.now()) > 0:
            longest = _MAX_SLEEP if self.is_real or self._begun else 0.01
            await asyncio.sleep(min(max(left / self.speed / SECOND, 0.001), longest))
