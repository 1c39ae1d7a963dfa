"""What the engine logs while it calculates, kept for a reader who will not see the log."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident

_ENGINE = logging.getLogger("tickdex.engine")


class EngineWarnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._alike: dict[tuple[str, str], list[str]] = defaultdict(list)  # by index and wording
        self._listening: tuple[int, str] | None = None  # the thread, and the index that it calculates

    @contextmanager
    def kept(self, index: str) -> Iterator[None]:
        self._listening = get_ident(), index
        _ENGINE.addHandler(self)
        try:
            yield
        finally:
            _ENGINE.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if self._listening and record.thread == self._listening[0]:
            self._alike[self._listening[1], record.msg].append(record.getMessage())

    def summary(self) -> list[str]:
        """The latest of each kind, since many recur at every rebalance."""
        return [
            f"{latest.rstrip('.')}." + (f" Earlier warnings like this: {len(earlier):,}." if earlier else "")
            for *earlier, latest in self._alike.values()
        ]
