"""Market data over FIX 4.4."""

from tickdex.feeds.sources.fix.feed import FixFeed

__all__ = ["FixFeed"]
