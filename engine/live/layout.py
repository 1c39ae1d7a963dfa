"""All indices in one sparse state, laid out by instrument.

    slot ─▶ lines ─▶ entries ─▶ bucket, total
    slot ─▶ legs  ─▶ rate    ─▶ buckets ─▶ total

A line is an instrument as some indices see it: one price, rounding and span of time. An entry is one
index's shares on a line. A bucket is one index's subtotal in one currency, so that an FX quote need
not touch the members. A total is the little of an index that every tick needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickdex.engine.live.dtypes import LEVEL, NO_LEVEL, Rows, to_scaled_int
from tickdex.engine.live.session import MEMBER, FxRate, IndexSession
from tickdex.engine.numbers import Floats, Ints


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# `first` and `end` bound a record's children. A `scale` is 10 to the places of rounding, or 0 for none.
# An `anchor` is the price at the last resum. Numbers of records are unsigned to spare a sign test.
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
    gearing="f8",
    traded="f8",
    leader_step="i8",  # how many of the leader's units make one of `underlying`
    underlying="i8",
    underlying_places="i4",
    day="i8",
    time="i8",
    level="i8",
    open="i8",
    high="i8",
    low="i8",
    previous="i8",
    first="u4",
    end="u4",
    follower="i4",  # the first, or -1
    next_follower="i4",
    held="i4",
    status="i4",
    ticking="?",
    queued="?",
    follows="?",
    needs_trade="?",  # a decrement index has no level before its underlying has
)
CURSOR = _record(
    row="i8",
    head="i8",  # of `due`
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
    due: NDArray[np.uint32]  # indices waiting to have their level worked out
    levels: Rows
    cursor: Rows


class Layout(NamedTuple):
    state: LiveArrays
    rates: list[FxRate]
    rates_of: list[list[int]]  # by index, in the order of its session's rates


def lay_out(sessions: Sequence[IndexSession]) -> Layout:
    """`sessions` must have each leader before its followers."""
    numbers: dict[FxRate, int] = {}
    rates_of = [[numbers.setdefault(rate, len(numbers)) for rate in session.rates] for session in sessions]
    rate_counts = [len(session.rates) for session in sessions]
    bucket_rates = np.array([rate for rates in rates_of for rate in rates], np.int64)
    by_rate = np.argsort(bucket_rates, kind="stable")
    rates = _rates(list(numbers), bucket_rates[by_rate])
    buckets = np.zeros(len(by_rate), BUCKET)
    buckets["rate"] = rates["value"][bucket_rates[by_rate]]

    counts = [len(session.members) for session in sessions]
    members = np.frombuffer(b"".join(session.members.data for session in sessions), MEMBER)
    owner = np.repeat(np.arange(len(sessions)), counts)
    scales = np.array([_scale(session.price_places) for session in sessions])[owner]
    by_line, lines = _lines(members, scales)
    bucket = np.argsort(by_rate)[_starts(rate_counts)[owner] + members["rate"]]
    entries = _aligned(len(members), ENTRY)
    entries["shares"], entries["bucket"], entries["index"] = (
        members["shares"][by_line],
        bucket[by_line],
        owner[by_line],
    )
    places = np.empty((len(members), 2), np.uint32)
    places[by_line, 0] = np.arange(len(members))
    places[by_line, 1] = np.repeat(np.arange(len(lines)), lines["end"] - lines["first"])

    # A member that cannot trade today is left out of the share that has.
    values = (
        members["shares"] * members["price"] * buckets["rate"][bucket] * (members["until"] > members["since"])
    )
    tradable = np.bincount(owner, values, len(sessions))
    indices = _indices(sessions, counts)
    indices["traded"] = (tradable == 0) & ~indices["needs_trade"]
    totals = _aligned(len(sessions), TOTAL)
    totals["floor"], totals["ceiling"], totals["moved"] = -np.inf, np.inf, UNTRADED
    slots, legs = _slots(lines, list(numbers))
    state = LiveArrays(
        *(slots, lines, entries, buckets, legs, rates, totals, indices),
        weights=(values / np.where(tradable > 0, tradable, 1)[owner])[by_line],
        members=places,
        owners=np.repeat(np.arange(len(sessions), dtype=np.uint32), rate_counts)[by_rate],
        due=np.zeros(2 * len(sessions) + 1, np.uint32),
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


def _lines(members: Rows, scales: Floats) -> tuple[Ints, Rows]:
    """The order of the members by line, and the lines."""
    keys = {name: members[name] for name in ("slot", "price", "since", "until")} | {"scale": scales}
    # One sort on slot and a hash of the rest. A collision can only split a line in two.
    mixed = np.zeros(len(members), np.uint64)
    for name in ("price", "since", "until", "scale"):
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ keys[name].view(np.uint64)) * np.uint64(
            0x9E3779B97F4A7C15
        )
    order = np.argsort(
        members["slot"].astype(np.uint64) << np.uint64(32) | mixed >> np.uint64(32), kind="stable"
    )
    begins = np.arange(len(members)) == 0
    for key in keys.values():
        ordered = key[order]
        begins[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.flatnonzero(begins)
    lines = _aligned(len(firsts), LINE)
    for name, key in keys.items():
        lines[name] = key[order[firsts]]
    lines["first"], lines["end"] = firsts, np.append(firsts[1:], len(members))[: len(firsts)]
    lines["time"] = UNTRADED
    return order, lines


def _rates(rates: Sequence[FxRate], bucket_rates: Ints) -> Rows:
    records = np.zeros(len(rates), RATE)
    records["quote"] = records["second_quote"] = 1.0
    records["settled"] = -1.0
    records["first"] = bucket_rates.searchsorted(np.arange(len(rates)))
    records["end"] = bucket_rates.searchsorted(np.arange(len(rates)), "right")
    for record, (conversion, _, places, since) in zip(records, rates, strict=True):
        legs, subunits = conversion.route
        record["value"], record["scale"] = float(conversion.rate), _scale(places)
        record["subunits"], record["since"] = subunits, since
        record["direct"] = len(legs) == 1 and not legs[0].inverted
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
    indices["scale"] = 10.0 ** np.array(places) / [session.divisor for session in sessions]
    indices["charge"] = 10.0 ** np.array(places) * [session.charge for session in sessions]
    indices["day"] = [session.opening.day.toordinal() for session in sessions]
    indices["previous"] = [
        to_scaled_int(session.opening.previous_level, own)
        for session, own in zip(sessions, places, strict=True)
    ]
    indices["needs_trade"] = [session.rulebook.formula == "decrement" for session in sessions]
    indices["follows"] = [session.leader is not None for session in sessions]
    indices[["level", "open", "high", "low", "follower", "next_follower"]] = NO_LEVEL
    # A leader that is on another day has nothing to say to its follower.
    leaders = {(session.rulebook.id, session.opening.day): number for number, session in enumerate(sessions)}
    for number, session in reversed(list(enumerate(sessions))):
        if (leader := leaders.get((session.leader or "", session.opening.day))) is not None:
            kept = (
                places[leader] if session.price_places is None else min(places[leader], session.price_places)
            )
            index = indices[number]
            index["leader_step"], index["gearing"] = (
                10 ** (places[leader] - kept),
                session.gearing / 10.0**kept,
            )
            index["underlying_places"] = kept
            index["next_follower"], indices["follower"][leader] = indices["follower"][leader], number
    return indices
