"""The pace of requests to a vendor."""

import asyncio
from time import monotonic

_LONGEST_GAP = 15.0  # seconds


class RequestPace:
    """Spaces requests out: further after each 429, and closer again while there is none."""

    def __init__(self, rate: float) -> None:
        self._least = self._gap = 1 / rate
        self._next = 0.0

    async def wait(self) -> None:
        await asyncio.sleep(max(self._next - monotonic(), 0))
        self._next = monotonic() + self._gap

    def slow_down(self) -> None:
        self._gap = max(min(2 * self._gap, _LONGEST_GAP), self._least)
        self._next = monotonic() + self._gap

    def speed_up(self) -> None:
        self._gap = max(0.98 * self._gap, self._least)
