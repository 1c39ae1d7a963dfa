"""A workspace's settings, rulebooks and tables, read together and checked against each other."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tickdex.engine.errors import InputError, refuse, suggest
from tickdex.engine.formulas.registry import misfits, with_underlyings
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.feeds import tables
from tickdex.feeds.rulebooks import RulebookSet, read_rulebooks, rulebook_entries
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.tables.folder import Marks
from tickdex.feeds.toml_file import located
from tickdex.publishers.plugins import parse_publishers
from tickdex.service.pacing import paced
from tickdex.service.workspace.paths import existing
from tickdex.service.workspace.settings import Settings, read_settings, settings_file

Fingerprints = tuple[Hashable, Marks]


@dataclass(frozen=True)
class WorkspaceData:
    path: Path
    settings: Settings
    rulebooks: Mapping[str, Rulebook]
    market: Market
    rulebook_set: RulebookSet | None = field(
        default=None, compare=False
    )  # the files that the rulebooks came from

    @classmethod
    def open(cls, path: Path, flags: Mapping[str, str | None] | None = None) -> "WorkspaceData":
        """Raises one error that carries every problem found."""
        workspace, problems = cls.load_lenient(path, flags)
        refuse(problems)
        return workspace

    @classmethod
    def load_lenient(
        cls, path: Path, flags: Mapping[str, str | None] | None = None
    ) -> tuple["WorkspaceData", list[InputError]]:
        """Every problem, and the part of the workspace that is sound."""
        settings, problems = Settings(), []
        rulebook_set = read_rulebooks(existing(path) / "indices")
        try:
            settings = read_settings(path, flags)
            with located(settings_file(path)):
                _check_plugins(settings)
        except InputError as error:
            problems.append(error)
        problems += rulebook_set.problems
        try:
            market = tables.read_market(path / "data", settings.tables)
        except InputError as error:
            return cls(path, settings, {}, Market()), [*problems, error]
        unfit = dict(invalid_rulebooks(rulebook_set, market))
        for name, misfit in unfit.items():
            # An index whose underlying could not be read would only repeat that problem.
            if not (rulebook_set.problems and rulebook_set.rulebooks[name].decrement):
                problems.append(misfit)
        sound = {name: rules for name, rules in rulebook_set.rulebooks.items() if name not in unfit}
        while orphans := [
            n
            for n, r in sound.items()
            if r.decrement and r.decrement.underlying in rulebook_set.rulebooks.keys() - sound.keys()
        ]:
            sound = {name: rules for name, rules in sound.items() if name not in orphans}
        return cls(path, settings, sound, market, rulebook_set), problems

    def with_dependencies(self, index: str | None) -> dict[str, Rulebook]:
        """One index with those that it depends on, or all."""
        if index is not None and index not in self.rulebooks:
            raise InputError(f"there is no index {index!r} in {self.path}", suggest(index, self.rulebooks))
        return with_underlyings(self.rulebooks if index is None else [index], self.rulebooks)


def _check_plugins(settings: Settings) -> None:
    if settings.feeds:
        parse_feeds(settings.feeds)
    parse_publishers(settings.publishers)


def register_symbols(symbols: Symbols, rulebooks: Mapping[str, Rulebook], market: Market) -> Symbols:
    """Let ticks name the tables' instruments and pairs, and the decrement indices' underlyings."""
    underlyings = {rulebook.decrement.underlying for rulebook in rulebooks.values() if rulebook.decrement}
    symbols.learn(market, sorted(underlyings - rulebooks.keys()))
    return symbols


def invalid_rulebooks(rulebook_set: RulebookSet, market: Market) -> Iterator[tuple[str, InputError]]:
    for name, files in paced(rulebook_set.files.items()):
        try:
            with located(*files):
                refuse(misfits(rulebook_set.rulebooks[name], rulebook_set.rulebooks, market))
        except InputError as error:
            yield name, error


def fingerprints(path: Path) -> Fingerprints:
    """Two values that change when the rulebooks do, and when the tables do."""
    return rulebooks_fingerprint(path), tables_fingerprint(path)


def rulebooks_fingerprint(path: Path) -> Hashable:
    try:
        stats = ((entry.name, entry.stat()) for entry in paced(rulebook_entries(path / "indices")))
        return tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats)
    except OSError as error:  # a file went away between the listing and the look
        return str(error)


def tables_fingerprint(path: Path) -> Marks:
    try:
        return tables.fingerprint(path / "data")
    except OSError:  # whoever reads the tables says why
        return ()


def last_change(path: Path) -> int:
    """When a rulebook or a table was last written, moved or removed."""
    found = (file for folder in ("indices", "data") for file in (path / folder, *(path / folder).rglob("*")))
    return max((file.stat().st_ctime_ns for file in found if file.exists()), default=0)
