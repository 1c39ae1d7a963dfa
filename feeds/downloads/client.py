"""Get a download's files over HTTP: paced, with retries and a limit on their size."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urljoin, urlsplit

import aiohttp

from tickdex.common.error_text import error_text
from tickdex.engine.errors import TickdexError
from tickdex.feeds.downloads.settings import DownloadSettings
from tickdex.feeds.sources.pace import RequestPace
from tickdex.feeds.sources.secrets import Secrets
from tickdex.feeds.sources.web import THIS_MACHINE

_TIMEOUT = aiohttp.ClientTimeout(total=600, connect=10, sock_read=30)
_ATTEMPTS, _REDIRECTS = 3, 5
_LONGEST_PAUSE = 60  # seconds
_MOST_FAILURES = 3  # in a row, before the server is left alone until the next round
_NO_SUCH_FILE = (400, 404, 410, 422)
_MB = 1 << 20


class NotDownloaded(TickdexError):
    """`retry_after` is in seconds, and `None` where asking again would not help."""

    def __init__(self, cause: str, retry_after: float | None = None, of_server: bool = True) -> None:
        super().__init__(cause)
        self.retry_after, self.of_server = retry_after, of_server


class DownloadClient:
    def __init__(self, download: DownloadSettings, secrets: Secrets, session: aiohttp.ClientSession) -> None:
        self._download, self._secrets, self._session = download, secrets, session
        self._pace = RequestPace(download.rate)
        self._failures: list[NotDownloaded] = []

    @classmethod
    @asynccontextmanager
    async def opened(
        cls, download: DownloadSettings, secrets: Secrets, workspace: Path
    ) -> AsyncIterator["DownloadClient"]:
        try:
            tls = (
                ssl.create_default_context(cafile=workspace / download.ca_file) if download.ca_file else None
            )
        except OSError as error:
            raise NotDownloaded(f"{download.ca_file} cannot be read as PEM ({error.strerror})") from None
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls or True),
            headers={name: secrets.reveal(value) for name, value in download.headers.items()},
            timeout=_TIMEOUT,
            trust_env=urlsplit(secrets.reveal_url(download.url or "")).hostname not in THIS_MACHINE,
        ) as session:
            yield cls(download, secrets, session)

    async def save(self, url: str, path: Path) -> None:
        if len(self._failures) >= _MOST_FAILURES:
            raise NotDownloaded(f"it was not asked for, since {self._failures[-1]}")
        try:
            await self._with_retries(self._secrets.reveal_url(url), path)
        except NotDownloaded as error:
            self._failures = [*self._failures, error] if error.of_server else []
            raise
        self._failures = []
        self._pace.speed_up()

    async def _with_retries(self, url: str, path: Path) -> None:
        for attempt in range(1, _ATTEMPTS):
            try:
                return await self._get(url, path)
            except NotDownloaded as error:
                if error.retry_after is None or error.retry_after > _LONGEST_PAUSE:
                    raise
                await asyncio.sleep(
                    min(max(error.retry_after, 2**attempt / self._download.rate), _LONGEST_PAUSE)
                )
        return await self._get(url, path)

    async def _get(self, url: str, path: Path) -> None:
        try:
            for _ in range(_REDIRECTS):
                await self._pace.wait()
                async with self._session.get(url, allow_redirects=False) as response:
                    if response.status == HTTPStatus.OK:
                        return await self._write(response, path)
                    url = self._redirected(url, response)
        except (aiohttp.InvalidURL, ValueError) as error:
            is_tls = isinstance(error, aiohttp.ClientSSLError)
            raise NotDownloaded(
                error_text(error) if is_tls else "the url or a header cannot be used"
            ) from None
        except aiohttp.ClientPayloadError:
            raise NotDownloaded("the file broke off", 0) from None
        except (aiohttp.ClientError, OSError) as error:
            raise NotDownloaded(f"the request failed: {error_text(error)}", 0) from None
        raise NotDownloaded("the server keeps redirecting")

    def _redirected(self, url: str, response: aiohttp.ClientResponse) -> str:
        """Only within the server, since the headers may hold secrets."""
        status, wait = response.status, response.headers.get("Retry-After", "")
        if status // 100 == 3 and (location := response.headers.get("Location")):
            target = urlsplit(urljoin(url, location))
            if target[:2] == urlsplit(url)[:2]:
                return target.geturl()
            raise NotDownloaded(
                f"the server redirects to {target.scheme}://{target.hostname}: put that in the url"
            )
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            self._pace.slow_down()
        may_pass = status == HTTPStatus.TOO_MANY_REQUESTS or status >= HTTPStatus.INTERNAL_SERVER_ERROR
        pause = (int(wait) if wait.isdecimal() else 0) if may_pass else None
        raise NotDownloaded(f"the server answers HTTP {status}", pause, status not in _NO_SUCH_FILE)

    async def _write(self, response: aiohttp.ClientResponse, path: Path) -> None:
        with path.open("wb") as file:
            async for block in response.content.iter_chunked(_MB):
                if file.tell() + len(block) > self._download.max_mb * _MB:
                    raise NotDownloaded(f"the file is larger than max_mb = {self._download.max_mb:g}")
                file.write(block)
