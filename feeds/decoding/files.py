"""Ticks from long streams of text, a block at a time, with a line number for each bad tick."""

import codecs
import csv
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.feeds.decoding.decoder import WORTH_COMPILING, Decoder
from tickdex.feeds.decoding.json_split import BOM, LARGEST_TICK, parsed, text_of
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.records import BatchBuilder, excerpt
from tickdex.feeds.size_limits import LONGEST_LINE

BLOCK = 2**20
_MAPPED_BATCH = 4096

_JSON = re.compile(rb'\A\s*(?:\{|\[\s*[{\[\]])|^(?:\[\s*)?\{\s*"', re.MULTILINE)


class Text:
    """A stream as UTF-8 without a byte-order mark. `head` is its first block, for detecting the format."""

    def __init__(self, blocks: Iterator[bytes], file: str) -> None:
        self._blocks, self._file = _utf8_blocks(blocks), file
        self.head = next(self._blocks, b"").removeprefix(BOM)
        # A recording may begin in the middle of a line.
        start = self.head[:4096]
        self.is_json = bool(_JSON.search(start)) and not start.startswith((b"PK\x03", b"PAR1", b"\xd0\xcf"))

    def blocks(self) -> Iterator[bytes]:
        return chain((self.head,), self._blocks)

    def blocks_of_lines(self) -> Iterator[bytes]:
        """Blocks that end where a line does."""
        rest = b""
        for block in self.blocks():
            data = rest + block
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1  # a last \r may be half of \r\n
            rest = data[end:]
            self._check_length(len(rest))
            yield data[:end]
        yield rest

    def lines(self) -> Iterator[bytes]:
        for block in self.blocks_of_lines():
            yield from block.splitlines(keepends=True)

    def whole(self) -> bytes:
        text = bytearray()
        for block in self.blocks():
            text += block
            self._check_length(len(text))
        return bytes(text)

    def _check_length(self, length: int) -> None:
        if length > LONGEST_LINE:
            cause = f"it has a line or a message of more than {LONGEST_LINE >> 20} MiB"
            raise InputError(cause, "Write one message on each line.", Origin(self._file))


def _utf8_blocks(stream: Iterator[bytes]) -> Iterator[bytes]:
    first = next(stream, b"")
    blocks = chain((first,), stream)
    encoding = json.detect_encoding(first[:4])
    if encoding.startswith("utf-8"):
        return blocks
    return (text.encode() for text in codecs.iterdecode(blocks, encoding, errors="replace"))


def json_ticks(text: Text, file: str, symbols: Symbols) -> Iterator[Ticks]:
    """JSON Lines, or one JSON array however it is laid out."""
    decoder = Decoder(symbols, compiled=len(text.head) >= WORTH_COMPILING)
    data, line = b"", 1
    for block in chain(text.blocks(), (None,)):
        data += block or b""
        # A tick that begins near the end of a block may end in the next one.
        while (stop := len(data) if block is None else len(data) - LARGEST_TICK) > 0:
            ticks, faults, reached = decoder.read(data, stop)
            unreadable, counted = [], 0
            for reason, start, end in faults:
                line, counted = line + data.count(b"\n", counted, start), start
                unreadable.append(Unreadable(reason, f"{file}:{line}: {excerpt(data[start:end])}"))
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8)[counted:reached] == ord("\n")))
            data = data[reached:]
            if len(ticks) or unreadable:
                yield Ticks(ticks.slots, ticks.times, ticks.prices, unreadable)


def mapped_json_ticks(text: Text, file: str, decoder: MappedDecoder) -> Iterator[Ticks]:
    """A message on each line, or one message laid out over many."""
    batch = BatchBuilder()
    first_lines = text.head.lstrip().splitlines()[:2]
    by_line = any(isinstance(parsed(line), dict | list) and line[:1] in b"{[" for line in first_lines)
    if by_line:
        if len(text.head) >= WORTH_COMPILING:
            decoder.compile()
        line = 1
        for block in text.blocks_of_lines():
            line = yield from decoder.gather_lines(batch, block, file, line, _MAPPED_BATCH)
    else:
        decoder.gather(batch, text.whole(), f"{file}:1: ")
    if len(batch):
        yield batch.take()


def mapped_csv_ticks(
    text: Text, file: str, decoder: MappedDecoder, columns: Sequence[str]
) -> Iterator[Ticks]:
    """Delimited text, whose columns are named by its first line unless `columns` names them."""
    batch = BatchBuilder()
    first_line = text_of(text.head.lstrip().partition(b"\n")[0])
    lines = map(text_of, text.lines())
    rows = csv.reader(lines, delimiter=max(",;\t|", key=first_line.count))
    try:
        for row in rows:
            cells, place = [cell.strip() for cell in row], f"{file}:{rows.line_num}: "
            if not any(cells):
                continue
            if not columns:
                columns = cells
            elif any(cells[len(columns) :]):
                batch.add("malformed", cells, place)
            else:
                decoder.gather_message(batch, dict(zip(columns, cells, strict=False)), place)
            if len(batch) >= _MAPPED_BATCH:
                yield batch.take()
    except csv.Error as error:
        remedy = "A mapping reads JSON or CSV; look for an unclosed quote."
        raise InputError(f"this is not CSV ({error})", remedy, Origin(file, rows.line_num)) from None
    if len(batch):
        yield batch.take()
