"""Put a factsheet's page together."""

from base64 import b64encode
from collections.abc import Iterator
from decimal import Decimal
from hashlib import sha256
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from tickdex.publishers.factsheet import makeup_sections, performance_sections
from tickdex.publishers.factsheet.content import FactsheetContent
from tickdex.publishers.factsheet.markup import MONTHS, counted, day_text, number, section, tag
from tickdex.publishers.factsheet.rule_text import kind_text, rule_sentences

_STYLE = files("tickdex.publishers.factsheet").joinpath("factsheet.css").read_text("utf-8")
_MOST_WARNINGS = 30
# Those of a formula's figures that go at the top: the label, the factor, the places and the unit.
_FIGURES = {
    "yield": ("Yield to maturity", 1, 2, "%"),
    "duration": ("Modified duration", 1, 2, ""),
    "exposure": ("Exposure", 100, 1, "%"),
    "rate": ("Rate", 1, 3, "%"),
}
_HEADLINES = {
    "bond": ("yield", "duration"),
    "cash": ("rate",),
    **dict.fromkeys(("volatility_target", "leveraged", "short"), ("exposure",)),
}


def content_policy(content: FactsheetContent) -> str:
    """The page may load nothing and run nothing, wherever it is opened."""
    digest = b64encode(sha256(_style(content).encode()).digest()).decode()
    return f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:"


def factsheet_html(content: FactsheetContent) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=content_policy(content)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", _title(content) + " (simulated)" * content.simulated),
        tag("link", rel="icon", href="data:,"),
        tag("style", _style(content)),
    )
    body = tag(
        "body", tag("main", _heading(content), _notices(content), _key_figures(content), _sections(content))
    )
    page = tag("html.simulated" if content.simulated else "html", head, body, lang="en")
    return f"<!doctype html>\n{tostring(page, 'unicode', method='html')}\n"


def _title(content: FactsheetContent) -> str:
    return f"{content.rulebook.id} factsheet, {day_text(content.closes.days[-1])}"


def _style(content: FactsheetContent) -> str:
    """Only a style sheet can put the title in each printed page's margin."""
    escaped = "".join(f"\\{ord(letter):06x}" for letter in _title(content))
    return f'{_STYLE}:root {{ --title: "{escaped}"; }}\n'


def _heading(content: FactsheetContent) -> Element:
    rulebook, day = content.rulebook, content.closes.days[-1]
    codes = {"ISIN": rulebook.identifiers.isin, "RIC": rulebook.identifiers.ric}
    codes["Ticker"] = None if rulebook.identifiers.ticker == rulebook.id else rulebook.identifiers.ticker
    facts = [] if (rulebook.name or rulebook.id) == rulebook.id else [rulebook.id]
    facts += [kind_text(rulebook, content.kind), rulebook.currency]
    facts += [f"{label} {code}" for label, code in codes.items() if code]
    return tag(
        "header",
        tag("div", tag("h1", rulebook.name or rulebook.id), tag("p", " · ".join(facts))),
        tag("p.date", tag("b", "Factsheet"), f"{day.day} {MONTHS[day.month - 1]} {day.year}"),
    )


def _notices(content: FactsheetContent) -> Iterator[Element]:
    if content.simulated:
        yield tag(
            "p.notice", tag("b", "Simulated data."), " The market data is made up, so no figure here is real."
        )
    if count := len(content.warnings):
        yield tag(
            "p.notice",
            tag("b", f"{counted(count, 'data warning')}."),
            " See ",
            tag("a", "the list", href="#warnings"),
            " before relying on these figures.",
        )


def _key_figures(content: FactsheetContent) -> Element:
    life = performance_sections.whole_life(content)
    trailing = {row.period.name: row.own.total for row in content.statistics if row.period.kind == "trailing"}
    figures = {"Level": number(content.closes.levels[-1], content.rulebook.rounding.level)}
    if "YTD" in trailing:
        figures["Year to date"] = number(trailing["YTD"], 2, "%", signed=True)
    if life.annualised is None:
        figures["Since start"] = number(life.total, 2, "%", signed=True)
    else:
        figures["Annualised return"] = number(life.annualised, 2, "%", signed=True)
    figures["Volatility"] = number(life.volatility, 2, "%")
    figures["Greatest drawdown"] = number(life.drawdown.depth, 2, "%")
    for key in _HEADLINES.get(content.kind, ()):
        if (value := content.figures.get(key)) is not None:
            label, factor, places, unit = _FIGURES[key]
            figures[label] = number(factor * Decimal(str(value)), places, unit)
    if content.makeup and content.makeup.owner == content.rulebook.id and len(figures) < 7:
        figures["Members"] = f"{len(content.makeup.members):,}"
    return tag("dl", (tag("div", tag("dt", label), tag("dd", value)) for label, value in figures.items()))


def _sections(content: FactsheetContent) -> Iterator[Element | None]:
    yield performance_sections.level_section(content)
    if len(content.closes.days) > 1:
        yield tag(
            "div.abreast",  # those that are narrow enough share a line
            performance_sections.returns_section(content),
            performance_sections.years_section(content),
            performance_sections.risk_section(content),
        )
        yield performance_sections.exposure_section(content)
        yield performance_sections.rate_section(content)
    if makeup := content.makeup:
        whose = "" if makeup.owner == content.rulebook.id else f"of the underlying, {makeup.owner}"
        if makeup.members:
            yield makeup_sections.members_section(makeup, whose)
        if makeup.breakdowns:
            yield makeup_sections.weights_section(makeup, whose)
        if makeup.turnovers:
            yield makeup_sections.turnover_section(makeup, whose)
    yield section("Rules", tag("p", " ".join(rule_sentences(content.rulebook, content.underlyings))))
    if content.warnings:
        yield _warnings(content)
    yield tag("footer", " ".join(_provenance(content)))


def _provenance(content: FactsheetContent) -> Iterator[str]:
    days, live = content.closes.days, content.live_days
    if not live:
        yield f"Every close, from {day_text(days[0])} to {day_text(days[-1])}, is back-tested."
    else:
        tested = len(days) - len(live)
        yield f"The index was calculated live on {counted(len(live), 'day')}, from {day_text(min(live))}."
        if tested:
            yield f"{counted(tested, 'other close')} {'is' if tested == 1 else 'are'} back-tested."
    if len(live) < len(days):
        yield "A back-tested close was calculated later, by rules that may have been chosen with hindsight."
    if content.recorded_until:
        yield f"Closes up to {day_text(content.recorded_until)} are from the record, as last revised."
    if content.makeup and not content.makeup.turnovers:
        yield f"{content.makeup.owner} has had no rebalance yet, and so no turnover."
    if not content.warnings:
        yield "The checks of the data found nothing."
    yield "An index bears no costs but those in its rules, and its past returns do not predict future ones."
    yield f"Calculated by tickdex, under version {content.rulebook.version} of the rulebook."


def _warnings(content: FactsheetContent) -> Element:
    shown, rest = content.warnings[:_MOST_WARNINGS], len(content.warnings) - _MOST_WARNINGS
    element = section(
        "Data warnings",
        tag("ul.warnings", (tag("li", text) for text in shown)),
        note=f"There are {rest:,} more, which `tickdex check` lists." if rest > 0 else "",
    )
    element.set("id", "warnings")
    return element
