"""Copy a state folder consistently, while its service runs."""

import shutil
from contextlib import closing
from pathlib import Path

from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.store.journal import extents
from tickdex.store.journal_format import Damage, frames
from tickdex.store.paths import StatePaths
from tickdex.store.record import Record


def back_up(workspace: Path, target: Path) -> None:
    """`target` becomes a workspace of its own, and appears only once it is complete.

    The record is copied before the journal, so the journal has every tick behind every close.
    A damaged record is refused, so that it never takes the place of a sound backup.
    """
    record = Record.existing(workspace)
    if record is None:
        raise InputError("there is no record to back up", "Run or close it first.", Origin(str(workspace)))
    with closing(record):
        _check_target(workspace, target)
        refuse(record.verify())
        _copy(workspace, record, target)


def _check_target(workspace: Path, target: Path) -> None:
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise InputError("this exists already", "Give a new or empty folder.", Origin(str(target)))
    if any(
        target.resolve().is_relative_to(workspace.resolve() / part) for part in ("data", "indices", "state")
    ):
        raise InputError(
            "this lies in what is to be copied", "Give a folder outside it.", Origin(str(target))
        )


def _copy(workspace: Path, record: Record, target: Path) -> None:
    partial = target.resolve().with_name(f".{target.resolve().name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        StatePaths(partial).journal.mkdir(parents=True)
        record.copy_to(StatePaths(partial).record)
        _copy_journal(StatePaths(workspace).journal, StatePaths(partial).journal)
        folders = {
            "indices": workspace / "indices",
            "data": workspace / "data",
            "state/eod": StatePaths(workspace).eod,
        }
        for part, folder in folders.items():
            if folder.is_dir():
                shutil.copytree(folder, partial / part, ignore=shutil.ignore_patterns(".*"))
        if (workspace / "tickdex.toml").exists():
            shutil.copy2(workspace / "tickdex.toml", partial)
        partial.replace(target.resolve())
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _copy_journal(source: Path, target: Path) -> None:
    files = extents(source)
    for path, _ in files:
        shutil.copyfile(path, target / path.name)
    for path, _ in files[-1:]:  # the copy may have caught a write half way
        for _, frame in frames(target / path.name):
            if isinstance(frame, Damage) and frame.at_end:
                with frame.path.open("r+b") as file:
                    file.truncate(frame.start)
