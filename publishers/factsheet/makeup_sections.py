"""The factsheet's members, weights by group, and turnover."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

from tickdex.publishers.factsheet.charts import bar
from tickdex.publishers.factsheet.content import UNKNOWN, Makeup, Turnover
from tickdex.publishers.factsheet.markup import NONE, Part, counted, day_text, grid, number, section, tag

_LARGEST, _MOST_GROUPS = 10, 12
_COLUMNS = ("Sector", "Country", "Rating", "Currency")
_FEW_REBALANCES = 4  # more than these are set side by side
_MOST_REBALANCES = 96  # which fill a page


def members_section(makeup: Makeup, whose: str) -> Element:
    largest, total = makeup.members[:_LARGEST], len(makeup.members)
    groups = [name for name in _COLUMNS if any(name in member.groups for member in largest)]
    bonds = any(member.bond_yield is not None for member in largest)
    named = any(member.name for member in largest)
    headings = [*["Name"][:named], "Id", *groups]
    rows: list[list[Part]] = [
        [
            *[member.name or member.id][:named],
            tag("span.quiet" if named else "span", member.id),
            *(member.groups.get(name, NONE) for name in groups),
            *((number(member.bond_yield), number(member.duration)) if bonds else ()),
            number(member.weight),
        ]
        for member in largest
    ]
    numbers = [*(("Yield %", "Duration") if bonds else ()), "Weight %"]
    weight = number(sum(member.weight for member in largest), 2, "%")
    notes = [f"These {_LARGEST} of {total:,} members make up {weight}."] if total > _LARGEST else []
    if bonds and any(member.bond_yield is None for member in largest):
        notes.append("A bond that trades flat has no yield or duration.")
    return section(
        "Largest members" if total > _LARGEST else "Members",
        grid([*headings, *numbers], rows, len(headings), "members"),
        unit=whose,
        note=" ".join(notes),
    )


def weights_section(makeup: Makeup, whose: str) -> Element:
    """A breakdown with a single group needs no chart."""
    blocks, notes = [], []
    for title, weights in makeup.breakdowns.items():
        if len(weights) > 1:
            blocks.append(tag("div", tag("h3", title), _bars(weights)))
        else:
            notes += [f"{title}: all {group}." for group in weights]
    parts = tag("div.columns", blocks), tag("p", " ".join(notes)) if notes else None
    return section("Weights", parts, unit=", ".join(filter(None, ("%" * bool(blocks), whose))))


def turnover_section(makeup: Makeup, whose: str) -> Element:
    every, newest = makeup.turnovers, makeup.turnovers[::-1][:_MOST_REBALANCES]
    size = len(newest) if len(newest) <= _FEW_REBALANCES else -(-len(newest) // 2)
    headings = ("Rebalance", "In", "Out", "Members", "Turnover")
    tables = (grid(headings, map(_turnover, newest[at : at + size])) for at in range(0, len(newest), size))
    mean = number(sum(each.percent for each in every) / len(every), 2, "%")
    cut = f" The latest {len(newest)} are listed." if len(newest) < len(every) else ""
    return section(
        "Turnover",
        tag("div.halves", tables),
        unit=", ".join(filter(None, ("%", "one way", whose))),
        note=f"The mean of {counted(len(every), 'rebalance')} is {mean}.{cut}" if newest[1:] else "",
    )


def _turnover(each: Turnover) -> list[str]:
    return [
        day_text(each.day),
        *(f"{n:,}" for n in (each.added, each.removed, each.members)),
        number(each.percent),
    ]


def _bars(weights: Mapping[str, float]) -> Element:
    known = [(name, weight) for name, weight in weights.items() if name != UNKNOWN]
    if len(known) > _MOST_GROUPS:
        rest = known[_MOST_GROUPS - 1 :]
        known[_MOST_GROUPS - 1 :] = [(f"{len(rest)} others", sum(weight for _, weight in rest))]
    shown = known + [(name, weight) for name, weight in weights.items() if name == UNKNOWN]
    longest = max(weight for _, weight in shown) or 1
    return grid(
        (),
        ([tag("span", name), bar(weight / longest), number(weight, 1)] for name, weight in shown),
        2,
        "bars",
    )
