"""These decorators compile kernels with numba: serial, without the GIL, and cached where a folder is writable.

Kernels run in parallel on a thread pool. numba's own parallel loops would make sums depend on the number of threads.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from . import numba_internals
from .errors import announce
from .sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# The flag "reassoc" is left out because the order of sums must stay as written, so that results are repeatable.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_ENTRY_POINTS: dict[Any, Any] = {}  # The keys are a kernel and the types of its arguments.


def _cached(function: Function, options: dict[str, bool]) -> Function:
    """Wrap a function for compilation at its first call, with a cache on disk if there can be one."""
    # numba names its cache after the function, and does not see changes in other files.
    function.__qualname__ += "_" + source_digest(function.__code__.co_filename)
    try:
        dispatcher = numba.njit(cache=True, **_FLAGS, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return cast(Function, numba.njit(**_FLAGS, **options)(function))
    numba_internals.protect_cache(dispatcher)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python or another kernel calls. It may not allocate.

    Reference counting is off: its atomic updates, on every array of every tuple that is passed on,
    would cost more than the arithmetic.
    """
    return _cached(function, numba_internals.KERNEL_OPTIONS)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays, and must therefore count references to them."""
    return _cached(function, numba_internals.ALLOCATING_OPTIONS)


def inline_kernel(function: Function) -> Function:
    """Compile a function that is inlined into the kernels that call it."""
    return cast(Function, numba.njit(**_FLAGS, **numba_internals.INLINE_OPTIONS)(function))


def _type_key(value: Any) -> Any:
    """Return a key that decides the value's numba type, and is much quicker to find than that type."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_type_key, value)) if isinstance(value, tuple) else type(value)


def _entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Any:
    """Return the machine code of a kernel for arguments of these types."""
    key = compiled, _type_key(arguments)
    if key not in _ENTRY_POINTS:
        _ENTRY_POINTS[key] = numba_internals.entry_point(compiled, arguments)
    return _ENTRY_POINTS[key]


def bind_arguments(compiled: Any, *arguments: Any) -> Callable[[], None]:
    """Bind a kernel to its arguments. Calls then skip the look-up of types, which is slow for large tuples."""
    return partial(_entry_point(compiled, arguments), *arguments)


def bind_signature(compiled: Function) -> Function:
    """Bind a kernel to the types of its first call's arguments. Later calls must have the same: nothing checks them."""
    entry: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or _entry_point(compiled, arguments)
        return entry(*arguments)

    return cast(Function, call)


class _CompilationListener(event.Listener):
    """This listener says once why a first run is slow, and times the compiler, which works on one kernel at a time."""

    has_announced = False
    depth = 0  # Compilations nest when one kernel calls another.
    began = 0.0
    seconds = 0.0

    def on_start(self, started: Any) -> None:
        if not self.depth:
            self.began = time.monotonic()
        self.depth += 1
        function = numba_internals.python_function(started.data["dispatcher"])
        if not self.has_announced and function.__module__.startswith("rdsbr"):
            self.has_announced = True
            announce("Compiling kernels, which can take a minute. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.monotonic() - self.began


_LISTENER = _CompilationListener()
event.register("numba:compile", _LISTENER)


def working_time() -> float:
    """Read a clock in seconds that stands still while this process compiles."""
    return (_LISTENER.began if _LISTENER.depth else time.monotonic()) - _LISTENER.seconds
