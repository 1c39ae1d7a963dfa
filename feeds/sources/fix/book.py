"""Ticks from snapshots and incremental refreshes: trades, and the mid of the best bid and offer."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from simplefix import constants as fix

from tickdex.engine.ticks import ANY_SLOT, Symbols, Ticks
from tickdex.engine.times import DAY, HOUR
from tickdex.feeds.decoding.records import BatchBuilder, cancellation, correction, parse_tick, slot_of
from tickdex.feeds.decoding.values import number_of, time_of
from tickdex.feeds.sources.fix.session import Message

REQUEST_ID, ENTRY_TYPE, ENTRY_ID, UPDATE_ACTION = b"262", b"269", b"278", b"279"
_PRICE, _DATE, _TIME, _CONDITIONS, _POSITION, _LEVEL = b"270", b"272", b"273", b"277", b"290", b"1023"
BID, OFFER, TRADE, INDEX_VALUE = "0123"
_NEW, _DELETE = "0", "2"
_REFERENCE = b"280"  # the id that an entry had, where a change gives it a new one
_TRADES_REMEMBERED = 100_000

_TIMESTAMP = re.compile(r"(\d{4})(\d\d)(\d\d)-(.+)")

_Entry: TypeAlias = dict[bytes, str]


class _Side(NamedTuple):
    price: float
    entry_id: str


_Top: TypeAlias = dict[str, _Side]  # by entry type


class OrderBooks:
    """The top of each symbol's book."""

    def __init__(
        self,
        symbols: Symbols,
        ids: Mapping[str, str],
        takes_quotes: Callable[[str], bool],
        skip_conditions: Collection[str] = (),
    ) -> None:
        self._symbols, self._ids = symbols, ids
        self._takes_quotes, self._skipped = takes_quotes, frozenset(skip_conditions)
        self._tops: dict[str, _Top] = {}
        self._traded: dict[str, str] = {}  # the symbols of recent trades, by id
        # By symbol, the last trade's price and the last quote. A snapshot without times repeats those.
        self._last_prices: dict[str, float | None] = {}
        self._last_quotes: dict[str, tuple[float, float]] = {}

    def clear(self) -> None:
        """Forget all quotes after a sequence gap, so that no mid pairs a new bid with a stale offer."""
        self._tops.clear()

    def apply(self, message: Message, requested: str = "") -> Ticks:
        """The ticks of a message. `requested` is the symbol of the request that it answers."""
        snapshot = message.type == fix.MSGTYPE_MARKET_DATA_SNAPSHOT_FULL_REFRESH
        batch, symbol = BatchBuilder(), requested or message[fix.TAG_SYMBOL]
        moved: dict[str, int | None] = {}  # when each symbol's top last changed
        if snapshot:
            symbol = message[fix.TAG_SYMBOL] or requested
            self._tops.pop(symbol, None)
        known_before, requested = symbol in self._last_prices, symbol
        for entry in _entries(message, ENTRY_TYPE if snapshot else UPDATE_ACTION):
            kind, known = self._referred_to(entry)
            symbol = entry.get(fix.TAG_SYMBOL) or known or symbol  # left out when it repeats
            time = _time(entry, message)
            if kind in (BID, OFFER) and self._takes_quotes(symbol):
                if _update(self._tops.setdefault(symbol, {}), kind, entry, snapshot):
                    moved[symbol] = max(time or 0, moved.get(symbol) or 0) or None
            elif kind in (TRADE, INDEX_VALUE):
                price = number_of(entry.get(_PRICE))
                if (
                    snapshot
                    and _TIME not in entry
                    and not (known_before and price != self._last_prices[requested])
                ):
                    batch.add("filtered", f"{symbol} {price}: a snapshot's last trade, of an unknown time")
                else:
                    self._trade(batch, symbol, time, kind, entry)
                if entry.get(UPDATE_ACTION) != _DELETE:
                    self._last_prices[symbol] = price
        if snapshot:
            self._last_prices.setdefault(requested, None)
        for symbol, time in moved.items():
            if len(top := self._tops[symbol]) == 2:
                bid, ask = top[BID].price, top[OFFER].price
                if snapshot and self._last_quotes.get(symbol) == (bid, ask):
                    continue
                self._last_quotes[symbol] = bid, ask
                verdict = parse_tick(
                    self._symbols, self._ids.get(symbol, symbol), time, None, bid, ask, mids=True
                )
                batch.add(verdict, f"{symbol} {bid} {ask}")
        return batch.take()

    def _trade(self, batch: BatchBuilder, symbol: str, time: int | None, kind: str, entry: _Entry) -> None:
        shown = " ".join([symbol, *(f"{tag.decode()}={value}" for tag, value in entry.items())])
        name, action, price = self._ids.get(symbol, symbol), entry.get(UPDATE_ACTION, _NEW), entry.get(_PRICE)
        trade = entry.get(ENTRY_ID) if kind == TRADE else None
        if trade:
            self._traded[trade] = symbol
            if len(self._traded) > _TRADES_REMEMBERED:
                self._traded = dict(list(self._traded.items())[_TRADES_REMEMBERED // 2 :])
        if kind == TRADE and action != _NEW:
            old = entry.get(_REFERENCE, trade)
            slot = ANY_SLOT if old and not symbol else slot_of(self._symbols, name)
            if isinstance(slot, str):
                batch.add(slot, shown)
            elif action == _DELETE:
                batch.add(cancellation(slot, old, time, price), shown)
            else:
                batch.add(correction(slot, old, time, price, trade) if price else "filtered", shown)
        elif action == _DELETE or self._skipped & set(entry.get(_CONDITIONS, "").split()):
            batch.add("filtered", shown)
        else:  # an index has one entry, which each new value changes
            batch.add(parse_tick(self._symbols, name, time, price), shown, trade=trade)

    def _referred_to(self, entry: _Entry) -> tuple[str, str]:
        """An entry's type and, if the entry refers to an earlier one only by id, the earlier one's symbol."""
        name = entry.get(ENTRY_ID)
        if (
            name
            and entry.get(UPDATE_ACTION, "0") != "0"
            and not (ENTRY_TYPE in entry and fix.TAG_SYMBOL in entry)
        ):
            for symbol in [entry[fix.TAG_SYMBOL]] if fix.TAG_SYMBOL in entry else self._tops:
                for kind, side in self._tops.get(symbol, {}).items():
                    if side.entry_id == name:
                        return entry.get(ENTRY_TYPE, kind), symbol
            if (old := entry.get(_REFERENCE, name)) in self._traded:
                return entry.get(ENTRY_TYPE, TRADE), self._traded[old]
            if not self._tops:  # with no quotes, it is a trade from before this connection
                return entry.get(ENTRY_TYPE, TRADE), ""
        return entry.get(ENTRY_TYPE, ""), ""


def _entries(message: Message, first_tag: bytes) -> Iterator[_Entry]:
    entry: _Entry | None = None
    for tag, value in message.fields:
        if tag in (first_tag, fix.TAG_CHECKSUM):
            if entry:
                yield entry
            entry = {}
        if entry is not None:
            entry[tag] = value


def _update(top: _Top, kind: str, entry: _Entry, snapshot: bool) -> bool:
    """Apply a bid or an offer, and say whether it is the new best."""
    price, name, old = number_of(entry.get(_PRICE)), entry.get(ENTRY_ID, ""), top.get(kind)
    if not snapshot and entry.get(_LEVEL, entry.get(_POSITION, "1")) not in ("0", "1"):
        return False
    if entry.get(UPDATE_ACTION) == _DELETE:
        # The old best may be deleted after the new one has come.
        if old and (name == old.entry_id if name and old.entry_id else price in (None, old.price)):
            del top[kind]
        return False
    if price is None or (snapshot and old and (price <= old.price if kind == BID else price >= old.price)):
        return False
    top[kind] = _Side(price, name)
    return True


def _time(entry: _Entry, message: Message) -> int | None:
    """An entry's own time, else the message's. All are UTC."""
    sending_time = message[fix.TAG_SENDING_TIME]
    if _TIME not in entry:
        return _instant(sending_time)
    if _DATE in entry or "-" in entry[_TIME]:
        return _instant(entry[_TIME] if "-" in entry[_TIME] else f"{entry[_DATE]}-{entry[_TIME]}")
    sent, time = _instant(sending_time), _instant(f"{sending_time[:8]}-{entry[_TIME]}")
    return time - DAY if time and sent and time > sent + HOUR else time  # from before midnight


def _instant(timestamp: str) -> int | None:
    found = _TIMESTAMP.fullmatch(timestamp)
    return time_of("{}-{}-{}T{}Z".format(*found.groups())) if found else None
