"""How kernels are compiled: serial, without the GIL, and cached where a folder is writable."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from .errors import announce
from .numba_internals import protect_cache, reference_counting
from .sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# No "reassoc": the order of sums must stay as written, so that results are repeatable.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_UNCOUNTED = reference_counting(False)
_ENTRY_POINTS: dict[Any, Any] = {}  # by kernel and kinds of argument


def _cached(function: Function, **flags: Any) -> Function:
    # numba names its cache after the function, and does not see changes in other files.
    function.__qualname__ += "_" + source_digest(function.__code__.co_filename)
    try:
        dispatcher = numba.njit(cache=True, **_FLAGS, **flags)(function)
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(**_FLAGS, **flags)(function))
    protect_cache(dispatcher)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python or another kernel calls. It may not allocate.

    Reference counting is off: its atomic updates, on every array of every tuple that is passed on,
    would cost more than the arithmetic.
    """
    return _cached(function, **_UNCOUNTED)


def allocating_kernel(function: Function) -> Function:
    return _cached(function, **reference_counting(True))


def inner(function: Function) -> Function:
    """Compile a function that is inlined into the kernels that call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_UNCOUNTED, **_FLAGS)(function))


def _type_key(value: Any) -> Any:
    """All that decides its type in numba, and is much quicker to find."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_type_key, value)) if isinstance(value, tuple) else type(value)


def _entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Any:
    key = compiled, _type_key(arguments)
    if key not in _ENTRY_POINTS:
        _ENTRY_POINTS[key] = compiled.compile(tuple(map(numba.typeof, arguments)))
    return _ENTRY_POINTS[key]


def tied(compiled: Any, *arguments: Any) -> Callable[[], None]:
    """A call of a kernel that skips the look-up of its arguments' types, which is slow for large tuples."""
    return partial(_entry_point(compiled, arguments), *arguments)


def steady(compiled: Function) -> Function:
    """The same for a caller whose arguments change, but never in type. Their types are looked up at the first call."""
    entry: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or _entry_point(compiled, arguments)
        return entry(*arguments)

    return cast(Function, call)


class _CompilationListener(event.Listener):
    """Says once why a first run is slow, and times the compiler, which works on one kernel at a time."""

    def __init__(self) -> None:
        self.has_announced = False
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def on_start(self, started: Any) -> None:
        if not self.depth:
            self.began = time.monotonic()
        self.depth += 1
        if not self.has_announced and started.data["dispatcher"].py_func.__module__.startswith("rdsbr"):
            self.has_announced = True
            announce("Compiling kernels, which can take a minute. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.monotonic() - self.began


_LISTENER = _CompilationListener()
event.register("numba:compile", _LISTENER)


def working_time() -> float:
    """A clock in seconds that stands still while this process compiles."""
    return (_LISTENER.began if _LISTENER.depth else time.monotonic()) - _LISTENER.seconds
