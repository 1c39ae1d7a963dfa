"""zlib's format. ISA-L writes it several times as fast as zlib does, for the short texts of the record."""

import struct
import zlib

from isal import isal_zlib

_LONGEST_BLOCK = 0xFFFF


def deflate(text: bytes) -> bytes:
    return isal_zlib.compress(text, 1)


def uncompressed(text: bytes) -> bytes:
    """What `zlib.decompress` reads as the text, at the cost of a copy: one stored block (RFC 1950, 1951)."""
    if len(text) > _LONGEST_BLOCK:
        return zlib.compress(text, 0)
    header = struct.pack("<3sHH", b"\x78\x01\x01", len(text), len(text) ^ _LONGEST_BLOCK)
    return b"".join((header, text, zlib.adler32(text).to_bytes(4)))
