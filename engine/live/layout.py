"""All indices in one sparse state, laid out by instrument.

    slot  ─▶ lines ─▶ entries ─▶ bucket, total
    slot  ─▶ legs  ─▶ rate    ─▶ buckets ─▶ total
    index ─▶ lines ─▶ entries ─▶ bucket, total      (for the indices that stand on it)

A line is an instrument as some indices see it: one price, rounding and span of time. An entry is one
index's shares on a line. A bucket is one index's subtotal in one currency, so that an FX quote need
not touch the members. A total is the small part of an index's state that every tick touches.

An index that is an input has one line for each index that stands on it, with its level as the price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.formulas.registry import formula_class
from tickdex.engine.live.dtypes import LEVEL, NO_LEVEL, Rows, to_scaled_int
from tickdex.engine.live.level_steps import level_steps
from tickdex.engine.live.session import FxRate, IndexSession, all_members
from tickdex.engine.numbers import Flags, Floats, Ints


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# `first` and `end` bound a record's children. A `scale` is 10 to the places of rounding, or 0 for none.
# An `anchor` is the price when sums were last renewed. Record numbers are unsigned to spare a sign test.
SLOT = _record(first="u4", end="u4", first_leg="u4", end_leg="u4")
LINE = _record(
    price="f8",
    anchor="f8",
    scale="f8",
    since="i8",
    until="i8",
    time="i8",
    first="u4",
    end="u4",
    slot="i4",
    held="?",
    status="u1",  # on an input index's line: the status of its last level
)
ENTRY = _record(shares="f8", bucket="u4", index="u4")
BUCKET = _record(subtotal="f8", rate="f8")
LEG = _record(rate="u4", second="?", held="?")
RATE = _record(
    value="f8",
    anchor="f8",
    pending="f8",
    settled="f8",
    quote="f8",
    second_quote="f8",
    scale="f8",
    subunits="f8",
    points="f8",  # of a forward, as in `Forward`
    second_points="f8",
    tenor="f8",
    since="i8",
    first="u4",
    end="u4",
    inverted="?",
    second_inverted="?",
    direct="?",
)
# While `value` stays between `floor` and `ceiling`, the day's high and low stand.
TOTAL = _record(value="f8", floor="f8", ceiling="f8", moved="i8")
INDEX = _record(
    scale="f8",  # from value to whole units of the last published place
    charge="f8",
    unit="f8",  # how many of those make one point
    step="f8",  # its unrounded level, in those units, is a multiple of this; 0 if that is not known
    traded="f8",  # the share of its value that has traded today
    day="i8",
    time="i8",
    level="i8",
    open="i8",
    high="i8",
    low="i8",
    previous="i8",
    # Its range since it, or one that stands on it, last began to tick. Within that, no high or low moves.
    recent_high="i8",
    recent_low="i8",
    first="u4",
    end="u4",
    first_line="u4",  # the lines on which other indices hold this one
    end_line="u4",
    first_input="u4",  # in `links`: the lines of its inputs, then the numbers of all its ancestors
    first_ancestor="u4",
    end_ancestor="u4",
    held="i4",
    status="i4",
    ticking="?",  # it has a level for every tick now
    queued="?",
    follows="?",  # all of its terms are input indices
    bounded="?",  # all that stands on it moves with its level alone, and so has its extremes when it does
    needs_trade="?",  # it has no level before its underlying has
)
CURSOR = _record(
    row="i8",
    head="i8",  # of the queue `due`
    tail="i8",
    written="i8",
    clock="i8",
    settled="i8",  # the exact level of the index at `head`
    rate="i8",  # the one in doubt
    drift="i8",  # ticks left until the next resum
    writing="?",
    behind="?",  # some index has moved without a level being written
)

_CACHE_LINE = 64
# The lines of input indices have slots from here on, so that they come after those of instruments.
FIRST_INDEX_SLOT = 1 << 30
UNTRADED = np.iinfo(np.int64).min


class LiveArrays(NamedTuple):
    slots: Rows
    lines: Rows
    entries: Rows
    buckets: Rows
    legs: Rows
    rates: Rows
    totals: Rows
    indices: Rows
    weights: Floats  # by entry: its share of the index's value at the previous close
    members: NDArray[np.uint32]  # by index and member: the entry, and its line
    owners: NDArray[np.uint32]  # by bucket: the index
    links: NDArray[np.uint32]  # see `first_input` in INDEX
    due: NDArray[np.uint32]  # the indices that are waiting for a new level
    levels: Rows
    cursor: Rows


class Layout(NamedTuple):
    state: LiveArrays
    rates: list[FxRate]
    rates_of: list[list[int]]  # by index, in the order of its session's rates


class _Edge(NamedTuple):
    """One index's dependence on one input, by their numbers."""

    source: int  # -1 if the input has no session on the same day, and so never moves it
    dependent: int
    member: int  # the term's row among those of all sessions


def lay_out(sessions: Sequence[IndexSession]) -> Layout:
    """`sessions` must have each index after its inputs."""
    numbers: dict[FxRate, int] = {}
    # Most sessions share one tuple of rates, and a rate is slow to hash.
    shared = {id(session.rates): session.rates for session in sessions}
    numbered = {key: [numbers.setdefault(rate, len(numbers)) for rate in own] for key, own in shared.items()}
    rates_of = [numbered[id(session.rates)] for session in sessions]
    rate_counts = [len(session.rates) for session in sessions]
    bucket_rates = np.array([rate for rates in rates_of for rate in rates], np.int64)
    by_rate = np.argsort(bucket_rates, kind="stable")
    rates = _rates(list(numbers), bucket_rates[by_rate])
    buckets = np.zeros(len(by_rate), BUCKET)
    buckets["rate"] = rates["value"][bucket_rates[by_rate]]

    counts = [len(session.members) for session in sessions]
    members, owner = all_members(sessions)
    edges = _edges(sessions, _starts(counts))
    members["slot"][[edge.member for edge in edges]] = FIRST_INDEX_SLOT + np.arange(len(edges))
    scales = np.array([_scale(session.terms.price_places) for session in sessions])[owner]
    by_line, line_numbers, lines = _lines(members, scales)
    bucket = np.argsort(by_rate)[_starts(rate_counts)[owner] + members["rate"]]
    entries = _aligned(len(members), ENTRY)
    entries["shares"], entries["bucket"], entries["index"] = (
        members["shares"][by_line],
        bucket[by_line],
        owner[by_line],
    )
    places = np.empty((len(members), 2), np.uint32)
    places[by_line, 0] = np.arange(len(members))
    places[by_line, 1] = line_numbers

    # A member that cannot trade today is left out of the share that has.
    can_trade = members["until"] > members["since"]
    values = np.abs(members["shares"]) * members["price"] * buckets["rate"][bucket] * can_trade
    indices = _indices(sessions, counts)
    indices["needs_trade"] &= np.array(counts, np.int64) > 0  # a cash index has no underlying
    indices["follows"] &= np.array(counts, np.int64) > 0
    values[indices["needs_trade"][owner] & can_trade] = 1.0  # its one underlying, whatever its exposure
    tradable = np.bincount(owner, values, len(sessions))
    indices["traded"] = (tradable == 0) & ~indices["needs_trade"]
    weights = values / np.where(tradable > 0, tradable, 1)[owner]
    indices["bounded"] = _bounded(sessions, edges)
    indices["step"] = level_steps(sessions)
    links = _link(indices, edges, len(lines) - len(edges))
    totals = _aligned(len(sessions), TOTAL)
    totals["floor"], totals["ceiling"], totals["moved"] = -np.inf, np.inf, UNTRADED
    slots, legs = _slots(lines[: len(lines) - len(edges)], list(numbers))
    state = LiveArrays(
        *(slots, lines, entries, buckets, legs, rates, totals, indices),
        weights=weights[by_line],
        members=places,
        owners=np.repeat(np.arange(len(sessions), dtype=np.uint32), rate_counts)[by_rate],
        links=links,
        due=np.zeros(3 * len(sessions) + 2, np.uint32),
        levels=np.zeros(2 * len(sessions) + 65536, LEVEL),
        cursor=np.zeros(1, CURSOR),
    )
    state.cursor["settled"] = NO_LEVEL
    return Layout(state, list(numbers), rates_of)


def _aligned(count: int, kind: np.dtype[np.void]) -> Rows:
    """Zeros that begin on a cache line, so that no record of the hot loop lies across two."""
    raw = np.zeros(count * kind.itemsize + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + count * kind.itemsize].view(kind)


def _scale(places: int | None) -> float:
    return 0.0 if places is None else 10.0**places


def _starts(counts: Sequence[int]) -> Ints:
    return np.cumsum([0, *counts], dtype=np.int64)


def _lines(members: Rows, scales: Floats) -> tuple[Ints, NDArray[np.uint32], Rows]:
    """The order of the members by line, their lines' numbers in that order, and the lines."""
    keys = {name: members[name] for name in ("slot", "price", "since", "until")} | {"scale": scales}
    varying = [key.copy() for key in list(keys.values())[1:] if (key != key[:1]).any()]
    # One sort on slot and a hash of the rest. A collision can only split a line in two.
    mixed = np.zeros(len(members), np.uint64)
    for key in varying:
        mixed ^= mixed >> 29
        mixed ^= key.view(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    # From the highest bit down: slot, hash, row. Sorting values is several times as fast as `argsort`.
    row_bits, slot_bits = len(members).bit_length(), int(keys["slot"].max(initial=1)).bit_length()
    packed = (mixed >> (slot_bits + row_bits)) << row_bits
    packed |= keys["slot"].astype(np.uint64) << (64 - slot_bits)
    packed |= np.arange(len(members), dtype=np.uint64)
    packed.sort()
    order = (packed & ((1 << row_bits) - 1)).view(np.int64)
    begins = np.zeros(len(members), np.bool_)
    begins[:1] = True
    for key in (keys["slot"].copy(), *varying):
        ordered = key[order]
        begins[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.flatnonzero(begins)
    lines = _aligned(len(firsts), LINE)
    for name, key in keys.items():
        lines[name] = key[order[firsts]]
    lines["first"], lines["end"] = firsts, np.append(firsts[1:], len(members))[: len(firsts)]
    lines["time"] = UNTRADED
    numbers = begins.astype(np.uint32)  # `cumsum` holds the GIL, and would fill a new array meanwhile
    return order, numbers.cumsum(out=numbers) - 1, lines


def _rates(rates: Sequence[FxRate], bucket_rates: Ints) -> Rows:
    records = np.zeros(len(rates), RATE)
    records["quote"] = records["second_quote"] = 1.0
    records["settled"] = -1.0
    records["first"] = bucket_rates.searchsorted(np.arange(len(rates)))
    records["end"] = bucket_rates.searchsorted(np.arange(len(rates)), "right")
    for record, (conversion, _, places, since, forward) in zip(records, rates, strict=True):
        legs, subunits = conversion.route
        record["value"], record["scale"] = float(conversion.rate), _scale(places)
        record["subunits"], record["since"] = subunits, since
        record["direct"] = len(legs) == 1 and not legs[0].inverted and not forward
        if forward:
            record["tenor"] = float(forward.tenor)
            record["points"], record["second_points"] = [*map(float, forward.points), 0.0][:2]
        for prefix, leg, (_, fixing) in zip(("", "second_"), legs, conversion.fixings, strict=False):
            record[f"{prefix}quote"], record[f"{prefix}inverted"] = float(fixing), leg.inverted
    return records


def _slots(lines: Rows, rates: Sequence[FxRate]) -> tuple[Rows, Rows]:
    uses = sorted(
        (slot, number, leg) for number, rate in enumerate(rates) for leg, slot in enumerate(rate.slots)
    )
    leg_slots = np.array([slot for slot, _, _ in uses], np.int32)
    every = np.arange(max(lines["slot"].max(initial=-1), leg_slots.max(initial=-1)) + 1)
    slots = np.zeros(len(every), SLOT)
    for suffix, children in (("", lines["slot"]), ("_leg", leg_slots)):
        slots[f"first{suffix}"] = children.searchsorted(every)
        slots[f"end{suffix}"] = children.searchsorted(every, "right")
    return slots, np.array([(number, leg, False) for _, number, leg in uses], LEG)


def _indices(sessions: Sequence[IndexSession], counts: Sequence[int]) -> Rows:
    indices = np.zeros(len(sessions), INDEX)
    places = [session.rulebook.rounding.level for session in sessions]
    starts = _starts(counts)
    indices["first"], indices["end"] = starts[:-1], starts[1:]
    indices["unit"] = 10.0 ** np.array(places)
    indices["scale"] = indices["unit"] / [float(session.terms.divisor) for session in sessions]
    indices["charge"] = indices["unit"] * [float(session.terms.charge) for session in sessions]
    indices["day"] = [session.opening.day.toordinal() for session in sessions]
    indices["previous"] = [
        to_scaled_int(session.opening.previous_level, own)
        for session, own in zip(sessions, places, strict=True)
    ]
    indices["needs_trade"] = [formula_class(session.rulebook).follows_underlying for session in sessions]
    indices["follows"] = [
        len(session.inputs) + len(session.terms.forwards) == len(session.members) for session in sessions
    ]
    indices[["level", "open", "high", "low"]] = NO_LEVEL
    return indices


def _edges(sessions: Sequence[IndexSession], starts: Ints) -> list[_Edge]:
    numbers = {(session.rulebook.id, session.opening.day): number for number, session in enumerate(sessions)}
    return sorted(
        _Edge(numbers.get((name, session.opening.day), -1), number, int(starts[number]) + row)
        for number, session in enumerate(sessions)
        for name, row in session.inputs.items()
    )


def _bounded(sessions: Sequence[IndexSession], edges: Sequence[_Edge]) -> Flags:
    bounded = np.ones(len(sessions), np.bool_)
    for source, dependent, _ in reversed(edges):  # so that a dependent is settled before its inputs
        session = sessions[dependent]
        if source >= 0:
            bounded[source] &= bounded[dependent] and len(session.members) == 1 and not session.rates[0].slots
    return bounded


def _link(indices: Rows, edges: Sequence[_Edge], first_line: int) -> NDArray[np.uint32]:
    """Tell each index its dependents, inputs and ancestors. The edges' lines start at `first_line`."""
    sources, numbers = np.array([edge.source for edge in edges], np.int64), np.arange(len(indices))
    indices["first_line"] = first_line + sources.searchsorted(numbers)
    indices["end_line"] = first_line + sources.searchsorted(numbers, "right")
    inputs: dict[int, dict[int, int]] = {}  # by dependent and line: the source
    for line, edge in enumerate(edges, first_line):
        inputs.setdefault(edge.dependent, {})[line] = edge.source
    links: list[int] = []
    ancestors: dict[int, set[int]] = {}
    for number, lines in sorted(inputs.items()):
        direct = set(lines.values()) - {-1}
        ancestors[number] = direct.union(*(ancestors.get(source, ()) for source in direct))
        index = indices[number]
        index["first_input"], index["first_ancestor"] = len(links), len(links) + len(lines)
        links += [*lines, *ancestors[number]]
        index["end_ancestor"] = len(links)
    return np.array(links, np.uint32)
