"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_HALF_UP, Context, Decimal

_DIGITS = Context(20, ROUND_HALF_UP)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def cell(value: object) -> str:
    """Numbers to 20 digits, and text that a spreadsheet cannot take for a formula."""
    if value is None:
        return ""
    if isinstance(value, Decimal):
        return f"{_DIGITS.normalize(value) if len(str(value)) > _DIGITS.prec else value:f}"
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return str(value)


def csv_text(rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> str:
    """`columns` defaults to every key, in order of first appearance."""
    listed = list(rows)
    names = columns or list(dict.fromkeys(name for row in listed for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, names))
    writer.writerows([cell(row.get(name)) for name in names] for row in listed)
    return text.getvalue()
