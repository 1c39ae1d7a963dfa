"""Notice changed files soon, at a small and steady cost."""

from collections.abc import Callable
from time import monotonic, thread_time

_PAUSE_PER_SECOND_OF_LOOKING = 200


class Lookout:
    """Each look keeps its own pace, so that thousands of rulebooks do not delay the evening's prices."""

    def __init__(self, *looks: Callable[[], bool]) -> None:
        self._due = dict.fromkeys(looks, 0.0)

    def sees_change(self) -> bool:
        return any(self._take(look) for look, due in list(self._due.items()) if due <= monotonic())

    def _take(self, look: Callable[[], bool]) -> bool:
        started, changed = thread_time(), look()
        self._due[look] = monotonic() + (thread_time() - started) * _PAUSE_PER_SECOND_OF_LOOKING
        return changed
