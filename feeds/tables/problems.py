"""Collecting everything that is wrong with the tables, so that one run reports it all."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from polars.exceptions import PanicException

from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.feeds.tables.fault_log import FaultLog, Scope

_log = logging.getLogger(__name__)

MOST_PER_FILE = 20


class Problems:
    """With a `log`, the read is lenient: problems become faults of `table`, and reading goes on."""

    def __init__(self, log: FaultLog | None = None, table: str = "") -> None:
        self.lenient = log is not None
        self._log = log
        self._table = table
        self._errors: list[InputError] = []
        self._counts: Counter[str] = Counter()

    def __len__(self) -> int:
        return self._counts.total()

    def of(self, table: str) -> "Problems":
        """Where the problems of one table go."""
        return Problems(self._log, table) if self._log else self

    def add(self, error: InputError, scope: Scope | None = None) -> None:
        """`scope` is what is left out because of it; by default, the whole file."""
        if self._log:
            self._log.add(self._table, error, scope)
            return
        file = error.origin.file if error.origin else ""
        self._counts[file] += 1
        if self._counts[file] <= MOST_PER_FILE:
            self._errors.append(error)

    def add_unlisted(self, file: str, count: int) -> None:
        """Count problems that are over a file's limit, and so are not listed one by one."""
        self._counts[file] += count

    @contextmanager
    def caught(self, file: str = "", scope: Scope | None = None) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem, scope)
        except (Exception, PanicException) as error:
            if not self.lenient:
                raise
            # A file that breaks a parser must not stop the other tables.
            _log.exception("%s cannot be read", file)
            cause = f"cannot be read ({shown(repr(error))})"
            self.add(InputError(cause, "Export the file again, as plain CSV.", Origin(file)), scope)

    def refuse(self) -> None:
        """Raise what was found, file by file and line by line."""
        errors = self._errors + [
            InputError(f"{count - MOST_PER_FILE} more problems", "Correct those above first.", Origin(file))
            for file, count in self._counts.items()
            if count > MOST_PER_FILE
        ]
        ranks = {file: rank for rank, file in enumerate(self._counts)}

        def place(error: InputError) -> tuple[int, float]:
            file, line = error.origin or Origin("")
            return ranks[file], line or float("inf")

        refuse(sorted(errors, key=place))


def shown(value: object, most: int = 60) -> str:
    """A cell, quoted and truncated for a message."""
    text = str(value)
    return repr(text if len(text) <= most else f"{text[: most - 3]}...")


def shown_headings(row: Iterable[str]) -> str:
    return shown(", ".join(row), 300)


def conflict(what: str, value: object, earlier: object, origin: Origin, first: Origin) -> InputError:
    return InputError(
        f"{what} is {value} here and {earlier} at {first}",
        "Remove or correct one of these conflicting duplicates.",
        origin,
    )
