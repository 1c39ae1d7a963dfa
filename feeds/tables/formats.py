"""The `[tables]` settings, which say how to read files whose format is ambiguous."""

import codecs
from datetime import date
from decimal import Decimal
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
    # For a text file that has no row of headings.
    headings: tuple[str, ...] = ()
    # A file's heading, and our name for that column.
    columns: dict[str, str] = msgspec.field(default_factory=dict)
    # A column that the file lacks, and its value in every row.
    constants: dict[str, Any] = msgspec.field(default_factory=dict)
    # A file's heading, and the values of the rows to read.
    where: dict[str, str | tuple[str, ...]] = msgspec.field(default_factory=dict)

    @property
    def reshapes(self) -> bool:
        return bool(self.headings or self.columns or self.constants or self.where)

    def __post_init__(self) -> None:
        for name, value in self.constants.items():
            if not isinstance(value, str | int | float | Decimal | date):
                raise BadKey(
                    ("tables", "constants"),
                    f"the constant {name} is no single value",
                    'Write it like id = "AAPL".',
                )
        if self.timezone is not None and not is_zone(self.timezone):
            cause = f"unknown time zone {self.timezone!r}"
            raise BadKey(("tables", "timezone"), cause, 'Write a name such as "Europe/Berlin".')
        if self.encoding is not None and not _is_encoding(self.encoding):
            cause = f"unknown encoding {self.encoding!r}"
            raise BadKey(("tables", "encoding"), cause, 'Write a name such as "windows-1250".')


class Formats(Format, frozen=True):
    """Settings for all files, and under `files` for those whose path ends in a pattern."""

    files: dict[str, Format] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("constants", "headings"):
            if getattr(self, key):
                remedy = 'Put it under the files that need it, such as [tables.files."AAPL.csv"].'
                raise BadKey(("tables", key), f"{key} cannot be set for all tables", remedy)

    def overridden(self, form: Format) -> "Formats":
        """With settings that apply to every file, and outrank these."""
        pattern = "*"
        while pattern in self.files:
            pattern += "*"
        return msgspec.structs.replace(self, files={**self.files, pattern: form})

    def of(self, path: Path) -> Format:
        """The settings for one file; of several patterns that match, the last one wins."""
        matching = [form for pattern, form in self.files.items() if _matches(path, pattern)]
        chosen: dict[str, Any] = {
            key: value
            for form in (self, *matching)
            for key in Format.__struct_fields__
            if (value := getattr(form, key))
        }
        for key in ("columns", "constants", "where"):
            chosen[key] = {
                name: value for form in (self, *matching) for name, value in getattr(form, key).items()
            }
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
