"""One thing in the data that is probably wrong."""

import datetime
from dataclasses import dataclass
from typing import Literal

from tickdex.engine.errors import Origin


@dataclass(frozen=True, slots=True)
class Suspicion:
    """It concerns the days from `date` to `until`. `origin` is an action's row, where one is at fault."""

    kind: Literal["split", "jump", "dividend", "pence", "stop"]
    id: str
    date: datetime.date
    until: datetime.date
    cause: str
    remedy: str
    origin: Origin | None = None

    def __str__(self) -> str:
        place = f"{self.origin}: " if self.origin else ""
        return f"{place}{self.cause}. {self.remedy}"
