"""A TOML file that can report the line number of a key."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import tomli  # three times as fast as tomllib, and reads TOML 1.1 on any Python

from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.engine.schema import BadKey, KeyPath

_HEADER = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"""\s*([\w."' -]+?)\s*=""")
_LARGEST, _DEEPEST, _LONGEST_KEY = 4 << 20, 32, 100
_LONG_KEY = re.compile(rf"^[ \t\[]*(?:[\w\"'-]++ *+\. *+){{{_LONGEST_KEY}}}", re.MULTILINE)
_USUAL = 'Write each setting once, as key = value, with text in "straight quotes".'
# By the start of the parser's message.
_MISTAKES = (
    ("Cannot overwrite a value", ("the key of this line is given twice", "Keep one of them.")),
    ("Cannot declare", ("the table of this line is given twice", "Put its keys under one heading.")),
    ("Illegal character '\\n'", ("a quote is opened and not closed", "Close it on the same line.")),
    (
        "Expected newline or end of document",
        (
            "something follows the value",
            'Write a number like 0.005, a date like 2024-01-31, and text in "straight quotes".',
        ),
    ),
)


class TomlFile:
    """Numbers with a point are read as decimals, so that 0.1 is 0.1."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._text = text
        # The parser would take minutes over such a key.
        if text.count(".") >= _LONGEST_KEY and _LONG_KEY.search(text):
            raise _too_deep(name)
        try:
            self.data: dict[str, Any] = tomli.loads(text, parse_float=Decimal)
        except tomli.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            line = re.search(r"line (\d+)", place)
            origin = Origin(name, int(line[1]) if line else len(text.splitlines()))
            cause, remedy = next(
                (plain for start, plain in _MISTAKES if cause.startswith(start)), (cause, _USUAL)
            )
            raise InputError(f"this is not TOML: {cause}", remedy, origin) from None
        except RecursionError:
            raise _too_deep(name) from None
        except ValueError as error:  # a number of thousands of digits
            raise InputError(f"this is not TOML: {error}", "Correct the number.", Origin(name)) from None
        # Each level of nesting takes one of these marks.
        if sum(map(text.count, ".[{")) >= _DEEPEST and _is_deeper(self.data, _DEEPEST):
            raise _too_deep(name)

    @classmethod
    def read(cls, path: Path | str) -> "TomlFile":
        try:
            with io.FileIO(path) as file:
                if os.fstat(file.fileno()).st_size > _LARGEST:
                    cause = f"it is over {_LARGEST >> 20} MiB"
                    raise InputError(cause, "Keep data in tables.", Origin(str(path)))
                raw = file.readall()
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except OSError as error:
            cause = f"cannot be read ({error.strerror})"
            raise InputError(cause, "Check the path and its permissions.", Origin(str(path))) from None
        except UnicodeDecodeError as error:
            origin = Origin(str(path), raw.count(b"\n", 0, error.start) + 1)
            raise InputError("the text is not UTF-8", "Save the file as UTF-8.", origin) from None
        return cls(str(path), text.replace("\r\n", "\n").replace("\r", "\n"))

    def lines(self) -> dict[KeyPath, int]:
        found: dict[KeyPath, int] = {}
        counts: dict[KeyPath, int] = {}
        table: KeyPath = ()
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := _HEADER.match(line):
                *parents, last = _keys(header[2])
                table = ()
                for key in parents:
                    table = (*table, key)
                    table = (*table, counts[table]) if table in counts else table
                table = (*table, last)
                if header[1] == "[[":
                    found.setdefault(table, number)
                    counts[table] = counts.get(table, -1) + 1
                    table = (*table, counts[table])
                found[table] = number
            elif assignment := _ASSIGNMENT.match(line):
                found.setdefault((*table, *_keys(assignment[1])), number)
        return found


def locate(path: KeyPath, files: Sequence[TomlFile]) -> Origin:
    """The location of a key in the first of `files` that has it, or else the location of its table."""
    lines = [file.lines() for file in files]
    for length in range(len(path), 0, -1):
        for file, known in zip(files, lines, strict=True):
            if path[:length] in known:
                return Origin(file.name, known[path[:length]])
    return Origin(files[0].name, 1)


@contextmanager
def located(*files: TomlFile) -> Iterator[None]:
    """Add the file and line to each `BadKey` raised inside the block."""
    try:
        yield
    except InputError as error:
        for problem in error.problems:
            if isinstance(problem, BadKey) and problem.origin is None:
                problem.origin = locate(problem.path, files)
        refuse(error.problems)


def _keys(dotted: str) -> list[str]:
    return [key.strip(" \t\"'") for key in dotted.split(".")]


def _is_deeper(value: object, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels < 0 or any(_is_deeper(each, levels - 1) for each in inner)


def _too_deep(name: str) -> InputError:
    return InputError(f"it is nested more than {_DEEPEST} levels deep", "Remove the nesting.", Origin(name))
