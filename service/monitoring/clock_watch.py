"""Notice when the service's time stands still, during which no index opens, shuts or closes."""

from collections.abc import Callable, Iterator
from time import monotonic

from tickdex.engine.times import SECOND, iso
from tickdex.publishers.health import Alert
from tickdex.service.clock import Clock

_TOLERANCE = 5.0  # seconds


class ClockWatch:
    def __init__(
        self, clock: Clock, calculated: Callable[[], int], elapsed: Callable[[], float] = monotonic
    ) -> None:
        """`calculated` is the time that the levels have reached, which never goes back."""
        self._clock, self._calculated, self._elapsed = clock, calculated, elapsed
        self._reading, self._moved = clock.now(), elapsed()
        self._stuck_at: int | None = None  # kept, so that one fault is one alert

    def alerts(self) -> Iterator[Alert]:
        if not self._clock.is_real:  # one that was set follows the journal or the log by itself
            return
        now, calculated = self._clock.now(), self._calculated()
        if now != self._reading:
            self._reading, self._moved = now, self._elapsed()
        if calculated - now > _TOLERANCE * SECOND:
            self._stuck_at = self._stuck_at or calculated
            cause = (
                f"the system's clock is behind {iso(self._stuck_at)}, which the service had already reached"
            )
            yield Alert(
                "clock", "", f"{cause}, so time stands still until then. Correct the clock, if it is wrong"
            )
        elif self._elapsed() - self._moved > _TOLERANCE:
            yield Alert("clock", "", f"the system's clock stands still at {iso(now)}. Correct it")
        else:
            self._stuck_at = None
