"""Collecting everything that is wrong with the tables, so that one run reports it all."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from tickdex.engine.errors import InputError, Origin, refuse

MOST_PER_FILE = 20


class Problems:
    def __init__(self) -> None:
        self._errors: list[InputError] = []
        self._counts: Counter[str] = Counter()

    def __len__(self) -> int:
        return self._counts.total()

    def add(self, error: InputError) -> None:
        file = error.origin.file if error.origin else ""
        self._counts[file] += 1
        if self._counts[file] <= MOST_PER_FILE:
            self._errors.append(error)

    def add_unlisted(self, file: str, count: int) -> None:
        """Count problems that are over a file's limit, and so are not listed one by one."""
        self._counts[file] += count

    @contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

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


def shown(value: object) -> str:
    """A cell, quoted and truncated for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def conflict(what: str, value: object, earlier: object, origin: Origin, first: Origin) -> InputError:
    return InputError(
        f"{what} is {value} here and {earlier} at {first}",
        "Remove or correct one of these conflicting duplicates.",
        origin,
    )
