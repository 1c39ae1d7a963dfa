"""The command that adds vendors' downloads to a workspace."""

import logging
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.service.cli.common import WorkspacePath, date_option, output

_RULEBOOK = """\
id = "{index}"
name = "{index}"
currency = "{currency}"
formula = "divisor"
return_type = "price"
start_date = {day}
start_level = 1000
calendar = "weekdays"

[hours]
timezone = "{hours[0]}"
open = "{hours[1]}"
close = "{hours[2]}"
every = "tick"

[rounding]
level = 2
"""
_HOURS = {
    "USD": ("America/New_York", "09:30", "16:00"),
    "CAD": ("America/Toronto", "09:30", "16:00"),
    "JPY": ("Asia/Tokyo", "09:00", "15:30"),
    "HKD": ("Asia/Hong_Kong", "09:30", "16:00"),
    "AUD": ("Australia/Sydney", "10:00", "16:00"),
}
_EUROPEAN_HOURS = ("Europe/Berlin", "09:00", "17:30")


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


def import_command(
    workspace: WorkspacePath,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The downloads.")],
    instrument: Annotated[str | None, _text("--id", "ID", "The instrument that the prices are of.")] = None,
    currency: Annotated[str | None, _text("--currency", "CODE", "Their currency; pence are GBp.")] = None,
    index: Annotated[str | None, _text("--index", "ID", "The index that holdings make up.")] = None,
    day: Annotated[date | None, date_option("--date", "The day after whose close they count.")] = None,
    priced_only: Annotated[
        bool, typer.Option("--priced-only", help="Leave out holdings with no close.")
    ] = False,
    with_prices: Annotated[
        bool, typer.Option("--with-prices", help="Take missing closes from the holdings.")
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite earlier imports that differ.")
    ] = False,
) -> None:
    """Add downloads of prices, FX rates and fund holdings to the tables.

    Files from Yahoo, Stooq, Nasdaq, ariva, investing.com, Alpha Vantage, Bloomberg, the ECB and iShares
    are recognised by their content. Importing a file again changes nothing.

    \b
    Example:
      tickdex import my-indices IVV_holdings.csv AAPL.csv MSFT.csv --priced-only
    """
    from tickdex.feeds.importers import Choices, import_files
    from tickdex.feeds.tables.codes import currency_of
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
        instrument, currency and currency_of(currency), index, day, priced_only, with_prices, replace
    )
    try:
        imported = import_files(workspace / "data", files, read_settings(workspace).tables, choices)
    except InputError as error:
        # `tickdex check` would not list these: nothing has reached the tables.
        *earlier, last = error.problems
        for problem in earlier:
            logging.getLogger(__name__).error("%s", problem)
        raise InputError(last.cause, f"{last.remedy} Nothing was imported.", last.origin) from None
    written = imported.written + _start_rulebooks(workspace / "indices", imported.startable)
    print(*imported.report, sep="\n")
    print(f"Wrote {', '.join(map(str, written))}." if written else "Nothing changed.")


def _is_index_id(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z0-9](\.?[\w-]){0,31}", name, re.ASCII))


def _start_rulebooks(folder: Path, startable: dict[str, tuple[date, str]]) -> list[Path]:
    """A plain rulebook to edit, for each imported index that has none and can be calculated."""
    from tickdex.feeds.rulebooks import read_rulebooks, rulebook_entries

    folder.mkdir(exist_ok=True)
    rulebook_set = read_rulebooks(folder)
    if rulebook_set.problems and rulebook_entries(folder):
        return []  # the index may be in a rulebook that cannot be read
    written = []
    for index, (day, currency) in startable.items():
        path = folder / f"{index}.toml"
        if _is_index_id(index) and not (index in rulebook_set.rulebooks or path.exists()):
            with output(path) as file:
                hours = _HOURS.get(currency, _EUROPEAN_HOURS)
                file.write(_RULEBOOK.format(index=index, currency=currency, day=day, hours=hours))
            written.append(path)
    return written
