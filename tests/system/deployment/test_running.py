"""The compose file's services at work together, on Debian's Mosquitto and Prometheus."""

import json
import re
import subprocess
import time
from contextlib import suppress
from urllib.parse import urlencode

import paho.mqtt.client as paho
import pytest
import yaml

from tests.support.common import ROOT, program
from tests.support.service import PATIENCE, Client, fetch, wait_for
from tests.system.deployment.stack import PASSWORDS, stack
from tickdex.service.workspace.template import write_template

RULES = yaml.safe_load((ROOT / "config/prometheus/alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((ROOT / "config/grafana/dashboards/tickdex.json").read_text())["panels"]


@pytest.fixture(scope="module")
def single():
    for name in ("mosquitto", "mosquitto_sub", "prometheus"):
        program(name)
    with stack() as running:
        running.start("mosquitto", "prometheus")
        running.await_health("mosquitto")
        running.start("tickdex")
        running.await_health("tickdex")
        yield running


def client(running, user, topics=("#",), server="mosquitto"):
    port = running.ports[server, 1883]
    return Client(port, topics, lambda client: client.username_pw_set(user, PASSWORDS[user]))


def answer(running, query):
    """The values of a query, once it has some that are numbers."""
    url, deadline = f"{running.url('prometheus', 9090)}/api/v1/query", time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(OSError):
            result = json.loads(fetch(f"{url}?{urlencode({'query': query})}"))["data"]["result"]
            if values := [float(each["value"][1]) for each in result if each["value"][1] != "NaN"]:
                return values
        time.sleep(0.25)
    pytest.fail(f"no data for {query}")


def test_every_query_of_the_dashboard_has_data(single):
    instance = single.url("tickdex", 8080).removeprefix("http://")
    for target in (target for panel in PANELS for target in panel["targets"]):
        assert answer(single, target["expr"].replace("$instance", instance).replace("$__rate_interval", "1m"))
    assert len(answer(single, "tickdex_index_level")) == 10
    assert answer(single, "tickdex_simulated") == [1]


def test_the_alerts_are_loaded_and_use_metrics_that_exist(single):
    names = {name for rule in RULES for name in re.findall(r"tickdex_(?!cluster)\w+", rule["expr"])}
    assert all(answer(single, name) for name in names)
    assert answer(single, 'count(ALERTS{alertname!="ServiceDown"}) or vector(0)') == [0]
    (group,) = json.loads(fetch(f"{single.url('prometheus', 9090)}/api/v1/rules"))["data"]["groups"]
    assert [rule["name"] for rule in group["rules"]] == [rule["alert"] for rule in RULES]


def test_promtool_finds_no_fault_with_the_metrics(single):
    metrics = fetch(f"{single.url('tickdex', 8080)}/metrics")
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=metrics, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_user_can_do_its_part_and_no_more(single):
    def rejected():
        return json.loads(fetch(f"{single.url('tickdex', 8080)}/api/operations"))["recently_rejected"]

    with client(single, "reader") as reader, client(single, "feed") as feed:
        reader.send({"id": "FROM-A-READER", "time": 10**12, "price": 1})
        for sender in (reader, feed):
            sender.send({"level": 1}, "tickdex/index/STRAY/level")
        feed.send({"id": "FROM-A-FEED", "time": 10**12, "price": 1})
        feed.send({"id": "FROM-BELOW", "time": 10**12, "price": 1}, "tickdex/ticks/xetra")
        wait_for(lambda: "FROM-BELOW" in str(rejected()))
        assert "FROM-A-FEED" in str(rejected()) and "FROM-A-READER" not in str(rejected())
        heard = len(reader.on("DAEDI"))
        wait_for(lambda: len(reader.on("DAEDI")) > heard and reader.on("SOLEUHYC", "close"))
        assert reader.statuses() == ["online"] and not reader.on("STRAY")
        assert not [message for message in reader.messages if message.topic.startswith("tickdex/ticks")]
        assert not feed.messages


@pytest.mark.parametrize(
    ("transport", "port", "password", "admitted"),
    [
        ("websockets", 9001, PASSWORDS["reader"], True),
        ("websockets", 9001, None, False),
        ("tcp", 1883, None, False),
        ("tcp", 1883, "mistyped", False),
    ],
)
def test_both_listeners_want_a_password(single, transport, port, password, admitted):
    subscriber, heard = paho.Client(paho.CallbackAPIVersion.VERSION2, transport=transport), []
    if password:
        subscriber.username_pw_set("reader", password)
    subscriber.on_connect = lambda client, *_: client.subscribe("tickdex/status")
    subscriber.on_message = lambda _, __, message: heard.append(message.payload)
    subscriber.connect("127.0.0.1", single.ports["mosquitto", port])
    wait_for(lambda: subscriber.loop(0.1) or heard)
    subscriber.disconnect()
    assert heard == ([b"online"] if admitted else [])


def test_the_cluster_has_a_standby_until_an_engine_stops(tmp_path):
    program("prometheus")
    write_template(tmp_path, time.time_ns())
    alerts = {rule["alert"]: rule["expr"] for rule in RULES}
    with stack(WORKSPACE=str(tmp_path), TARGETS="cluster") as running:
        running.start("nats1", "nats2", "nats3", "prometheus")
        running.await_health("nats1", "nats2", "nats3")
        running.start("engine1", "engine2")
        running.await_health("engine1", "engine2")
        assert answer(running, "sum(tickdex_cluster_shard_standbys) == 2")  # each sees the one
        assert answer(running, f"count({alerts['ShardWithoutPublisher']}) or vector(0)") == [0]
        with client(running, "reader", ["tickdex/index/#"], "nats2") as reader:
            wait_for(lambda: reader.on("MYIDX"))
        running.processes["engine1"].terminate()
        assert answer(running, alerts["ShardWithoutStandby"]) == [0]
        assert answer(running, "sum(tickdex_cluster_publishing) == 1")
