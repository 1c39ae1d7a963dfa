"""From a file's bytes to UTF-8: archives, byte-order marks, code pages and line ends."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.size_limits import LARGEST_TABLE, Allowance
from tickdex.feeds.tables.folder import is_hidden
from tickdex.feeds.tables.formats import setting

GZIP = b"\x1f\x8b"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DEEPEST = 3
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# `surrogateescape` turns each byte that is not UTF-8 into one of these.
_STRAY = re.compile("[\udc80-\udcff]+")
# Windows-1252 text has no long runs of such bytes, and rarely these bytes, which start Japanese characters.
_NOT_WESTERN = re.compile("[\udc81\udc83\udc88\udc8d\udc8f\udc90\udc98\udc9d]|[\udc80-\udcff][^\0-\x7f]{3}")
# Other double-byte text is valid UTF-8 here and there, by chance.
_HALF_VALID = re.compile("[\udc80-\udcff][\x80-\ud7ff]|[\x80-\ud7ff][\udc80-\udcff]")


def contents(path: Path) -> list[tuple[str, bytes]]:
    """The name and bytes of a file, or of each file inside it."""
    try:
        allowance = Allowance(str(path), size := path.stat().st_size)
        allowance.spend(size if size > LARGEST_TABLE else 0)
        return list(_unpacked(str(path), path.read_bytes(), 0, allowance))
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cause, remedy = f"cannot be unpacked ({error})", "Download or pack it again, without a password."
    except OSError as error:
        cause, remedy = f"cannot be read ({error.strerror})", "Check the path and its permissions."
    raise InputError(cause, remedy, Origin(str(path)))


def is_workbook(data: bytes) -> bool:
    if data.startswith(_ZIP):
        return not _WORKBOOK_PARTS.isdisjoint(zipfile.ZipFile(io.BytesIO(data)).namelist())
    return data.startswith(_OLD_EXCEL)


def _unpacked(name: str, data: bytes, depth: int, allowance: Allowance) -> Iterator[tuple[str, bytes]]:
    if depth > _DEEPEST:
        raise zipfile.BadZipFile("too many archives inside one another")
    if data.startswith(GZIP):
        with gzip.open(io.BytesIO(data)) as packed:
            yield from _unpacked(name, b"".join(allowance.blocks(packed)), depth + 1, allowance)
    elif data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        allowance.spend(sum(member.file_size for member in archive.infolist()))  # no more is ever read
        if is_workbook(data):
            yield name, data
            return
        for member in archive.infolist():
            if not member.is_dir() and not any(map(is_hidden, member.filename.split("/"))):
                inner = name if depth else f"{name} ({member.filename})"
                with archive.open(member) as stream:
                    content = stream.read(member.file_size + 1)
                yield from _unpacked(inner, content, depth + 1, allowance)
    else:
        yield name, data


def decoded(data: bytes, name: str, encoding: str | None, lossy: bool = False) -> str:
    """Text with plain line ends. `encoding` is for bytes that have no byte-order mark and are not UTF-8."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(marked or "utf-8-sig")
    except UnicodeDecodeError:
        text = _legacy(data, name, marked or encoding, lossy)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Remove byte-order marks left by concatenation, NULs from fixed-width exports, and DOS's end-of-file
    # byte.
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _legacy(data: bytes, name: str, encoding: str | None, lossy: bool) -> str:
    if encoding:
        try:
            return data.decode(encoding, "replace" if lossy else "strict")
        except UnicodeDecodeError as error:
            cause, line = f"the text is not valid {encoding}", data.count(b"\n", 0, error.start) + 1
    else:
        text = data.decode("utf-8-sig", "surrogateescape")
        foreign = _NOT_WESTERN.search(text) or _HALF_VALID.search(text)
        if lossy or not foreign:
            return _STRAY.sub(_western, text)
        cause, line = (
            "the text encoding is neither UTF-8 nor Windows-1252",
            text.count("\n", 0, foreign.start()) + 1,
        )
    remedy = "Save the file as UTF-8, or " + setting('its encoding, such as encoding = "windows-1251",', name)
    raise InputError(cause, remedy, Origin(name, line))


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
