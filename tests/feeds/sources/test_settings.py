"""The [[feeds]] tables, and feeds that other packages add."""

import re
import tomllib

import pytest

from tests.feeds.fixtures import running
from tests.support.common import ROOT, write
from tickdex.engine.errors import InputError
from tickdex.engine.schema import BadKey
from tickdex.feeds.sources.secrets import Secrets
from tickdex.feeds.sources.settings import parse_feeds

FILE = {"type": "file", "path": "day.csv"}
FIX = {"type": "fix", "url": "fix://127.0.0.1:1", "sender": "A", "target": "B"}
MANUAL = re.findall(r"```(toml|python)\n(.*?)```", (ROOT / "docs/feeds.md").read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("tables", "names"),
    [
        ([], ["mqtt"]),
        ([FILE, FILE], ["file", "file-2", "mqtt"]),
        ([{"type": "mqtt", "enabled": False}, FILE], ["file"]),
        ([{"type": "mqtt", "name": "desk", "topic": "tickdex/ticks/desk"}], ["desk"]),
        ([{"type": "mqtt", "topic": "vendor/#"}], ["mqtt-2", "mqtt"]),
        ([{"type": "mqtt", "url": "mqtt://127.0.0.1"}], ["mqtt-2", "mqtt"]),
    ],
)
def test_the_default_feed_stays_unless_replaced_or_switched_off(tables, names):
    assert [feed.name for feed in parse_feeds(tables)] == names


def test_own_keys_go_over_a_presets():
    feed = parse_feeds([{"preset": "finnhub", "mapping": {"skip": {"c": ["12"]}}}])[0]
    assert (feed.type, feed.mapping.price, feed.mapping.skip) == ("websocket", "p", {"c": ("12",)})
    assert parse_feeds([{"preset": "finnhub", **FILE}])[0].mapping.ticks == "data"


def test_slow_polling_is_not_silence():
    assert (
        parse_feeds([{"type": "http", "url": "http://127.0.0.1", "every": "5m"}])[0].usual_silence == 3 * 300
    )


def test_the_backup_of_a_disabled_feed_is_active():
    assert parse_feeds([FILE | {"enabled": False}, FIX | {"backup_for": "file"}])[0].backup_for is None


@pytest.mark.parametrize(
    ("table", "key", "words"),
    [
        ({}, ("type",), "needs a type"),
        ({"type": "websockets"}, ("type",), "Did you mean 'websocket'"),
        ({"preset": "finhub"}, ("preset",), "Did you mean 'finnhub'"),
        ({"type": "file"}, (), "path' is missing"),
        (FILE | {"silense": "1s"}, ("silense",), "Did you mean 'silence'"),
        (FILE | {"silence": "0s"}, ("silence",), "Write a period"),
        (FILE | {"silence": 5}, ("silence",), "text in quotes"),
        (FILE | {"mapping": {"prize": "p"}}, ("mapping", "prize"), "Did you mean 'price'"),
        (FILE | {"mapping": {"timezone": "Berlin"}}, ("mapping", "timezone"), "unknown time zone"),
        (FILE | {"mapping": {"time": "$today"}}, ("mapping", "time"), "$now"),
        (FILE | {"name": "first"}, ("name",), "two feeds are named"),
        (FILE | {"backup_for": "frist"}, ("backup_for",), "Did you mean 'first'"),
        (FILE | {"backup_for": "file"}, ("backup_for",), "circle"),
        ({"type": "websocket", "url": "https://user:hunter2@host"}, ("url",), "ws://"),
        ({"type": "mqtt", "topic": "a/#/b"}, ("topic",), "not an MQTT topic"),
        ({"type": "mqtt", "username": "me"}, ("username",), "Add url"),
        (FIX | {"url": "fix://host"}, ("url",), "HOST:PORT"),
        (FIX | {"password": "hunter2"}, ("password",), "environment variable"),
        (FIX | {"heartbeat": "500ms"}, ("heartbeat",), "whole seconds"),
    ],
)
def test_a_wrong_table_is_refused_at_its_key(table, key, words):
    with pytest.raises(BadKey) as refusal:
        parse_feeds([FILE | {"name": "first"}, table])
    assert refusal.value.path == ("feeds", 1, *key)
    assert words in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_secrets(monkeypatch):
    with pytest.raises(InputError, match="'vendor' needs the environment variable FEED_KEY"):
        Secrets("vendor", "${FEED_KEY}")
    monkeypatch.setenv("FEED_KEY", "s3cr@t/&key")
    secrets = Secrets("vendor", "${FEED_KEY}")
    assert secrets.reveal_url("ws://me:${FEED_KEY}@h/?k=${FEED_KEY}") == "ws://me:{0}@h/?k={0}".format(
        "s3cr%40t%2F%26key"
    )
    assert secrets.hide("s3cr@t/&key, s3cr%40t%2F%26key, s3cr@…") == "***, ***, ***…"
    assert secrets.hide("cannot reach ws://me:typed@h/path?token=typed now") == "cannot reach ws://h/path now"


def test_the_manuals_settings_are_valid():
    tables = [tomllib.loads(text).get("feeds") for language, text in MANUAL if language == "toml"]
    assert len([parse_feeds(feeds) for feeds in tables if feeds]) >= 6


async def test_the_manuals_own_feed_is_found_by_its_entry_point(tmp_path, monkeypatch):
    files = {
        "steady_feed.py": next(text for language, text in MANUAL if language == "python"),
        "steady-1.dist-info/METADATA": "Name: steady\nVersion: 1\n",
        "steady-1.dist-info/entry_points.txt": "[tickdex.feeds]\nsteady = steady_feed:SteadyFeed\n",
    }
    monkeypatch.syspath_prepend(write(tmp_path, files))
    async with running('[[feeds]]\ntype = "steady"\nid = "AAPL"\nprice = 7') as rig:
        await rig.received(1)
        assert (rig.rows, rig.health.kind, rig.health.connected) == ([("AAPL", 0, 7)], "steady", True)
