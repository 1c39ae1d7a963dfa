"""Ticks from a vendor's WebSocket stream."""

import asyncio
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from tickdex.common.tasks import first_of
from tickdex.feeds.decoding.json_split import LARGEST_MESSAGE
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.sources.link import Link
from tickdex.feeds.sources.vendor_settings import VendorSettings, check_url

if TYPE_CHECKING:
    import aiohttp

_TIMEOUT = 15.0  # seconds
_PING_EVERY = 20.0
_MESSAGES_PER_TURN = 64
THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class WebFeed(VendorSettings, frozen=True, kw_only=True):
    url: str
    headers: dict[str, str] = {}  # noqa: RUF012 (msgspec copies an empty default)
    ca_file: str | None = None
    mapping: TickMapping | None = None

    def _session(self, link: Link) -> "aiohttp.ClientSession":
        import aiohttp

        host = urlsplit(link.secrets.reveal_url(self.url)).hostname
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=link.tls(self.ca_file) if self.ca_file else True),
            headers={name: link.secrets.reveal(value) for name, value in self.headers.items()},
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
            trust_env=host not in THIS_MACHINE,  # for HTTPS_PROXY
        )


class WebSocketFeed(WebFeed, frozen=True, kw_only=True):
    reconnects_when_silent = True

    # Sent in order. One with {id} is sent for each instrument; {ids} becomes a JSON list of them all.
    subscribe: str | tuple[str, ...] = ()
    unsubscribe: str | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_url(self.url, "ws", "wss")

    async def run(self, link: Link) -> None:
        import aiohttp

        url = link.secrets.reveal_url(self.url)
        try:
            async with (
                self._session(link) as session,
                session.ws_connect(
                    url,
                    heartbeat=_PING_EVERY,
                    max_msg_size=LARGEST_MESSAGE,
                    timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
                ) as socket,
            ):
                link.connected()
                await first_of(self._listen(socket, link), self._subscribe(socket, link))
        except aiohttp.ClientResponseError as error:
            raise ConnectionError(f"the server answers HTTP {error.status}") from None

    async def _listen(self, socket: "aiohttp.ClientWebSocketResponse", link: Link) -> None:
        decode, count = link.decoder(self.mapping), 0
        async for message in socket:
            if isinstance(data := message.data, Exception):
                raise data
            await link.emit(decode(data.encode() if isinstance(data, str) else data))
            if (count := count + 1) % _MESSAGES_PER_TURN == 0:
                await asyncio.sleep(0)  # yield to the event loop: reading buffered messages never does
        raise ConnectionError(f"the server closed the connection (code {socket.close_code})")

    async def _subscribe(self, socket: "aiohttp.ClientWebSocketResponse", link: Link) -> None:
        templates, cancelling = (
            [link.secrets.reveal(template) for template in ([given] if isinstance(given, str) else given)]
            for given in (self.subscribe, self.unsubscribe)
        )
        general = [template for template in templates if "{id}" not in template and "{ids}" not in template]
        for message in general:
            await socket.send_str(message)
        naming = [template for template in templates if template not in general]
        async for added, dropped in link._subscription_changes(drops=bool(cancelling)):
            # Dropped first, to make room under a vendor's limit.
            for messages, names in ((cancelling, dropped), (naming, added)):
                for message in (each for template in messages if names for each in _filled(template, names)):
                    await socket.send_str(message)


def _filled(template: str, names: list[str]) -> Iterator[str]:
    if "{ids}" in template:
        yield template.replace('"{ids}"', "{ids}").replace("{ids}", json.dumps(names))
    else:
        yield from (template.replace("{id}", json.dumps(name)[1:-1]) for name in names)
