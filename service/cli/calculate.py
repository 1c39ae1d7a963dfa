"""Commands that calculate from files and write nothing in the workspace."""

import logging
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from tickdex.service.cli.common import AnyIndex, OutFile, WorkspacePath, date_option, output, progress

log = logging.getLogger(__name__)


def write_levels(rows: Iterable[tuple[date, str, Decimal]], out: Path | None) -> None:
    with output(out) as file:
        file.write("date,index,level\n")
        file.writelines(f"{day},{index},{level:f}\n" for day, index, level in sorted(rows))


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
    from tickdex.engine.history import closes
    from tickdex.service.workspace import Workspace

    opened = Workspace.open(workspace)
    rulebooks = opened.pick(index)
    rows, started = [], set()
    with progress("Calculating") as advance:
        for day in closes(rulebooks, opened.market, to):
            if day.opening is None:
                advance(len(started), len(rulebooks))
                started.add(day.index)
            if index in (None, day.index):
                rows.append((day.close.day, day.index, day.close.level))
    write_levels(rows, out)
