import asyncio
from contextlib import closing
from types import SimpleNamespace

import pytest

from tests.store.fixtures import wide
from tickdex.service.closing.outbox import RecordOutbox
from tickdex.store.record import Record

pytestmark = pytest.mark.slow


async def read_beside_other_work(outbox):
    """The waiting closes, and whether the event loop ran anything else meanwhile."""
    ran = []
    asyncio.get_running_loop().call_soon(ran.append, True)
    return await outbox.waiting(99), bool(ran)


async def test_the_loop_runs_on_while_closes_are_read_but_not_if_there_are_none(tmp_path):
    with closing(Record.of(wide(tmp_path))) as record:
        outbox = RecordOutbox(SimpleNamespace(record=record, states={}), simulated=False)
        closes, others_ran = await read_beside_other_work(outbox)
        assert [close["level"] for _, close in closes] == [97 + 14]  # of a new index, only the last day
        assert others_ran
        await outbox.acknowledge(closes[-1][0])
        assert await read_beside_other_work(outbox) == ([], False)
