"""This module holds every use of xarray's private API. `tests/results/test_library_internals.py` fails if it changes.

xarray indexes an array lazily only if a storage backend supplies it, wrapped in classes of `xarray.core.indexing`.
So packed fields pose as the variables of a file, and are unpacked only as far as they are indexed.
"""

from collections.abc import Callable
from typing import Any

import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from .packed import PackedField


class _PackedBackendArray(BackendArray):
    """An adapter through which xarray indexes a packed field, with integers and slices only."""

    def __init__(self, packed: PackedField) -> None:
        self.packed, self.shape, self.dtype = packed, packed.shape, packed.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self.packed.__getitem__
        )


class _InMemoryBackend(BackendEntrypoint):
    """A backend whose "file" is a function that returns the Dataset."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        return filename_or_obj()


def lazy_dataset(build: Callable[[Callable[[PackedField], Any]], xarray.Dataset]) -> xarray.Dataset:
    """Return a Dataset whose packed fields are unpacked on demand. xarray adds a cache, and copies on writing.

    `variables` returns the data variables, given the function that it must apply to each packed field.
    """
    source: Any = lambda: build(lambda packed: indexing.LazilyIndexedArray(_PackedBackendArray(packed)))  # noqa: E731
    return xarray.open_dataset(source, engine=_InMemoryBackend)
