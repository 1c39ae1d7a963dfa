"""Numba decorators and intrinsics for the hot loops."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

log = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])

# The loops allocate nothing, so they can do without the reference counting that would otherwise
# surround each use of an array. No fastmath: the error bounds rely on IEEE arithmetic.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why nothing seems to happen. Code that comes from the cache raises no such event."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("tickdex."):
            self.said = True
            log.info("compiling for this machine, which takes up to half a minute the first time")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def compiled(function: _F) -> _F:
    """Compile a function that Python calls. The machine code is cached on disk if a folder is writable."""
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_F, numba.njit(**_OPTIONS)(function))


def specialised(function: _F, *examples: object) -> _F:
    """A `compiled` function's machine code for arguments like these. It must be given no other types.

    This saves the microseconds that numba takes, at each call, to find the types of named tuples of arrays.
    """
    return cast(_F, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


def inlined(function: _F) -> _F:
    """Compile a helper that is inlined into a `compiled` function and never called from Python.

    Numba invalidates its cache only when the caller's file changes, not when the helper's does.
    """
    return cast(
        _F, numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    )


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_add(_typing: Any, _one: Any, _other: Any, _base: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        number = ir.DoubleType()
        kind = ir.FunctionType(number, [number] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [number], kind), arguments)

    return numba.float64(*[numba.float64] * 3), generate


def _define_prefetch(_typing: Any, array: Any, _place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        read, keep_near, data = number(0), number(3), number(1)
        builder.call(
            hint, [builder.bitcast(builder.gep(start, [arguments[1]]), address), read, keep_near, data]
        )
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


# Ask the processor to start loading array[place]. A place beyond the end does no harm.
prefetch: Callable[[Any, int], None] = intrinsic(_define_prefetch)
# a·b + c, in one step where the processor has it. Only for sums whose last bit does not matter.
multiply_add: Callable[[float, float, float], float] = _multiply_add
