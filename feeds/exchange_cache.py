"""A disk cache of exchange calendars, which take seconds to compute. It is in the user's cache folder."""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import cached_property, partial
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import msgspec

from tickdex.common.atomic_write import replace_file
from tickdex.engine import exchanges
from tickdex.engine.exchanges import Exchange, Exchanges, TradingDay

_T = TypeVar("_T")

# A new version of any of these packages may move a holiday, so their versions are part of the cache key.
_HOLIDAY_PACKAGES = ("exchange_calendars", "pandas", "korean_lunar_calendar", "pyluach")


class CachedExchanges(Exchanges):
    """A missing or corrupt cache file is rebuilt. If it cannot be written, the result is just not cached."""

    def _all(self) -> dict[str, Exchange]:
        return self._cached("exchanges", dict[str, Exchange], super()._all)

    def _trading_days(self, exchange: Exchange, span: int) -> dict[date, TradingDay]:
        name = f"{exchange.code.replace('/', '-')}-{span}"
        return self._cached(name, dict[date, TradingDay], partial(super()._trading_days, exchange, span))

    def _cached(self, name: str, kind: type[_T], compute: Callable[[], _T]) -> _T:
        if self._folder is None:
            return compute()
        path = self._folder / name
        with suppress(OSError, zlib.error, msgspec.DecodeError):
            return msgspec.json.decode(zlib.decompress(path.read_bytes()), type=kind)
        value = compute()
        with suppress(OSError):
            replace_file(path, zlib.compress(msgspec.json.encode(value)))
        return value

    @cached_property
    def _folder(self) -> Path | None:
        try:
            base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            digest = sha256(Path(exchanges.__file__).read_bytes())
        except (OSError, RuntimeError):  # no home folder, or no source file
            return None
        for name in _HOLIDAY_PACKAGES:
            with suppress(metadata.PackageNotFoundError):
                digest.update(f"{name} {metadata.version(name)}".encode())
        return base / "tickdex" / f"calendars-{digest.hexdigest()[:16]}"


CACHED_EXCHANGES = CachedExchanges()
