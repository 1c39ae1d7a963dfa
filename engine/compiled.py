"""How the loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# The loops allocate nothing, so they can do without the reference counting that would otherwise
# surround each use of an array. No fastmath: the error bounds rely on IEEE arithmetic.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: _F) -> _F:
    """A loop that Python calls. Kept on disk where there is a place to write."""
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_F, numba.njit(**_OPTIONS)(function))


def part(function: _F) -> _F:
    """A part of a compiled loop, never called from Python. The cache watches only the loop's file."""
    return cast(
        _F, numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    )
