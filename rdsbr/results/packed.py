"""This module stores a field by its compartments alone, so it takes no memory outside the mask until it is read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..space.mesh import Mesh

_MAX_UNPACKED_BYTES = 100e6


def should_stay_packed(mesh: Mesh, packed_bytes: float) -> bool:
    """Tell whether a Dataset should unpack fields of this size onto the full grid only when they are used."""
    box = float(np.prod(mesh.shape))
    return 2 * mesh.size < box and packed_bytes * box / mesh.size > _MAX_UNPACKED_BYTES


class PackedField:
    """An array [..., *mesh.shape] with NaN outside the mask, stored as values[..., compartment]."""

    def __init__(self, values: Array, mesh: Mesh) -> None:
        self.values, self.mesh = values, mesh
        self.shape = (*values.shape[:-1], *mesh.shape)
        self.dtype = np.dtype(float)

    @classmethod
    def concatenate(cls, parts: Sequence[Any]) -> Any:
        """Join packed fields, or plain arrays, along the first axis."""
        if not isinstance(parts[0], PackedField):
            return np.concatenate(parts)
        return cls(np.concatenate([part.values for part in parts]), parts[0].mesh)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.mesh.spread(self.values)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """Unpack a part of the field. The key has an integer or a slice for each axis, or for the first few."""
        leading = self.values.ndim - 1
        values = self.values[key[:leading]]
        if len(key) <= leading or all(part == slice(None) for part in key[leading:]):
            return self.mesh.spread(values)
        numbers = self.mesh.spread(np.arange(self.mesh.size))[key[leading:]]
        return np.where(np.isnan(numbers), np.nan, values[..., np.nan_to_num(numbers).astype(int)])
