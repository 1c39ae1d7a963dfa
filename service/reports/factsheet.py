"""Gather what an index's factsheet says."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import date
from itertools import pairwise
from pathlib import PurePath

from tickdex.engine.data_checks import suspicions
from tickdex.engine.data_checks.rates import doubts_about_rates
from tickdex.engine.errors import some
from tickdex.engine.kinds import kind_of
from tickdex.engine.performance import CloseSeries, statistics
from tickdex.publishers.factsheet.content import Benchmark, FactsheetContent, Makeup, UnderlyingFacts
from tickdex.publishers.factsheet.markup import counted, day_text
from tickdex.service.reports.benchmarks import compared
from tickdex.service.reports.makeup import attribute, makeup_of
from tickdex.service.reports.track_record import TrackRecord, TrackRecords
from tickdex.service.workspace.loader import WorkspaceData


def factsheet(
    tracks: TrackRecords,
    index: str,
    against: str | Benchmark | None = None,
    out_of_step: Callable[[str], Collection[date]] = lambda index: (),
) -> FactsheetContent:
    """`out_of_step` gives an index's recorded days that the tables no longer agree with."""
    track, workspace = tracks.of(index), tracks.workspace
    formula, close, closes = track.last.formula, track.last.close, CloseSeries(track.levels)
    benchmark = None if against is None else compared(against, track, tracks)
    indices = [index, *workspace.dependencies.ancestors(index)]
    indices += [against] if isinstance(against, str) and against in workspace.rulebooks else []
    warnings = [
        *(text for name in dict.fromkeys(indices) for text in _of_record(name, tracks, out_of_step(name))),
        *(benchmark.warnings if benchmark else ()),
        *_of_tables(tracks, indices, close.day),
        *tracks.engine_warnings.summary(),
    ]
    followed = formula.underlyings(formula.rulebook, workspace.market)
    folder = f"{workspace.path}{os.sep}"  # which means nothing to the reader
    return FactsheetContent(
        rulebook=formula.rulebook,
        kind=kind_of(formula.rulebook, workspace.dependencies),
        underlyings=[_underlying(name, workspace) for name in followed],
        closes=closes,
        live_days=tracks.live_days(index),
        recorded_until=track.recorded[-1].day if track.recorded else None,
        simulated=_is_simulated(tracks, indices, close.day),
        benchmark=benchmark,
        statistics=statistics(closes, benchmark.closes if benchmark else None),
        makeup=_makeup(track, tracks),
        figures=formula.figures(close.position, close.day),
        daily=track.daily,
        warnings=[text.replace(folder, "") if workspace.path.name else text for text in warnings],
    )


def _underlying(name: str, workspace: WorkspaceData) -> UnderlyingFacts:
    known = workspace.rulebooks.get(name) or workspace.market.instruments.get(name)
    if known is None:
        return UnderlyingFacts(name, None, None, is_index=False)
    return UnderlyingFacts(name, known.name, known.currency, name in workspace.rulebooks)


def _makeup(track: TrackRecord, tracks: TrackRecords) -> Makeup | None:
    """An index with no members of its own shows those of the one index that it follows."""
    formula = track.last.formula
    if formula.has_composition:
        return makeup_of(track, tracks.workspace)
    inputs = tracks.workspace.dependencies.inputs(formula.rulebook.id)
    if len(inputs) != 1:
        return None
    if tracks.of(inputs[0]).last.close.day > track.last.close.day:
        tracks = tracks.up_to(track.last.close.day)
    return _makeup(tracks.of(inputs[0]), tracks)


def _is_simulated(tracks: TrackRecords, indices: Sequence[str], day: date) -> bool:
    workspace, market = tracks.workspace, tracks.workspace.market
    exposures = (workspace.rulebooks[name].exposure for name in indices)
    rates = {terms.rate for terms in exposures if terms and terms.rate}
    rows = (market.rates.origin(name, last[0]) for name in rates if (last := market.rates.latest(name, day)))
    files = [*market.prices.files, *(row.file for row in rows if row)]
    return (
        any(feed.get("type") == "simulated" for feed in workspace.settings.feeds)
        or any(PurePath(file).name.startswith("simulated-") for file in files)
        or any(attribute(market, name, "simulated", day) is True for name in tracks.holdings)
    )


def _of_record(index: str, tracks: TrackRecords, out_of_step: Collection[date]) -> Iterator[str]:
    track = tracks.of(index)
    if not (recorded := track.recorded):
        return
    if days := sorted(day for day in out_of_step if day <= recorded[-1].day):
        yield f"The data no longer agree with {_closes(index, days)}. The recorded levels are shown."
    if days := [day for day in track.levels if day > recorded[-1].day]:
        yield f"The record lacks {_closes(index, days)}. The levels shown for then are not official."
    if problem := tracks.problems.get(index):
        yield f"{index} cannot be calculated after {day_text(track.last.close.day)}: {problem}."
    if stood_in := [each for each in recorded if each.fallbacks]:
        names = some(sorted({name for each in stood_in for name in each.fallbacks}))
        days = [each.day for each in stood_in]
        yield f"Official figures for {names} were missing from {_closes(index, days)}."
    if days := [each.day for each in recorded if each.revision > 1]:
        yield f"A restatement has changed {_closes(index, days)}."
    if days := [new.day for old, new in pairwise(recorded) if old.rulebook != new.rulebook]:
        yield f"The rules of {index} changed on {some(list(map(day_text, days)))}. The latest are described."
    for each in recorded:
        if each.doubts:
            yield f"{index} closed on {day_text(each.day)} although {each.doubts}."


def _of_tables(tracks: TrackRecords, indices: Sequence[str], last: date) -> Iterator[str]:
    """A false split in any candidate can change a selection. Otherwise only the members matter."""
    workspace, market = tracks.workspace, tracks.workspace.market
    rulebooks = [workspace.rulebooks[name] for name in indices]
    selects = any(rulebook.selection for rulebook in rulebooks)
    doubts = suspicions(market, tracks.holdings, workspace.rulebooks)
    for doubt in (*doubts, *doubts_about_rates(rulebooks, market)):
        is_instrument = doubt.id in market.instruments or doubt.id in market.prices
        if doubt.date <= last and (selects or doubt.id in tracks.holdings or not is_instrument):
            first = doubt.cause[0] if doubt.cause.startswith(doubt.id) else doubt.cause[0].upper()
            yield f"{first}{doubt.cause[1:]}."


def _closes(index: str, days: Sequence[date]) -> str:
    span = f"from {day_text(days[0])} to {day_text(days[-1])}" if days[1:] else f"on {day_text(days[0])}"
    return f"{counted(len(days), 'close')} of {index}, {span}"
