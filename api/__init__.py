"""A real-time index calculation engine.

The names in `__all__`, and those of `tickdex.plugins`, are the whole public API. Each loads when it is
first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Engine", "Factsheet", "InputError", "Level", "TickdexError", "Workspace"]

if TYPE_CHECKING:
    from tickdex._engine import Engine, Level
    from tickdex._factsheet import Factsheet
    from tickdex._workspace import Workspace
    from tickdex.engine.errors import InputError, TickdexError
else:  # out of a type checker's sight, so that it still flags a misspelt name
    _MODULES = {
        "Engine": "_engine",
        "Factsheet": "_factsheet",
        "InputError": "engine.errors",
        "Level": "_engine",
        "TickdexError": "engine.errors",
        "Workspace": "_workspace",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
