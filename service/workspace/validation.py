"""Find all that is wrong with a workspace, including what shows only when its history is calculated."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from tickdex.engine.data_checks import Holdings, suspicions
from tickdex.engine.data_checks.idle_rules import doubts_about_rules
from tickdex.engine.data_checks.rates import doubts_about_rates
from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.engine.formulas.bonds import check_bonds
from tickdex.engine.history import closes, roll
from tickdex.feeds.downloads.settings import DownloadSettings, parse_downloads
from tickdex.feeds.sources.secrets import unmet_needs
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.service.workspace.loader import WorkspaceData


class ValidationResult(NamedTuple):
    workspace: WorkspaceData  # its sound part
    problems: list[InputError]
    warnings: list[str]
    reminders: list[str]  # unset secrets, which may well be set on the machine that runs the service


def check(path: Path, progress: Callable[[int, int], None]) -> ValidationResult:
    workspace, errors = WorkspaceData.load_lenient(path)
    readable, holdings = not errors, Holdings()
    errors += check_bonds(workspace.market)
    errors += _unknown_calendars(workspace) if readable else ()
    for done, name in enumerate(workspace.rulebooks):
        progress(done, len(workspace.rulebooks))
        try:
            _calculate(workspace, name, holdings)
        except InputError as error:
            errors.append(error)
    problems = {str(problem): problem for error in errors for problem in error.problems}
    endings = [message for _, message in workspace.market.calendars.endings(datetime.now(UTC).date())]
    warnings = [
        *(_unmatched_names(workspace) if readable else ()),
        *(doubts_about_rules(workspace.rulebooks, workspace.market) if readable else ()),
        *map(str, doubts_about_rates(workspace.rulebooks.values(), workspace.market)),
        *map(str, suspicions(workspace.market, holdings, workspace.rulebooks)),
    ]
    return ValidationResult(
        workspace, list(problems.values()), warnings, [*endings, *_unset_secrets(workspace)]
    )


def _unset_secrets(workspace: WorkspaceData) -> Iterator[str]:
    tables = workspace.settings.feeds
    needs = [
        need for each in _downloads(workspace) for need in unmet_needs(each.name, repr(each), "download")
    ]
    with suppress(InputError):  # already among the problems
        for feed in parse_feeds(tables) if tables else ():
            needs += unmet_needs(feed.name, repr(feed))
    return (f"{need}, which is not set here. Set it where the service runs." for need in needs)


def _downloads(workspace: WorkspaceData) -> list[DownloadSettings]:
    with suppress(InputError):  # already among the problems
        return parse_downloads(workspace.settings.downloads, workspace.settings.closing.timezone)
    return []


def _unknown_calendars(workspace: WorkspaceData) -> Iterator[InputError]:
    for download in _downloads(workspace):
        try:
            workspace.market.calendars[download.calendar]
        except InputError as error:
            origin = Origin(str(workspace.path / "tickdex.toml"))
            yield InputError(f"the download {download.name}: {error.cause}", error.remedy, origin)


def _calculate(workspace: WorkspaceData, name: str, holdings: Holdings) -> None:
    """Calculate up to the last close, and roll into the next day."""
    last = None
    for day in closes(workspace.with_dependencies(name), workspace.market):
        if day.index == name:
            holdings.note(name, day.close.day, day.formula.members(day.close.position))
            last = day
    if last is not None:
        roll(last.formula, last.close)


def _unmatched_names(workspace: WorkspaceData) -> Iterator[str]:
    """Names that match nothing, and so would go unused without a word."""
    market, indices = workspace.market, workspace.rulebooks
    named = {action.index: action.origin for action in reversed(market.actions.all) if action.index}
    named |= {name: by_day[min(by_day)].origin for name, by_day in market.compositions.items() if by_day}
    for name in sorted(named.keys() - indices.keys() - {each.compositions for each in indices.values()}):
        yield f"{named[name]}: the index {name!r} has no rulebook. {suggest(name, indices)}"
    for name in sorted(indices.keys() & market.instruments.keys()):
        effect = "as a member it is the instrument, and as an underlying the index"
        yield f"{name!r} is both an index and an instrument: {effect}. Rename one."
    strays = {action.id: action for action in market.actions.all if action.id not in market.instruments}
    for name, action in strays.items():
        remedy = suggest(name, market.instruments)
        yield f"{action.origin}: {name!r} has an action, but is no instrument. {remedy}"
    for exchange in sorted({instrument.exchange or "" for instrument in market.instruments.values()} - {""}):
        if market.calendars.get(exchange) is None:
            yield f"the exchange {exchange!r} has no known calendar. Give its MIC, such as XETR."
