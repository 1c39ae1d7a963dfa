"""Limits on users' files, far above real use. Past them a file would take all memory, or for ever."""

from collections.abc import Iterator
from gzip import GzipFile
from typing import IO

from tickdex.engine.errors import InputError, Origin

LARGEST_TABLE = 2 << 30  # bytes, unpacked
LONGEST_LINE = 64 << 20  # bytes, in a tick file
MOST_CELLS = 500_000_000
# Real data packs to a twentieth at best. A small file may unpack to this size whatever its ratio.
_BEST_RATIO, _ANY_RATIO_UP_TO = 100, 64 << 20


class Allowance:
    """How much one file may unpack to, with all that is inside it."""

    def __init__(self, name: str, packed: int, most: float = LARGEST_TABLE) -> None:
        self._name = name
        self._limit = self._left = int(min(most, max(_ANY_RATIO_UP_TO, _BEST_RATIO * packed)))

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            cause = f"it holds more than {self._limit >> 20:,} MiB, the limit for a file of its size"
            raise InputError(
                cause, "If it is real data, unpack it, or split it into several.", Origin(self._name)
            )

    def blocks(self, stream: IO[bytes] | GzipFile, size: int = 1 << 20) -> Iterator[bytes]:
        while block := stream.read(size):
            self.spend(len(block))
            yield block
