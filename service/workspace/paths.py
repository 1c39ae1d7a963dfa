"""What makes a folder a workspace."""

from pathlib import Path

from tickdex.engine.errors import InputError, Origin
from tickdex.store.paths import StatePaths


def existing(path: Path) -> Path:
    if not ((path / "indices").is_dir() or StatePaths(path).folder.is_dir()):
        cause = (
            "this is no workspace: it has no folder `indices`" if path.is_dir() else "there is no such folder"
        )
        raise InputError(cause, "Give a workspace's path; `tickdex init` makes one.", Origin(str(path)))
    return path
