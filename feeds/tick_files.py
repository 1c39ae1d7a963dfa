"""Tick files of every kind, as batches in file order."""

import gzip
import logging
import math
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, cast

import numpy as np

from tickdex.engine.errors import InputError, Origin
from tickdex.engine.ticks import Symbols, Ticks, Unreadable
from tickdex.feeds.decoding.files import BLOCK, Text, json_ticks, mapped_csv_ticks, mapped_json_ticks
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder
from tickdex.feeds.decoding.mapping import TickMapping
from tickdex.feeds.decoding.presets import recognised_json, recognised_quotes
from tickdex.feeds.decoding.values import EARLIEST, LATEST, mids
from tickdex.feeds.size_limits import Allowance

if TYPE_CHECKING:
    import polars as pl

    from tickdex.feeds.tables import Formats

_log = logging.getLogger(__name__)

_TABLE_BATCH = 65_536


def read_ticks(
    path: Path,
    symbols: Symbols,
    formats: "Formats | None" = None,
    mapping: TickMapping | None = None,
    ids: Mapping[str, str] | None = None,
) -> Iterator[Ticks]:
    """The ticks of a file, whose format is detected from its content. An `Unreadable` starts with file:line.

    `mapping` reads a vendor's own form, and `ids` gives our id for a vendor's name.
    """
    with _opened(path) as (stream, member):
        packed = path.stat().st_size if path.is_file() else sys.maxsize  # a pipe has no size
        text = Text(Allowance(str(path), packed, math.inf).blocks(stream, BLOCK), str(path))
        if not text.head.strip():
            _log.warning("%s is empty", path)
            return
        mapping = mapping or (
            recognised_json(text.head) if text.is_json else recognised_quotes(member, text.head)
        )
        if mapping:
            decoder = MappedDecoder(symbols, mapping, ids=ids)
            if text.is_json:
                yield from mapped_json_ticks(text, str(path), decoder)
            else:
                yield from mapped_csv_ticks(text, str(path), decoder, mapping.columns)
            return
        if text.is_json:
            yield from json_ticks(text, str(path), symbols)
            return
    if not path.is_file():  # a pipe cannot be rewound to its first block
        raise InputError("a table cannot be read from a pipe", "Save it as a file.", Origin(str(path)))
    from tickdex.feeds.tables import read_tick_table  # imports polars

    for rows in read_tick_table(path, formats, symbols.slots).iter_slices(_TABLE_BATCH):
        yield table_ticks(rows, str(path), symbols)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, str]]:
    """The unpacked bytes of a file, and its name inside a zip."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            magic = file.peek(4)
            if magic.startswith(b"\x1f\x8b"):
                yield cast(BinaryIO, stack.enter_context(gzip.open(file))), ""
            elif magic.startswith(b"PK\x03\x04") and (member := _only_member(zipfile.ZipFile(path), stack)):
                yield member
            else:
                yield file, ""
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, UnicodeError) as error:
        cause = f"the file is damaged or cut short ({error})"
        raise InputError(cause, "Copy or download it again.", Origin(str(path))) from None
    except OSError as error:
        cause = f"the file cannot be read ({error.strerror})"
        raise InputError(cause, "Check its name and permissions.", Origin(str(path))) from None


def _only_member(archive: zipfile.ZipFile, stack: ExitStack) -> tuple[BinaryIO, str] | None:
    stack.enter_context(archive)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        return None
    try:
        return cast(BinaryIO, stack.enter_context(archive.open(names[0]))), names[0]
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise zipfile.BadZipFile(error) from None


def table_ticks(rows: "pl.DataFrame", file: str, symbols: Symbols) -> Ticks:
    import polars as pl

    names = rows["id"].cast(pl.String).fill_null("")
    known = {name: symbols.slots.get(name, -1) for name in names.unique()}
    slots = names.replace_strict(known, return_dtype=pl.Int32).to_numpy(writable=True)
    times = rows["time"].fill_null(0).to_numpy(writable=True)
    prices = rows["price"].to_numpy(writable=True)
    if rows["bid"].null_count() < len(rows):
        quoted = mids(rows["bid"].to_numpy(), rows["ask"].to_numpy())
        wants_mid = np.isin(slots, list(symbols.pairs))
        prices = np.where(wants_mid & ~np.isnan(quoted), quoted, prices)
    good = (slots >= 0) & np.isfinite(prices) & (times >= EARLIEST) & (times < LATEST)
    if good.all():
        return Ticks(slots, times, prices)
    wrong = [(names == "").to_numpy(), slots < 0, ~np.isfinite(prices)]
    reasons = np.select(wrong, ["malformed", "unknown_id", "bad_price"], "bad_time")[~good]
    cells = pl.concat_str("id", "price", "bid", "ask", separator=" ", ignore_nulls=True)
    shown = cells.str.slice(0, 200).str.replace_all(r"\p{C}", "?")
    texts = rows.filter(~good).select(pl.concat_str(pl.lit(f"{file}:"), "line", pl.lit(": "), shown))
    unreadable = list(map(Unreadable, reasons.tolist(), texts.to_series().to_list()))
    return Ticks(slots[good], times[good], prices[good], unreadable)
