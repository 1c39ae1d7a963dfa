"""The service's MQTT topics."""

from typing import NamedTuple

ROOT = "tickdex"


class Topics(NamedTuple):
    """`prefix` takes the place of their first level, so that several services can share a broker."""

    prefix: str = ROOT

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    @property
    def ticks(self) -> str:
        return f"{self.prefix}/ticks"

    def of_index(self, index: str, kind: str) -> str:
        return f"{self.prefix}/index/{index}/{kind}"

    def moved(self, topic: str) -> str:
        """A topic that is written as if there were no prefix."""
        own = topic.startswith(f"{ROOT}/") and not topic.startswith(f"{self.ticks}")
        return self.prefix + topic.removeprefix(ROOT) if own else topic
