"""The journal's file format: a header, then checksummed frames."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple
from zlib import crc32

from tickdex.engine.errors import InputError, Origin

# Format 2 adds the last two kinds of frame, and the verdict `repeat`. Format 1 is read as it is.
VERSION = 2
_MAGIC = b"tickdex journal "
FILE_HEADER = _MAGIC + b"%03d\n" % VERSION

_HEADERS = [_MAGIC + b"%03d\n" % version for version in range(1, VERSION + 1)]

# A TRADES frame is a TICKS frame followed by each tick's trade id.
NAMES, TICKS, UNREADABLE, TRADES, CANCELLATIONS = range(5)
# How a CANCELLATIONS payload begins, so that a search finds those few frames without reading the others.
CANCELLATIONS_START = b'{"cancellations":'

_SEARCH_BLOCK = 1 << 22
_MARK = b"\xf5\x7d"
# The mark, a checksum of all that follows, the kind, a checksum of the list of names that the frame's
# slots refer to, the payload's length, and the clock.
_FRAME = struct.Struct("<2sIBIIq")
_CHECKED = struct.Struct("<BIIq")
_CHECKED_FROM = _FRAME.size - _CHECKED.size


class Frame(NamedTuple):
    kind: int
    names: int
    clock: int
    payload: bytes


class Damage(NamedTuple):
    """Bytes that are not a valid frame. At the end of a file, they are an unfinished write."""

    path: Path
    start: int
    end: int
    at_end: bool

    def __str__(self) -> str:
        what = "an unfinished write" if self.at_end else "damaged"
        return f"{self.path}: the {self.end - self.start} bytes from byte {self.start} are {what}"


def encode(kind: int, names: int, clock: int, payload: bytes) -> bytes:
    checked = _CHECKED.pack(kind, names, len(payload), clock)
    return b"".join((_MARK, crc32(payload, crc32(checked)).to_bytes(4, "little"), checked, payload))


def is_journal(path: Path) -> bool:
    if not path.is_file():  # reading from a pipe would consume its first bytes
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def frames(path: Path, size: int | None = None) -> Iterator[tuple[int, Frame | Damage]]:
    """Each frame in the first `size` bytes, with its offset. After damage, it resumes at the next frame."""
    with path.open("rb", buffering=1 << 20) as file:
        size = path.stat().st_size if size is None else size
        header = file.read(len(FILE_HEADER))
        version = header[len(_MAGIC) : -1]
        if header.startswith(_MAGIC) and len(version) == 3 and version.isdigit() and int(version) > VERSION:
            raise InputError(f"this journal has format {int(version)}", "Upgrade tickdex.", Origin(str(path)))
        offset = len(FILE_HEADER) if header in _HEADERS else 0
        file.seek(offset)
        while offset < size:
            if frame := _read(file, size - offset):
                yield offset, frame
                offset += _FRAME.size + len(frame.payload)
            else:
                found = _next_frame(file, offset + 1, size)
                yield offset, Damage(path, offset, found, found == size)
                file.seek(offset := found)


def cancellation_frames(path: Path, size: int | None = None) -> Iterator[Frame]:
    with path.open("rb", buffering=0) as file:
        size = path.stat().st_size if size is None else size
        for start in range(0, size, _SEARCH_BLOCK):
            file.seek(start)
            block, found = file.read(_SEARCH_BLOCK + len(CANCELLATIONS_START) - 1), -1
            while (found := block.find(CANCELLATIONS_START, found + 1)) >= 0:
                file.seek(offset := max(start + found - _FRAME.size, 0))
                if (frame := _read(file, size - offset)) and frame.kind == CANCELLATIONS:
                    yield frame


def upgrade_header(path: Path) -> None:
    """Before frames of this format are added to a file that an earlier release began."""
    with path.open("r+b") as file:
        if file.read(len(FILE_HEADER)) in _HEADERS[:-1]:
            file.seek(0)
            file.write(FILE_HEADER)


def _read(file: BinaryIO, remaining: int) -> Frame | None:
    header = file.read(_FRAME.size)
    if len(header) < _FRAME.size:
        return None
    mark, checksum, kind, names, length, clock = _FRAME.unpack(header)
    if mark != _MARK or kind > CANCELLATIONS or length > remaining - _FRAME.size:
        return None
    payload = file.read(length)
    return (
        Frame(kind, names, clock, payload)
        if crc32(payload, crc32(header[_CHECKED_FROM:])) == checksum
        else None
    )


def _next_frame(file: BinaryIO, offset: int, size: int) -> int:
    while offset < size:
        file.seek(offset)
        block = file.read(min(1 << 16, size - offset))
        found = block.find(_MARK)
        if found < 0:
            offset += max(1, len(block) - 1)
            continue
        file.seek(offset := offset + found)
        if _read(file, size - offset):
            return offset
        offset += 1
    return size
