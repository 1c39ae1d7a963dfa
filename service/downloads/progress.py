"""How far each download has got. The service and `tickdex fetch` share the file."""

from datetime import date
from pathlib import Path

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine.errors import InputError, Origin
from tickdex.store.paths import StatePaths

_VERSION = 1


class DownloadProgress(msgspec.Struct, omit_defaults=True):
    day: date | None = None  # of the latest round
    done: date | None = None  # the latest day whose data came
    before: date | None = None  # what `done` was when that round's day began
    failed: dict[str, str] = {}  # why, by request or file
    warnings: list[str] = []
    files: dict[str, tuple[int, int]] = {}  # the size and time of those in a folder that have been imported


class _Versioned(msgspec.Struct):
    version: int


class _AllProgress(_Versioned):
    downloads: dict[str, DownloadProgress]


class ProgressFile:
    def __init__(self, workspace: Path) -> None:
        self._path = StatePaths(workspace).downloads

    def read(self) -> dict[str, DownloadProgress]:
        """A lost or damaged file only means that the downloads run again."""
        try:
            content = self._path.read_bytes()
            if (version := msgspec.json.decode(content, type=_Versioned).version) > _VERSION:
                cause = f"this file has format {version}, from a newer tickdex"
                raise InputError(cause, "Upgrade tickdex, or delete it.", Origin(str(self._path)))
            return msgspec.json.decode(content, type=_AllProgress).downloads
        except (OSError, msgspec.DecodeError):
            return {}

    def write(self, name: str, progress: DownloadProgress) -> None:
        replace_file(self._path, msgspec.json.encode(_AllProgress(_VERSION, self.read() | {name: progress})))
