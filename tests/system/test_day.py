"""A day of ticks through a real broker into `tickdex run`, as an independent client sees it."""

import csv
import json
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, nullcontext

import pytest

from tests.support.common import free_port, program, shared, tickdex, write
from tests.support.example import add_closes, berlin, example
from tests.support.service import Client, Process, mosquitto, wait_for

BROKERS = pytest.mark.parametrize("broker", ["embedded", "mosquitto"])


@contextmanager
def running(path, broker, *flags):
    port = free_port()
    external = ["--broker", f"mqtt://127.0.0.1:{port}"] if broker == "mosquitto" else []
    with (
        mosquitto(path.parent, port) if external else nullcontext(),
        Process(path, *external, *flags, mqtt_port=port) as service,
        Client(port) as client,
    ):
        yield service, client


@BROKERS
def test_levels_then_the_close_then_the_next_open_less_the_fee(tmp_path, broker):
    path = example(tmp_path)
    with running(path, broker, "--clock", berlin(4, "12:00")) as (service, client):
        wait_for(lambda: client.last("PAIR", level=99.9, status="partial"))
        client.send({"time": berlin(4, "10:00"), "id": "ALPHA", "price": 70})
        client.send(b"{nonsense", "tickdex/ticks/from/elsewhere")
        batch = [("B", 35), ("NOBODY", 1), ("A", -1), ("A", 66)]
        client.send([{"time": berlin(4, "11:00"), "id": name, "price": price} for name, price in batch])
        level = wait_for(lambda: client.last("PAIR", level=100.9))
        # 100, 110, 105 and 101, each × 0.999
        assert [message["level"] for message in client.on("PAIR")] == [99.9, 109.89, 104.9, 100.9]
        assert (
            level.items()
            >= {"open": 99.9, "high": 109.89, "low": 99.9, "previous_close": 100, "status": "firm"}.items()
        )
        wait_for(lambda: client.last("LESS", level=1008))
        assert service.metric("tickdex_ticks_total") == 3
        assert service.metric("tickdex_ticks_rejected_total") == 3
        row = service.snapshot()["PAIR"]
        assert (row["isin"], row["ric"], row["last"], row["change"]) == ("XS0000000009", ".PAIR", 100.9, 0.9)
        line = "PAIR,Two shares,XS0000000009,.PAIR,PAIR,EUR,100.90,0.90,0.9,99.90,109.89,99.90,100.00,firm,"
        wait_for(lambda: line in (path / "state/snapshot.csv").read_text())
        assert json.loads((path / "state/snapshot.json").read_text())["indices"][0]["last"] == 100.9

        assert "--force" in tickdex("close", path, expect=2).stderr
        add_closes(path, "2024-06-04", A=64)
        assert "2024-06-04,PAIR,98.90" in tickdex("close", path, "--force").stdout  # (64 + 35) × 0.999
        close = wait_for(lambda: client.last("PAIR", "close", date="2024-06-04"))
        assert (close["level"], close["revision"], close["fallbacks"]) == (98.9, 1, {"B": "last_trade"})
        wait_for(lambda: client.last("PAIR", level=98.9, status="closed"))
        assert tickdex("close", path, "--force").stdout == "date,index,level\n"
        service.process.send_signal(signal.SIGTERM)
        assert service.process.wait(30) == 0
        wait_for(lambda: client.statuses() == ["online", "offline"])
        assert "Traceback" not in service.log.read_text()
        last_seq = client.last("PAIR")["seq"]

    with running(path, broker, "--clock", berlin(5, "08:59:59")) as (_, client):
        opening = wait_for(lambda: client.last("PAIR", date="2024-06-05"))
        assert (opening["level"], opening["previous_close"]) == (98.8, 98.9)  # 99 × 0.999²
        assert (opening["time"], opening["seq"] > last_seq) == ("2024-06-05T07:00:00.000Z", True)
        wait_for(lambda: client.last("LESS", "close", date="2024-06-04", level=988))


@BROKERS
def test_a_real_day_on_xetra(tmp_path, broker):
    case, path = shared("cases/xetra-day"), tmp_path / "ws"
    for part in ("data", "indices"):
        shutil.copytree(case / part, path / part, copy_function=shutil.copyfile)
    prices = (case / "data/prices.csv").read_text().splitlines(keepends=True)
    (path / "data/prices.csv").write_text("".join(line for line in prices if "2017-07-28" not in line))
    ticks = [
        row | {"price": float(row["price"])}
        for row in csv.DictReader((case / "ticks.csv").read_text().splitlines())
    ]
    expected = list(csv.DictReader((case / "expected/replay.csv").read_text().splitlines()))
    with running(path, broker, "--clock", "2017-07-28T17:45:00+02:00") as (_, client):
        for first in range(0, len(ticks), 200):
            client.send(batch := ticks[first : first + 200])
            sent = first + len(batch)
            wait_for(lambda sent=sent: len(client.on("DE8AR")) == 1 + sent)
        for index in ("DE8", "DE8AR"):
            assert [m["level"] for m in client.on(index)] == [
                float(r["level"]) for r in expected if r["index"] == index
            ]
        tickdex("close", path, "--force")
        wait_for(lambda: client.last("DE8", "close", date="2017-07-28", level=99.53))
        wait_for(lambda: client.last("DE8AR", "close", date="2017-07-28", level=1094.69))


def test_password_and_tls_and_the_last_will(tmp_path):
    port, key, certificate, passwords = (
        free_port(),
        tmp_path / "key.pem",
        tmp_path / "ca.pem",
        tmp_path / "passwords",
    )
    request = [
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run(
        [program("openssl"), *request, "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "engine", "s3cret"], check=True)
    settings = f'[broker]\nurl = "mqtts://127.0.0.1:{port}"\nusername = "engine"\nca_file = "../ca.pem"\n'
    path = example(tmp_path, {"tickdex.toml": settings})

    def log_in(client):
        client.tls_set(str(certificate))
        client.username_pw_set("engine", "s3cret")

    with mosquitto(tmp_path, port, f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}"):
        assert "Not authorized" in tickdex("run", path, "--http", "127.0.0.1:0", expect=1).stderr
        flags = ("--broker", f"mqtts://127.0.0.1:{port}", "--clock", berlin(4, "12:00"))
        with (
            Process(path, *flags, env={"TICKDEX_BROKER_PASSWORD": "s3cret"}) as service,
            Client(port, prepare=log_in) as client,
        ):
            client.send({"time": berlin(4, "10:00"), "id": "A", "price": 70})
            wait_for(lambda: client.last("PAIR", level=109.89))
            service.kill()
            wait_for(lambda: client.statuses() == ["online", "offline"])


def test_one_service_to_a_state_folder_and_a_broker_that_dies_with_it(tmp_path):
    path = example(tmp_path)
    with Process(path, "--clock", berlin(4, "12:00")) as service:
        assert (
            f"in use by the service at http://127.0.0.1:{service.http_port}"
            in tickdex("run", path, expect=1).stderr
        )
        service.kill()

        def refused():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", service.mqtt_port))

        wait_for(refused, 10)


@pytest.mark.parametrize("flag", ["--http", "--mqtt", "--broker"])
def test_a_port_in_use_or_no_broker_gets_one_plain_line(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = {"--http": "127.0.0.1:0", flag: f"127.0.0.1:{taken.getsockname()[1]}"}
        if flag == "--broker":
            flags[flag] = f"mqtt://127.0.0.1:{free_port()}"
        (line,) = tickdex("run", example(tmp_path), *sum(flags.items(), ()), expect=1).stderr.splitlines()
    assert flags[flag].removeprefix("mqtt://") in line
    assert ("cannot be reached" if flag == "--broker" else "address already in use") in line


def test_bad_input_is_refused_before_anything_starts(tmp_path):
    path = write(example(tmp_path), {"data/prices.csv": "date,id,close\n2024-06-03,A,sixty\n"})
    assert f"{path / 'data/prices.csv'}:2" in tickdex("run", path, expect=2).stderr
    assert not (path / "state").exists()
