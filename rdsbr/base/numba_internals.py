"""This module holds every use of numba's private or undocumented API.

If a release of numba changes its options or its cache, kernels still work: they count references, or use numba's
unchecked cache. The other functions have no substitute. In either case `tests/base/test_kernel_cache.py` fails, and
points to this module. llvmlite is used only through its public API.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from .cache_files import read_cached, write_cached


def reference_counting(enabled: bool) -> dict[str, bool]:
    """Return the compiler option that turns the counting of references to arrays on or off."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": enabled} if hasattr(CPUTargetOptions, "_nrt") else {}


class _CheckedFiles:
    """This class replaces numba's `IndexDataCacheFile`, which trusts whatever it reads.

    The index numbers the signatures of one function, and each number has a data file. A data file repeats its key,
    because a number is given out again when the index is lost, or when two processes compile at once.
    """

    def __init__(self, index_path: Path, version: str, serialise: Callable[[Any], bytes]) -> None:
        self.index_path = index_path
        self.version = version
        self.serialise = serialise

    def load(self, key: Any) -> Any:
        number = self._index().get(key)
        if number is None:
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
        content = read_cached(path, self.version)
        if content is None:
            return None
        try:
            return pickle.loads(content)
        except (AttributeError, ImportError, TypeError):  # a class in a signature has been moved or changed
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
        with suppress(OSError):  # numba first tries the folder with a file of its own
            save_overload(*arguments)

    cache._cache_file = checked_files
    cache.save_overload = save_if_possible
