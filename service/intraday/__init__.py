"""The path of a tick: the bus, the tick processor, recovery from the journal, and replay."""
