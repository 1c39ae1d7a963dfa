import asyncio
from contextlib import AsyncExitStack

import pytest

from tests.support.nats import Servers


@pytest.fixture
def servers(tmp_path):
    with Servers(tmp_path) as servers:
        yield servers


async def _started(*services):
    """Each service with a stack of its own, so that any can be stopped first."""

    async def run(service, up, stop):
        async with service as running:
            up.set_result(running)
            await stop.wait()

    handles = []
    for service in services:
        up, stop = asyncio.Future(), asyncio.Event()
        task = asyncio.create_task(run(service, up, stop))
        await asyncio.wait([up, task], return_when=asyncio.FIRST_COMPLETED, timeout=90)
        running = task.result() if task.done() else up.result()
        running.stop = lambda stop=stop, task=task: stop.set() or task
        handles.append(running)
    return handles


@pytest.fixture
async def start(servers):
    """Starts services, and stops those still running after the test."""
    async with AsyncExitStack() as stack:

        async def start(*services):
            handles = await _started(*services)
            for handle in handles:
                stack.push_async_callback(handle.stop)
            return handles

        yield start
