"""Running asyncio tasks together, and stopping them."""

import asyncio
from collections.abc import Coroutine, Sequence
from typing import Any, TypeAlias

Job: TypeAlias = Coroutine[Any, Any, None]

CANCEL_AGAIN_AFTER = 2.0  # seconds


async def first_of(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run jobs until one ends, then cancel the others. Its exception, if any, is raised unwrapped."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await stop(tasks)
    next(task for task in tasks if task in done).result()


async def stop(tasks: Sequence[asyncio.Task[Any]]) -> None:
    """Cancel tasks repeatedly until they end: a library may swallow a cancellation, or hang on closing."""
    ended, cancelled = asyncio.gather(*tasks, return_exceptions=True), False
    while not ended.done():
        for task in tasks:
            task.cancel()
        try:
            await asyncio.wait([ended], timeout=CANCEL_AGAIN_AFTER)
        except asyncio.CancelledError:  # re-raised below, once the tasks have ended
            cancelled = True
    if cancelled:
        raise asyncio.CancelledError
