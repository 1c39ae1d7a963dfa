"""The route that serves factsheets."""

import asyncio
import datetime

import msgspec
from aiohttp import web

from tickdex.publishers.factsheet.page import content_policy, factsheet_html
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.record_watch import RecordWatch
from tickdex.service.pacing import in_background
from tickdex.service.reports.factsheet import factsheet
from tickdex.service.reports.track_record import TrackRecords
from tickdex.service.web.responses import NotFound, query
from tickdex.service.web.server import RouteGroup


class _FactsheetQuery(msgspec.Struct):
    against: str | None = None  # an id, and never a file, since reading needs no login
    to: datetime.date = datetime.date.max


class FactsheetRoutes(RouteGroup):
    """A factsheet reads every recorded day, so only one is made at a time, and it gives way to ticks."""

    def __init__(self, index_store: IndexStore, record_watch: RecordWatch) -> None:
        self._index_store, self._record_watch = index_store, record_watch
        self._turn = asyncio.Lock()

    def add_to(self, app: web.Application) -> None:
        app.on_cleanup.append(self._end)
        app.router.add_get("/api/indices/{id}/factsheet", self._factsheet)

    async def _end(self, app: web.Application) -> None:
        """Wait for the one that is being made, since the record is closed next."""
        await self._turn.acquire()

    async def _factsheet(self, request: web.Request) -> web.Response:
        name, wanted, store = request.match_info["id"], query(request, _FactsheetQuery), self._index_store
        if name not in store.states:
            raise NotFound(f"there is no index {name!r}", "/api/indices lists them.")

        def page() -> web.Response:
            tracks = TrackRecords(store.workspace, store.record, wanted.to, recorded_only=True)
            content = factsheet(tracks, name, wanted.against, self._record_watch.disagreeing_days)
            headers = {"Content-Security-Policy": f"{content_policy(content)}; frame-ancestors 'none'"}
            return web.Response(text=factsheet_html(content), content_type="text/html", headers=headers)

        await self._turn.acquire()
        # A reader who hangs up does not stop the thread, so the turn ends only when the thread does.
        work = asyncio.ensure_future(in_background(page))
        work.add_done_callback(lambda _: self._turn.release())
        return await asyncio.shield(work)
