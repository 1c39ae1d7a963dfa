"""The FIX feed: against QuickFIX, against a scripted counterparty, and its reading of market data."""

import asyncio
import random
import ssl
from contextlib import asynccontextmanager

import pytest

from tests.feeds import quickfix
from tests.feeds.damage import damaged
from tests.feeds.fixtures import SYMBOLS, certificate, reasons, rows, running, until
from tests.support.common import free_port
from tickdex.feeds.sources.fix.book import OrderBooks
from tickdex.feeds.sources.fix.session import FixSession, Message

SENT = "52=20240102-10:00:00"


def settings(port, extra="", scheme="fix"):
    url = f"{scheme}://127.0.0.1:{port}"
    return f'[[feeds]]\ntype = "fix"\nurl = "{url}"\nsender = "DESK"\ntarget = "VENUE"\n{extra}'


@pytest.mark.slow
async def test_a_session_with_quickfix(acceptor, monkeypatch, caplog):
    port = free_port()
    toml = settings(port, 'heartbeat = "1s"\nusername = "me"\npassword = "${FEED_KEY}"')
    monkeypatch.setenv("FEED_KEY", "s3cret")
    async with running(toml, wanted=["AAPL", "EURUSD", "MBG"]) as rig:
        with quickfix.venue(acceptor, port) as venue:
            await until(lambda: "refuses MBG: not listed here" in caplog.text)
            venue.do("trade 101.5 bid 1.15")
            await rig.received(4)
            assert rig.prices == [100, 1.15, 101.5, 1.175]

            venue.do("lose 102")
            await rig.received(6)
            assert (rig.prices[4:], rig.health.dropped) == ([102, 1.15], 1)
            requests = [(one["55"], one["263"]) for one in venue.accepted("V")]
            assert requests[3:] == [("AAPL", "2"), ("AAPL", "1"), ("EUR/USD", "2"), ("EUR/USD", "1")]

            await until(lambda: any("112" not in beat for beat in venue.accepted("0")))
            venue.do("forget 2 test first")
            await until(lambda: venue.accepted("4"))
            venue.do("test second")
            await until(lambda: any(beat.get("112") == "second" for beat in venue.accepted("0")))
            assert len(venue.accepted("A")) == 1
            assert "a request" not in caplog.text  # QuickFIX rejected nothing

        with quickfix.venue(acceptor, port) as venue:
            await rig.received(8)
            assert rig.prices[6:] == [100, 1.15]


@pytest.mark.slow
async def test_quickfix_refuses_a_wrong_password_and_is_told_of_a_logout(acceptor, monkeypatch):
    toml = settings(port := free_port(), 'password = "${FEED_KEY}"')
    with quickfix.venue(acceptor, port) as venue:
        monkeypatch.setenv("FEED_KEY", "guess")
        async with running(toml) as rig:
            await until(lambda: "wrong password" in (rig.health.error or ""))
        monkeypatch.setenv("FEED_KEY", "s3cret")
        async with running(toml) as rig:
            await rig.received(1)
        await until(lambda: venue.accepted("5"))


def wire(number, text):
    kind, _, rest = text.partition("|")
    body = f"35={kind}|34={number}|{SENT}|{rest}|".replace("||", "|").replace("|", "\x01").encode()
    framed = b"8=FIX.4.4\x019=%d\x01%s" % (len(body), body)
    return framed + b"10=%03d\x01" % (sum(framed) % 256)


def trade(number, price, extra=""):
    return wire(number, f"X|{extra}268=1|279=0|269=2|55=AAPL|270={price}")


@asynccontextmanager
async def scripted(script, tls=None):
    """Sends a logon and the script to whoever connects. Gives the port, and what it has heard."""
    heard = bytearray()

    async def serve(reader, writer):
        try:
            writer.write(wire(1, "A") + script)
            while block := await reader.read(4096):
                heard.extend(block.replace(b"\x01", b"|"))
        finally:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=tls) as server:
        yield server.sockets[0].getsockname()[1], heard


async def test_tls_with_certificates_on_both_sides(tmp_path):
    cert, key = certificate(tmp_path)
    (tmp_path / "ours.pem").write_text(cert.read_text() + key.read_text())
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=cert)
    tls.load_cert_chain(cert, key)
    tls.verify_mode = ssl.CERT_REQUIRED
    async with scripted(trade(2, 1.5), tls) as (port, _):
        async with running(settings(port, scheme="fixs"), tmp_path) as rig:
            await until(lambda: "certificate" in (rig.health.error or ""))
        async with running(
            settings(port, 'ca_file = "cert.pem"\ncert_file = "ours.pem"', "fixs"), tmp_path
        ) as rig:
            await rig.received(1)
            assert rig.rows == [("AAPL", 0, 1.5)]


async def test_a_wrong_checksum_is_a_gap_and_a_repeat_is_no_tick():
    script = (
        trade(2, 1)
        + trade(3, 2).replace(b"270=2", b"270=9")
        + trade(4, 3)
        + trade(2, 1, "43=Y|")
        + trade(5, 4)
    )
    async with scripted(script) as (port, _), running(settings(port)) as rig:
        await rig.received(3)
        assert (rig.prices, rig.health.dropped, rig.health.reconnects) == ([1, 3, 4], 1, 0)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (trade(1, 1), "sequence number fell from 2 to 1"),
        (wire(2, "5|58=end of day"), "logged out: end of day"),
        (b"HTTP/1.1 400 Bad Request\r\n", "not FIX 4.4"),
        (b"8=FIX.4.4\x019=99999999\x01", "not FIX 4.4"),
    ],
)
async def test_a_broken_session_is_started_again(script, words, caplog):
    async with scripted(script) as (port, heard), running(settings(port)):
        await until(lambda: heard.count(b"|35=A|") > 1)
    assert words in caplog.text


async def test_a_mute_counterparty_is_challenged_and_then_left():
    async with scripted(b"") as (port, heard):
        session = FixSession(*await asyncio.open_connection("127.0.0.1", port), [], 0.2, print)
        await session.log_on([])
        reading = asyncio.create_task(session.receive())
        with pytest.raises(ConnectionError, match="does not answer a test request"):
            await session.keep_alive()
        reading.cancel()
        session.close()
        await until(lambda: b"|35=5|" in heard)
    assert heard.count(b"|35=1|") == 1


def read(*texts):
    replicator = OrderBooks(SYMBOLS, {}, lambda symbol: symbol == "EUR/USD", ["I"])
    fields = ([field.encode().split(b"=") for field in f"{SENT}|35={text}|10=0".split("|")] for text in texts)
    return [replicator.apply(Message(message)) for message in fields]


BOOK = "W|55=EUR/USD|268=4|269=0|270=1.0|269=0|270=1.1|278=b|269=1|270=1.2|278=a|269=1|270=1.4"


@pytest.mark.parametrize(
    ("messages", "mids"),
    [
        ([BOOK], [1.15]),
        ([BOOK, "X|279=1|269=0|55=EUR/USD|270=1.3|279=1|269=1|270=1.5"], [1.15, 1.4]),
        ([BOOK, "X|279=1|278=a|270=1.3"], [1.15, 1.2]),
        ([BOOK, "X|279=2|278=a", "X|279=1|269=0|55=EUR/USD|270=1.0"], [1.15]),
        ([BOOK, "X|279=0|269=1|55=EUR/USD|278=c|270=1.3|279=2|269=1|278=a"], [1.15, 1.2]),
        ([BOOK, "X|279=1|269=0|55=EUR/USD|270=0.5|1023=2"], [1.15]),
        ([BOOK, "W|55=EUR/USD|268=1|269=0|270=1.0"], [1.15]),
        (["W|55=AAPL|269=0|270=1|269=1|270=2"], []),
    ],
    ids=["best", "both sides", "by id", "deleted", "replaced", "second level", "one-sided", "not asked for"],
)
def test_quotes(messages, mids):
    assert [price for _, _, price in rows(*read(*messages))] == mids


def test_trades_and_their_times():
    entries = [
        "0|269=2|55=AAPL|270=1|272=20240102|273=09:59:59.750",
        "0|269=2|270=2|273=23:00:00",
        "0|269=3|55=MBGn.DE|270=3",
        "0|269=2|270=4|277=A I",
        "2|269=2|270=5",
        "0|269=2|270=x",
        "0|269=2|270=6|273=noon",
        "0|269=2|55=NOPE|270=7",
    ]
    [ticks] = read("X|279=" + "|279=".join(entries))
    assert rows(ticks) == [("AAPL", -250, 1), ("AAPL", -11 * 3_600_000, 2), ("MBG", 0, 3)]
    assert reasons(ticks) == ["filtered", "bad_price", "bad_time", "unknown_id"]


def test_an_index_value_may_come_as_a_change():
    assert rows(*read("X|279=0|269=3|55=MBG|278=1|270=3", "X|279=1|269=3|55=MBG|278=1|270=4")) == [
        ("MBG", 0, 3),
        ("MBG", 0, 4),
    ]


def test_a_snapshots_trade_without_a_time_counts_only_once_it_has_changed():
    snapshots = [f"W|55=AAPL|268=1|269=2|270={price}" for price in (1, 1, 2, 2)]
    assert [ticks.prices.tolist() for ticks in read(*snapshots)] == [[], [], [2], []]
    assert [len(ticks) for ticks in read(BOOK, BOOK)] == [1, 0]


def test_a_trade_is_cancelled_or_corrected_by_its_id_alone():
    trade, changed, deleted = read(
        "X|279=0|269=2|55=AAPL|278=t|270=1", "X|279=1|278=u|280=t|270=2", "X|279=2|278=u"
    )
    [correction], [cancellation] = changed.cancellations, deleted.cancellations
    assert (correction.slot, correction.trade, correction.new_price) == (trade.slots[0], trade.trades[0], 2)
    assert (cancellation.slot, cancellation.trade, cancellation.new_price) == (
        trade.slots[0],
        correction.new_trade,
        0,
    )
    assert not rows(changed, deleted)


async def test_damage_ends_at_worst_in_a_new_connection():
    rng, ticks = random.Random(6), 0
    texts = [
        BOOK,
        "X|279=1|278=a|270=1.3|272=20240102|273=10:00:00",
        "X|279=0|269=2|55=AAPL|270=1|95=2|96=ab",
        "4|36=5",
    ]
    for _ in range(500):
        # Damage inside a sound frame reaches the book; damage to the frame must stop before it.
        frames = [wire(n, damaged(text.encode(), rng).decode("latin-1")) for n, text in enumerate(texts, 1)]
        reader = asyncio.StreamReader()
        reader.feed_data(damaged(b"".join(frames), rng))
        reader.feed_eof()
        session, replicator = (
            FixSession(reader, None, [], 30, lambda _: None),
            OrderBooks(SYMBOLS, {}, lambda _: True),
        )
        with pytest.raises(ConnectionError):
            while True:
                ticks += len(replicator.apply(await session.receive()))
    assert ticks > 100
