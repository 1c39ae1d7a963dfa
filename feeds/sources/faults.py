"""What is wrong with a feed that is still running, for the alert `feed`."""

import math
import re
from collections.abc import Iterator
from time import monotonic

from tickdex.engine.ticks import Ticks, Unreadable

_COMPLAINT_STANDS = 3600.0  # seconds
_MOST_COMPLAINTS = 1000
_WINDOW = 100  # the share of unreadable ticks is that among about this many of the latest
_FEWEST_UNREADABLE = 3
_ERROR = re.compile(r"""["']error["']""", re.IGNORECASE)


def is_vendor_error(tick: Unreadable) -> bool:
    """A mapping can say which messages are errors. Most say so themselves."""
    return tick.reason == "vendor_error" or (tick.reason == "malformed" and bool(_ERROR.search(tick.text)))


class FeedFaults:
    def __init__(self) -> None:
        self._complaints: dict[str, tuple[str, float]] = {}  # by subject: the text, and until when it stands
        self._readable = self._unreadable = 0.0
        self._usable = self._unknown = 0
        self._samples: dict[bool, Unreadable] = {}  # by whether it could be read

    def complain(self, subject: str, text: str, lasting: bool) -> None:
        """A lasting complaint stands until it is withdrawn."""
        self._complaints.pop(subject, None)
        self._complaints[subject] = text, math.inf if lasting else monotonic() + _COMPLAINT_STANDS
        if len(self._complaints) > _MOST_COMPLAINTS:
            del self._complaints[next(iter(self._complaints))]

    def withdraw(self, subject: str | None = None) -> None:
        """One complaint, or all that are lasting."""
        if subject is None:
            self._complaints = {key: each for key, each in self._complaints.items() if each[1] < math.inf}
        else:
            self._complaints.pop(subject, None)

    def count(self, ticks: Ticks) -> None:
        self._usable += len(ticks)
        self._readable += ticks.size
        for tick in ticks.unreadable:
            if tick.reason in ("unknown_id", "filtered"):  # usual where a feed carries a whole exchange
                self._unknown += 1
                self._samples.setdefault(True, tick)
            elif not is_vendor_error(tick):
                if self._unreadable < 1:
                    self._samples[False] = tick
                self._readable, self._unreadable = self._readable - 1, self._unreadable + 1
        if (excess := (self._readable + self._unreadable) / _WINDOW) > 1:
            self._readable, self._unreadable = self._readable / excess, self._unreadable / excess

    def problems(self) -> Iterator[str]:
        """Each goes on from "the feed NAME"."""
        if standing := [text for text, until in self._complaints.values() if until > monotonic()]:
            yield f"reports: {standing[0]}" + (f" (and {len(standing) - 1} more)" if standing[1:] else "")
        if self._unreadable > self._readable and self._unreadable >= _FEWEST_UNREADABLE:
            reason, text = self._samples[False]
            yield f"is mostly unreadable; check its mapping. A sample, rejected as {reason}: {text}"
        elif self._unknown >= _FEWEST_UNREADABLE and not self._usable:
            remedy = f"check the aliases and the mapping. A sample: {self._samples[True].text}"
            yield f"has sent only unknown ids or filtered ticks; {remedy}"
