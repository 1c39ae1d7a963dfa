"""One thing in the data that is probably wrong."""

import datetime
from dataclasses import dataclass
from typing import Literal

from tickdex.engine.errors import Origin


@dataclass(frozen=True, slots=True)
class Suspicion:
    """A suspected error on the days from `date` to `until`.

    `origin` is the row of the action or rate at fault, if any.
    """

    kind: Literal["split", "jump", "dividend", "pence", "stop", "calendar", "ignored", "fraction"]
    id: str
    date: datetime.date
    until: datetime.date
    cause: str
    remedy: str
    origin: Origin | None = None

    def __str__(self) -> str:
        place = f"{self.origin}: " if self.origin else ""
        return f"{place}{self.cause}. {self.remedy}"
