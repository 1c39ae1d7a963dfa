"""The first two commands that a newcomer needs."""

import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.times import instant, iso
from tickdex.service.cli.common import WorkspacePath, progress
from tickdex.service.cli.run import Http, Mqtt
from tickdex.service.workspace.recipe_names import RECIPES

if TYPE_CHECKING:
    from tickdex.service.app import Service

_TABLE_EVERY = 10.0  # seconds, where the output is no terminal


def demo_command(
    http: Http = None,
    mqtt: Mqtt = None,
    broker: Annotated[str | None, typer.Option(metavar="URL", help="An external broker instead.")] = None,
    speed: Annotated[float, typer.Option(metavar="N", help="Run the clock N times as fast.")] = 120,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Another market [1].")] = None,
    keep: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the workspace here, and resume from it.")
    ] = None,
) -> None:
    """Run the shipped indices on a simulated market, at any hour.

    Every price is made up. The clock starts on a trading afternoon and skips nights and weekends.

    \b
    Example:
      tickdex demo
      tickdex demo --http 127.0.0.1:9000 --speed 600 --keep my-demo
    """
    if mqtt and broker:
        raise InputError("--mqtt starts a broker, and --broker uses another", "Give one of them.")
    if not 0 < speed <= 1e6:
        raise InputError(f"{speed} is no speed", "Give a number above 0, up to a million.", Origin("--speed"))
    from tickdex.service.pacing import loading

    with suppress(KeyboardInterrupt), _folder(keep) as path:
        print(f"Preparing a SIMULATED market in {path}", file=sys.stderr, flush=True)
        with progress("Making up prices"), loading():
            from tickdex.common.tasks import first_of
            from tickdex.service import demo, launch
            from tickdex.service.cli import live_table

            plan = demo.prepare(path, datetime.now(UTC).date(), seed)
        with launch.open_index_store(path, {"http": http, "mqtt": mqtt, "broker": broker}) as index_store:
            clock = demo.DemoClock(path, plan, speed)

            async def foreground(service: "Service") -> None:
                await first_of(live_table.show(service, _TABLE_EVERY), demo.run_demo(service, clock, plan))

            launch.serve(index_store, clock, progress, foreground)


def init_command(
    workspace: WorkspacePath,
    simulated: Annotated[
        bool, typer.Option("--simulated", help="Switch on a feed of made-up ticks.")
    ] = False,
    recipe: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Start from a recipe of the cookbook: {', '.join(RECIPES)}."),
    ] = None,
) -> None:
    """Write a small workspace to edit: two indices on five made-up shares.

    Nothing that exists is overwritten.

    \b
    Example:
      tickdex init my-indices --recipe 5-10-40
    """
    from tickdex.service.workspace.template import write_template

    now = instant(datetime.now(UTC))
    opens, name = write_template(workspace, now, simulated, recipe), shlex.quote(str(workspace))
    sheet = shlex.quote(str(workspace / "factsheet.html"))
    print(
        f"Wrote {workspace}, with made-up prices. Edit indices/, data/ and tickdex.toml there.\n\n"
        f"  tickdex check {name}\n"
        f"  tickdex history {name}\n"
        f"  tickdex report {name} --index {RECIPES[recipe][-1] if recipe else 'MYIDX'} --out {sheet}\n"
        f"  tickdex replay {name} {shlex.quote(str(workspace / 'ticks.csv'))}\n"
        f"  tickdex run {name}"
    )
    if not simulated:
        print("\nIt takes ticks on the MQTT topic tickdex/ticks. For other feeds, see tickdex.toml.")
    if opens > now:
        print(
            "\nIts markets are shut now, so the levels will stand at their closes. To skip to the open:\n\n"
            f"  tickdex run {name} --clock {iso(opens).replace('.000', '')}"
        )


@contextmanager
def _folder(keep: Path | None) -> Iterator[Path]:
    """A temporary one goes however the demo is asked to end."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    if keep:
        yield keep
        return
    with TemporaryDirectory(prefix="tickdex-demo-") as folder:
        yield Path(folder)
