"""Where things are in a workspace's state folder."""

import os
from datetime import date
from pathlib import Path


class StatePaths:
    def __init__(self, workspace: Path) -> None:
        self.folder = _moved(workspace) or workspace / "state"
        self.record = self.folder / "record.sqlite"
        self.journal = self.folder / "journal"
        self.eod = self.folder / "eod"
        self.broker = self.folder / "broker"
        self.downloads = self.folder / "downloads.json"
        self.lock = self.folder / "lock"
        self.endpoint = self.folder / "service.json"

    def eod_file(self, index: str, day: date, kind: str) -> Path:
        return self.eod / str(day) / f"{index}-{kind}.csv"


def _moved(workspace: Path) -> Path | None:
    """The state of /a/b is in ROOT/a/b/state, if that folder exists. Other workspaces keep their own."""
    if not (root := os.environ.get("TICKDEX_STATE_ROOT")):
        return None
    folder = Path(root, *workspace.resolve().parts[1:], "state")
    return folder if folder.is_dir() else None
