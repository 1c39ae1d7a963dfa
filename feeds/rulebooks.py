"""Read a folder of rulebooks, following `extends`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from tickdex.engine.errors import InputError, Origin, suggest
from tickdex.engine.families import as_variant
from tickdex.engine.rulebook import ALTERNATIVE_KEYS, TERMS_TABLES, Rulebook
from tickdex.engine.schema import BadKey, convert
from tickdex.engine.times import MILLISECOND
from tickdex.feeds.tables.folder import entries_of
from tickdex.feeds.toml_file import TomlFile, locate, located

_SHORTEST_PERIOD = 100 * MILLISECOND


@dataclass
class RulebookSet:
    """The rulebooks that could be read, each with its file and those it extends, and what was wrong."""

    rulebooks: dict[str, Rulebook] = field(default_factory=dict)
    files: dict[str, list[TomlFile]] = field(default_factory=dict)
    problems: list[InputError] = field(default_factory=list)
    broken: set[str] = field(default_factory=set)  # the ids of the files that could not be used
    has_unnamed: bool = False  # whether some problem cannot be put down to an id

    @property
    def ids(self) -> set[str]:
        return self.rulebooks.keys() | self.broken


@cache
def shipped() -> dict[str, TomlFile]:
    folder = resources.files("tickdex.config") / "indices"
    paths = sorted((path for path in folder.iterdir() if path.name.endswith(".toml")), key=lambda p: p.name)
    files = [TomlFile(f"(shipped) {path.name}", path.read_text("utf-8")) for path in paths]
    return {file.data["id"]: file for file in files}


def rulebook_entries(folder: Path) -> list[os.DirEntry[str]]:
    # Editors and macOS leave hidden companions beside a file.
    return [e for e in entries_of(folder) if e.name.lower().endswith(".toml") and e.name[0] not in ".#~"]


def read_rulebooks(folder: Path) -> RulebookSet:
    files, problems = [], []
    for entry in rulebook_entries(folder):
        try:
            files.append(TomlFile.read(entry.path))
        except InputError as error:
            problems.append(error)
    rulebook_set = resolve(files)
    rulebook_set.problems[:0] = problems
    rulebook_set.has_unnamed |= bool(problems) or not files
    if not files and not problems:
        remedy = "Put a .toml file for each index there; `tickdex init` writes an example."
        rulebook_set.problems.append(InputError("there is no rulebook", remedy, Origin(str(folder))))
    return rulebook_set


def resolve(files: Iterable[TomlFile]) -> RulebookSet:
    rulebook_set = RulebookSet()
    own: dict[str, TomlFile] = {}
    for file in files:
        name = file.data.get("id")
        if not isinstance(name, str):
            origin, rulebook_set.has_unnamed = locate(("id",), [file]), True
            rulebook_set.problems.append(
                InputError("the rulebook has no id", 'Add id = "MYIDX" at the top.', origin)
            )
        elif name in own:
            cause = f"the id {name!r} is also that of {own[name].name}"
            rulebook_set.problems.append(
                InputError(cause, "Give each index its own.", locate(("id",), [file]))
            )
        else:
            own[name] = file
    for name, file in sorted(own.items()):
        try:
            chain = _chain(file, own)
            with located(*chain):
                rulebook_set.rulebooks[name] = _within_limits(_converted(_flattened(chain)))
            rulebook_set.files[name] = chain
        except InputError as error:
            rulebook_set.problems.extend(error.problems)
            rulebook_set.broken.add(name)
    own_rules = dict(rulebook_set.rulebooks)
    for name, rulebook in own_rules.items():
        if rulebook.compositions is None:
            continue
        try:
            with located(*rulebook_set.files[name]):
                rulebook_set.rulebooks[name] = as_variant(rulebook, own_rules, rulebook_set.broken)
        except InputError as error:
            del rulebook_set.rulebooks[name], rulebook_set.files[name]
            rulebook_set.problems.extend(error.problems)
            rulebook_set.broken.add(name)
    return rulebook_set


def _converted(data: Mapping[str, Any]) -> Rulebook:
    """`convert` first looks for wrong keys, to explain them. Thousands of sound files can do without that."""
    try:
        return msgspec.convert(data, Rulebook)
    except (msgspec.ValidationError, InputError):
        return convert(data, Rulebook)


def _within_limits(rulebook: Rulebook) -> Rulebook:
    """Not a part of `Rulebook`, so that one which is already in a record can still be read."""
    if rulebook.hours and 0 < rulebook.hours.period < _SHORTEST_PERIOD:
        cause = f"a level every {rulebook.hours.every} is too many"
        raise BadKey(("hours", "every"), cause, 'Write "100ms" or more, or "tick".')
    return rulebook


def _chain(file: TomlFile, own: Mapping[str, TomlFile]) -> list[TomlFile]:
    """A rulebook, then the one it extends, and so on."""
    chain = [file]
    while (name := file.data.get("extends")) is not None:
        name = str(name)
        is_shipped = file in shipped().values()
        parent = (
            shipped().get(name) if is_shipped or name == file.data["id"] or name not in own else own[name]
        )
        with located(file):
            if parent is None:
                known = {*shipped(), *own} - {file.data["id"]}
                raise BadKey(("extends",), f"there is no rulebook {name!r} to extend", suggest(name, known))
            if parent in chain:
                raise BadKey(("extends",), f"extending {name!r} leads in a circle", "Remove one `extends`.")
        chain.append(file := parent)
    return chain


def _flattened(chain: list[TomlFile]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for file in reversed(chain):
        if data and data["id"] != file.data["id"]:
            # Another index must never publish under its parent's name or ISIN.
            data = {key: value for key, value in data.items() if key not in ("identifiers", "name")}
        data = _merged(data, file.data)
        for table, alternatives in ALTERNATIVE_KEYS.items():
            if isinstance(own := file.data.get(table), dict) and own.keys() & alternatives:
                data[table] = {k: v for k, v in data[table].items() if k in own or k not in alternatives}
    # `fee = false` drops an inherited table.
    droppable = (
        "hours",
        "fee",
        "schedule",
        "selection",
        "weighting",
        "withholding",
        "rounding",
        "end_date",
        "compositions",
        *TERMS_TABLES,
    )
    if "selected_as" in data:
        raise BadKey(("selected_as",), "unknown key 'selected_as'", "Did you mean 'compositions'?")
    if "calendar" in data and isinstance(terms := data.get("exposure"), dict) and "underlying" not in terms:
        data["exposure"] = {"days": "calendar"} | terms
    return {k: v for k, v in data.items() if k != "extends" and not (k in droppable and v is False)}


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        inherited = merged.get(key)
        if isinstance(value, dict):
            merged[key] = _merged(inherited if isinstance(inherited, dict) else {}, value)
        else:
            merged[key] = value
    return merged
