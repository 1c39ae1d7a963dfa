"""Run the service in this process, until a signal ends it."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from tickdex.engine.live.tick_filter import TickFilter
from tickdex.engine.ticks import Symbols
from tickdex.service.app import Service
from tickdex.service.clock import Clock
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.closing.runnable import refuse_if_no_index
from tickdex.service.cluster.shards import ShardIndexStore
from tickdex.service.core import Core
from tickdex.service.event_log import LocalLog
from tickdex.service.leadership import SoleLeader
from tickdex.service.pacing import tune_interpreter
from tickdex.service.workspace.loader import WorkspaceData
from tickdex.service.workspace.lock import locked
from tickdex.service.workspace.paths import existing
from tickdex.service.workspace.reloader import Fingerprints
from tickdex.store.record import Record

# Seconds. A command that is closing by itself, or a service that is stopping, soon releases the lock.
_LOCK_TIMEOUT = 2.0


@contextmanager
def open_index_store(path: Path, flags: Mapping[str, str | None] | None = None) -> Iterator[IndexStore]:
    """Read and check the workspace, and only then touch its state."""
    seen = Fingerprints.of(existing(path))
    workspace = WorkspaceData.for_service(path, flags)
    workspace.settings.check_cluster()
    if not workspace.settings.broker.url:
        workspace.settings.mqtt.check_logins()
    refuse_if_no_index(workspace)
    with locked(path, _LOCK_TIMEOUT), closing(Record.of(path)) as record:
        yield (ShardIndexStore if workspace.settings.cluster.url else IndexStore)(workspace, record, seen)


def build_service(index_store: IndexStore, clock: Clock) -> Service:
    if isinstance(index_store, ShardIndexStore):
        from tickdex.service.cluster.assembly import cluster_parts  # a single node needs no NATS client

        return Service(*cluster_parts(index_store, clock))
    tick_filter = TickFilter(index_store.workspace.settings.guards.limits())
    core = Core(index_store, clock, Symbols(), tick_filter, log_clock=clock)
    return Service(core, LocalLog(core), SoleLeader(core))


def serve(
    index_store: IndexStore,
    clock: Clock,
    progress: Callable[[str], AbstractContextManager[Callable[[int, int], None]]],
    foreground: Callable[[Service], Awaitable[None]],
) -> None:
    """`progress` makes a bar for the start. `foreground` runs once the service is up, which ends with it."""

    async def main() -> None:
        service = build_service(index_store, clock)
        with ExitStack() as bar:
            async with service.running(bar.enter_context(progress("Closing past days"))):
                bar.close()
                tune_interpreter()
                await foreground(service)

    run_until_signal(main())


def run_until_signal(main: Coroutine[Any, Any, None]) -> None:
    async def guarded() -> None:
        task = asyncio.current_task()
        assert task is not None
        with suppress(NotImplementedError):  # Windows has only Ctrl-C, which cancels by itself
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await main

    with (
        suppress(asyncio.CancelledError, KeyboardInterrupt),
        asyncio.Runner(loop_factory=_new_loop) as runner,
    ):
        runner.run(guarded())


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()  # aiomqtt needs add_reader
    import uvloop

    return uvloop.new_event_loop()
