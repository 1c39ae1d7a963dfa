"""The command that adds vendors' downloads to a workspace."""

import logging
import re
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.service.cli.common import WorkspacePath, date_option, output

if TYPE_CHECKING:
    from tickdex.feeds.importers.funds import IndexStart

_RULEBOOK = """\
id = "{index}"
name = "{index}"
currency = "{currency}"
formula = "divisor"
return_type = "price"
start_date = {day}
start_level = 1000
calendar = "{calendar}"

[hours]
timezone = "{zone}"
open = "{opens:%H:%M}"
close = "{closes:%H:%M}"
every = "tick"

[rounding]
level = 2
"""


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


def import_command(
    workspace: WorkspacePath,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The downloads.")],
    instrument: Annotated[str | None, _text("--id", "ID", "The instrument that the prices are of.")] = None,
    currency: Annotated[str | None, _text("--currency", "CODE", "Their currency; pence are GBp.")] = None,
    index: Annotated[str | None, _text("--index", "ID", "The index that holdings make up.")] = None,
    day: Annotated[
        date | None, date_option("--date", "The day of holdings or prices that state none.")
    ] = None,
    priced_only: Annotated[
        bool, typer.Option("--priced-only", help="Leave out holdings with no close.")
    ] = False,
    with_prices: Annotated[
        bool, typer.Option("--with-prices", help="Take missing closes from the holdings.")
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite earlier imports that differ.")
    ] = False,
    adjusted: Annotated[
        Literal["none", "splits", "all"] | None,
        typer.Option("--adjusted", help="What the closes are adjusted for; all is splits and dividends."),
    ] = None,
    downloaded: Annotated[
        date | None, date_option("--downloaded", "The day up to which they are adjusted.")
    ] = None,
    columns: Annotated[
        list[str] | None, _text("--column", "HEADING=NAME", "What a column is, such as Settle=close.")
    ] = None,
    where: Annotated[
        list[str] | None, _text("--where", "HEADING=VALUE", "Read only these rows, such as SERIES=EQ.")
    ] = None,
    headings: Annotated[
        str | None, _text("--headings", "A,B,...", "For a file that has none, such as id,date,close.")
    ] = None,
) -> None:
    """Add downloads of prices, dividends, splits, FX and interest rates, and fund holdings to the tables.

    Files are recognised by their content, and adjusted closes are restored to what traded. Importing a file
    again changes nothing.

    \b
    Example:
      tickdex import my-indices IVV_holdings.csv AAPL.csv MSFT.csv --priced-only
    """
    from tickdex.feeds.importers import Choices, import_files
    from tickdex.feeds.tables.codes import currency_of
    from tickdex.feeds.tables.formats import Format
    from tickdex.service.workspace.settings import read_settings

    if workspace.is_file():
        raise InputError(
            "this is a file", "Name the workspace first, then the downloads.", Origin(str(workspace))
        )
    if currency is not None and not currency_of(currency):
        raise InputError(
            f"--currency {currency} is no currency code", "Write it like EUR or GBP; pence are GBp."
        )
    if index is not None and not _is_index_id(index):
        raise InputError(f"--index {index!r} cannot be an index's id", "Use letters, digits, _ and -.")
    if instrument is not None and (not instrument or instrument != instrument.strip()):
        raise InputError(f"--id {instrument!r} cannot be an id", "Write it without spaces around it.")
    choices = Choices(
        instrument,
        currency and currency_of(currency),
        index,
        day,
        priced_only,
        with_prices,
        replace,
        adjusted,
        downloaded,
    )
    renamed = {heading: names[-1] for heading, names in _by_heading("--column", columns).items()}
    given = tuple(each.strip() for each in headings.split(",")) if headings else ()
    form = Format(headings=given, columns=renamed, where={**_by_heading("--where", where)})
    try:
        imported = import_files(workspace / "data", files, read_settings(workspace).tables, choices, form)
    except InputError as error:
        # `tickdex check` would not list these: nothing has reached the tables.
        *earlier, last = error.problems
        for problem in earlier:
            logging.getLogger(__name__).error("%s", problem)
        raise InputError(last.cause, f"{last.remedy} Nothing was imported.", last.origin) from None
    written = imported.written + _start_rulebooks(workspace / "indices", imported.startable)
    print(*imported.report, sep="\n")
    print(f"Wrote {', '.join(map(str, written))}." if written else "Nothing changed.")


def _by_heading(flag: str, pairs: list[str] | None) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for pair in pairs or ():
        heading, _, value = pair.rpartition("=")
        if not heading:
            raise InputError(f"{flag} {pair} names no heading", "Write the heading, = and the value.")
        found[heading.strip()] = (*found.get(heading.strip(), ()), value.strip())
    return found


def _is_index_id(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z0-9](\.?[\w-]){0,31}", name, re.ASCII))


def _start_rulebooks(folder: Path, startable: dict[str, "IndexStart"]) -> list[Path]:
    """A plain rulebook to edit, for each imported index that has none and can be calculated."""
    from tickdex.feeds.rulebooks import read_rulebooks, rulebook_entries

    folder.mkdir(exist_ok=True)
    rulebook_set = read_rulebooks(folder)
    if rulebook_set.problems and rulebook_entries(folder):
        return []  # the index may be in a rulebook that cannot be read
    written = []
    for index, start in startable.items():
        path = folder / f"{index}.toml"
        if _is_index_id(index) and not (index in rulebook_set.rulebooks or path.exists()):
            with output(path) as file:
                file.write(
                    _RULEBOOK.format(index=index, currency=start.currency, day=start.day, **_hours(start))
                )
            written.append(path)
    return written


def _hours(start: "IndexStart") -> dict[str, Any]:
    """The exchange's present hours. Its calendar is used only if its week is not Monday to Friday."""
    from tickdex.engine.calendars import Calendars
    from tickdex.engine.times import moment
    from tickdex.feeds.exchange_cache import CACHED_EXCHANGES

    calendars = Calendars(exchanges=CACHED_EXCHANGES)
    exchange = calendars.get(start.exchange)
    if exchange is None or exchange.timezone is None:
        exchange = calendars["XETR"]
    today, zone = datetime.now(UTC).date(), exchange.timezone or "UTC"
    days = list(filter(exchange.is_full, exchange.days(today - timedelta(28), today)))
    spans = exchange.trading_spans(next(day for day in reversed(days) if day.weekday() < 4), zone)
    has_fridays = any(day.weekday() == 4 for day in days)
    return {
        "calendar": "weekdays" if has_fridays or not exchange.may_be_open(start.day) else exchange.name,
        "zone": zone,
        "opens": moment(spans[0][0], zone),
        "closes": moment(spans[-1][1], zone),
    }
