"""Decode bytes and records into batches of ticks. Bad ticks are reported, never raised."""

from tickdex.feeds.decoding.decoder import Decoder, warm_up
from tickdex.feeds.decoding.records import ticks_of

__all__ = ["Decoder", "ticks_of", "warm_up"]
