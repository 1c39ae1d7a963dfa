"""Hot standby and sharding on NATS JetStream; see docs/cluster.md. A single node needs no NATS client."""
