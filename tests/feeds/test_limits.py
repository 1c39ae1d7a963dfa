"""Files that would take all memory, or for ever, are refused by name."""

import gzip
import io
import zipfile

import polars as pl
import pytest

from tests.feeds.fixtures import SYMBOLS
from tests.support.example import PAIR, example
from tickdex.engine.errors import InputError
from tickdex.feeds.tick_files import read_ticks
from tickdex.service.workspace.loader import WorkspaceData

HEADINGS = b"date,id,close\n2024-06-04,A,1\n"


def bomb(first=HEADINGS):
    """600 MiB."""
    return gzip.compress(first) + gzip.compress(b" " * 2**20) * 600


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def stray_xlsx():
    cells = '<c r="A1"><v>1</v></c><c r="B9" s="1"/><c r="XFD1048576"><v>1</v></c>'
    return zipped(**{"xl/workbook.xml": "", "xl/worksheets/sheet1.xml": cells})


def stray_ods():
    empty = '<table:table-row table:number-rows-repeated="999999"><table:table-cell/></table:table-row>'
    cells = (
        '<table:table-cell table:number-columns-repeated="999"/><table:table-cell office:value-type="float"/>'
    )
    return zipped(**{"content.xml": f"<table:table>{empty}<table:table-row>{cells}"})


def wide_parquet():
    pl.DataFrame({"date": [1] * 3, "id": ["A"] * 3}).write_parquet(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("data/prices/a.csv.gz", bomb, "more than 64 MiB"),
        ("data/prices/a.zip", lambda: zipped(a=b"0" * (65 << 20)), "more than 64 MiB"),
        ("data/prices/a.xlsx", stray_xlsx, "row 1,048,576 and column 16,384"),
        ("data/prices/a.ods", stray_ods, "row 1,000,000 and column 1,000"),
        ("data/prices/a.parquet", wide_parquet, "more than 5 cells"),
        ("data/prices/a.csv", lambda: b"date,id,close\n9999-12-31,A,1\n", "is after 2099-12-31"),
        ("indices/pair.toml", lambda: f'{PAIR}every = "1ms"'.encode(), "every 1ms is too many"),
        ("indices/pair.toml", lambda: b"id = " + b"[" * 5000 + b"]" * 5000, "32 levels deep"),
        ("indices/pair.toml", lambda: b"a." * 50_000 + b"a = 1", "32 levels deep"),
        ("tickdex.toml", lambda: b"a = " + b"{a = " * 40 + b"1" + b"}" * 40, "32 levels deep"),
    ],
)
def test_a_workspace_file(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setattr("tickdex.feeds.tables.files.MOST_CELLS", 5)
    file = example(tmp_path) / name
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(content())
    with pytest.raises(InputError) as refusal:
        WorkspaceData.open(tmp_path / "ws")
    assert any(file.name in str(each) and cause in str(each) for each in refusal.value.problems)


def test_a_tick_file(tmp_path):
    (file := tmp_path / "ticks.gz").write_bytes(bomb(b'{"id": "AAPL"}'))
    with pytest.raises(InputError, match=r"ticks\.gz.*more than 64 MiB"):
        list(read_ticks(file, SYMBOLS))
