"""Where things are in a workspace's state folder."""

from datetime import date
from pathlib import Path


class StatePaths:
    def __init__(self, workspace: Path) -> None:
        self.folder = workspace / "state"
        self.record = self.folder / "record.sqlite"
        self.journal = self.folder / "journal"
        self.eod = self.folder / "eod"
        self.broker = self.folder / "broker"
        self.lock = self.folder / "lock"
        self.endpoint = self.folder / "service.json"

    def eod_file(self, index: str, day: date, kind: str) -> Path:
        return self.eod / str(day) / f"{index}-{kind}.csv"
