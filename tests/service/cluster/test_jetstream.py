"""Creating streams, against real NATS servers."""

import pytest

from tests.support.nats import Servers
from tickdex.service.cluster.jetstream import JetStream, retry
from tickdex.service.workspace.settings import ClusterSettings

CHANGED = "nats-py's private `Client._server_info` has changed. Adapt `JetStream.ensure_stream`."


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
async def test_a_stream_has_three_replicas_if_nats_is_clustered(tmp_path, count):
    with Servers(tmp_path, count) as servers:
        jet = JetStream(ClusterSettings(url=servers.url), tmp_path)
        async with jet.connected():
            info = getattr(jet.client, "_server_info", None)
            assert isinstance(info, dict), CHANGED
            assert bool(info.get("cluster")) == (count > 1), CHANGED
            await retry(lambda: jet.ensure_stream("S", subjects=["s"]))
            stream = await retry(lambda: jet.api("STREAM.INFO.S"))
            assert stream["config"]["num_replicas"] == count
