"""This module holds every use of xarray's private API. `test_library_internals.py` fails if it changes.

xarray indexes an array lazily only if a storage backend supplies it, wrapped in classes of `xarray.core.indexing`.
So packed fields pose as the variables of a file, and are unpacked only as far as they are indexed.
"""

from collections.abc import Callable, Mapping
from functools import partial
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
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.packed.__getitem__)


class _InMemoryBackend(BackendEntrypoint):
    """A backend whose "file" is a function that returns the Dataset."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        return filename_or_obj()


def lazy_dataset(variables: Callable[[Callable], Mapping], coordinates: Mapping, attributes: Mapping) -> xarray.Dataset:
    """Return a Dataset whose packed fields are unpacked on demand. xarray adds a cache, and copies on writing.

    `variables` returns the data variables, given the function that it must apply to each packed field.
    """
    lazy = variables(lambda packed: indexing.LazilyIndexedArray(_PackedBackendArray(packed)))
    source: Any = partial(xarray.Dataset, lazy, coordinates, attributes)
    return xarray.open_dataset(source, engine=_InMemoryBackend)


def default_html(dataset: xarray.Dataset) -> str:
    """Return the HTML by which xarray itself shows a Dataset in a notebook."""
    return dataset._repr_html_()
