"""The alerts that stand now. Each is read off the part that it concerns, so it ends when its cause does."""

from collections.abc import Iterable, Iterator

from tickdex.engine.errors import some
from tickdex.engine.times import SECOND, local_date
from tickdex.feeds.sources import Feeds
from tickdex.publishers.health import Alert
from tickdex.publishers.plugins import PublisherHost
from tickdex.publishers.snapshot import SnapshotFiles
from tickdex.service.closing.eod_files import EndOfDayWriter
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.scheduler import CloseScheduler
from tickdex.service.intraday.cancellations import PROBLEM_STANDS
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.workspace.rulebook_choice import RETIRED_AFTER
from tickdex.store.journal import Journal
from tickdex.store.models import OfficialClose

_MOST_LISTED = 20  # more indices than this share one alert


def of_workspace(index_store: IndexStore, now: int) -> Iterator[Alert]:
    if problem := index_store.reloader.tables_problem:
        yield Alert("tables", "", f"the tables stay as they were, and no close is recorded: {problem}")
    for fault in index_store.workspace.market.faults:
        yield Alert("tables", "", f"{fault.error} It is left out, and the closes that depend on it wait.")
    for problem in (*index_store.future_rows, *index_store.misspelt):
        yield Alert("tables", "", problem)
    for name, message in index_store.workspace.market.calendars.endings(local_date(now, "UTC")):
        yield Alert("calendar", name, message)
    for problem in (*map(str, index_store.choice.problems), *index_store.conflicts):
        yield Alert("rulebook", "", problem)
    files = index_store.reloader.rulebook_set
    for name in sorted(index_store.choice.outdated - files.rulebooks.keys() - set(files.broken)):
        yield Alert(
            "rulebook", name, f"no file that can be read has the rules of {name}: it keeps its old ones"
        )
    for name, day in index_store.removed.items():
        if local_date(now, "UTC") <= day + RETIRED_AFTER:
            remedy = (
                f"Put its file back, unless it is retired: then this alert ends after {day + RETIRED_AFTER}"
            )
            yield Alert(
                "rulebook", name, f"{name} has no rulebook any more, and is no longer calculated. {remedy}"
            )


def of_indices(scheduler: CloseScheduler, eod_writer: EndOfDayWriter) -> Iterator[Alert]:
    for name, state in scheduler.index_store.irregular.items():
        if state.problem:
            yield Alert("index", name, f"{name} waits: {state.problem}")
        elif state.close and state.has_ended:
            formula, day = scheduler.index_store.formulas.get(name), state.close.day
            planned = formula and formula.day_after(day) > formula.end_date
            if not planned and local_date(scheduler.processor.now, "UTC") <= day + RETIRED_AFTER:
                yield Alert(
                    "index",
                    name,
                    f"{name} has ended with its close of {day}: it is at 0, or nothing is left in it",
                )
    for name, problem in {**scheduler.provisional.problems, **scheduler.session_switcher.problems}.items():
        yield Alert("index", name, f"{name} cannot open: {problem}")
    for name, problem in list(eod_writer.problems.items()):
        yield Alert("index", name, f"the coming review fails: {problem}")


def of_ticks(processor: TickProcessor) -> Iterator[Alert]:
    for hold in processor.tick_filter.holds():
        if hold.until is None:
            name = processor.symbols.names[hold.slot]
            off = "over 100 times" if hold.price > 133 * hold.last_price else "about 100 times"
            yield Alert(
                "held",
                name,
                f"{name} is quoted {off} off {hold.last_price}: accept or reject it",
            )
    silence = f"for {processor.stale_after / SECOND:g} s or more. Look at the feeds"
    if len(stale := processor.stale_indices()) > _MOST_LISTED:
        yield Alert("stale", "", f"{some(stale)} are stale: their open markets have been silent {silence}")
    else:
        for name in stale:
            yield Alert("stale", name, f"{name} is stale: its open markets have been silent {silence}")
    for market in processor.silent_markets():
        yield Alert("stale", market, f"{market} is open, but no member has traded there {silence}")
    for slot, (since, problem) in processor.cancellations.problems.items():
        if processor.now < since + PROBLEM_STANDS:
            name = processor.symbols.names[slot]
            yield Alert("feed", name, f"a trade of {name} {problem}")


def of_feeds(feeds: Feeds) -> Iterator[Alert]:
    for name, problem in feeds.problems():
        yield Alert("feed", name, f"the feed {name} {problem}")


def of_closes(scheduler: CloseScheduler) -> Iterator[Alert]:
    for name, pending in scheduler.stuck.items():
        if pending.held:
            yield Alert("close_held", name, f"{name} does not close {pending.day}: {pending.reason}")
        elif pending.overdue:
            yield Alert("close_overdue", name, f"{name} cannot close {pending.day}: {pending.reason}")
    last_closes = (state.official for state in scheduler.index_store.irregular.values() if state.official)
    irregular = {(each.index, each.day): each for each in last_closes if each.is_irregular}
    for official in (scheduler.recent_irregular | irregular).values():
        yield from _of_close(official)
        yield from _of_cancelled_fallbacks(official, scheduler.processor)
    for name, message in list(scheduler.record_watch.messages.items()):
        yield Alert("out_of_step", name, message)
    if damage := scheduler.index_store.damage:
        yield Alert("record", "", damage)
    if scheduler.error:
        yield Alert("record", "", f"the closing job failed, and is tried again: {scheduler.error}")


def _of_close(official: OfficialClose) -> Iterator[Alert]:
    if official.level is None:
        return
    closed = f"{official.index} closed {official.day} at {official.level:f}"
    if official.fallbacks:
        used = some([f"{name} ({source.replace('_', ' ')})" for name, source in official.fallbacks.items()])
        remedy = "When they come, add them to the tables and restate"
        yield Alert("fallback", official.index, f"{closed} without official figures for {used}. {remedy}")
    if official.doubts and official.reason is None:  # whoever approved it has seen them
        remedy = "If that is wrong, correct the tables and restate"
        yield Alert("close_doubtful", official.index, f"{closed}, although {official.doubts}. {remedy}")


def _of_cancelled_fallbacks(official: OfficialClose, processor: TickProcessor) -> Iterator[Alert]:
    changed, slots = processor.cancellations.changed, processor.symbols.slots
    traded = (name for name, source in official.fallbacks.items() if source == "last_trade")
    if names := [name for name in traded if changed.get(slots.get(name, -1), 0) > official.recorded]:
        cause = f"{official.index} closed {official.day} on the last trade of {some(names)}"
        cause += ", and a trade has been cancelled since"
        yield Alert("close_doubtful", official.index, f"{cause}. Add the official close, and restate")


def of_files(journal: Journal, snapshot_files: SnapshotFiles, eod_writer: EndOfDayWriter) -> Iterator[Alert]:
    if journal.error:
        yield Alert("journal", "", f"the journal cannot be written: {journal.error}")
    for error in filter(None, (snapshot_files.error, eod_writer.error)):
        yield Alert("files", "", error)


def of_plugins(hosts: Iterable[PublisherHost]) -> Iterator[Alert]:
    for host in hosts:
        if host.error:
            yield Alert("publisher", host.name, f"the publisher {host.name} fails: {host.error}")
