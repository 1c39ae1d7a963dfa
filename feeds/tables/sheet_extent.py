"""Refuse a sheet with a stray cell far outside its table. The reader would fill all the space between."""

import io
import re
import zipfile

from tickdex.engine.errors import InputError, Origin

_ANY_DENSITY_UP_TO = 5_000_000  # cells
_SPARSEST = 20  # cells for each that is filled
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*)?/?>")
_ODS_REPEATED = re.compile(rb"""-repeated=["'](\d+)""")


def check_extent(file: str, data: bytes) -> None:
    if not data.startswith(b"PK"):  # the old binary format has few enough cells
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for name in archive.namelist():
        if re.fullmatch(r"xl/.*\.xml|content\.xml", name):
            measure = _ods_extent if name == "content.xml" else _xlsx_extent
            rows, columns, filled = measure(archive.read(name))
            if rows * columns > max(_ANY_DENSITY_UP_TO, _SPARSEST * filled):
                cause = f"a sheet reaches to row {rows:,} and column {columns:,}, and is nearly empty"
                raise InputError(cause, "Press Ctrl+End there, and delete the stray cells.", Origin(file))


def _xlsx_extent(xml: bytes) -> tuple[int, int, int]:
    last_row, letters, filled = 0, {b""}, 0
    for cell in _XLSX_CELL.finditer(xml):
        letters.add(cell[1])
        last_row, filled = max(last_row, int(cell[2][:12])), filled + 1
    last = max(letters, key=lambda each: (len(each), each))[:8]
    return last_row, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last))), filled


def _ods_extent(xml: bytes) -> tuple[int, int, int]:
    row = column = last_row = last_column = filled = 0
    for tag in _ODS_TAG.finditer(xml):
        repeated = _ODS_REPEATED.search(attributes := tag[2] or b"")
        count = int(repeated[1][:12]) if repeated else 1
        if tag[1] == b"table":
            row = 0
        elif tag[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value-type" in attributes:
                last_row, last_column, filled = max(last_row, row), max(last_column, column), filled + 1
    return last_row, last_column, filled
