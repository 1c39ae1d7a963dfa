"""CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import lru_cache
from itertools import repeat
from types import NoneType
from typing import Any

_DIGITS = Context(20, ROUND_HALF_UP)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def cell(value: object) -> str:
    """Format numbers to at most 20 digits, and escape text that a spreadsheet would take for a formula."""
    if isinstance(value, Decimal):
        text = str(value)
        if len(text) > _DIGITS.prec:
            return f"{_DIGITS.normalize(value):f}"
        return f"{value:f}" if "E" in text else text
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return "" if value is None else str(value)


def csv_line(values: Iterable[object]) -> str:
    """One row without a line ending, so that it can be part of a longer row."""
    return ",".join([_field(value) if isinstance(value, str) else cell(value) for value in values])


def csv_lines(columns: Iterable[Sequence[object]]) -> list[str]:
    """The same as `csv_line` for each row, but from columns, which is several times as fast."""
    return list(map(",".join, zip(*map(_fields, columns), strict=True)))


def csv_text(rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> str:
    """`columns` defaults to every key, in order of first appearance."""
    listed = list(rows)
    names = columns or list(dict.fromkeys(name for row in listed for name in row))
    return "".join([f"{csv_line(names)}\n", *(f"{csv_line(map(row.get, names))}\n" for row in listed)])


def _fields(column: Sequence[Any]) -> Iterable[str]:
    kinds = set(map(type, column))
    if kinds == {str}:
        return map(_field, column)
    if kinds == {Decimal}:
        texts = list(map(str, column))
        if min(lengths := list(map(len, texts))) > _DIGITS.prec:
            return map(format, map(_DIGITS.normalize, column), repeat("f"))
        return texts if max(lengths) <= _DIGITS.prec and "E" not in "".join(texts) else map(cell, column)
    if kinds <= {date, NoneType}:
        return map({value: cell(value) for value in set(column)}.__getitem__, column)
    return [_field(value) if isinstance(value, str) else cell(value) for value in column]


@lru_cache(maxsize=1 << 17)
def _field(text: str) -> str:
    """Escape and quote text. Semicolons are quoted too: as separators, they could start a formula cell."""
    safe = cell(text)
    return '"' + safe.replace('"', '""') + '"' if _NEEDS_QUOTES.search(safe) else safe
