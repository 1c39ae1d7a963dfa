"""The read API: indices, their closes, charts, members and explanations."""

import asyncio
import datetime
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from heapq import nlargest
from typing import Annotated, Any, Literal

import msgspec
from aiohttp import web

from tickdex.engine.errors import InputError, suggest
from tickdex.engine.times import iso
from tickdex.publishers.messages import snapshot
from tickdex.service.clock import Clock
from tickdex.service.closing.eod_files import FILE_KINDS
from tickdex.service.closing.index_store import IndexState, IndexStore
from tickdex.service.intraday.tick_processor import TickProcessor
from tickdex.service.reports import day_reports
from tickdex.service.web import serializers
from tickdex.service.web.members import closed_members, live_members
from tickdex.service.web.responses import NotFound, attachment, download, query, reply
from tickdex.service.web.serializers import close_row, summary
from tickdex.service.web.server import RouteGroup
from tickdex.store.paths import StatePaths

Count = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
_MOST_SPARKLINES = 100
_CHARTS_BETWEEN_TICKS = 20
_SPARKLINE_POINTS = 120
_SPARKLINE_CLOSES = 30


class _Table(msgspec.Struct):
    format: Literal["json", "csv"] = "json"


class _Span(_Table):
    first: datetime.date = msgspec.field(default=datetime.date.min, name="from")
    last: datetime.date = msgspec.field(default=datetime.date.max, name="to")
    limit: Count | None = None
    revisions: bool = False


class _Day(_Table):
    date: datetime.date | None = None
    revision: Count | None = None


class _DayOrOpening(_Day):
    opening: bool = False


class _Newest(msgspec.Struct):
    limit: Count = 50


class _Several(msgspec.Struct):
    indices: str


class _File(msgspec.Struct):
    date: datetime.date | None = None


class IndexRoutes(RouteGroup):
    """Live state is copied on the event loop. The rest runs in threads of its own, and delays no close."""

    def __init__(
        self,
        index_store: IndexStore,
        processor: TickProcessor,
        clock: Clock,
        pro_formas: Mapping[str, Mapping[str, Any] | None],
    ) -> None:
        self._index_store, self._processor, self._level_cache = index_store, processor, processor.level_cache
        self._clock, self._pro_formas = clock, pro_formas
        self._threads = ThreadPoolExecutor(2, "tickdex-web")

    def add_to(self, app: web.Application) -> None:
        app.on_cleanup.append(self._end)
        app.add_routes(
            [
                web.get("/api/indices", self._all),
                web.get("/api/indices/{id}", self._one),
                web.get("/api/indices/{id}/closes", self._closes),
                web.get("/api/indices/{id}/intraday", self._intraday),
                web.get("/api/indices/{id}/members", self._members),
                web.get("/api/indices/{id}/composition", self._composition),
                web.get("/api/indices/{id}/explanation", self._explanation),
                web.get("/api/indices/{id}/files/{kind}", self._file),
                web.get("/api/closes", self._newest_closes),
                web.get("/api/sparklines", self._sparklines),
            ]
        )

    async def _end(self, app: web.Application) -> None:
        """Wait for running queries, since the record is closed next."""
        await asyncio.to_thread(self._threads.shutdown, cancel_futures=True)

    async def _all(self, request: web.Request) -> web.Response:
        states, workspace = self._index_store.states, self._index_store.workspace
        time = iso(self._clock.now())

        def answer() -> web.Response:
            graph = workspace.dependencies
            rows = [summary(states[name], graph) for name in workspace.rulebooks if name in states]
            return reply({"time": time, "simulated": self._level_cache.simulated, "indices": rows})

        return await self._in_thread(answer)

    async def _one(self, request: web.Request) -> web.Response:
        state = self._state(request.match_info["id"])
        name, level_cache = state.rulebook.id, self._level_cache
        levels = level_cache.levels[[level_cache.numbers[name]] if name in level_cache.numbers else []]
        shown = snapshot(
            levels[levels["seq"] > 0], level_cache.listings, level_cache.simulated, self._clock.now()
        )
        head = summary(state, self._index_store.workspace.dependencies) | {
            "simulated": level_cache.simulated,
            "quote": next(iter(shown["indices"]), None),
        }
        pro_forma = self._pro_formas.get(name)
        return await self._in_thread(
            lambda: reply(head | serializers.details(self._index_store, state, pro_forma))
        )

    async def _closes(self, request: web.Request) -> web.Response:
        name, span, record = self._index(request), query(request, _Span), self._index_store.record

        def answer() -> web.Response:
            if span.revisions:
                officials = record.revisions(name, span.first, span.last)[-(span.limit or 0) :]
            else:
                officials = record.closes(name, span.first, span.last, span.limit or -1)
            rows = list(map(close_row, officials))
            if span.format == "csv":
                return download(f"{name}-closes", rows, serializers.CLOSE_COLUMNS)
            return reply({"index": name, "closes": rows})

        return await self._in_thread(answer)

    async def _intraday(self, request: web.Request) -> web.Response:
        name, wanted, level_cache = self._index(request), query(request, _Table), self._level_cache
        chart, day = self._chart(name), self._day_shown(name)

        def answer() -> web.Response:
            rows = [{"time": iso(time), "level": level} for time, level in chart]
            if wanted.format == "csv":
                return download(f"{name}-intraday", rows, ("time", "level"))
            return reply({"index": name, "date": day, "simulated": level_cache.simulated, "levels": rows})

        return await self._in_thread(answer)

    async def _members(self, request: web.Request) -> web.Response:
        name, live = self._index(request), self._processor.calculator.state
        number = live.numbers.get(name)
        if number is not None and live.sessions[number].opening.day == self._day_shown(name):
            session, prices, times = live.sessions[number], live.prices(number), live.trade_times(number)
            return await self._in_thread(
                lambda: reply(live_members(self._index_store, session, prices, times))
            )
        return await self._in_thread(
            lambda: reply(closed_members(self._index_store, name, self._recorded(name, _Day())))
        )

    async def _composition(self, request: web.Request) -> web.Response:
        name, wanted, index_store = self._index(request), query(request, _DayOrOpening), self._index_store

        def answer() -> web.Response:
            day = self._recorded(name, wanted)
            report = day_reports.composition(
                index_store.workspace,
                name,
                day,
                index_store.record,
                revision=wanted.revision,
                opening=wanted.opening,
            )
            if wanted.format == "csv":
                return download(f"{name}-{'opening' if wanted.opening else 'closing'}-{day}", report.members)
            return reply(report)

        return await self._in_thread(answer)

    async def _explanation(self, request: web.Request) -> web.Response:
        name, wanted, index_store = self._index(request), query(request, _Day), self._index_store

        def answer() -> web.Response:
            day = self._recorded(name, wanted)
            report = day_reports.explanation(
                index_store.workspace, name, day, index_store.record, revision=wanted.revision
            )
            if wanted.format == "csv":
                columns = ("kind", "id", "points", "note", "source", "price_date")
                return download(
                    f"{name}-explanation-{day}", map(msgspec.structs.asdict, report.lines), columns
                )
            return reply(report)

        return await self._in_thread(answer)

    async def _file(self, request: web.Request) -> web.Response:
        name, kind, wanted = self._index(request), request.match_info["kind"], query(request, _File)
        if kind not in FILE_KINDS:
            raise NotFound(f"there is no kind of file {kind!r}", suggest(kind, FILE_KINDS))

        def answer() -> web.Response:
            day = self._recorded(name, _Day(date=wanted.date))
            try:
                text = StatePaths(self._index_store.workspace.path).eod_file(name, day, kind).read_bytes()
            except FileNotFoundError:
                remedy = "The composition route has the members of every recorded day."
                raise NotFound(f"no {kind} file of {name} was written for {day}", remedy) from None
            return attachment(f"{name}-{kind}-{day}", text)

        return await self._in_thread(answer)

    async def _newest_closes(self, request: web.Request) -> web.Response:
        limit, states = query(request, _Newest).limit, self._index_store.states

        def answer() -> web.Response:
            officials = (state.official for state in states.values() if state.official)
            newest = nlargest(limit, officials, key=lambda official: official.recorded)
            return reply({"closes": list(map(close_row, newest))})

        return await self._in_thread(answer)

    async def _sparklines(self, request: web.Request) -> web.Response:
        names, charts = query(request, _Several).indices.split(","), {}
        if len(names) > _MOST_SPARKLINES:
            raise InputError(f"{len(names)} indices are too many", f"Ask for up to {_MOST_SPARKLINES}.")
        for name in names:
            self._state(name)
            charts[name] = [level for _, level in self._chart(name)]
            if len(charts) % _CHARTS_BETWEEN_TICKS == 0:
                await asyncio.sleep(0)

        def sparkline(name: str, chart: Sequence[float]) -> dict[str, Any]:
            if chart:
                step = -(-len(chart) // _SPARKLINE_POINTS)
                return {"index": name, "span": "day", "levels": [*chart[:-1:step], chart[-1]]}
            closes = self._index_store.record.closes(name, limit=_SPARKLINE_CLOSES)
            return {"index": name, "span": "closes", "levels": [close.level for close in closes]}

        return await self._in_thread(
            lambda: reply({"sparklines": [sparkline(*each) for each in charts.items()]})
        )

    async def _in_thread(self, answer: Callable[[], web.Response]) -> web.Response:
        return await asyncio.get_running_loop().run_in_executor(self._threads, answer)

    def _index(self, request: web.Request) -> str:
        return self._state(request.match_info["id"]).rulebook.id

    def _state(self, name: str) -> IndexState:
        if name not in self._index_store.states:
            raise NotFound(f"there is no index {name!r}", "/api/indices lists them.")
        return self._index_store.states[name]

    def _chart(self, name: str) -> list[tuple[int, float]]:
        return self._level_cache.chart(name) if self._day_shown(name) else []

    def _day_shown(self, name: str) -> datetime.date | None:
        level_cache = self._level_cache
        level = level_cache.levels[level_cache.numbers[name]] if name in level_cache.numbers else None
        return datetime.date.fromordinal(level["day"]) if level is not None and level["seq"] else None

    def _recorded(self, name: str, wanted: _Day) -> datetime.date:
        """Only the record is served: a day that had to be calculated could take minutes."""
        record = self._index_store.record
        last = record.closes(name, last=wanted.date or datetime.date.max, limit=1)
        day = wanted.date or (last[0].day if last else None)
        if day and wanted.revision:
            if any(each.revision == wanted.revision for each in record.revisions(name, day, day)):
                return day
            cause = f"the record has no revision {wanted.revision} of {name} on {day}"
            raise NotFound(cause, "The closes route lists them, with revisions=true.")
        if last and last[0].day == day:
            return last[0].day
        remedy = f"Its last close before then is of {last[0].day}." if last else "Ask for a later day."
        raise NotFound(f"{name} has no recorded close {f'on {day}' if day else 'yet'}", remedy)
