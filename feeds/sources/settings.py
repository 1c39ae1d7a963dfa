"""The `[[feeds]]` tables of tickdex.toml."""

from collections.abc import Iterator, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

from msgspec.structs import replace

from tickdex.engine.errors import InputError, refuse, suggest
from tickdex.engine.schema import BadKey, KeyPath, convert
from tickdex.feeds.decoding.presets import PRESETS
from tickdex.feeds.sources.link import FeedSettings

__all__ = ["FeedSettings", "parse_feeds"]

ENTRY_POINTS = "tickdex.feeds"

BUILT_IN_TYPES = {
    "mqtt": "tickdex.feeds.sources.mqtt:MqttFeed",
    "file": "tickdex.feeds.sources.file:FileFeed",
    "websocket": "tickdex.feeds.sources.web:WebSocketFeed",
    "http": "tickdex.feeds.sources.polling:PollingFeed",
    "fix": "tickdex.feeds.sources.fix:FixFeed",
    "simulated": "tickdex.feeds.simulation.feed:SimulatedFeed",
}


def parse_feeds(tables: Sequence[Mapping[str, Any]]) -> tuple[FeedSettings, ...]:
    """The feeds to run, with unique names: the enabled ones, plus the default feed unless one replaces it."""
    feeds: list[FeedSettings] = []
    problems: list[InputError] = []
    for position, table in enumerate(tables):
        try:
            feeds.append(_parse(table, ("feeds", position)))
        except InputError as error:
            problems += [with_path(problem, ("feeds", position)) for problem in error.problems]
    refuse(problems)
    if not any(feed.is_main_inlet for feed in feeds):
        feeds.append(_parse({"type": "mqtt"}, ()))
    feeds = _named(feeds)
    refuse(_wrong_references(feeds))
    running = {feed.name for feed in feeds if feed.enabled}
    # If its primary is disabled, a backup runs as an ordinary feed.
    return tuple(
        feed if feed.backup_for in running else replace(feed, backup_for=None)
        for feed in feeds
        if feed.enabled
    )


def _parse(table: Mapping[str, Any], path: KeyPath) -> FeedSettings:
    table = dict(table)
    if (preset := table.pop("preset", None)) is not None:
        if str(preset) not in PRESETS:
            raise BadKey((*path, "preset"), f"unknown preset {preset!r}", suggest(str(preset), PRESETS))
        table = _merge_preset(PRESETS[preset], table)
    return convert(table, _type(str(table.get("type", "")), (*path, "type")), path)


def _merge_preset(preset: Mapping[str, Any], table: dict[str, Any]) -> dict[str, Any]:
    """Merge a table over a preset. If the table sets another feed type, only the preset's mapping is used."""
    merged = {**preset, **table} if table.get("type", preset["type"]) == preset["type"] else dict(table)
    own = table.get("mapping", {})
    merged["mapping"] = {**preset["mapping"], **own} if isinstance(own, dict) else own
    return merged


def _type(name: str, path: KeyPath) -> type[FeedSettings]:
    targets = BUILT_IN_TYPES
    if name not in targets:
        from importlib.metadata import entry_points

        targets = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)} | BUILT_IN_TYPES
    if name not in targets:
        raise BadKey(
            path, f"unknown feed type {name!r}" if name else "a feed needs a type", suggest(name, targets)
        )
    try:
        kind = resolve_name(targets[name])
    except (ImportError, AttributeError) as error:
        cause = f"the feed type {name!r} cannot be loaded ({error})"
        raise BadKey(path, cause, "Reinstall the package that adds it.") from None
    if not (isinstance(kind, type) and issubclass(kind, FeedSettings)):
        raise BadKey(path, f"{targets[name]} is not a feed", "Make it a subclass of FeedSettings.")
    return kind


def with_path(problem: InputError, path: KeyPath) -> InputError:
    """Prefix an error's key with the path of its table, such as `[[feeds]]`, which its checks do not know."""
    inner = problem.path if isinstance(problem, BadKey) else ()
    return problem if inner[:2] == path else BadKey((*path, *inner), problem.cause, problem.remedy)


def _named(feeds: list[FeedSettings]) -> list[FeedSettings]:
    """A feed without a name is called by its type: websocket, websocket-2, and so on."""
    taken = {feed.name for feed in feeds}
    named = list(feeds)
    for position, feed in sorted(enumerate(feeds), key=lambda item: not item[1].is_main_inlet):
        if not feed.name:
            choices = (feed.type, *(f"{feed.type}-{number}" for number in range(2, len(feeds) + 2)))
            named[position] = replace(feed, name=next(name for name in choices if name not in taken))
            taken.add(named[position].name)
    return named


def _wrong_references(feeds: list[FeedSettings]) -> Iterator[BadKey]:
    primaries = {feed.name: feed.backup_for for feed in feeds}
    for position, feed in enumerate(feeds):
        if any(earlier.name == feed.name for earlier in feeds[:position]):
            yield BadKey(("feeds", position, "name"), f"two feeds are named {feed.name!r}", "Rename one.")
        path, ahead = ("feeds", position, "backup_for"), feed.backup_for
        if ahead is not None and ahead not in primaries:
            yield BadKey(path, f"no feed is named {ahead!r}", suggest(ahead, primaries))
        for _ in feeds:
            ahead = primaries.get(ahead or "")
        if ahead:
            yield BadKey(path, "the backups form a circle", "Leave backup_for out of the primary feed.")
