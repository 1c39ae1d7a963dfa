"""Commands that account for closes: what moved one, what it held, and where others' differ."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from decimal import Decimal
from enum import StrEnum
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tickdex.engine.errors import InputError, refuse
from tickdex.publishers.csv_text import csv_text
from tickdex.service.cli.common import AsJson, OneIndex, OutFile, WorkspacePath, date_option, output

if TYPE_CHECKING:
    from tickdex.service.workspace.loader import WorkspaceData
    from tickdex.store.record import Record

log = logging.getLogger(__name__)


class Form(StrEnum):
    TEXT = "text"
    JSON = "json"
    CSV = "csv"


Day = Annotated[date, date_option("--date", "The calculation day.")]
Format = Annotated[Form, typer.Option("--format", help="How to write it.")]
Revision = Annotated[
    int | None,
    typer.Option("--revision", metavar="N", min=1, max=2**31, help="An earlier recorded revision."),
]


def explain_command(
    workspace: WorkspacePath,
    index: OneIndex,
    day: Day,
    revision: Revision = None,
    form: Format = Form.TEXT,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """Lead from the previous close to a day's close, in index points that add up.

    \b
    Example:
      tickdex explain my-indices --index MYIDX --date 2024-06-04
    """
    from tickdex.service.reports import day_reports
    from tickdex.service.reports.text import explanation_text

    with _opened(workspace, lambda record: record.entry(index, day, revision)) as (opened, record):
        found = day_reports.explanation(opened, index, day, record, revision=revision)
    if as_json or form is Form.JSON:
        _write(_json(found), out)
    elif form is Form.CSV:
        _write(csv_text(found.rows(), found.columns()), out)
    else:
        _write(explanation_text(found), out)


def composition_command(
    workspace: WorkspacePath,
    index: OneIndex,
    day: Day,
    opening: Annotated[
        bool, typer.Option("--opening", help="After the rebalance, actions and fee that follow the close.")
    ] = False,
    revision: Revision = None,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """List the members at a day's close, with shares, prices, FX and weights.

    \b
    Example:
      tickdex composition my-indices --index MYIDX --date 2024-06-04 --out members.csv
    """
    from tickdex.service.reports import day_reports
    from tickdex.service.reports.text import figures_text, provenance

    with _opened(workspace, lambda record: record.entry(index, day, revision)) as (opened, record):
        found = day_reports.composition(opened, index, day, record, revision=revision, opening=opening)
    _write(_json(found) if as_json else csv_text(found.members, [] if found.members else ["id"]), out)
    moment = f"into {found.opens}, at the prices of {day}" if opening else f"at the close of {day}"
    print(f"{index} {moment}: {figures_text(found)}; {provenance(found)}", file=sys.stderr)
    if found.rebalanced and not opening:
        print("It is rebalanced after this close: add --opening to see the new members.", file=sys.stderr)


def reconcile_command(
    workspace: WorkspacePath,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Published levels: CSV, Excel or Parquet.")],
    index: OneIndex,
    tolerance: Annotated[
        float, typer.Option(metavar="BP", help="A day's step, beyond rounding, that is still noise.")
    ] = 1,
    series: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column or id, where FILE holds several.")
    ] = None,
    form: Format = Form.TEXT,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """Compare closes with someone else's, and find the days on which a gap opens.

    \b
    Example:
      tickdex reconcile my-indices --index MYIDX published.csv
      tickdex reconcile my-indices --index MYIDX published.csv --format csv --out every-day.csv
    """
    from tickdex.service.reports.reconciliation import reconciliation
    from tickdex.service.reports.text import reconciliation_text

    if not (isfinite(tolerance) and tolerance >= 0):
        raise InputError(f"--tolerance cannot be {tolerance:g}", "Give basis points, 0 or more.")
    allowed = Decimal(f"{tolerance:.15g}")
    with _opened(workspace, lambda record: record.closes(index, limit=1)) as (opened, record):
        found = reconciliation(opened, index, file, record, tolerance=allowed, series=series)
    if as_json or form is Form.JSON:
        _write(_json(found), out)
    else:
        _write(csv_text(found.rows()) if form is Form.CSV else reconciliation_text(found), out)


@contextmanager
def _opened(
    path: Path, is_recorded: Callable[["Record"], object]
) -> Iterator[tuple["WorkspaceData", "Record | None"]]:
    """What is recorded can be shown even if the rulebooks or tables have since broken or gone."""
    from tickdex.service.workspace.loader import WorkspaceData
    from tickdex.store.record import Record

    workspace, problems = WorkspaceData.load_lenient(path)
    with ExitStack() as stack:
        if record := Record.existing(path):
            stack.enter_context(closing(record))
        if problems and record and is_recorded(record):
            log.warning("the record is read despite this: %s", problems[0])
        else:
            refuse(problems)
        yield workspace, record


def _json(report: object) -> str:
    import msgspec

    return msgspec.json.format(msgspec.json.Encoder(decimal_format="number").encode(report)).decode() + "\n"


def _write(text: str, out: Path | None) -> None:
    with output(out) as file:
        file.write(text)
