"""The `[tables]` settings, which say how to read files whose format is ambiguous."""

import codecs
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, Literal

import msgspec

from tickdex.engine.schema import BadKey, Section
from tickdex.engine.times import is_zone


class Format(Section, frozen=True):
    """How files are written. An unset key is inferred from each file, which is refused if it is ambiguous."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    fx_base: str | None = None
    # A file's heading, and our name for that column.
    columns: dict[str, str] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.timezone is not None and not is_zone(self.timezone):
            cause = f"unknown time zone {self.timezone!r}"
            raise BadKey(("tables", "timezone"), cause, 'Write a name such as "Europe/Berlin".')
        if self.encoding is not None and not _is_encoding(self.encoding):
            cause = f"unknown encoding {self.encoding!r}"
            raise BadKey(("tables", "encoding"), cause, 'Write a name such as "windows-1250".')


class Formats(Format, frozen=True):
    """Settings for all files, and under `files` for those whose path ends in a pattern."""

    files: dict[str, Format] = msgspec.field(default_factory=dict)

    def of(self, path: Path) -> Format:
        """The settings for one file; of several patterns that match, the last one wins."""
        matching = [form for pattern, form in self.files.items() if _matches(path, pattern)]
        chosen: dict[str, Any] = {
            key: value
            for form in (self, *matching)
            for key in Format.__struct_fields__
            if (value := getattr(form, key))
        }
        columns = {heading: name for form in (self, *matching) for heading, name in form.columns.items()}
        chosen["columns"] = columns
        return Format(**chosen)


def setting(line: str, file: str) -> str:
    """The end of an error's remedy, telling the user where to put a setting."""
    name = Path(file.rpartition(" (")[0] if file.endswith(")") else file).name
    return f'set {line} in tickdex.toml, under [tables] or, for this file only, [tables.files."{name}"].'


def _matches(path: Path, pattern: str) -> bool:
    return fnmatch(f"/{path.as_posix()}".casefold(), f"*/{pattern}".casefold())


def _is_encoding(name: str) -> bool:
    try:
        codecs.encode("a", name).decode(name)
    except (LookupError, TypeError, AttributeError, UnicodeError):
        return False
    return True
