"""Fenced writes and ordered reads, against a real NATS server."""

import pytest

from tests.service.cluster.standalone import connected
from tickdex.service.cluster.jetstream import Fenced, Unavailable
from tickdex.service.cluster.log_stream import LOG, FencedWriter, StreamReader


@pytest.mark.slow
async def test_values_in_parts_count_whole_and_once(tmp_path, monkeypatch):
    async with connected(tmp_path, max_payload=2048) as (jet, _):
        await LOG.ensure_stream(jet, 7)
        dying, successor = (
            FencedWriter(jet, LOG, 1, lambda: dying.revision < 5),
            FencedWriter(jet, LOG, 1, lambda: True),
        )
        await dying.append(b"a" * 3000)
        with pytest.raises(Fenced, match="lease has ended"):
            await dying.append(b"b" * 3000)
        await successor.begin()
        late, write = FencedWriter(jet, LOG, 1, lambda: True), jet.write
        await late.begin()

        async def unanswered(*arguments):
            await write(*arguments)
            raise Unavailable

        monkeypatch.setattr(jet, "write", unanswered)
        await successor.append(b"c" * 2000)
        with pytest.raises(Fenced, match="taken over"):
            await late.append(b"d")
        reader, read = StreamReader(jet, LOG, pytest.fail), []
        await reader.open(0)
        while reader.behind:
            async with reader.values() as values:
                read += [value.data for value in values]
        assert read == [b"a" * 3000, b"c" * 2000]
