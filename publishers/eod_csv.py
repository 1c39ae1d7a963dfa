"""An index's closing and opening composition, as the CSV of its end-of-day files."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from tickdex.engine.formulas.base import Cell, Close, Formula, Opening
from tickdex.publishers.csv_text import csv_line, csv_lines


def composition_files(
    formula: Formula[Any], close: Close[Any], opening: Opening[Any] | None
) -> dict[str, str]:
    members = _member_lines(formula, close.position, close.day)
    figures = {"level": close.level, **_figures(formula, close.position, close.day)}
    files = {"closing": _composition(formula.rulebook.id, close.day, members, figures)}
    if opening:
        if not formula.is_identical(opening.position, close.position, but_for_figures=True):
            members = _member_lines(formula, opening.position, close.day)
        figures = {"previous_close": close.level, **_figures(formula, opening.position, close.day)}
        files["opening"] = _composition(formula.rulebook.id, opening.day, members, figures)
    return files


def _figures(formula: Formula[Any], position: Any, priced: date) -> dict[str, Cell]:
    figures = formula.figures(position, priced)
    return {key if key == "divisor" else f"index_{key}": value for key, value in figures.items()}


def _member_lines(formula: Formula[Any], position: Any, priced: date) -> list[str]:
    """The headings, then a line for each member."""
    members, instruments = formula.constituent_columns(position, priced), formula.market.instruments
    ids = members.get("id", ())
    names = [each.name if each else None for each in map(instruments.get, map(str, ids))]
    columns: dict[str, Sequence[Cell]] = {"id": ids, "name": names} | members
    return [csv_line(columns), *csv_lines(columns.values())]


def _composition(index: str, day: date, lines: Sequence[str], figures: Mapping[str, Cell]) -> str:
    """Each member's row has the figures of the index as a whole too."""
    before, after = csv_line((day, index)), csv_line(figures.values())
    rows = [f"{before},{line},{after}\n" for line in lines[1:]]
    return "".join([f"date,index,{lines[0]},{csv_line(figures)}\n", *rows])
