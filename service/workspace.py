"""A workspace's settings, rulebooks and tables, read together and checked against each other."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from tickdex.engine.errors import InputError, Origin, refuse, suggest
from tickdex.engine.formulas import misfits, with_underlyings
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.feeds import tables
from tickdex.feeds.rulebooks import Shelf, read_rulebooks, rulebook_paths
from tickdex.feeds.toml_file import located
from tickdex.service.settings import Settings, read_settings


@dataclass(frozen=True)
class Workspace:
    path: Path
    settings: Settings
    rulebooks: Mapping[str, Rulebook]
    market: Market

    @classmethod
    def open(cls, path: Path) -> "Workspace":
        """Raises one error that carries every problem found."""
        settings = read_settings(existing(path))
        shelf = read_rulebooks(path / "indices")
        try:
            market = tables.read_market(path / "data", settings.tables)
        except InputError as error:
            refuse([*shelf.problems, error])
            raise
        # An index whose underlying could not be read would only repeat that problem.
        refuse(shelf.problems or [problem for _, problem in shelf_misfits(shelf, market)])
        return cls(path, settings, shelf.rulebooks, market)

    def pick(self, index: str | None) -> dict[str, Rulebook]:
        """One index with those that it depends on, or all."""
        if index is not None and index not in self.rulebooks:
            raise InputError(f"there is no index {index!r} in {self.path}", suggest(index, self.rulebooks))
        return with_underlyings(self.rulebooks if index is None else [index], self.rulebooks)


def existing(path: Path) -> Path:
    if not ((path / "indices").is_dir() or (path / "state").is_dir()):
        cause = (
            "this is no workspace: it has no folder `indices`" if path.is_dir() else "there is no such folder"
        )
        raise InputError(cause, "Give a workspace's path; `tickdex init` makes one.", Origin(str(path)))
    return path


def shelf_misfits(shelf: Shelf, market: Market) -> Iterator[tuple[str, InputError]]:
    for name, rulebook in shelf.rulebooks.items():
        try:
            with located(*shelf.files[name]):
                refuse(misfits(rulebook, shelf.rulebooks, market))
        except InputError as error:
            yield name, error


def fingerprints(path: Path) -> tuple[Hashable, Hashable]:
    """Two values that change when the rulebooks do, and when the tables do."""
    stats = [(file.name, file.stat()) for file in rulebook_paths(path / "indices")]
    return tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats), tables.fingerprint(
        path / "data"
    )
