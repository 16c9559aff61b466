"""A Dataset whose packed fields are spread only as far as they are indexed, like those of a file."""

from collections.abc import Callable
from typing import Any

import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from .packed import PackedField


class _PackedBackendArray(BackendArray):
    def __init__(self, packed: PackedField) -> None:
        self.packed, self.shape, self.dtype = packed, packed.shape, packed.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self.packed.__getitem__
        )


class _InMemoryBackend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        return filename_or_obj()


def lazy_dataset(build: Callable[[Callable[[PackedField], Any]], xarray.Dataset]) -> xarray.Dataset:
    """`build` makes it, given what to do with each packed field. xarray adds a cache, and copies on writing."""
    source: Any = lambda: build(lambda packed: indexing.LazilyIndexedArray(_PackedBackendArray(packed)))  # noqa: E731
    return xarray.open_dataset(source, engine=_InMemoryBackend)
