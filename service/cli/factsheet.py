"""The command that writes a factsheet."""

import logging
import sys
from contextlib import ExitStack, closing
from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.service.cli.common import OneIndex, WorkspacePath, date_option, output, progress

log = logging.getLogger(__name__)

_WARNINGS = 50


def report_command(
    workspace: WorkspacePath,
    index: OneIndex,
    out: Annotated[Path, typer.Option("--out", metavar="FILE.html", help="The file to write.")],
    against: Annotated[
        str | None,
        typer.Option(metavar="ID|FILE", help="A benchmark: an index, an instrument, or a file of levels."),
    ] = None,
    series: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column or id, where FILE holds several.")
    ] = None,
    to: Annotated[date | None, date_option("--to", "The last day, such as a month's end.")] = None,
) -> None:
    """Write a factsheet: charts, returns, risk, members and rules, in one HTML file.

    It needs no internet, and a browser prints it on A4. Recorded closes are used where there are any.

    \b
    Example:
      tickdex report my-indices --index TOP3 --against MYIDX --out top3.html
    """
    from tickdex.publishers.factsheet.page import factsheet_html
    from tickdex.service.closing.record_check import disagreements
    from tickdex.service.reports.benchmarks import id_or_file
    from tickdex.service.reports.factsheet import factsheet
    from tickdex.service.reports.track_record import TrackRecords
    from tickdex.service.workspace.loader import WorkspaceData
    from tickdex.store.record import Record

    # Another ending would be a slip, and might overwrite the benchmark or a table.
    if out.suffix.lower() not in (".html", ".htm", ""):
        remedy = "Give a name that ends in .html. For a PDF, print that from a browser."
        raise InputError("a factsheet is an HTML file", remedy, Origin(str(out)))
    if series and against is None:
        raise InputError("--series chooses from a benchmark's file", "Give that file with --against.")
    opened = WorkspaceData.open(workspace)
    opened.with_dependencies(index)  # report an unknown id before any error in the benchmark
    benchmark = None if against is None else id_or_file(against, opened, series)
    with ExitStack() as stack, progress("Calculating"):
        if record := Record.existing(workspace):
            stack.enter_context(closing(record))
        tracks = TrackRecords(opened, record, to or date.max)
        content = factsheet(tracks, index, benchmark, partial(disagreements, opened, record))
    with output(out) as file:
        file.write(factsheet_html(content))
    logged = tracks.engine_warnings.summary()
    warnings = [text for text in content.warnings if text not in logged]
    for warning in warnings[:_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > _WARNINGS:
        log.warning("and %d more", len(warnings) - _WARNINGS)
    print(
        f"Wrote {out}: {index} from {content.closes.days[0]} to {content.closes.days[-1]}.", file=sys.stderr
    )
