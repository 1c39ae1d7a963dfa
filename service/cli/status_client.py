"""Ask a workspace's service, or its cluster, how it is doing."""

import asyncio
import http.client
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from tickdex.engine.errors import TickdexError
from tickdex.publishers.health import HealthReport
from tickdex.service.cluster.status import ClusterStatus, NodeState
from tickdex.service.workspace.lock import read_endpoint
from tickdex.service.workspace.settings import ClusterSettings, read_settings


def find(workspace: Path, url: str | None) -> ClusterStatus | HealthReport:
    if url is None and (service := read_endpoint(workspace)):
        with suppress(OSError, http.client.HTTPException, msgspec.DecodeError):  # it was killed, or hangs
            if body := _get(service.url, "/api/cluster"):
                return msgspec.json.decode(body, type=ClusterStatus)
            return msgspec.json.decode(_get(service.url, "/api/operations"), type=HealthReport)
    cluster = read_settings(workspace, {"cluster": url}).cluster
    if cluster.url is None:
        raise TickdexError(f"no service answers on {workspace}; for a cluster, give --cluster")
    return ClusterStatus.of(asyncio.run(_ask_nodes(cluster, workspace)))


def is_served(found: ClusterStatus | HealthReport) -> bool:
    return isinstance(found, HealthReport) or bool(
        found.shards and all(each.publisher for each in found.shards)
    )


def described(found: ClusterStatus | HealthReport) -> str:
    return "\n".join(_single(found) if isinstance(found, HealthReport) else _cluster(found))


def _get(url: str, route: str) -> bytes:
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=5)) as connection:
        connection.request("GET", route)
        response = connection.getresponse()
        return response.read() if response.status == 200 else b""


async def _ask_nodes(cluster: ClusterSettings, workspace: Path) -> list[NodeState]:
    from tickdex.service.cluster.jetstream import JetStream
    from tickdex.service.cluster.peers import Peers

    jet = JetStream(cluster, workspace)
    async with jet.connected():
        peers = Peers(jet)
        await peers.listen()
        return await peers.discover()


def _cluster(overview: ClusterStatus) -> list[str]:
    if not overview.nodes:
        return ["No node is running."]
    shards = [
        (each.shard, each.publisher or "NONE", ", ".join(each.standbys) or "none") for each in overview.shards
    ]
    nodes = [
        (
            each.node,
            f"{each.shard}/{each.shards}",
            each.role + (", sequencer" if each.sequencer else ""),
            str(each.indices),
            f"{each.lag:.1f} s",
            each.time,
            each.url,
        )
        for each in overview.nodes
    ]
    alerts = [f"{each.node}: {alert}" for each in overview.nodes for alert in each.alerts]
    return [
        *_table([("shard", "leader", "standbys"), *shards]),
        "",
        *_table([("node", "shard", "role", "indices", "lag", "time", "http"), *nodes]),
        *(["", *alerts] if alerts else []),
    ]


def _single(report: HealthReport) -> list[str]:
    statuses = ", ".join(f"{count} {status}" for status, count in report.statuses.items() if count)
    rejected = sum(report.rejected.values())
    return _table(
        [
            ("service", f"a single node, {'ready' if report.ready else 'NOT READY'}"),
            ("time", report.time),
            ("indices", statuses or "none has a level yet"),
            ("ticks", f"{report.accepted:,} accepted, {rejected:,} rejected, {len(report.held):,} held"),
            ("lag", f"{report.queue_depth:,} ticks waiting"),
            ("broker", "connected" if report.broker_connected else "NOT CONNECTED"),
            *(
                (
                    f"feed {feed.name}",
                    f"{feed.error or ('connected' if feed.connected else 'idle')}, {feed.ticks:,} ticks",
                )
                for feed in report.feeds
            ),
            *(("alert", alert.message) for alert in report.alerts),
        ]
    )


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
