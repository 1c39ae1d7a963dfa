"""What came in, what was disregarded, and who decided what."""

from collections.abc import Iterator
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.times import iso
from tickdex.publishers.csv_text import csv_line, csv_text
from tickdex.service.cli.common import OutFile, WorkspacePath, date_option, output
from tickdex.service.workspace.paths import existing
from tickdex.store.paths import StatePaths


def decisions_command(workspace: WorkspacePath, out: OutFile = None) -> None:
    """List the operators' decisions, with their names and reasons.

    \b
    Example:
      tickdex decisions my-indices
    """
    from msgspec.structs import asdict

    from tickdex.store.models import Decision
    from tickdex.store.record import Record

    decisions = []
    if record := Record.existing(existing(workspace)):
        with closing(record):
            decisions = record.decisions()
    with output(out) as file:
        file.write(
            csv_text(
                (asdict(each) | {"time": iso(each.time)} for each in decisions), Decision.__struct_fields__
            )
        )


def ticks_command(
    workspace: WorkspacePath,
    day: Annotated[date, date_option("--date", "The day on which they arrived, in UTC.")],
    instrument: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Only this instrument.")
    ] = None,
    irregular: Annotated[bool, typer.Option("--irregular", help="Only those not simply accepted.")] = False,
    out: OutFile = None,
) -> None:
    """List a day's journalled ticks, each with what became of it.

    \b
    Example:
      tickdex ticks my-indices --date 2024-06-03 --irregular
    """
    from tickdex.store.journal import journal_days, journal_path

    folder = StatePaths(existing(workspace)).journal
    if day not in (days := journal_days(folder)):
        remedy = f"It goes from {days[0]} to {days[-1]}." if days else "`tickdex run` writes it."
        raise InputError(f"the journal has nothing of {day}", remedy, Origin(str(folder)))
    with output(out) as file:
        file.write("arrived,time,id,price,verdict,text\n")
        file.writelines(
            f"{csv_line(row)}\n" for row in _rows(journal_path(folder, day), instrument, irregular)
        )


def _rows(path: Path, instrument: str | None, irregular: bool) -> Iterator[tuple[object, ...]]:
    from heapq import merge

    from tickdex.engine.live.dtypes import Verdict
    from tickdex.engine.ticks import Symbols
    from tickdex.store.journal import Extent
    from tickdex.store.journal_reader import Note, read_journal

    symbols = Symbols()
    notes: list[Note] = []

    def unreadable() -> list[tuple[str, ...]]:
        rows = [(iso(n.clock), "", "", "", n.reason, n.text) for n in notes if (instrument or "") in n.text]
        notes.clear()
        return [tuple(row) for row in rows]

    for screened in read_journal([Extent(path)], symbols, noted=notes.append):
        if instrument is not None:
            screened = screened.take(screened.ticks["slot"] == symbols.slot(instrument))
        if irregular:
            screened = screened.take(screened.ticks["verdict"] != Verdict.ACCEPTED)
        ticks = (
            (iso(clock), iso(time), symbols.names[slot], price, Verdict(verdict).label, "")
            for clock, (slot, verdict, time, price) in zip(
                screened.clocks.tolist(), screened.ticks.tolist(), strict=True
            )
        )
        yield from merge(ticks, unreadable(), key=lambda row: str(row[0]))
    yield from unreadable()
