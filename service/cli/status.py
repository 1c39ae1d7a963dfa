"""How a running service, or a whole cluster, is doing."""

from pathlib import Path
from typing import Annotated

import typer

from tickdex.service.cli.common import AsJson
from tickdex.service.cli.run import Cluster


def status_command(
    workspace: Annotated[
        Path | None, typer.Argument(metavar="[WS]", help="The workspace folder [.].")
    ] = None,
    cluster: Cluster = None,
    as_json: AsJson = False,
) -> None:
    """Show a cluster's nodes, shards, leaders and lag, or how a single service is doing.

    Exits with 1 if nothing runs, or if a shard has no leader.

    \b
    Example:
      tickdex status my-indices
      tickdex status --cluster nats://nats1:4222 --json
    """
    import msgspec

    from tickdex.service.cli import status_client
    from tickdex.service.workspace.paths import existing

    found = status_client.find(existing(workspace) if workspace else Path(), cluster)
    print(msgspec.json.encode(found).decode() if as_json else status_client.described(found))
    if not status_client.is_served(found):
        raise typer.Exit(1)
