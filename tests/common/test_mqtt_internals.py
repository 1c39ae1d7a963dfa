"""The private attributes of aiomqtt and paho that we rely on. Look here first after upgrading either."""

import ast
import asyncio
import gc
import inspect
import socket
import subprocess
import sys
from contextlib import contextmanager
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path

import aiomqtt
import pytest

from tests.support.common import free_port
from tests.support.service import Client, mosquitto, until
from tickdex.common.mqtt_internals import (
    BatchingClient,
    ignore_disconnect_error,
    is_ping_unanswered,
    paho_client,
    retained_packet,
    send_ping,
)

ROOT = Path(__file__).parents[2]
INTERNALS = ROOT / "common" / "mqtt_internals.py"
# As reached from an aiomqtt client.
RELIED_ON = [
    "_client",
    "_disconnected",
    "_wait_for",
    "_client._handle_pingresp",
    "_client._handle_pubackcomp",
    "_client._in_packet",
    "_client._mid_generate",
    "_client._out_packet",
    "_client._ping_t",
    "_client._registered_write",
    "_client._send_pingreq",
    "_client._sock_recv",
]


@contextmanager
def relying_on(attribute):
    """Report any failure in the block as a change to this attribute."""
    try:
        yield
    except Exception as error:
        libraries = f"aiomqtt {version('aiomqtt')} with paho-mqtt {version('paho-mqtt')}"
        pytest.fail(f"`{attribute}` has changed in {libraries} ({error!r}). Adapt common/mqtt_internals.py.")


@pytest.fixture
def port(tmp_path):
    with mosquitto(tmp_path, port := free_port()):
        yield port


def new_client(port):
    return BatchingClient("127.0.0.1", port)


@pytest.mark.parametrize("attribute", RELIED_ON)
async def test_the_attribute_exists(attribute):
    with relying_on(attribute):
        attrgetter(attribute)(aiomqtt.Client("127.0.0.1"))


async def test_batching_client_overrides_wait_for_and_hides_nothing_else():
    with relying_on("_wait_for"):
        assert list(inspect.signature(aiomqtt.Client._wait_for).parameters) == ["self", "fut", "timeout"]
    for name in set(vars(BatchingClient)) - {"_wait_for"}:
        with relying_on(name):
            assert name.startswith("__") or not hasattr(aiomqtt.Client("127.0.0.1"), name)


@pytest.mark.slow
async def test_every_wait_for_the_broker_goes_through_wait_for(port):
    waits = []

    class CountingClient(BatchingClient):
        async def _wait_for(self, fut, timeout):
            waits.append(timeout)
            return await super()._wait_for(fut, timeout)

    with relying_on("_wait_for"):
        async with CountingClient("127.0.0.1", port) as client:
            await client.subscribe("a", timeout=11)
            await client.publish("b", b"", qos=1, timeout=12)
        assert waits == [None, 11, 12, None]


@pytest.mark.slow
async def test_a_callback_on_the_paho_client_gets_messages_instead_of_aiomqtt(port):
    received = []
    with relying_on("_client"):
        paho_client(client := new_client(port)).on_message = lambda _, __, message: received.append(message)
        async with client:
            await client.subscribe("a")
            await client.publish("a", b"1", qos=1)
            await until(lambda: received, 10)
            assert ([message.payload for message in received], len(client.messages)) == ([b"1"], 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [aiomqtt.Client, BatchingClient])
async def test_nothing_is_written_except_by_loop_write_of_the_paho_client(port, kind):
    """A cluster node replaces `loop_write`, to check its lease before each write."""
    with relying_on("_client"):
        async with kind("127.0.0.1", port) as client:
            paho, attempts = paho_client(client), []
            write, paho.loop_write = paho.loop_write, lambda: attempts.append(1)
            sending = asyncio.create_task(client.publish("a", b"1", qos=1))
            await until(lambda: attempts, 10)
            assert paho.want_write()
            paho.loop_write = write
            await sending


@pytest.mark.slow
async def test_a_ping_is_unanswered_until_the_broker_replies(port):
    async with new_client(port) as client:
        with relying_on("_client._ping_t"):
            assert not is_ping_unanswered(client)
        with relying_on("_client._send_pingreq"):
            send_ping(client)
            assert is_ping_unanswered(client)
        with relying_on("_client._ping_t"):
            await until(lambda: not is_ping_unanswered(client), 10)


@pytest.mark.slow
async def test_packets_that_are_written_together_arrive_in_order(port):
    # The packet's length takes one, two and three bytes.
    payloads = [b"a", b"b" * 200, b"c" * 20_000]
    with Client(port, ["a"]) as subscriber, relying_on("_client._out_packet"):
        async with new_client(port) as client:
            await client.send(b"".join(retained_packet("a", payload) for payload in payloads))
            await until(lambda: len(subscriber.messages) == 3, 10)
        assert [message.payload for message in subscriber.messages] == payloads
        with Client(port, ["a"]) as latecomer:
            assert (await until(lambda: latecomer.messages, 10))[0].payload == payloads[-1]


@pytest.mark.slow
async def test_a_full_socket_is_noticed_and_loses_nothing(port):
    payloads = [b"a" * 100_000, b"b", b"c"]
    with Client(port, ["a"]) as subscriber, relying_on("_client._registered_write"):
        async with new_client(port) as client:
            paho = paho_client(client)
            assert not paho._registered_write
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(paho, "_sock_send", refuse_to_send)
                await client.send(retained_packet("a", payloads[0]))
                await until(lambda: paho._registered_write, 10)
                for payload in payloads[1:]:
                    await client.send(retained_packet("a", payload))
            await until(lambda: len(subscriber.messages) == 3, 10)
            assert not paho._registered_write
        assert [message.payload for message in subscriber.messages] == payloads


@pytest.mark.slow
async def test_publish_all_returns_once_the_broker_has_every_message(port):
    messages = [(f"a/{number}", b"%d" % number) for number in range(600)]
    with relying_on("_client._handle_pubackcomp"):
        async with new_client(port) as client:
            await asyncio.gather(client.publish_all(messages), client.publish("b", b"paho's own", qos=1))
            with Client(port, ["a/+"]) as latecomer:
                await until(lambda: len(latecomer.messages) == 600, 10)
    assert {message.topic: message.payload for message in latecomer.messages} == dict(messages)


@pytest.mark.slow
@pytest.mark.parametrize("read_size", [7, 333, 16 << 10])
async def test_echoes_arrive_whole_and_in_order_however_the_reads_cut_them(port, monkeypatch, read_size):
    monkeypatch.setattr("tickdex.common.mqtt_internals._READ_SIZE", read_size)
    # The packet's length takes one, two and three bytes.
    sent = [(f"é/{number}", b"%d" % number * (1, 60, 9000)[number % 7 % 3]) for number in range(60)]
    heard, bypassed = [], []
    paho_client(client := new_client(port)).on_message = lambda _, __, m: heard.append((m.topic, m.payload))
    client.on_live_message = lambda *message: (heard.append(message), bypassed.append(message))
    with relying_on("_client._in_packet"):
        async with client:
            await client.subscribe("é/+")
            await client.publish_all(sent)
            await until(lambda: len(heard) == len(sent), 10)
    assert heard == sent
    assert bypassed or read_size == 7


@pytest.mark.slow
async def test_a_broker_that_reads_nothing_holds_up_levels_and_acknowledges_no_close(port):
    async with new_client(port) as client:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(paho_client(client), "_sock_send", refuse_to_send)
            patch.setattr(client, "timeout", 0.05)
            with pytest.raises(aiomqtt.MqttError, match="timed out"):
                await client.publish_all([("a", b"1")])
            for _ in range(3):
                await client.send(packet := retained_packet("a", bytes(client.batch_bytes)))
                await client.keep_pace()
            await client.send(packet)
            with pytest.raises(aiomqtt.MqttError, match="timed out"):
                await client.keep_pace()
        for _ in range(8):
            await client.send(packet)
            await client.keep_pace()


def refuse_to_send(data):
    raise BlockingIOError


@pytest.mark.slow
@pytest.mark.parametrize("ignored", [False, True])
async def test_a_lost_connection_is_logged_by_asyncio_unless_ignored(port, caplog, ignored):
    async def lose_connection():
        client = new_client(port)
        if ignored:
            ignore_disconnect_error(client)
        async with client:
            paho_client(client).socket().shutdown(socket.SHUT_RDWR)
            await until(lambda: not paho_client(client).socket(), 10)

    with relying_on("_disconnected"):
        gc.collect()
        caplog.clear()
        await lose_connection()
        await asyncio.sleep(0.05)  # the client's own task ends
        gc.collect()
        assert ("never retrieved" in caplog.text) != ignored


def private_attributes(path):
    """Each `owner._name` in a file, except a class's use of its own attributes."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
            yield from (name.value for name in node.args[1:2] if isinstance(name, ast.Constant))


async def library_privates():
    client = aiomqtt.Client("127.0.0.1")
    names = dir(client) + dir(paho_client(client))
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


async def test_every_private_attribute_in_use_is_listed_here():
    tree = ast.parse(INTERNALS.read_text("utf-8"))
    used = {getattr(node, "attr", None) or getattr(node, "name", None) for node in ast.walk(tree)}
    assert used & await library_privates() == {name.rpartition(".")[2] for name in RELIED_ON}


async def test_no_other_source_file_uses_a_private_attribute_or_subclasses_a_client():
    privates, found = await library_privates(), []
    relied_on = {name.rpartition(".")[2] for name in RELIED_ON}
    for folder in ("api", "common", "engine", "feeds", "publishers", "service", "store"):
        for path in set((ROOT / folder).rglob("*.py")) - {INTERNALS}:
            text = path.read_text("utf-8")
            # Elsewhere, a name such as `_lock` belongs to one of our own classes.
            forbidden = privates if "aiomqtt" in text or "paho" in text else relied_on
            found += [(path.name, name) for name in private_attributes(path) if name in forbidden]
            classes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ClassDef)]
            bases = [ast.unparse(base) for each in classes for base in each.bases]
            found += [(path.name, base) for base in bases if base.endswith("Client")]
    assert not found, "Move these uses to common/mqtt_internals.py"


def test_the_mqtt_feed_imports_neither_library_until_it_runs():
    code = "import sys, tickdex.feeds.sources.mqtt; assert not {'aiomqtt', 'paho'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
