"""zlib's format, with tables that fit the text: setting up the usual ones costs more than a short text."""

import struct
import zlib

_LONGEST_BLOCK = 0xFFFF
_LEAST_MEMORY = 4  # zlib's memLevel. With less, a short text takes several blocks, each with its own tables


def deflate(text: bytes) -> bytes:
    bits = min(max(len(text).bit_length(), 10), 15)
    packer = zlib.compressobj(1, zlib.DEFLATED, bits, max(bits - 8, _LEAST_MEMORY))
    return packer.compress(text) + packer.flush()


def uncompressed(text: bytes) -> bytes:
    """What `zlib.decompress` reads as the text, at the cost of a copy: one stored block (RFC 1950, 1951)."""
    if len(text) > _LONGEST_BLOCK:
        return zlib.compress(text, 0)
    header = struct.pack("<3sHH", b"\x78\x01\x01", len(text), len(text) ^ _LONGEST_BLOCK)
    return b"".join((header, text, zlib.adler32(text).to_bytes(4)))
