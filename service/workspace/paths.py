"""What makes a folder a workspace."""

from pathlib import Path

from tickdex.engine.errors import InputError, Origin
from tickdex.store.paths import StatePaths


def existing(path: Path) -> Path:
    if _is_workspace(path):
        return path
    remedy = "Give a workspace's path; `tickdex init` makes one."
    if not path.exists():
        raise InputError("there is no such folder", remedy, Origin(str(path)))
    if around := next(filter(_is_workspace, path.parents), None):
        remedy = f"Give the workspace that it is in: {around}"
    cause = "it has no folder `indices`" if path.is_dir() else "it is a file"
    raise InputError(f"this is no workspace: {cause}", remedy, Origin(str(path)))


def _is_workspace(path: Path) -> bool:
    return (path / "indices").is_dir() or StatePaths(path).folder.is_dir()
