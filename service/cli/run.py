"""The live service."""

import logging
from contextlib import ExitStack
from datetime import datetime
from typing import Annotated

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.times import instant
from tickdex.service.cli.common import WorkspacePath, progress

Http = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where HTTP listens [127.0.0.1:8080].")]
Mqtt = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where the embedded broker listens [127.0.0.1:1883].")
]
Cluster = Annotated[
    str | None, typer.Option(metavar="URL", help="The NATS servers of a cluster, with commas between.")
]


def run_command(
    workspace: WorkspacePath,
    http: Http = None,
    mqtt: Mqtt = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="An external broker, mqtt:// or mqtts://.")
    ] = None,
    cluster: Cluster = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="In a cluster, take the Ith of N parts of the indices.")
    ] = None,
    clock: Annotated[
        str | None, typer.Option(metavar="TIME", help="Start the clock at this ISO time.")
    ] = None,
    speed: Annotated[float, typer.Option(metavar="N", help="Run the clock N times as fast.")] = 1.0,
) -> None:
    """Calculate live: ticks in, levels out, and a close every day.

    Past days that are not in the record yet are closed first.

    \b
    Example:
      tickdex run my-indices
      tickdex run my-indices --broker mqtts://broker.example.com:8883
      tickdex run my-indices --clock 2024-06-03T08:59:00+02:00 --speed 60
      tickdex run my-indices --cluster nats://nats1:4222 --broker mqtt://nats1:1883
    """
    if mqtt and broker:
        raise InputError("--mqtt starts a broker, and --broker uses another", "Give one of them.")
    if not 0 < speed <= 1e6:
        raise InputError(f"{speed} is no speed", "Give a number above 0, up to a million.", Origin("--speed"))
    start = None if clock is None else clock_time(clock)
    from tickdex.service.pacing import loading

    logging.getLogger("tickdex").setLevel(logging.INFO)
    flags = {"http": http, "mqtt": mqtt, "broker": broker, "cluster": cluster, "shard": shard}
    with ExitStack() as stack:
        with loading():
            from tickdex.service.cli.live_table import show
            from tickdex.service.clock import Clock
            from tickdex.service.launch import open_index_store, serve

            index_store = stack.enter_context(open_index_store(workspace, flags))
        serve(index_store, Clock(start, speed), progress, show)


def clock_time(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 1971 <= moment.year <= 2100:
        remedy = "Write it with its offset, like 2024-06-03T09:00:00+02:00 or 2024-06-03T07:00:00Z."
        raise InputError(f"{text!r} is not a time that the clock can start at", remedy, Origin("--clock"))
    return instant(moment)
