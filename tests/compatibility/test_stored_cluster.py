"""What an earlier version's cluster stored opens whole, and goes on. The samples are never made again.

`jetstream.jsonl` has every message of two shards' streams and bucket, and `record.sqlite` is the first's.
Tuesday closed on last trades, and was restated at A 63, B 43 and C 12. On Wednesday A traded at 66 and B
at 44; then A was overridden with 64, and TWIN disrupted.
"""

import json
import shutil
import zlib
from base64 import b64decode
from pathlib import Path

import msgspec
import pytest

from tests.service.cluster.fixtures import node, revisions, ticks
from tests.support.example import berlin, shown
from tests.support.nats import Servers
from tests.support.service import Client, at, until
from tickdex.engine.ticks import Symbols
from tickdex.service.cluster.jetstream import JetStream, retry
from tickdex.service.cluster.log_stream import LOG, RECORD
from tickdex.service.cluster.shards import unpack_shard_map
from tickdex.service.cluster.wire import LeaseValue, LogEntry, RecordEntry, TickColumns, unpack
from tickdex.service.launch import open_index_store
from tickdex.service.workspace.settings import ClusterSettings
from tickdex.store.models import Decision

KINDS = {"$TICKDEX.log.": LogEntry, "$TICKDEX.books.": RecordEntry, "$KV.TICKDEX.lease.": LeaseValue}


@pytest.fixture(params=["format-1"])
def sample(request):
    return Path(__file__).with_name("clusters") / request.param


def messages(sample):
    rows = map(json.loads, (sample / "jetstream.jsonl").read_text().splitlines())
    return [(row["subject"], row["headers"], b64decode(row["data"])) for row in rows]


def has_all_of(read, stored):
    """Fields may have been added since, but none lost."""
    if isinstance(stored, dict):
        return all(key in read and has_all_of(read[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(read) == len(stored) and all(map(has_all_of, read, stored))
    return read == stored


def test_every_stored_field_is_read(sample):
    others = {}
    for subject, _, data in messages(sample):
        if kind := next((kind for start, kind in KINDS.items() if subject.startswith(start)), None):
            read = msgspec.msgpack.decode(msgspec.msgpack.encode(unpack(data, kind)))
            assert has_all_of(read, msgspec.msgpack.decode(data[1:])), subject
        else:
            others[subject.removeprefix("$KV.TICKDEX.")] = data
    assert unpack(others.pop("shards"), int) == 2
    assert unpack(others.pop("identity"), str) == "d617acd9cc77bbbc"
    assert unpack_shard_map(others.pop("split.2")) == {"PAIR": 1, "TWIN": 2}
    for shard, prices in ((1, {"A": 63, "B": 43}), (2, {"B": 43, "C": 12})):
        columns = unpack(zlib.decompress(unpack(others.pop(f"guards.{shard}of2"), bytes)), TickColumns)
        carried = columns.ticks(symbols := Symbols())
        assert dict(zip((symbols.names[s] for s in carried.slots), carried.prices, strict=True)) == prices
        assert set(carried.times) == {at(berlin(5, "00:00"))}
    assert not others


@pytest.mark.slow
def test_the_same_files_have_the_same_digest_or_an_upgraded_standby_would_be_unfit(sample, tmp_path):
    stored = {
        unpack(data, LeaseValue).digest for subject, _, data in messages(sample) if ".lease." in subject
    }
    path = shutil.copytree(sample, tmp_path / "ws")
    with (
        Servers(tmp_path) as servers,
        open_index_store(path, {"cluster": servers.url, "broker": servers.broker}) as index_store,
    ):
        index_store.join(lambda _: {}, "set, at 1")
        assert {index_store.digest} == stored


async def restore(sample, servers):
    jet, last = JetStream(ClusterSettings(url=servers.url), sample), {}
    async with jet.connected():
        await retry(jet.ensure_bucket)
        await LOG.ensure_stream(jet, 1)
        await RECORD.ensure_stream(jet, 1)
        for subject, headers, data in messages(sample):
            last[subject] = await jet.write(subject, data, last.get(subject, 0), headers)


@pytest.mark.slow
async def test_a_stored_cluster_goes_on_with_an_old_record_and_with_none(sample, tmp_path):
    paths = [shutil.copytree(sample, tmp_path / name) for name in "ab"]
    (paths[0] / "state").mkdir()
    (paths[0] / "record.sqlite").rename(paths[0] / "state/record.sqlite")
    with Servers(tmp_path) as servers:
        await restore(sample, servers)
        async with node(paths[0], servers, shard="1/2") as one, node(paths[1], servers, shard="2/2") as two:
            assert one.leadership.node.replicator.record.mark("books.d617acd9cc77bbbc") >= 15
            # (64 + 44) × 0.999², (66 + 44) × 0.999² and (63 + 43) × 0.999
            await until(lambda: shown(one, level=107.78, high=109.78, previous_close=105.89))
            await until(lambda: shown(two, "TWIN", status="disrupted", level=44 + 12))
            for service in (one, two):
                assert [each.action for each in service.index_store.record.decisions()] == [
                    "override",
                    "disrupt",
                ]
            assert revisions(paths[0]) == revisions(paths[1])
            assert [row[1:4] for row in revisions(paths[1]) if row[0] == "TWIN"] == [
                (3, 1, "50.00"),
                (4, 1, "51.00"),  # 41 + 10
                (4, 2, "55.00"),  # 43 + 12
            ]
            with Client(servers.mqtt_ports[0]) as feed:
                feed.send(ticks(berlin(5, "10:00:00"), C=13))
                await two.event_log.decide(Decision(0, "resume", "TWIN", "Ann", "it is back"))
                await until(lambda: shown(two, "TWIN", status="firm", level=44 + 13))
