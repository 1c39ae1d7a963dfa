"""Commands on the record of closes."""

import logging
import sys
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import asdict, astuple

from tickdex.engine.errors import InputError, suggest
from tickdex.service.cli.calculate import write_levels
from tickdex.service.cli.common import (
    AnyIndex,
    OneIndex,
    Operator,
    OutFile,
    Reason,
    WorkspacePath,
    date_option,
    operator_name,
    output,
    progress,
)
from tickdex.service.workspace.paths import existing

if TYPE_CHECKING:
    from tickdex.service.closing.requests import CloseRequest

log = logging.getLogger(__name__)


def close_command(
    workspace: WorkspacePath,
    day: Annotated[
        date | None, date_option("--date", "The last day to close [all whose hours have ended].")
    ] = None,
    index: AnyIndex = None,
    force: Annotated[bool, typer.Option("--force", help="Close although the hours have not ended.")] = False,
    operator: Operator = None,
) -> None:
    """Record the close now, on the running service if there is one.

    It does not wait for official closes: what the tables lack comes from the day's last trade, else the
    carried price. Earlier days that are not in the record are closed first. A close that looks wrong is held.

    \b
    Example:
      tickdex close my-indices --date 2024-06-03
    """
    from tickdex.service.closing.requests import CloseRequest

    _close(workspace, "/api/close", CloseRequest(day, index, force, operator_name(operator)))


def approve_command(
    workspace: WorkspacePath,
    index: OneIndex,
    day: Annotated[date, date_option("--date", "The day to record.")],
    reason: Reason,
    force: Annotated[bool, typer.Option("--force", help="Although the hours have not ended.")] = False,
    operator: Operator = None,
) -> None:
    """Record a close that is held, or that has no data, on the prices that there are.

    Earlier days with no data at all are recorded too, at carried prices. An earlier day that is held
    needs an approval of its own. The name and the reason are recorded, and the reason is published.

    \b
    Example:
      tickdex approve my-indices --index MYIDX --date 2024-06-03 --reason "the exchange confirms it"
    """
    from tickdex.service.closing.requests import Approval

    _close(workspace, "/api/approve", Approval(day, index, force, operator_name(operator), reason))


def _close(workspace: Path, route: str, request: "CloseRequest") -> None:
    from tickdex.service.cli import service_client
    from tickdex.service.closing.requests import CloseResult

    def without_service() -> CloseResult:
        from tickdex.service.closing import offline
        from tickdex.service.workspace.loader import WorkspaceData

        with progress("Closing") as advance:
            return offline.close(WorkspaceData.for_service(workspace), request, advance)

    result = service_client.run_command(existing(workspace), route, request, CloseResult, without_service)
    write_levels(
        ((each.day, each.index, each.level) for each in result.closes if each.level is not None), None
    )
    for each in [each for each in result.closes if each.fallbacks][-10:]:
        used = ", ".join(
            f"{name} ({source.replace('_', ' ')})" for name, source in list(each.fallbacks.items())[:10]
        )
        log.warning("%s closed %s without official figures for %s", each.index, each.day, used)
    for each in [each for each in result.closes if each.doubts][-10:]:
        log.warning("%s closed %s, although %s", each.index, each.day, each.doubts)
    for name, left_open, reason, _ in map(astuple, result.unclosed):
        log.error("%s is not closed for %s: %s", name, left_open, reason)
    if result.unclosed:
        raise typer.Exit(2 if all(each.bad_input for each in result.unclosed) else 1)


def levels_command(
    workspace: WorkspacePath,
    index: AnyIndex = None,
    revisions: Annotated[bool, typer.Option("--revisions", help="Every revision, with its reason.")] = False,
    out: OutFile = None,
) -> None:
    """List the recorded closes.

    \b
    Example:
      tickdex levels my-indices --index MYIDX --revisions
    """
    from tickdex.engine.times import iso
    from tickdex.feeds.rulebooks import read_rulebooks
    from tickdex.publishers.csv_text import csv_text
    from tickdex.store.record import Record

    officials, names = [], []
    if record := Record.existing(existing(workspace)):
        with closing(record):
            names = record.indices()
            read = record.revisions if revisions else record.closes
            officials = [official for name in names if index in (None, name) for official in read(name)]
    if (
        index is not None
        and index not in names
        and index not in (known := read_rulebooks(workspace / "indices").rulebooks)
    ):
        raise InputError(f"there is no index {index!r} in {workspace}", suggest(index, {*names, *known}))
    if not revisions:
        write_levels(
            ((each.day, each.index, each.level) for each in officials if each.level is not None), out
        )
        return
    columns = (
        "date",
        "index",
        "level",
        "revision",
        "recorded",
        "rulebook",
        "reason",
        "operator",
        "fallbacks",
        "doubts",
    )
    rows = (
        (
            e.day,
            e.index,
            e.level,
            e.revision,
            iso(e.recorded),
            e.rulebook,
            e.reason,
            e.operator,
            " ".join(map(":".join, e.fallbacks.items())),
            e.doubts,
        )
        for e in sorted(officials, key=lambda each: (each.day, each.index, each.revision))
    )
    with output(out) as file:
        file.write(csv_text((dict(zip(columns, row, strict=True)) for row in rows), columns))


def restate_command(
    workspace: WorkspacePath,
    reason: Reason,
    since: Annotated[
        date | None, date_option("--from", "The first day to recalculate [the start date].")
    ] = None,
    index: Annotated[
        str | None, typer.Option("--index", metavar="ID", help="Only this index, and those on it.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the changes, and store nothing.")] = False,
    operator: Operator = None,
) -> None:
    """Recalculate recorded closes from corrected tables, as new revisions.

    \b
    Example:
      tickdex restate my-indices --reason "ACME's close of 3 June was wrong" --dry-run
    """

    from tickdex.publishers.csv_text import csv_text
    from tickdex.service.cli import service_client
    from tickdex.service.closing import offline
    from tickdex.service.closing.restatement import Correction, RestateRequest
    from tickdex.service.workspace.loader import WorkspaceData
    from tickdex.store.record import Record

    request = RestateRequest(reason, since, operator_name(operator), index)
    changes: list[Correction] = []
    with progress("Recalculating") as advance:

        def without_service() -> list[Correction]:
            return offline.restate(WorkspaceData.for_service(workspace), request, advance)

        if not dry_run:
            changes = service_client.run_command(
                existing(workspace), "/api/restate", request, list[Correction], without_service
            )
        elif record := Record.existing(existing(workspace)):
            with closing(record):
                changes = offline.preview_restatement(
                    WorkspaceData.for_service(workspace), record, request, advance
                )
    moved = [change for change in changes if change.old != change.new]
    rows = (
        asdict(change)
        | {"change": None if change.old is None or change.new is None else change.new - change.old}
        for change in moved
    )
    print(csv_text(rows, ("date", "index", "old", "new", "change", "revision")), end="")
    quiet = (
        f", and {len(changes) - len(moved)} more revised at the same level"
        if len(changes) > len(moved)
        else ""
    )
    print(f"{len(moved)} closes {'would be' if dry_run else 'were'} corrected{quiet}.", file=sys.stderr)


def backup_command(
    workspace: WorkspacePath,
    target: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
) -> None:
    """Copy a workspace with its record and journal, consistently, while its service runs.

    The copy is a workspace: to restore, run it.

    \b
    Example:
      tickdex backup my-indices backups/2024-06-03
    """
    from tickdex.store.backup import back_up

    back_up(existing(workspace), target)
    print(f"{target} holds a copy of {workspace}.", file=sys.stderr)
