"""How far into the record the end-of-day files have followed restatements.

It is only a shortcut. If it is missing, unreadable, of another version or of another record, the files of
every day that was ever restated are written again.
"""

from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Literal

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.store.paths import StatePaths
from tickdex.store.record import Record


class RestatementMark(msgspec.Struct, frozen=True):
    version: Literal[1]
    position: int  # as `Record.revised_since` gave it
    close: str  # the one at that position. A restored record may have another there
    postponed: dict[str, list[date]]  # restated days before it whose files are still to do, by index


def mark_at(record: Record, position: int, postponed: dict[str, list[date]]) -> RestatementMark:
    return RestatementMark(1, position, record.close_numbered(position), postponed)


def read_mark(workspace: Path, record: Record) -> RestatementMark:
    with suppress(OSError, ValueError, OverflowError):
        mark = msgspec.json.decode(_path(workspace).read_bytes(), type=RestatementMark)
        if mark.close and mark.close == record.close_numbered(mark.position):
            return mark
    return mark_at(record, 0, {})


def write_mark(workspace: Path, mark: RestatementMark) -> None:
    replace_file(_path(workspace), msgspec.json.encode(mark))


def _path(workspace: Path) -> Path:
    """Outside state/eod, which a backup copies at a later moment than the record."""
    return StatePaths(workspace).folder / "eod-mark.json"
