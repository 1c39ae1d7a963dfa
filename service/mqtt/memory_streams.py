"""Make nats-server keep its MQTT messages and sessions in memory, where a full disk cannot reach them.

It keeps them in five JetStream streams, which it creates as files when the first client connects. There is no
setting for this, but the server uses the streams that it finds, so they are created first.

This is not for good. While the oldest retained message stays, a stream in memory grows by about 0.3 bytes for
each later one, and replacing that message then stalls it for about 0.1 s for each million.
"""

import json
from typing import Any

from tickdex.engine.errors import TickdexError

USER = "setup"
PERMISSIONS = {"publish": {"allow": ["$JS.API.STREAM.CREATE.*"]}, "subscribe": {"allow": ["_INBOX.>"]}}

# QoS 1 messages wait for a subscriber with a persistent session, which may never come back. Beyond this many
# bytes the oldest are dropped.
_MAX_WAITING = 256 << 20

# As nats-server 2.15 defines them, but for the storage and that limit.
STREAMS: dict[str, dict[str, Any]] = {
    "$MQTT_sess": {"subjects": ["$MQTT.sess.>"], "max_msgs_per_subject": 1},
    "$MQTT_msgs": {"subjects": ["$MQTT.msgs.>"], "retention": "interest", "max_bytes": _MAX_WAITING},
    "$MQTT_rmsgs": {"subjects": ["$MQTT.rmsgs.>"], "max_msgs_per_subject": 1},
    "$MQTT_qos2in": {
        "subjects": ["$MQTT.qos2.in.>"],
        "max_msgs_per_subject": 1,
        "discard": "new",
        "discard_new_per_subject": True,
    },
    "$MQTT_out": {"subjects": ["$MQTT.out.>"], "retention": "interest"},
}


async def create_streams(address: str, password: str) -> None:
    import nats.aio.client  # late, since a single node needs it only on a full disk
    import nats.errors

    client = nats.aio.client.Client()
    try:
        await client.connect(
            f"nats://{address}", user=USER, password=password, allow_reconnect=False, error_cb=_ignore
        )
        for name, config in STREAMS.items():
            request = json.dumps(config | {"name": name, "storage": "memory"}).encode()
            reply = await client.request(f"$JS.API.STREAM.CREATE.{name}", request, timeout=5)
            if refusal := json.loads(reply.data).get("error"):
                raise TickdexError(f"the embedded broker refused {name}: {refusal['description']}")
    except (nats.errors.Error, OSError) as error:
        raise TickdexError(f"the embedded broker could not be set up: {error}") from None
    finally:
        if client.is_connected:
            await client.close()


async def _ignore(error: Exception) -> None:
    """The client would log a traceback for each error that it also raises."""
