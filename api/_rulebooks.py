"""Rulebooks that are given in Python."""

from collections.abc import Iterable, Mapping
from datetime import datetime, time
from decimal import Decimal
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from tickdex.engine.errors import InputError, refuse, suggest
from tickdex.feeds.rulebooks import RulebookSet, resolve, shipped
from tickdex.feeds.toml_file import TomlFile

Rules: TypeAlias = Mapping[str, Any] | str | PathLike[str]


def rulebook_set_of(rulebooks: Rules | Iterable[Rules]) -> RulebookSet:
    given = [rulebooks] if isinstance(rulebooks, Mapping | str | PathLike) else list(rulebooks)
    if not given:
        raise InputError("there is no rulebook", "Give a dict, TOML text, a path or a shipped index's id.")
    rulebook_set = resolve([_file(rules, f"rulebook {number}") for number, rules in enumerate(given, 1)])
    refuse(rulebook_set.problems)
    return rulebook_set


def _file(rules: Rules, name: str) -> TomlFile:
    if isinstance(rules, Mapping):
        file = TomlFile(name, "")
        file.data = _as_toml(rules)
        return file
    if not isinstance(rules, str) or (rules.lower().endswith(".toml") and "\n" not in rules):
        return TomlFile.read(Path(rules))
    if "=" in rules:
        return TomlFile(name, rules)
    if rules not in shipped():
        raise InputError(f"{rules!r} is no shipped index, .toml file or TOML text", suggest(rules, shipped()))
    return shipped()[rules]


def _as_toml(value: Any) -> Any:
    """The value that a file with the same digits would give: 0.1 is a decimal, and `None` no key."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(_as_toml, value))
    if isinstance(value, datetime) and value.time() == time.min:
        return value.date()
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else Decimal(str(value))
    return value
