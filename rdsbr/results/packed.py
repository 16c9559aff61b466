"""This module stores a field by its compartments alone, so it takes no memory outside the mask until it is read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..space.mesh import Mesh

_MAX_UNPACKED_BYTES = 100e6


def should_stay_packed(mesh: Mesh, packed_bytes: float) -> bool:
    """Tell whether a Dataset should unpack fields of this size onto the full grid only when they are used."""
    grid_size = float(np.prod(mesh.shape))
    return 2 * mesh.size < grid_size and packed_bytes * grid_size / mesh.size > _MAX_UNPACKED_BYTES


class PackedField:
    """An array [..., *mesh.shape] with NaN outside the mask, stored as values[..., compartment]."""

    def __init__(self, values: Array, mesh: Mesh) -> None:
        self.values, self.mesh = values, mesh
        self.shape = (*values.shape[:-1], *mesh.shape)
        self.dtype = np.dtype(float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.mesh.on_full_grid(self.values)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """Unpack a part of the field. The key has an integer or a slice for each axis, or for the first few."""
        n_leading = self.values.ndim - 1
        values = self.values[key[:n_leading]]
        if len(key) <= n_leading or all(part == slice(None) for part in key[n_leading:]):
            return self.mesh.on_full_grid(values)
        compartments = self.mesh.on_full_grid(np.arange(self.mesh.size))[key[n_leading:]]
        return np.where(np.isnan(compartments), np.nan, values[..., np.nan_to_num(compartments).astype(int)])


def concatenate(parts: Sequence[Any]) -> Any:
    """Join packed fields, or plain arrays, along the first axis."""
    if not isinstance(parts[0], PackedField):
        return np.concatenate(parts)
    return PackedField(np.concatenate([part.values for part in parts]), parts[0].mesh)
