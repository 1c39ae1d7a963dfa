"""Blocks of `seq` numbers, so that an index's `seq` rises across restarts, takeovers and restored backups."""

import time

from tickdex.store.record import Record

# Block n starts at n × SEQ_BLOCK, and is never below the system's time in seconds. No index has a million
# levels a second, so every earlier number is lower, whichever copy of the record it came from.
# The record's counter covers a system clock that is set back.
SEQ_BLOCK = 10**6


def next_block(record: Record, at_least: int = 0) -> int:
    """A block above all that this record has given, and above `at_least`."""
    return record.next_counter("seq_block", max(int(time.time()) + 1, at_least + 1))


def note_block(record: Record, block: int) -> None:
    """Another node has taken this block."""
    record.next_counter("seq_block", block)
