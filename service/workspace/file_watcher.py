"""Notice changed files soon, at a small and steady cost."""

import threading
from collections.abc import Callable
from functools import partial
from time import monotonic, thread_time

from tickdex.service.pacing import in_background

_SHORTEST_PAUSE = 0.25  # seconds
_SETTLE = 0.1  # for a file that is still being written
_PAUSE_PER_SECOND_OF_LOOKING = 200


class FileWatcher:
    """Each look keeps its own pace, so that thousands of rulebooks do not delay the evening's prices."""

    def __init__(self, *looks: Callable[[], bool]) -> None:
        self._due = dict.fromkeys(looks, 0.0)

    async def until_change(self) -> None:
        """Looks from a thread, and leaves the loop in peace meanwhile."""
        over = threading.Event()
        try:
            await in_background(partial(self._watch, over))
        finally:
            over.set()

    def _watch(self, over: threading.Event) -> None:
        while not (over.wait(_SHORTEST_PAUSE) or self.sees_change()):
            pass
        over.wait(_SETTLE)

    def sees_change(self) -> bool:
        return any(self._take(look) for look, due in list(self._due.items()) if due <= monotonic())

    def _take(self, look: Callable[[], bool]) -> bool:
        started, changed = thread_time(), look()
        self._due[look] = monotonic() + (thread_time() - started) * _PAUSE_PER_SECOND_OF_LOOKING
        return changed
