"""What another package needs to add a feed or a publisher to the service."""

from tickdex.feeds.decoding import ticks_of
from tickdex.feeds.sources import FeedSettings, Link
from tickdex.publishers.plugins import Outlet, PublisherSettings

__all__ = ["FeedSettings", "Link", "Outlet", "PublisherSettings", "ticks_of"]
