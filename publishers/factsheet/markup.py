"""Elements are only ever built, never parsed, so users' text stays text. Also numbers and dates as text."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import TypeAlias
from xml.etree.ElementTree import Element

from tickdex.engine.numbers import rounded

Part: TypeAlias = "Element | str | Iterable[Part] | None"

NONE = "–"
# Not from the locale, since the rest of the page is in English.
MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905


def tag(name: str, /, *parts: Part, **attributes: str | float) -> Element:
    """`tag("td.number", "text", colspan=2)`. An underscore in an attribute stands for a hyphen."""
    kind, *classes = name.split(".")
    element = Element(kind, {"class": " ".join(classes).strip()} if any(classes) else {})
    for key, value in attributes.items():
        element.set(key.replace("_", "-"), f"{value:.1f}" if isinstance(value, float) else str(value))
    _append(element, parts)
    return element


def _append(element: Element, part: Part) -> None:
    if isinstance(part, Element):
        element.append(part)
    elif isinstance(part, str) and len(element):
        element[-1].tail = (element[-1].tail or "") + part
    elif isinstance(part, str):
        element.text = (element.text or "") + part
    elif part is not None:
        for each in part:
            _append(element, each)


def section(title: str, *parts: Part, unit: str = "", note: str = "") -> Element:
    heading = tag("h2", title, tag("small", unit) if unit else None)
    return tag("section", heading, parts, tag("p.note", note) if note else None, aria_label=title)


def grid(headings: Sequence[str], rows: Iterable[Sequence[Part]], texts: int = 1, kind: str = "") -> Element:
    """A table. The first `texts` columns are text, and the rest numbers."""

    def line(name: str, cells: Sequence[Part]) -> Element:
        return tag("tr", (tag(f"{name}.text" if at < texts else name, each) for at, each in enumerate(cells)))

    head = tag("thead", line("th", headings)) if headings else None
    return tag("div.table", tag(f"table.{kind}", head, tag("tbody", (line("td", row) for row in rows))))


def number(value: float | Decimal | None, places: int = 2, unit: str = "", signed: bool = False) -> str:
    """Rounded half away from zero, as levels are."""
    if value is None:
        return NONE
    exact = rounded(Decimal(str(value)), places)
    sign = "−" if exact < 0 else "+" if signed and exact else ""
    return f"{sign}{abs(exact):,f}{unit}"


def plain_number(value: Decimal) -> str:
    return f"{value.normalize():,f}".replace("-", "−")


def plain_percent(fraction: Decimal) -> str:
    return f"{plain_number(100 * fraction)}%"


def day_text(day: date) -> str:
    return f"{day.day} {MONTHS[day.month - 1][:3]} {day.year}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def series_text(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))
