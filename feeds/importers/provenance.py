"""What imported closes were adjusted for and when, kept beside them so that a later split can be undone."""

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import groupby
from pathlib import Path

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.importers.contents import Adjusted

_VERSION = 1


class Basis(msgspec.Struct, frozen=True, omit_defaults=True):
    """How the rows of one download stand. It was made on some day from `earliest` to `latest`."""

    adjusted: Adjusted
    earliest: date = date.min
    latest: date = date.min
    stated: bool = False  # `adjusted` is the user's word
    # The actions that are not in the rows, or no longer are, such as "2024-06-10 split".
    settled: tuple[str, ...] = ()
    # The factor by which each dividend was undone. It rests on later actions, which may become known later.
    paid: tuple[tuple[date, float], ...] = ()
    places: int = 2  # to which the vendor rounded
    error: float = 0  # how far that rounding may have put a restored close from the traded one


RAW = Basis("none")


class _Run(msgspec.Struct, frozen=True):
    """Consecutive rows. If the first no longer has its `value`, they were edited, and nothing is known."""

    first: date
    last: date
    value: float
    basis: Basis


class _Version(msgspec.Struct):
    version: int


class _Bases(_Version):
    closes: dict[str, list[_Run]] = {}
    dividends: dict[str, list[_Run]] = {}


class Provenance:
    """`kind` is "closes", or "dividends" for those that came without closes."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / ".imported.json"
        self._bytes = (
            self._path.read_bytes() if self._path.exists() else msgspec.json.encode(_Bases(_VERSION))
        )
        try:
            if (version := msgspec.json.decode(self._bytes, type=_Version).version) > _VERSION:
                cause = f"this file has format {version}, from a newer tickdex"
                raise InputError(cause, "Upgrade tickdex.", Origin(str(self._path)))
            self._stored = msgspec.json.decode(self._bytes, type=_Bases)
        except msgspec.DecodeError as error:
            remedy = "Restore it or delete it. It only says what imported closes were adjusted for."
            raise InputError(f"this file is damaged ({error})", remedy, Origin(str(self._path))) from None

    def of(self, kind: str, name: str, values: Mapping[date, float]) -> dict[date, Basis]:
        """The basis of each of these imported rows for which it is known."""
        runs = [
            run for run in getattr(self._stored, kind).get(name, ()) if values.get(run.first) == run.value
        ]
        found, at = {}, 0
        for day in sorted(values):
            while at < len(runs) and runs[at].last < day:
                at += 1
            if at < len(runs) and runs[at].first <= day:
                found[day] = runs[at].basis
        return found

    def set(self, kind: str, name: str, values: Mapping[date, float], bases: Mapping[date, Basis]) -> None:
        groups: Sequence[tuple[Basis | None, list[date]]] = [
            (basis, list(days)) for basis, days in groupby(sorted(values), bases.get)
        ]
        runs = [_Run(days[0], days[-1], values[days[0]], basis) for basis, days in groups if basis]
        if runs or name in getattr(self._stored, kind):
            getattr(self._stored, kind)[name] = runs

    def write(self) -> None:
        if (content := msgspec.json.encode(self._stored)) != self._bytes:
            replace_file(self._path, content)
