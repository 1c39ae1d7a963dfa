"""A made-up market: a seeded walk over any workspace's instruments, and the demo's fictional ones."""
