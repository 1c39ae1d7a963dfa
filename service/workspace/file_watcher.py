"""Poll for changed files, using a small and bounded share of the CPU."""

import threading
from collections.abc import Callable
from functools import partial
from time import monotonic, thread_time

from tickdex.service.pacing import in_background

_POLL_INTERVAL = 0.1  # seconds
_SETTLE_TIME = 0.1  # seconds to wait after a change, in case the file is still being written
_PAUSE_PER_CPU_SECOND = 200


class FileWatcher:
    """Runs checks that each return whether some files have changed.

    Each check pauses in proportion to its own cost, so that polling thousands of rulebooks does not delay
    noticing the closing prices.
    """

    def __init__(self, *checks: Callable[[], bool]) -> None:
        self._due = dict.fromkeys(checks, 0.0)

    async def until_change(self) -> None:
        """Wait for a change. The checks run in a thread, so that they do not block the event loop."""
        stop = threading.Event()
        try:
            await in_background(partial(self._watch, stop))
        finally:
            stop.set()

    def _watch(self, stop: threading.Event) -> None:
        while not (stop.wait(_POLL_INTERVAL) or self.sees_change()):
            pass
        stop.wait(_SETTLE_TIME)

    def sees_change(self) -> bool:
        return any(self._run_check(check) for check, due in list(self._due.items()) if due <= monotonic())

    def _run_check(self, check: Callable[[], bool]) -> bool:
        started, changed = thread_time(), check()
        self._due[check] = monotonic() + (thread_time() - started) * _PAUSE_PER_CPU_SECOND
        return changed
