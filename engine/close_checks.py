"""Check a day's official closes and fixings against what else is known, before a close is recorded.

The day's own trades are the best evidence. Without them there is only the previous close, from which a
real move can be of any size, so only the marks of a clerical error make a close suspect.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from math import expm1, log, log10
from statistics import median
from typing import Any, Literal, NamedTuple

import numpy as np

from tickdex.engine.calendars import Calendar
from tickdex.engine.day_figures import DayFigures, Figure
from tickdex.engine.errors import some
from tickdex.engine.formulas.base import Close, Formula, Opening
from tickdex.engine.numbers import Floats

_SLIP_MARGIN = log10(1.15)  # how near to a power of ten a slipped decimal point comes, after the day's move
_ABSURD_RISE, _ABSURD_FALL = 5, 30  # overnight, by these factors, with no trade to confirm it
_INVERSION_MOVE = log(1.02)  # a pair that is nearer to parity than this cannot be told from its inverse
_SWAP_MARGIN = 0.05
# A repeated file: this share of the closes equals the day before's. Without trades it takes all of them.
_REPEATED_SHARE, _FEWEST_REPEATED = 0.8, 4
_MOST_PEERS = 200
_MOVED, _CLEARLY_MOVED = 0.001, 0.005
# A member that leaves the others behind by the first of these overnight may have split, 5 for 4 or more.
# Results do that too, so below the second it is mentioned only if it moves the index by the third.
_GAP, _WIDE_GAP, _NOTICEABLE = log(1.22), log(1.8), 0.001
# Figures that are just outside the day's range are mentioned if the level is this far from the last trades'.
_NOTICEABLE_SUM = 0.01
# As shares of the level: what no action's terms add to it, and what no entrants' spreads take from it.
_ABSURD_GAIN, _ABSURD_SPREAD = 0.5, 0.1
_SURELY_BELOW = 0.98  # of a limit, whichever way round a ratio is taken


class Suspect(NamedTuple):
    """Something that looks wrong. If it does not `hold` the close, it could as well be a real move."""

    evidence: str
    points: float  # by how much it raises the level
    holds: bool = True
    table: Literal["prices", "fx"] = "prices"
    ids: Sequence[str] = ()  # whose rows are not to be trusted
    parts: Sequence[tuple[Figure, float]] = ()  # the figures in question, each with its share of the points

    def __str__(self) -> str:
        return f"{self.evidence} ({self.points:+.2f} points)"


@dataclass
class CloseCheck:
    """`required` are the formula's required prices. The start date has no opening."""

    formula: Formula[Any]
    opening: Opening[Any] | None
    close: Close[Any]
    required: Sequence[str]
    figures: DayFigures

    def suspects(self) -> list[Suspect]:
        """Those with the greatest effect come first."""
        formula, opening, close = self.formula, self.opening, self.close
        ids, prices = formula.member_prices(opening.position) if opening else ((), None)
        fixings = self.figures.fixings(formula.pairs(opening or Opening.of_start(close)))
        is_plain = prices is not None and ids == self.required and self._are_plain(prices, fixings)
        closes = [] if is_plain else self._closes(ids, prices)
        found = [*self._repeats(closes), *filter(None, map(self._wrong_close, closes))]
        found += filter(None, map(self._wrong_fixing, fixings))
        if named := {name for suspect in found for name in suspect.ids}:
            closes, fixings = ([row for row in rows if row.id not in named] for rows in (closes, fixings))
        found += [*self._gaps([row for row in closes if row.previous]), *self._near_misses(closes, fixings)]
        found += self._terms(opening, ids) if opening else ()
        return sorted(found, key=lambda suspect: -abs(suspect.points))

    def _closes(self, ids: Sequence[str], opening_prices: Floats | None) -> list[Figure]:
        adjusted = {} if opening_prices is None else dict(zip(ids, opening_prices.tolist(), strict=True))
        return [
            row
            if (previous := adjusted.get(row.id, row.previous)) == row.previous
            else row._replace(previous=previous)
            for row in self.figures.closes(self.required)
        ]

    def _are_plain(self, previous: Floats, fixings: Sequence[Figure]) -> bool:
        """Whether no check can find anything in the closes, as on most days. This tells it in arrays."""
        prices, unadjusted, misses = self.figures.columns(self.required)
        if not len(previous) or not np.minimum.reduce(previous) > 0:
            return False
        if _largest(np.log(prices / previous)) > _SURELY_BELOW * _GAP:
            return False
        is_adjusted = unadjusted.tobytes() != previous.tobytes()
        if (
            is_adjusted
            and _largest(np.log(unadjusted / previous)) > _SURELY_BELOW * 2 * self.figures.tolerance
        ):
            return False
        if np.count_nonzero(repeated := prices == unadjusted):
            _, exchanges = self.formula.market.numbered_exchanges(self.required)
            priced, stale = (np.bincount(exchanges, each).tolist() for each in (prices > 0, repeated))
            if any(count and count >= _REPEATED_SHARE * of for count, of in zip(stale, priced, strict=True)):
                return False
        fx_misses = [abs(log(row.price / row.trades.last)) for row in fixings if row.trades]
        if max([_largest(misses), *fx_misses]) < _SURELY_BELOW * _NOTICEABLE_SUM / 2:
            return True
        ids, weights, _ = self.formula.member_weights(self.close.position)
        if ids != self.required:
            return False
        most = abs(weights.dot(misses)) + np.add.reduce(np.abs(weights)) * sum(map(expm1, fx_misses))
        return bool(most < _SURELY_BELOW * _NOTICEABLE_SUM)

    def _wrong_close(self, row: Figure) -> Suspect | None:
        if row.admitted:
            return None
        if row.trades:
            evidence, expected = f"it traded {row.trades}", row.trades.last
        elif slip := _slip(row):
            evidence, expected = f"it was {row.previous:.10g} before, {slip}", row.previous
        else:
            return None
        points = self._points(row, expected)
        return Suspect(f"{self._stated(row)}, but {evidence}", points, ids=[row.id], parts=[(row, points)])

    def _wrong_fixing(self, row: Figure) -> Suspect | None:
        expected, holds = row.trades.last if row.trades else row.previous, True
        if not expected:
            return None
        move = abs(log(row.price / expected))
        inverted = move > _INVERSION_MOVE and abs(log(row.price * expected)) < move / 3
        if row.trades:
            elsewhere = not row.trades.admits(row.price, _CLEARLY_MOVED)
            if row.admitted and not (elsewhere and (inverted or row.repeated)):
                return None
            evidence = f"it was quoted {row.trades}"
        elif row.admitted or not (inverted or move > log(1 + self.figures.tolerance)):
            return None
        else:
            evidence, holds = f"it was {row.previous:.10g} before", bool(inverted or _slip(row))
        likeness = ", like an inverted rate" if inverted else ", like a repeated file" if row.repeated else ""
        text = f"{self._stated(row, 'fx')}, but {evidence}{likeness}"
        points = self._fx_points(row, expected)
        return Suspect(text, points, holds, "fx", [row.id] if holds else [], [(row, points)])

    def _repeats(self, closes: Sequence[Figure]) -> Iterator[Suspect]:
        """Vendors send a file for each market, so each exchange's closes are also judged by themselves."""
        if not any(row.repeated for row in closes):
            return
        by_exchange = defaultdict(list)
        for row, exchange in zip(closes, self.formula.market.exchanges_of(r.id for r in closes), strict=True):
            if exchange is None or exchange.is_open(self.close.day):
                by_exchange[exchange].append(row)
        whole = [row for rows in by_exchange.values() for row in rows]
        groups = (
            rows for exchange, rows in by_exchange.items() if _is_repeated(self._with_peers(rows, exchange))
        )
        for rows in [whole] if _is_repeated(whole) else groups:
            stale = [row for row in rows if row.repeated]
            traded = [(row, row.trades.last) for row in stale if row.trades]
            evidence = (
                f"{self._place(stale[0])}the closes of {some([row.id for row in stale])} are the day before's"
            )
            if traded:
                row, last = max(traded, key=lambda pair: abs(log(pair[1] / pair[0].price)))
                evidence += (
                    f", but the market moved: {row.id} is {row.price:.10g}, and last traded at {last:.10g}"
                )
            else:
                evidence += ", like a repeated file"
            parts = [(row, self._points(row, row.trades.last) if row.trades else 0.0) for row in stale]
            yield Suspect(
                evidence, sum(each for _, each in parts), ids=[row.id for row in stale], parts=parts
            )

    def _with_peers(self, rows: Sequence[Figure], exchange: Calendar | None) -> Sequence[Figure]:
        """Too few members to tell are judged together with the table's other closes of their exchange."""
        if len(rows) < _FEWEST_REPEATED and all(row.repeated and not row.trades for row in rows):
            market = self.formula.market
            peers = (name for name in market.prices.ids if exchange in (None, market.exchange_of(name)))
            return self.figures.closes(list({*(row.id for row in rows), *islice(peers, _MOST_PEERS)}))
        return rows

    def _gaps(self, closes: Sequence[Figure]) -> Iterator[Suspect]:
        """Members that jumped overnight and by themselves: swapped rows, a missing action, or real news."""
        moves = [log(row.price / row.previous) for row in closes]
        if max(map(abs, moves), default=0) < min(_GAP, self.figures.tolerance):
            return
        market_move = median(moves) if len(moves) > 2 else 0.0
        market_move = market_move if abs(market_move) < _WIDE_GAP else 0.0  # no market moves so far
        gaps = {
            row: abs(move - market_move)
            for row, move in zip(closes, moves, strict=True)
            if self._lacks_its_action(row, market_move)
            or (
                min(abs(move - market_move), abs(move)) > _GAP
                and not (row.trades and row.trades.admits(row.previous, 2 * self.figures.tolerance))
            )
        }
        for one, other in combinations([row for row in gaps if not row.admitted][:20], 2):
            if (
                one in gaps
                and other in gaps
                and _near(one.price, other.previous)
                and _near(other.price, one.previous)
            ):
                evidence = (
                    f"{self._stated(one)} and that of {other.id} {other.price:.10g}, like two swapped rows"
                )
                parts = [(one, self._points(one, other.price)), (other, self._points(other, one.price))]
                yield Suspect(evidence, parts[0][1] + parts[1][1], ids=[one.id, other.id], parts=parts)
                del gaps[one], gaps[other]
        for row, gap in gaps.items():
            points = self._points(row, row.previous)
            if gap > _WIDE_GAP or abs(points) > _NOTICEABLE * float(self.close.level):
                evidence = f"it was {row.previous:.10g} before, as if an action were missing or false"
                yield Suspect(
                    f"{self._stated(row)}, but {evidence}", points, holds=False, parts=[(row, points)]
                )

    def _lacks_its_action(self, row: Figure, market_move: float) -> bool:
        """Whether the day's actions adjust its price by much, and the close shows nothing of that."""
        if row.unadjusted in (0, row.previous):
            return False
        adjustment = abs(log(row.previous / row.unadjusted))
        move = abs(log(row.price / row.unadjusted) - market_move)
        return adjustment > 2 * self.figures.tolerance and move < adjustment / 3

    def _terms(self, opening: Opening[Any], ids: Sequence[str]) -> Iterator[Suspect]:
        """Exit prices and entrants' asks move the level without being any member's close."""
        steps, level = list(opening.steps), float(opening.previous_level)
        if len(self.formula.member_prices(self.close.position)[0]) < len(ids):
            steps += self.formula.moves(opening, self.close)
        for step in steps:
            share = float(step.points) / level if level else 0.0
            if step.kind == "action" and abs(share) > _NOTICEABLE_SUM:
                actions = self.formula.market.actions.of(step.id or "")
                due = [each for each in actions if opening.previous_day < each.date <= opening.day]
                place = f"{due[-1].origin}: " if due and due[-1].origin else ""
                evidence = f"{place}the terms of an action of {step.id} are far from its price ({step.note})"
                yield Suspect(evidence, float(step.points), share > _ABSURD_GAIN)
            elif step.kind == "rebalance" and abs(share) > _NOTICEABLE_SUM:
                evidence = f"the entrants' asks of {opening.previous_day} are far from their bids"
                yield Suspect(evidence, float(step.points), abs(share) > _ABSURD_SPREAD)

    def _near_misses(self, closes: Sequence[Figure], fixings: Sequence[Figure]) -> Iterator[Suspect]:
        """A small error in a heavy member or a main currency costs more than a large one elsewhere."""
        traded = [
            (row, row.trades, table)
            for rows, table in ((closes, "prices"), (fixings, "fx"))
            for row in rows
            if row.trades
        ]
        outside = [
            place
            for place, (row, trades, _) in enumerate(traded)
            if abs(row.price / trades.last - 1) > _NOTICEABLE_SUM / 2 and not trades.admits(row.price, _MOVED)
        ]
        if not outside:
            return
        effects = [
            (self._fx_points if table == "fx" else self._points)(row, trades.last)
            for row, trades, table in traded
        ]
        points = sum(effects)
        if abs(points) > _NOTICEABLE_SUM * (float(self.close.level) - points):
            row, trades, table = traded[max(outside, key=lambda place: abs(effects[place]))]
            others = f", and {len(outside) - 1} more are outside their ranges" if outside[1:] else ""
            evidence = f"{self._stated(row, table)}, but it traded {trades}{others}"
            parts = [(traded[place][0], effects[place]) for place in outside]
            yield Suspect(evidence, points, holds=False, parts=parts)

    def _stated(self, row: Figure, table: str = "prices") -> str:
        kind = "fixing" if table == "fx" else "close"
        return f"{self._place(row, table)}the {kind} of {row.id} is {row.price:.10g}"

    def _place(self, row: Figure, table: str = "prices") -> str:
        market = self.formula.market
        origin = (market.fx.series if table == "fx" else market.prices).origin(row.id, self.close.day)
        return f"{origin}: " if origin else ""

    def _points(self, row: Figure, expected: float) -> float:
        return self._values.get(row.id, (0.0, ""))[0] * (1 - expected / row.price)

    def _fx_points(self, row: Figure, expected: float) -> float:
        fx, target, points = self.formula.market.fx, self.formula.rulebook.currency, 0.0
        for currency, value in self._by_currency.items():
            for leg in fx.route(currency, target, self.close.day).legs:
                if leg.pair == row.id:
                    points += value * (1 - (expected / row.price) ** (-1 if leg.inverted else 1))
        return points

    @cached_property
    def _by_currency(self) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for value, currency in self._values.values():
            totals[currency] += value
        return totals

    @cached_property
    def _values(self) -> dict[str, tuple[float, str]]:
        """Each member's part of the level, and its currency."""
        ids, weights, currencies = self.formula.member_weights(self.close.position)
        parts = zip((weights * float(self.close.level)).tolist(), currencies, strict=True)
        return dict(zip(ids, parts, strict=True))


def _largest(values: Floats) -> float:
    """In size, ignoring NaN."""
    return float(np.fmax.reduce(np.abs(values), initial=0))


def _slip(row: Figure) -> str | None:
    ratio = row.price / row.previous if row.previous else 1
    digits = abs(log10(ratio))
    if round(digits) and abs(digits - round(digits)) < _SLIP_MARGIN:
        return (
            "like pence for pounds or the reverse" if round(digits) == 2 else "like a slipped decimal point"
        )
    return None if 1 / _ABSURD_FALL < ratio < _ABSURD_RISE else "like another column or currency"


def _is_repeated(rows: Sequence[Figure]) -> bool:
    stale = [row for row in rows if row.repeated]
    traded = [(row.price, row.trades) for row in stale if row.trades]
    if not traded:
        return len(stale) == len(rows) >= _FEWEST_REPEATED
    if len(stale) < _REPEATED_SHARE * len(rows):
        return False
    if len(stale) < _FEWEST_REPEATED:  # so few can be unchanged by chance
        return not any(trades.admits(price, _CLEARLY_MOVED) for price, trades in traded)
    return 2 * sum(abs(trades.last / price - 1) > _MOVED for price, trades in traded) >= len(traded)


def _near(price: float, other: float) -> bool:
    return abs(price / other - 1) < _SWAP_MARGIN
