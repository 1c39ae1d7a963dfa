"""What a running service shows: how to subscribe, and a live table of levels."""

import asyncio
import sys
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from tickdex.engine.times import iso
from tickdex.publishers.messages import snapshot
from tickdex.service.app import Service

_STYLES = {
    "firm": "green",
    "partial": "cyan",
    "held": "yellow",
    "stale": "yellow",
    "disrupted": "red",
    "closed": "dim",
}
_LINES_AROUND_THE_TABLE = 12
# A narrower terminal goes without open, high and low, rather than have its figures cut short.
_WIDE = 105


def introduction(service: Service) -> str:
    host, port = service.broker.address
    count = len(service.level_cache.listings)
    market = (
        "a SIMULATED market: no price or level here is real"
        if service.level_cache.simulated
        else "live ticks"
    )
    return (
        f"tickdex is calculating {count} {'index' if count == 1 else 'indices'} on {market}\n"
        f"  dashboard  {service.url}/\n"
        f"  snapshot   curl {service.url}/api/snapshot\n"
        f"  subscribe  mosquitto_sub -h {host} -p {port} -v -t 'tickdex/index/#'\n"
        "  stop       Ctrl-C"
    )


async def show(service: Service, plain_every: float | None = None) -> None:
    """A terminal gets a table that moves. A pipe gets one every `plain_every` seconds, or only a log."""
    print(introduction(service), file=sys.stderr, flush=True)
    console = Console(stderr=True)
    if not console.is_terminal:
        while plain_every:
            Console(stderr=True, width=110).print(_view(service, 50))
            await asyncio.sleep(plain_every)
        await asyncio.Event().wait()
    with Live(console=console, auto_refresh=False) as live:
        while True:
            rows = max(7, console.height - _LINES_AROUND_THE_TABLE)
            live.update(_view(service, rows, console.width >= _WIDE), refresh=True)
            await asyncio.sleep(0.5)


def _view(service: Service, rows: int, wide: bool = True) -> Group:
    level_cache, now = service.level_cache, service.clock.now()
    levels = level_cache.newest()
    table = Table(box=None, header_style="bold")
    ranges = ("open", "high", "low") if wide else ()
    for heading in ("index", "level", "change", "%", *ranges, "status", "time (UTC)"):
        table.add_column(
            heading, justify="left" if heading in ("index", "status", "time (UTC)") else "right", no_wrap=True
        )
    for row in snapshot(levels[:rows], level_cache.listings, level_cache.simulated, now)["indices"]:
        table.add_row(*_cells(row, ranges))
    more = f", {len(levels) - rows} more indices on the dashboard" if len(levels) > rows else ""
    clock = f"{'SIMULATED ' if level_cache.simulated else ''}{iso(now)[:19].replace('T', ' ')} UTC"
    return Group("", table, Text(f" {clock}, {service.processor.accepted:,} ticks{more}", "dim"))


def _cells(row: dict[str, Any], ranges: tuple[str, ...]) -> list[Text]:
    places, change = row["decimals"], row["change"] or 0
    colour = "green" if change > 0 else "red" if change < 0 else ""
    return [
        Text(row["index"], "bold"),
        Text(f"{row['level']:.{places}f}", "bold"),
        Text(f"{change:+.{places}f}", colour),
        Text(f"{row['change_percent'] or 0:+.2f}", colour),
        *(Text(f"{row[name]:.{places}f}") for name in ranges),
        Text(row["status"], _STYLES[row["status"]]),
        Text(row["time"][5:19].replace("T", " ")),
    ]
