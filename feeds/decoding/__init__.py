"""Bytes and records to batches of ticks. Nothing here raises on bad ticks: it reports them."""

from tickdex.feeds.decoding.decoder import Decoder, warm_up
from tickdex.feeds.decoding.records import ticks_of

__all__ = ["Decoder", "ticks_of", "warm_up"]
