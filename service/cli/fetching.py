"""The command that runs a workspace's downloads once."""

import logging
import time
from dataclasses import replace
from typing import Annotated

import typer

from tickdex.engine.errors import InputError, suggest
from tickdex.service.cli.common import WorkspacePath
from tickdex.service.cli.run import clock_time

log = logging.getLogger(__name__)


def fetch_command(
    workspace: WorkspacePath,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="Only this download.")] = None,
    clock: Annotated[
        str | None, typer.Option(metavar="TIME", help="Judge what is due as of this ISO time.")
    ] = None,
) -> None:
    """Run the [[downloads]] of tickdex.toml once, as the service does every day.

    A file that fails or is stale changes nothing, and the exit status is then 1.

    \b
    Example:
      tickdex fetch my-indices
    """
    import asyncio

    from tickdex.service.downloads.daily import downloads_of, fetch
    from tickdex.service.workspace.loader import WorkspaceData

    now = time.time_ns() if clock is None else clock_time(clock)
    if (workspace / "tickdex.toml").is_file():  # the first fetch may come before any index
        (workspace / "indices").mkdir(exist_ok=True)
    opened = WorkspaceData.for_service(workspace)
    downloads = {download.name: download for download in downloads_of(opened)}
    if name is not None and name not in downloads:
        raise InputError(f"there is no download {name!r}", suggest(name, downloads))
    if not downloads:
        log.warning("%s has no [[downloads]], so nothing is fetched", workspace / "tickdex.toml")
        return
    chosen = [download for download in downloads.values() if name in (None, download.name)]
    rounds = asyncio.run(fetch(replace(opened, rulebooks=opened.files.rulebooks), chosen, now))
    for each in rounds:
        outcome = f"wrote {', '.join(map(str, each.written))}" if each.written else "changed nothing"
        print(*each.report, f"The download {each.download.name} {outcome}.", sep="\n", flush=True)
        for failure in each.progress.failed.values():
            log.error("the download %s failed: %s", each.download.name, failure)
    if any(each.progress.failed for each in rounds):
        raise typer.Exit(1)
