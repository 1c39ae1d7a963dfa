"""How the service is doing at one moment. The metrics and the operations view are made from this."""

from datetime import date
from decimal import Decimal
from typing import Literal

from msgspec import Struct


class Alert(Struct, frozen=True):
    kind: Literal[
        "tables",
        "rulebook",
        "index",
        "held",
        "stale",
        "feed",
        "close_overdue",
        "close_held",
        "close_doubtful",
        "fallback",
        "out_of_step",
        "clock",
        "calendar",
        "download",
        "journal",
        "record",
        "files",
        "broker",
        "publisher",
        "cluster",
    ]
    subject: str
    message: str


class FeedReport(Struct):
    name: str
    kind: str
    connected: bool
    standby: bool
    silent: bool
    ticks: int
    unreadable: int
    dropped: int
    reconnects: int
    age: float | None  # seconds since its last tick, by the service's clock
    error: str | None


class HeldTick(Struct):
    id: str
    price: float
    last_price: float
    time: str
    until: str | None  # None: until an operator decides


class RejectedTick(Struct):
    time: str
    reason: str
    text: str


class SuspectFigure(Struct):
    """An official close or fixing, beside what else is known of it."""

    id: str
    official: float
    previous: float | None
    low: float | None  # of the day's confirmed trades, as are `high` and `last`
    high: float | None
    last: float | None
    points: float  # by how much it raises the level


class CloseEvidence(Struct):
    """Why a close is held."""

    level: Decimal
    previous_close: Decimal | None
    findings: list[str]
    figures: list[SuspectFigure]  # those with the greatest effect
    more_figures: int


class WaitingClose(Struct):
    index: str
    date: date
    reason: str
    overdue: bool
    evidence: CloseEvidence | None = None


class OutOfStepDay(Struct):
    date: date
    old: Decimal | None  # as recorded
    new: Decimal | None  # as the tables give it, going on from the recorded close before
    cause: str


class OutOfStepRecord(Struct):
    index: str
    since: date  # the first day to restate
    days: list[OutOfStepDay]  # the earliest
    more_days: int


class HealthReport(Struct):
    time: str
    ready: bool
    simulated: bool
    alerts: list[Alert]
    feeds: list[FeedReport]
    accepted: int
    rejected: dict[str, int]
    recently_rejected: list[RejectedTick]
    held: list[HeldTick]
    disrupted: list[str]  # "" is every index
    queue_depth: int
    indices_in_hours: int
    statuses: dict[str, int]
    waiting: list[WaitingClose]
    closes_recorded: int
    closes_on_fallbacks: int
    last_close_recorded: float | None  # epoch seconds
    broker_connected: bool
    levels_published: int
    journal_bytes: int
    journal_ticks_lost: int
    out_of_step: list[OutOfStepRecord] = []  # `tickdex status` may be asking an older service
