"""Price moves that disagree with the actions: splits that do not show, jumps, and pence for pounds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from math import log, sqrt

import numpy as np

from tickdex.engine.actions import Action
from tickdex.engine.data_checks.suspicion import Suspicion
from tickdex.engine.fx import major
from tickdex.engine.market import Market
from tickdex.engine.numbers import Ints
from tickdex.engine.series import Series

# Moves are log returns, so that halving and doubling have the same size.
_JUMP = log(1.3)
# High volume suggests real news. At this multiple of the usual volume, the threshold for a jump is higher.
_NEWS_VOLUME, _JUMP_ON_NEWS = 4, log(1.8)
_NOT_SHOWN = log(1.07)
_HUNDREDFOLD, _NEARLY = log(100), log(1.25)
_NEARBY_ROWS = 5

_SHARE_CHANGES = ("split", "stock_dividend")
_CASH = ("dividend", "special_dividend")
_NO_EFFECT = ("coupon_change", "halt")
_IN_DISTRESS = ("insolvency", "default", "flat")


@dataclass(frozen=True)
class _PriceMove:
    """The move from one close of an instrument to its next (at `row`), with the actions in between."""

    id: str
    row: int
    day: date
    before: float
    after: float
    actions: Sequence[Action]
    # The log return that the actions alone would cause; `None` for action types that are not modelled.
    expected: float | None

    @property
    def log_return(self) -> float:
        return log(self.after / self.before)

    @property
    def unexplained(self) -> float:
        return self.log_return - (self.expected or 0)

    @property
    def description(self) -> str:
        return f"from {self.before:.6g} to {self.after:.6g}"


def odd_moves(market: Market) -> Iterator[Suspicion]:
    for moves in _large_moves(market).values():
        jumps = [move for move in moves if _is_jump(move, market)]
        for move in moves:
            splits = [action for action in move.actions if action.type == "split"]
            if len(splits) > len({action.date for action in splits}):
                yield _two_splits(move, splits)
            elif _is_not_shown(move):
                yield _not_shown(move, jumps)
            else:
                continue
            if move in jumps:
                jumps.remove(move)
        yield from _jumps(jumps, market)


def _large_moves(market: Market) -> dict[str, list[_PriceMove]]:
    """By instrument, the moves that are large or span a large action. This filters out most rows."""
    prices = market.prices
    ratios = prices.close[1:] / prices.close[:-1]
    large = np.flatnonzero((ratios > np.exp(_JUMP)) | (ratios < np.exp(-_JUMP))) + 1
    actions = [action for action in market.actions.all if action.index is None]
    days_before = np.array([action.date.toordinal() - 1 for action in actions], np.int64)
    befores = prices.latest_rows(prices.handles(action.id for action in actions), days_before)
    between: dict[int, list[Action]] = defaultdict(list)
    for action, before in zip(actions, befores.tolist(), strict=True):
        between[before + 1].append(action)
    sizes = np.array([float(a.amount or 0) if a.type in _CASH else np.inf for a in actions])
    large_actions = befores[sizes > prices.close[befores] * _NOT_SHOWN / 2] + 1

    firsts = first_rows(prices)
    rows = np.setdiff1d(np.union1d(large, large_actions), [*firsts, len(prices.close)])
    moves = defaultdict(list)
    for row, place in zip(rows.tolist(), (firsts.searchsorted(rows, "right") - 1).tolist(), strict=True):
        name, (before, after) = prices.ids[place], prices.close[row - 1 : row + 1].tolist()
        expected = _expected(before, between[row], market)
        day = date.fromordinal(int(prices.days[row]))
        moves[name].append(_PriceMove(name, row, day, before, after, between[row], expected))
    return moves


def first_rows(prices: Series) -> Ints:
    """Where each id's rows begin, in the order of `ids`."""
    return np.array([prices.rows(name).start for name in prices.ids], np.int64)


def _expected(before: float, actions: Sequence[Action], market: Market) -> float | None:
    price = before
    for action in actions:
        listed = market.instruments.get(action.id)
        paid_in, quoted_in = (
            major(code or (listed.currency if listed else "")) for code in (action.currency, None)
        )
        if action.type in _SHARE_CHANGES:
            price /= float(action.ratio) + (action.type == "stock_dividend")
        elif action.type in _CASH and paid_in[0] == quoted_in[0]:
            price -= float(action.amount or 0) * quoted_in[1] / paid_in[1]
        elif action.type not in _NO_EFFECT and action.type != "dividend":
            return None
    # The floor keeps the logarithm defined for a dividend above the price, which is reported as not shown.
    return log(max(price / before, 1e-9))


def _is_hundredfold(move: _PriceMove) -> bool:
    return abs(abs(move.unexplained) - _HUNDREDFOLD) < _NEARLY and abs(move.log_return) > _JUMP


def _is_not_shown(move: _PriceMove) -> bool:
    """Whether the price stayed nearer its old value than its adjusted one, or is far from the latter."""
    if not move.expected or abs(move.expected) < _NOT_SHOWN or _is_hundredfold(move):
        return False
    unexplained = abs(move.unexplained)
    return unexplained > _NOT_SHOWN and (unexplained > abs(move.log_return) or unexplained > log(1.4))


def _is_jump(move: _PriceMove, market: Market) -> bool:
    if _is_hundredfold(move):
        return True
    if move.expected is None:
        return False
    prices = market.prices
    weeks = (prices.days[move.row] - prices.days[move.row - 1]) / 7
    limit = _JUMP_ON_NEWS if _is_news(move, prices) else _JUMP
    if abs(move.unexplained) <= limit * sqrt(min(max(weeks / 2, 1), 3)):
        return False
    return not any(a.type in _IN_DISTRESS and a.date <= move.day for a in market.actions.of(move.id))


def _is_news(move: _PriceMove, prices: Series) -> bool:
    if "volume" not in prices.columns:
        return False
    volume = prices.columns["volume"]
    usual = np.median(volume[max(move.row - 20, prices.rows(move.id).start) : move.row])
    return bool(volume[move.row] > _NEWS_VOLUME * usual > 0)


def _two_splits(move: _PriceMove, splits: Sequence[Action]) -> Suspicion:
    terms = " and ".join(f"{action.new:f} for {action.old:f}" for action in splits)
    cause = (
        f"{move.id} has {len(splits)} splits on {splits[-1].date}, {terms}, "
        f"and its close goes {move.description}"
    )
    return Suspicion(
        "split", move.id, splits[-1].date, move.day, cause, "Remove the false one.", splits[-1].origin
    )


def _not_shown(move: _PriceMove, jumps: list[_PriceMove]) -> Suspicion:
    """Report an action that the closes do not show.

    A nearby jump that it explains is removed from `jumps`.
    """
    changes = [action for action in move.actions if action.type in _SHARE_CHANGES]
    cash = [action for action in move.actions if action.type in _CASH]
    action = changes[-1] if changes else max(cash, key=lambda action: action.amount or 0)
    terms = f"{action.new:f} for {action.old:f}" if changes else f"{action.amount:f}"
    what = f"the {action.type.replace('_', ' ')} of {move.id} on {action.date} ({terms})"
    remedy = "Check the amount, its currency and its date."
    if changes:
        remedy = "Remove it if it is false, or if the prices are already adjusted for it."
    expected = move.expected or 0
    for jump in jumps:
        if 0 < abs(jump.row - move.row) <= _NEARBY_ROWS and abs(jump.unexplained - expected) < _NOT_SHOWN:
            remedy = f"The prices show it on {jump.day}: correct its date."
            jumps.remove(jump)
            break
    if changes and abs(move.log_return + expected) < min(_NOT_SHOWN, abs(move.log_return)):
        remedy = "The prices show the reverse: swap `new` and `old`."
    cause = f"{what} does not show in its closes, which go {move.description}"
    return Suspicion(
        "split" if changes else "dividend", move.id, action.date, move.day, cause, remedy, action.origin
    )


def _jumps(jumps: list[_PriceMove], market: Market) -> Iterator[Suspicion]:
    """Report the jumps. A jump and its reversal are one error: the closes between them are wrong."""
    while jumps:
        move = jumps.pop(0)
        in_pence = _is_hundredfold(move)
        back = ""
        until = move.day
        if (
            jumps
            and abs(jumps[0].unexplained + move.unexplained) < _NEARLY
            and (in_pence or jumps[0].row - move.row <= _NEARBY_ROWS)
        ):
            until = jumps.pop(0).day
            back = f" and back on {until}"
        cause = f"the close of {move.id} jumps {move.description} on {move.day}{back}"
        if in_pence:
            listed = market.instruments.get(move.id)
            remedy = f"Give all its closes in {listed.currency if listed else 'one unit'}."
            yield Suspicion(
                "pence", move.id, move.day, until, f"{cause}, like a switch between pence and pounds", remedy
            )
        else:
            remedy = "Check those closes." if back else "Check the close, or add the split or other action."
            yield Suspicion(
                "jump", move.id, move.day, until, f"{cause}, with no action to explain it", remedy
            )
