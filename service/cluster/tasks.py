"""Cancellation that can be relied on.

Before Python 3.12, `wait_for` loses a cancellation that comes together with its result, and both the
NATS and the MQTT client use it. As a node wakes from a pause, that is the usual case.
"""

import asyncio
from collections.abc import Awaitable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

_T = TypeVar("_T")
_TIME_TO_TIDY = 1.5  # seconds


async def cancellable(job: Coroutine[Any, Any, None]) -> None:
    """Cancel a job again and again, until it ends."""
    task = asyncio.create_task(job)
    try:
        await asyncio.wait([task])
    finally:
        while not task.done():
            task.cancel()
            with suppress(asyncio.CancelledError):  # the first is on its way out
                await asyncio.wait([task], timeout=_TIME_TO_TIDY)
    if task.cancelled():  # passed on, that would end the caller without a word
        raise RuntimeError(f"{job} cancelled itself")
    task.result()


async def unless_cancelled(request: Awaitable[_T]) -> _T:
    task = asyncio.current_task()
    assert task is not None
    before, answer = task.cancelling(), await request
    if task.cancelling() > before:
        raise asyncio.CancelledError
    return answer
