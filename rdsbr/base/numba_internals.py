"""This module holds every use of numba's private or undocumented API.

If a release of numba changes its options or its cache, kernels still work: they count references, or use numba's
unchecked cache. The other functions have no substitute. In either case `test_kernel_cache.py` fails, and
points to this module. llvmlite is used only through its public API.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import cgutils, cpu

from .cache_files import read_cached, write_cached


def _supported(**options: bool) -> dict[str, bool]:
    """Return those of these compiler options that the installed numba knows."""
    return {name: value for name, value in options.items() if hasattr(getattr(cpu, "CPUTargetOptions", None), name)}


# `_nrt` turns the counting of references to arrays on or off. A wrapper that nothing calls only takes time to compile.
KERNEL_OPTIONS = _supported(_nrt=False, no_cfunc_wrapper=True)
ALLOCATING_OPTIONS = _supported(_nrt=True, no_cfunc_wrapper=True)
INLINE_OPTIONS = KERNEL_OPTIONS | _supported(no_cpython_wrapper=True, forceinline=True)


def settings() -> tuple[str, str | None, str | None]:
    """Return the cache folder, the processor's name and its features. Each is empty unless the user has set it."""
    return numba.config.CACHE_DIR, numba.config.CPU_NAME, numba.config.CPU_FEATURES


def python_function(kernel: Any) -> Any:
    """Return the Python function from which a kernel is compiled, or None if this is not a kernel."""
    return getattr(kernel, "py_func", None)


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """Return the kernel's machine code for the types of these arguments, as a function that does not check them."""
    return kernel.compile(tuple(map(numba.typeof, arguments)))


def element_pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, length: int) -> Any:
    """Emit a pointer to `length` elements of an array from a flat offset. NUMBA_BOUNDSCHECK=1 checks both ends."""
    parts = context.make_array(array_type)(context, builder, array)
    if numba.config.BOUNDSCHECK and length:
        for end in (offset, builder.add(offset, offset.type(length - 1))):
            cgutils.do_boundscheck(context, builder, end, parts.nitems)
    return builder.gep(parts.data, [offset])


class _CheckedFiles(NamedTuple):
    """This class replaces numba's `IndexDataCacheFile`, which trusts whatever it reads.

    The index numbers the signatures of one function, and each number has a data file. A data file repeats its key,
    because a number is given out again when the index is lost, or when two processes compile at once.
    """

    index_path: Path
    version: str
    serialise: Callable[[Any], bytes]

    def load(self, key: Any) -> Any:
        if (number := self._index().get(key)) is None:
            return None
        stored_key, compiled = self._read(self._data_path(number)) or (None, None)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        index = self._index()
        number = index.setdefault(key, len(index) + 1)
        if self._write(self._data_path(number), (key, compiled)):
            self._write(self.index_path, index)

    def flush(self) -> None:
        self._write(self.index_path, {})

    def _index(self) -> dict[Any, int]:
        return self._read(self.index_path) or {}

    def _data_path(self, number: int) -> Path:
        return self.index_path.with_suffix(f".{number}.nbc")

    def _read(self, path: Path) -> Any:
        if content := read_cached(path, self.version):
            with suppress(AttributeError, ImportError, TypeError):  # A class in a signature has been moved or changed.
                return pickle.loads(content)
        return None

    def _write(self, path: Path, value: Any) -> bool:
        return write_cached(path, self.version, self.serialise(value))


def protect_cache(dispatcher: Any) -> None:
    """Make a damaged cache, or a full disk, cost this cached function no more than a compilation."""
    try:
        cache = dispatcher._cache
        files = cache._cache_file
        save_overload = cache.save_overload
        version = repr((numba.__version__, files._source_stamp))
        checked_files = _CheckedFiles(Path(files._index_path), version, files._dump)
    except AttributeError:
        return

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):  # numba first tests the folder by writing a file of its own.
            save_overload(*arguments)

    cache._cache_file = checked_files
    cache.save_overload = save_if_possible
