"""The alerts that stand now. Each is read off the part that it concerns, so it ends when its cause does."""

from collections.abc import Iterable, Iterator

from tickdex.publishers.health import Alert
from tickdex.publishers.plugins import PublisherHost
from tickdex.publishers.snapshot import SnapshotFiles
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.store.journal import Journal


def of_indices(index_store: IndexStore, eod_writer: EndOfDayWriter) -> Iterator[Alert]:
    if problem := index_store.reloader.tables_problem:
        yield Alert("tables", "", f"the tables stay as they were, and no close is recorded: {problem}")
    for problem in index_store.rulebook_problems:
        yield Alert("rulebook", "", problem)
    for name, state in index_store.states.items():
        if state.problem:
            yield Alert("index", name, f"{name} waits: {state.problem}")
    for name, problem in list(eod_writer.problems.items()):
        yield Alert("index", name, f"the coming review fails: {problem}")


def of_ticks(processor: TickProcessor) -> Iterator[Alert]:
    for hold in processor.tick_filter.holds():
        if hold.until is None:
            name = processor.symbols.names[hold.slot]
            yield Alert(
                "held", name, f"{name} is quoted about 100 times off {hold.last_price}: accept or reject it"
            )


def of_closes(scheduler: CloseScheduler) -> Iterator[Alert]:
    for name, pending in scheduler.pending.items():
        if pending.overdue:
            yield Alert("close_overdue", name, f"{name} cannot close {pending.day}: {pending.reason}")
    if scheduler.error:
        yield Alert("record", "", f"the closing job failed, and is tried again: {scheduler.error}")


def of_files(journal: Journal, snapshot_files: SnapshotFiles, eod_writer: EndOfDayWriter) -> Iterator[Alert]:
    if journal.error:
        yield Alert("journal", "", f"the journal cannot be written: {journal.error}")
    for error in filter(None, (snapshot_files.error, eod_writer.error)):
        yield Alert("files", "", error)


def of_plugins(hosts: Iterable[PublisherHost]) -> Iterator[Alert]:
    for host in hosts:
        if host.error:
            yield Alert("publisher", host.name, f"the publisher {host.name} fails: {host.error}")
