"""The errors that users see."""

from collections.abc import Iterable, Sequence
from datetime import date
from difflib import get_close_matches
from types import TracebackType
from typing import NamedTuple


class Origin(NamedTuple):
    """Where a value was read."""

    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class TickdexError(Exception):
    """A failure that one plain message explains."""


class InputError(TickdexError):
    """A rulebook, table, setting or argument that the user has to correct."""

    def __init__(self, cause: str, remedy: str, origin: Origin | None = None) -> None:
        super().__init__(cause, remedy, origin)
        self.cause = cause
        self.remedy = remedy
        self.origin = origin

    def __str__(self) -> str:
        place = f"{self.origin}: " if self.origin else ""
        return f"{place}{self.cause}. {self.remedy}"

    @property
    def problems(self) -> Sequence["InputError"]:
        """Every problem that was found together with this one."""
        return (self,)


class _SeveralProblems(InputError):
    def __init__(self, problems: Sequence[InputError]) -> None:
        super().__init__(problems[0].cause, problems[0].remedy, problems[0].origin)
        self._problems = tuple(problems)

    def __str__(self) -> str:
        return f"{super().__str__()} ({len(self._problems) - 1} more: `tickdex check` lists them all.)"

    @property
    def problems(self) -> Sequence[InputError]:
        return self._problems


def refuse(errors: Iterable[InputError]) -> None:
    """Raise the errors, if there are any, as one that reads like the first."""
    problems = [problem for error in errors for problem in error.problems]
    if problems:
        raise problems[0] if len(problems) == 1 else _SeveralProblems(problems)


def suggest(word: str, known: Iterable[str]) -> str:
    """A remedy for a name that is not among the known ones."""
    names = sorted(known)
    folded = {name.casefold(): name for name in names}
    if nearest := get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "None is defined."
    return f"Use one of: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


class ErrorContext:
    """Puts the index, and the day if there is one, in front of any input error raised inside it."""

    __slots__ = ("day", "index")

    def __init__(self, index: str, day: date | None = None) -> None:
        self.index = index
        self.day = day

    def __enter__(self) -> "ErrorContext":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, ArithmeticError):
            error = InputError(
                "a number is too large or too small to calculate with", "Check the prices and sizes."
            )
        if isinstance(error, InputError):
            subject = self.index if self.day is None else f"{self.index} on {self.day}"
            raise InputError(f"{subject}: {error.cause}", error.remedy, error.origin) from None


def some(names: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
