"""Commands that calculate from files and write nothing in the workspace."""

import logging
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer

from tickdex.service.cli.common import (
    AnyIndex,
    OutFile,
    WorkspacePath,
    date_option,
    next_steps,
    output,
    progress,
)

log = logging.getLogger(__name__)

_CLOSES_PER_UPDATE = 20  # of the progress bar
_WARNINGS = 50


def write_levels(rows: Iterable[tuple[date, str, Decimal]], out: Path | None) -> None:
    with output(out) as file:
        file.write("date,index,level\n")
        file.writelines(f"{day},{index},{level:f}\n" for day, index, level in sorted(rows))


def check_command(
    workspace: WorkspacePath,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on suspicious data too.")] = False,
) -> None:
    """Report every problem in the settings, rulebooks, tables and record, and data that looks wrong.

    \b
    Example:
      tickdex check my-indices
    """
    from tickdex.service.closing.record_check import check_record
    from tickdex.service.workspace.validation import check

    with progress("Checking") as advance:
        report = check(workspace, advance)
        damage, disagreements = check_record(report.workspace, advance)
    problems, doubts = report.problems + damage, report.warnings + disagreements
    for problem in problems:
        log.error("%s", problem)
    warnings = doubts + report.reminders
    for warning in warnings:
        print(f"warning: {warning}")
    print(f"indices: {len(report.workspace.rulebooks)}, errors: {len(problems)}, warnings: {len(warnings)}")
    if problems or (strict and doubts):
        next_steps(
            "Correct what is listed above, and check again:", ["check", workspace, *["--strict"][:strict]]
        )
        raise typer.Exit(2)
    if indices := sorted(report.workspace.rulebooks):
        lead = "Look into the warnings. Then" if doubts else "Next,"
        next_steps(
            f"{lead} list the closes, see a factsheet, or go live:",
            ["history", workspace],
            _report_line(workspace, indices[0]),
            ["run", workspace],
        )
    else:
        next_steps(
            f"Next, put a rulebook in {workspace / 'indices'}, or make one from a fund's holdings:",
            ["import", workspace, "FILE"],
        )


def _report_line(workspace: Path, index: str) -> list[object]:
    return ["report", workspace, "--index", index, "--out", f"{index}.html"]


def history_command(
    workspace: WorkspacePath,
    index: AnyIndex = None,
    to: Annotated[date | None, date_option("--to", "The last day.")] = None,
    out: OutFile = None,
) -> None:
    """Calculate closes from the tables alone, from each start date on.

    \b
    Example:
      tickdex history my-indices --index MYIDX --to 2024-12-31 --out closes.csv
    """
    from tickdex.engine.data_checks import Holdings, suspicions
    from tickdex.engine.history import closes
    from tickdex.service.workspace.loader import WorkspaceData
    from tickdex.service.workspace.unusable_rows import misspelt_names

    opened = WorkspaceData.open(workspace)
    rulebooks = opened.with_dependencies(index)
    rows, holdings = [], Holdings()
    started: set[str] = set()
    last = min(to or date.max, opened.market.last_day or date.min)
    spans = {name: max((last - rulebook.start_date).days, 0) for name, rulebook in rulebooks.items()}
    begun, total = 0, sum(spans.values())  # in days
    with progress("Calculating") as advance:
        for count, day in enumerate(closes(rulebooks, opened.market, to)):
            name, close = day.index, day.close
            if day.opening is None:
                started.add(name)
                begun += spans[name]
            if count % _CLOSES_PER_UPDATE == 0:
                advance(begun - (last - close.day).days, total)
            holdings.note(name, close.day, day.formula.members(close.position))
            if index in (None, name):
                rows.append((close.day, name, close.level))
    write_levels(rows, out)
    for name in rulebooks.keys() - started:
        log.warning(
            "%s has no close yet: it starts on %s, after the last day", name, rulebooks[name].start_date
        )
    for message in misspelt_names(opened.market, opened.rulebooks, since=date.min):
        log.warning("%s", message)
    for _, message in opened.market.calendars.endings(last, notice=0):
        log.warning("%s", message)
    doubts = [doubt for doubt in suspicions(opened.market, holdings, rulebooks) if doubt.date <= last]
    for doubt in doubts[:_WARNINGS]:
        log.warning("%s", doubt)
    if len(doubts) > _WARNINGS:
        log.warning("and %d more: `tickdex check` lists them all", len(doubts) - _WARNINGS)
    if not rows:
        next_steps("Next, add prices from the start date on:", ["import", workspace, "FILE"])
        return
    day_shown, shown, _ = max(rows)
    next_steps(
        "Next, see a factsheet, account for a close, or go live:",
        [*_report_line(workspace, shown), *(["--to", to] if to else [])],
        ["explain", workspace, "--index", shown, "--date", day_shown],
        ["run", workspace],
    )


def replay_command(
    workspace: WorkspacePath,
    ticks: Annotated[list[Path], typer.Argument(metavar="TICKS...", help="Tick files, or journal files.")],
    index: AnyIndex = None,
    out: OutFile = None,
    instrument: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Whose ticks they are, if a table does not say.")
    ] = None,
) -> None:
    """Calculate the intraday levels that recorded ticks give, at full speed.

    \b
    Example:
      tickdex replay my-indices trades.csv.gz --out levels.csv
      tickdex replay my-indices my-indices/state/journal/2024-06-03.ticks
    """
    from tickdex.publishers.level_csv import HEADER
    from tickdex.service.intraday.file_replay import FileReplay
    from tickdex.service.workspace.loader import WorkspaceData

    opened = WorkspaceData.open(workspace)
    with output(out) as file, progress("Replaying") as advance:
        header = [HEADER]  # held back, so that a refusal leaves no output

        def write(lines: bytes | memoryview) -> None:
            file.buffer.writelines([*header, lines])
            header.clear()

        FileReplay(opened, index, write, advance).run(ticks, instrument)
        write(b"")
