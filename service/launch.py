"""Run the service in this process, until a signal ends it."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from tickdex.service.app import Service
from tickdex.service.cli.common import progress
from tickdex.service.clock import Clock
from tickdex.service.closing.index_store import IndexStore
from tickdex.service.pacing import tune_interpreter
from tickdex.service.workspace.loader import WorkspaceData, fingerprints
from tickdex.service.workspace.lock import locked
from tickdex.service.workspace.paths import existing
from tickdex.store.record import Record

# A command that is closing by itself, or a service on its way out, soon lets go of the state folder.
_LOCK_PATIENCE = 2.0


@contextmanager
def open_index_store(path: Path, flags: Mapping[str, str | None] | None = None) -> Iterator[IndexStore]:
    """Read and check the workspace, and only then touch its state."""
    seen = fingerprints(existing(path))
    workspace = WorkspaceData.open(path, flags)
    workspace.settings.check_cluster()
    if not workspace.settings.broker.url:
        workspace.settings.mqtt.check_logins()
    with locked(path, _LOCK_PATIENCE), closing(Record.of(path)) as record:
        yield _kinds(workspace)[0](workspace, record, seen)


def _kinds(workspace: WorkspaceData) -> tuple[type[IndexStore], Callable[[Any, Clock], Service]]:
    if not workspace.settings.cluster.url:
        return IndexStore, Service
    from tickdex.service.cluster.node import ClusterNode
    from tickdex.service.cluster.shards import ShardIndexStore

    return ShardIndexStore, ClusterNode


def serve(index_store: IndexStore, clock: Clock, attend: Callable[[Service], Awaitable[None]]) -> None:
    """`attend` runs once the service is up, and the service ends with it."""

    async def main() -> None:
        service = _kinds(index_store.workspace)[1](index_store, clock)
        with ExitStack() as bar:
            label = "Closing past days (a first start also compiles)"
            async with service.running(bar.enter_context(progress(label))):
                bar.close()
                tune_interpreter()
                await attend(service)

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
