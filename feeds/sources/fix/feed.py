"""The FIX feed's settings, and its market data requests."""

import asyncio
from itertools import count
from typing import Literal
from urllib.parse import urlsplit

from simplefix import constants as fix

from tickdex.common.tasks import first_of
from tickdex.engine.schema import BadKey
from tickdex.feeds.sources.fix import book
from tickdex.feeds.sources.fix.session import LOGON_SECONDS, Fields, FixSession
from tickdex.feeds.sources.link import Link, seconds
from tickdex.feeds.sources.vendor_settings import VendorSettings, check_password, check_url

_ENTRY_TYPES = {"quotes": (book.BID, book.OFFER), "trades": (book.TRADE,), "index": (book.INDEX_VALUE,)}
_SUBSCRIBE, _UNSUBSCRIBE = 1, 2
_REQUEST_TYPE, _DEPTH, _UPDATE_TYPE, _ENTRY_TYPE_COUNT, _SYMBOL_COUNT = b"263", b"264", b"265", b"267", b"146"
_USERNAME, _PASSWORD = b"553", b"554"
_MARKET_DATA = (fix.MSGTYPE_MARKET_DATA_SNAPSHOT_FULL_REFRESH, fix.MSGTYPE_MARKET_DATA_INCREMENTAL_REFRESH)
_REJECTS = (fix.MSGTYPE_MARKET_DATA_REQUEST_REJECT, fix.MSGTYPE_REJECT, fix.MSGTYPE_BUSINESS_MESSAGE_REJECT)

SNAPSHOTS_APART = 1.0  # seconds between resubscriptions, so that repeated gaps do not flood the venue
_MESSAGES_PER_TURN = 64


class FixFeed(VendorSettings, frozen=True, kw_only=True):
    reconnects_when_silent = True

    url: str  # fix://HOST:PORT, or fixs:// for TLS
    exclusive: bool = True  # a venue allows one session for each sender
    sender: str
    target: str
    sender_sub: str | None = None
    target_sub: str | None = None
    username: str | None = None
    password: str | None = None
    heartbeat: str = "30s"
    entries: Literal["trades", "quotes", "index"] = "trades"  # an FX pair always takes quotes
    updates: Literal["incremental", "full"] = "incremental"
    skip_conditions: tuple[str, ...] = ()
    ca_file: str | None = None
    cert_file: str | None = None  # our certificate and its key, where the venue asks for one

    def __post_init__(self) -> None:
        super().__post_init__()
        check_url(self.url, "fix", "fixs", needs_port=True)
        check_password(self.password)
        if seconds(self.heartbeat, "heartbeat") % 1:
            raise BadKey(("heartbeat",), "FIX counts heartbeats in whole seconds", 'Write one such as "30s".')

    async def run(self, link: Link) -> None:
        url = urlsplit(link.secrets.reveal_url(self.url))
        tls = link.tls(self.ca_file, self.cert_file) if url.scheme == "fixs" else None
        async with asyncio.timeout(LOGON_SECONDS):
            reader, writer = await asyncio.open_connection(url.hostname, url.port, ssl=tls)
        await _Subscriber(self, link, reader, writer).run()


class _Subscriber:
    """One connection. Each symbol is requested separately, so that a rejection affects no other symbol."""

    def __init__(
        self, settings: FixFeed, link: Link, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._settings, self._link = settings, link
        header = self._given(
            (fix.TAG_SENDER_COMPID, settings.sender),
            (fix.TAG_TARGET_COMPID, settings.target),
            (fix.TAG_SENDER_SUBID, settings.sender_sub),
            (fix.TAG_TARGET_SUBID, settings.target_sub),
        )
        heartbeat = int(seconds(settings.heartbeat, "heartbeat"))
        self._session = FixSession(reader, writer, header, heartbeat, self._on_gap)
        self._books = book.OrderBooks(
            link.context.symbols, link.ids, self._takes_quotes, settings.skip_conditions
        )
        self._requests: dict[str, str] = {}  # symbols, by the id of the request
        self._request_ids = count(1)
        self._gap = asyncio.Event()

    async def run(self) -> None:
        settings, session = self._settings, self._session
        try:
            await session.log_on(self._given((_USERNAME, settings.username), (_PASSWORD, settings.password)))
            self._link.connected()
            await first_of(
                self._listen(), self._subscribe(), self._resubscribe_after_gaps(), session.keep_alive()
            )
        finally:
            session.close()

    async def _listen(self) -> None:
        for number in count(1):
            message = await self._session.receive()
            symbol = self._requests.get(message[book.REQUEST_ID], "")
            if message.type in _MARKET_DATA:
                await self._link.emit(self._books.apply(message, symbol))
            elif message.type in _REJECTS:
                self._requests.pop(message[book.REQUEST_ID], None)
                self._link.complain(
                    f"the counterparty refuses {symbol or 'a request'}: {message.reason}", symbol
                )
            if number % _MESSAGES_PER_TURN == 0:
                await asyncio.sleep(0)  # yield to the event loop: reading buffered messages never does

    async def _subscribe(self) -> None:
        async for added, dropped in self._link._subscription_changes():
            gone = set(map(self._symbol, dropped))
            for request in [request for request, symbol in self._requests.items() if symbol in gone]:
                self._request(request, self._requests.pop(request), _UNSUBSCRIBE)
            for symbol in gone:
                self._link.faults.withdraw(symbol)
            for name in added:
                self._subscribe_to(self._symbol(name))

    def _symbol(self, name: str) -> str:
        spelt_by_us = self._is_pair(name) and name not in self._link.ids and "/" not in name
        return f"{name[:3]}/{name[3:]}" if spelt_by_us else name

    def _on_gap(self, missed: int) -> None:
        self._link.health.dropped += missed
        self._books.clear()
        if not self._gap.is_set():
            self._link.warn(f"a gap of {missed} in the sequence; asking for fresh snapshots")
        self._gap.set()

    async def _resubscribe_after_gaps(self) -> None:
        while True:
            await self._gap.wait()
            self._gap.clear()
            old, self._requests = self._requests, {}
            for request, symbol in old.items():
                self._request(request, symbol, _UNSUBSCRIBE)
                self._subscribe_to(symbol)
            await asyncio.sleep(SNAPSHOTS_APART)

    def _subscribe_to(self, symbol: str) -> None:
        request = str(next(self._request_ids))
        self._requests[request] = symbol
        self._request(request, symbol, _SUBSCRIBE)

    def _request(self, request: str, symbol: str, action: int) -> None:
        kinds = _ENTRY_TYPES["quotes" if self._takes_quotes(symbol) else self._settings.entries]
        fields: Fields = [
            (book.REQUEST_ID, request),
            (_REQUEST_TYPE, action),
            (_DEPTH, 1),
            (_UPDATE_TYPE, int(self._settings.updates == "incremental")),
            (_ENTRY_TYPE_COUNT, len(kinds)),
            *((book.ENTRY_TYPE, kind) for kind in kinds),
            (_SYMBOL_COUNT, 1),
            (fix.TAG_SYMBOL, symbol),
        ]
        self._session.send(fix.MSGTYPE_MARKET_DATA_REQUEST, fields)

    def _is_pair(self, symbol: str) -> bool:
        symbols = self._link.context.symbols
        return symbols.slots.get(self._link.ids.get(symbol, symbol)) in symbols.pairs

    def _takes_quotes(self, symbol: str) -> bool:
        return self._settings.entries == "quotes" or self._is_pair(symbol)

    def _given(self, *fields: tuple[bytes, str | None]) -> Fields:
        return [(tag, self._link.secrets.reveal(value)) for tag, value in fields if value]
