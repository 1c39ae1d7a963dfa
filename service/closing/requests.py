"""What an operator can ask of the closing job, and what comes back."""

import datetime

from msgspec import Struct

from tickdex.engine.errors import InputError
from tickdex.store.models import OfficialClose


class CloseRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """Close now, without waiting for official prices."""

    date: datetime.date | None = None
    index: str | None = None
    force: bool = False
    operator: str = ""


class Approval(CloseRequest, frozen=True):
    """Record one index's day although it is suspect, and any days up to it that have no data."""

    reason: str = ""

    def __post_init__(self) -> None:
        if not (self.index and self.date):
            raise InputError("an approval is for one index and one day", "Give `index` and `date`.")
        if not (self.operator.strip() and self.reason.strip()):
            raise InputError(
                "an approval needs an operator's name and a reason", "Give both: they are recorded."
            )


class Unclosed(Struct, frozen=True):
    index: str
    day: datetime.date
    reason: str
    bad_input: bool  # it needs --force, or a correction, rather than time


class CloseResult(Struct, frozen=True):
    closes: list[OfficialClose]
    unclosed: list[Unclosed]
