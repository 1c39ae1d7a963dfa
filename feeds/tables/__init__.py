"""Tables and tick files, in the forms that vendors and spreadsheets write them.

The readers load on first use, so that reading the settings does not import polars.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tickdex.feeds.tables.folder import fingerprint
from tickdex.feeds.tables.formats import Formats

if TYPE_CHECKING:
    from tickdex.feeds.tables.market import market_from_frames, read_market, read_sound_rows
    from tickdex.feeds.tables.ticks import read_tick_table

__all__ = [
    "Formats",
    "fingerprint",
    "market_from_frames",
    "read_market",
    "read_sound_rows",
    "read_tick_table",
]

_MODULES = {
    "market_from_frames": "market",
    "read_market": "market",
    "read_sound_rows": "market",
    "read_tick_table": "ticks",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
