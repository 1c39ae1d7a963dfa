"""One line of an explanation, in words."""

from decimal import Decimal

from tickdex.engine.explanation import Line
from tickdex.engine.numbers import ZERO, rounded

_FIGURE_PLACES = 8


def described(line: Line) -> str:
    """A line's note, its figures before and after, and where its price came from."""
    figures = []
    for name in {**line.before, **line.after}:
        values = dict.fromkeys(figure(side[name]) for side in (line.before, line.after) if name in side)
        label = "" if name == line.kind or line.source else f"{words(name)} "
        figures.append(label + " -> ".join(values))
    source = words(line.source or "")
    if line.source == "carried" and line.price_date:
        source += f" from {line.price_date}"
    return "; ".join(filter(None, (line.note, ", ".join(figures), source)))


def figure(number: Decimal) -> str:
    """Format to eight decimal places, or to eight significant digits for a number below 1."""
    places = _FIGURE_PLACES + max(0, -number.adjusted() - 1) if number else 1
    return f"{rounded(number, places) or ZERO:.{places}f}".rstrip("0").rstrip(".")


def words(name: str) -> str:
    return name.replace("_", " ")
