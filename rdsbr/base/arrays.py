"""This module defines the array type that annotations use, and two small operations on arrays."""

import ctypes
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]


def distinct_rows(*tables: Array) -> tuple[Array, Array]:
    """Find the distinct rows of float tables that are placed side by side. Rows are compared byte by byte.

    Return the index of the first row of each kind, and the kind of every row.
    """
    flat = [table.reshape(len(table), -1) for table in tables]
    rows = np.column_stack([*flat, np.zeros(len(flat[0]))]).copy("C")
    _, first, kind = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    return first, kind


def address(array: Array) -> int:
    """Return the memory address of a contiguous array. numpy's `ctypes.data` takes three times as long."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data
