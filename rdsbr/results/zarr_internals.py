"""This module holds every use of zarr's private API. `test_library_internals.py` fails if it changes.

The attribute `metadata` of an array is public, but its class belongs to the private package `zarr.core`.
"""

from typing import Any


def dimension_names(array: Any) -> tuple[str, ...]:
    """Return the names of the dimensions of a Zarr array. A scalar has none."""
    return array.metadata.dimension_names or ()


def chunk_key(array: Any, index: tuple[int, ...]) -> str:
    """Return the path, within its store, of the file that holds the chunk with this index."""
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"
