"""Live feeds. A new kind is a subclass of `FeedSettings` with a `run(link)`; see docs/feeds.md."""

from tickdex.feeds.sources.link import FeedSettings, Link
from tickdex.feeds.sources.supervisor import Feeds

__all__ = ["FeedSettings", "Feeds", "Link"]
