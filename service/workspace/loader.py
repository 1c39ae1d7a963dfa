"""A workspace's settings, rulebooks and tables, read together and checked against each other."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from tickdex.engine.errors import InputError, refuse, suggest
from tickdex.engine.formulas.dependencies import DependencyGraph
from tickdex.engine.formulas.validation import validate
from tickdex.engine.market import Market
from tickdex.engine.rulebook import Rulebook
from tickdex.engine.ticks import Symbols
from tickdex.feeds import tables
from tickdex.feeds.downloads.settings import parse_downloads
from tickdex.feeds.rulebooks import RulebookSet, read_rulebooks
from tickdex.feeds.sources.settings import parse_feeds
from tickdex.feeds.toml_file import located
from tickdex.publishers.plugins import parse_publishers
from tickdex.service.pacing import paced
from tickdex.service.workspace.paths import existing
from tickdex.service.workspace.settings import Settings, read_settings, settings_file


@dataclass(frozen=True)
class WorkspaceData:
    path: Path
    settings: Settings
    rulebooks: Mapping[str, Rulebook]
    market: Market
    # The files that the rulebooks came from.
    rulebook_set: RulebookSet | None = field(default=None, compare=False)

    @classmethod
    def open(cls, path: Path, flags: Mapping[str, str | None] | None = None) -> "WorkspaceData":
        """Raises one error that carries every problem found."""
        workspace, problems = cls.load_lenient(path, flags)
        refuse(problems)
        return workspace

    @classmethod
    def for_service(cls, path: Path, flags: Mapping[str, str | None] | None = None) -> "WorkspaceData":
        """Raises only for the settings. Bad rows become the market's faults; no rulebook is chosen yet."""
        files = read_rulebooks(existing(path) / "indices")
        settings = read_settings(path, flags)
        with located(settings_file(path)):
            _check_plugins(settings)
        return cls(
            path, settings, {}, tables.read_sound_rows(path / "data", settings.tables, None, files.ids), files
        )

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
            market = tables.read_market(path / "data", settings.tables, None, rulebook_set.ids)
        except InputError as error:
            return cls(path, settings, {}, Market()), [*problems, error]
        graph, invalid = (
            DependencyGraph(rulebook_set.rulebooks, market),
            dict(invalid_rulebooks(rulebook_set, market)),
        )
        for name, problem in invalid.items():
            # An index whose underlying could not be read would only repeat that problem.
            if not (rulebook_set.problems and graph.underlyings(name)):
                problems.append(problem)
        sound = {
            name: rules
            for name, rules in rulebook_set.rulebooks.items()
            if name not in invalid and invalid.keys().isdisjoint(graph.ancestors(name))
        }
        return cls(path, settings, sound, market, rulebook_set), problems

    @property
    def files(self) -> RulebookSet:
        return self.rulebook_set or RulebookSet(dict(self.rulebooks))

    @cached_property
    def dependencies(self) -> DependencyGraph:
        return DependencyGraph(self.rulebooks, self.market)

    def with_dependencies(self, index: str | None) -> dict[str, Rulebook]:
        """One index and those that it stands on, or all; inputs first."""
        if index is not None and index not in self.rulebooks:
            raise InputError(f"there is no index {index!r} in {self.path}", suggest(index, self.rulebooks))
        return self.dependencies.ordered(self.rulebooks if index is None else [index])

    def with_dependents(self, index: str) -> dict[str, Rulebook]:
        """One index, those that stand on it, and all that any of them stands on; inputs first."""
        graph = self.dependencies
        own = self.with_dependencies(index)
        return own | graph.ordered(name for name in self.rulebooks if index in graph.ancestors(name))

    def register_symbols(self, symbols: Symbols, others: Iterable[str] = ()) -> Symbols:
        """Let ticks name the tables' instruments and pairs, and any underlying that only has prices."""
        symbols.learn(self.market, sorted({*self.dependencies.underlying_instruments(), *others}))
        return symbols


def _check_plugins(settings: Settings) -> None:
    if settings.feeds:
        parse_feeds(settings.feeds)
    parse_downloads(settings.downloads, settings.closing.timezone)
    parse_publishers(settings.publishers)


def invalid_rulebooks(rulebook_set: RulebookSet, market: Market) -> Iterator[tuple[str, InputError]]:
    graph = DependencyGraph(rulebook_set.rulebooks, market)
    for name, files in paced(rulebook_set.files.items()):
        try:
            with located(*files):
                refuse(validate(name, graph))
        except InputError as error:
            yield name, error
