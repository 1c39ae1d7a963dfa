"""Turn parsed TOML into checked structures, with errors that name the key."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import msgspec
from msgspec import inspect

from tickdex.engine.errors import InputError, refuse, suggest

KeyPath: TypeAlias = tuple[str | int, ...]
_T = TypeVar("_T")

_TYPE_WORDS = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "decimal": "a number",
    "bool": "true or false",
    "date": "a date such as 2024-01-31",
    "object": "a table",
    "array": "a list",
}


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A TOML table. Its `__post_init__` raises `BadKey` for values that do not fit together."""


class BadKey(InputError):
    """A wrong key or value. The code that read the file adds the line number."""

    def __init__(self, path: KeyPath, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.path = path


def convert(data: Mapping[str, Any], kind: type[_T], path: KeyPath = ()) -> _T:
    """Build `kind` from `data`, which is at `path` in its file."""
    refuse(_wrong_names(data, _described(cast(Any, kind)), path))
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise _explained(str(error), path) from None


def dotted(path: KeyPath) -> str:
    return "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")


@cache
def _described(kind: Any) -> inspect.Type:
    return inspect.type_info(kind)


def _wrong_names(value: object, kind: inspect.Type, path: KeyPath) -> Iterator[BadKey]:
    options = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    structs = [option for option in options if isinstance(option, inspect.StructType)]
    if structs and isinstance(value, Mapping):
        yield from _wrong_keys(value, structs, path)
    for option in options:
        if isinstance(option, inspect.VarTupleType | inspect.ListType) and isinstance(value, list):
            for position, item in enumerate(value):
                yield from _wrong_names(item, option.item_type, (*path, position))
        elif isinstance(option, inspect.DictType) and isinstance(value, Mapping):
            for key, item in value.items():
                yield from _wrong_names(item, option.value_type, (*path, key))
        elif (
            isinstance(option, inspect.LiteralType) and isinstance(value, str) and value not in option.values
        ):
            choices = map(str, option.values)
            yield BadKey(path, f"{dotted(path)} cannot be {value!r}", suggest(value, choices))


def _wrong_keys(
    table: Mapping[str, Any], structs: list[inspect.StructType], path: KeyPath
) -> Iterator[BadKey]:
    struct = structs[0]
    if tag := struct.tag_field:
        by_tag = {str(option.tag): option for option in structs}
        given = str(table.get(tag, ""))
        if given not in by_tag:
            where = (*path, tag)
            cause = f"{dotted(where)} cannot be {given!r}" if given else f"{dotted(where)} is missing"
            yield BadKey(where, cause, suggest(given, by_tag))
            return
        struct = by_tag[given]
    fields = {field.encode_name: field for field in struct.fields}
    unknown = [key for key in table if key not in fields and key != tag]
    for key in unknown:
        yield BadKey((*path, key), f"unknown key {dotted((*path, key))!r}", suggest(key, fields))
    for key, field in fields.items():
        if key in table:
            yield from _wrong_names(table[key], field.type, (*path, key))
        elif field.required and not unknown:
            yield BadKey(path, f"the key {dotted((*path, key))!r} is missing", "Add it.")


def _explained(message: str, path: KeyPath) -> BadKey:
    cause, _, location = message.partition(" - at `$")
    for key, position in re.findall(r"\.(\w+)|\[(\d+)\]", location):
        path = (*path, key or int(position))
    if expected := re.match(r"Expected `([^`]+)`(.*?)(?:, got `[^`]+`)?$", cause):
        if expected[1] == "array" and cause.endswith("`object`"):
            remedy = f"Write a list; for a list of tables, head each with [[{dotted(path)}]]."
            return BadKey(path, f"{dotted(path)} has a wrong value", remedy)
        kinds = [_TYPE_WORDS.get(name, name) for name in expected[1].split(" | ") if name != "null"]
        return BadKey(path, f"{dotted(path)} has a wrong value", f"Write {' or '.join(kinds)}{expected[2]}.")
    return BadKey(path, f"{dotted(path)} has a wrong value ({cause})", "Correct it.")
