"""Fields that hold the compartments alone, and spend no memory outside the mask until they are read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..space.mesh import Mesh

_MAX_UNPACKED_BYTES = 100e6  # bytes


def should_stay_packed(mesh: Mesh, packed_bytes: float) -> bool:
    """Whether a Dataset should spread such fields over the box only when they are used."""
    box = float(np.prod(mesh.shape))
    return 2 * mesh.size < box and packed_bytes * box / mesh.size > _MAX_UNPACKED_BYTES


class PackedField:
    """values[..., compartment], which stands for an array [..., *mesh.shape] with NaN outside the mask."""

    def __init__(self, values: Array, mesh: Mesh) -> None:
        self.values, self.mesh = values, mesh
        self.shape = (*values.shape[:-1], *mesh.shape)
        self.dtype = np.dtype(float)

    @classmethod
    def concatenate(cls, parts: Sequence[Any]) -> Any:
        """Along the first axis. The parts may also be plain arrays."""
        if not isinstance(parts[0], PackedField):
            return np.concatenate(parts)
        return cls(np.concatenate([part.values for part in parts]), parts[0].mesh)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.mesh.spread(self.values)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """For an integer or a slice on some or all axes."""
        leading = self.values.ndim - 1
        values = self.values[key[:leading]]
        if len(key) <= leading or all(part == slice(None) for part in key[leading:]):
            return self.mesh.spread(values)
        numbers = self.mesh.spread(np.arange(self.mesh.size))[key[leading:]]
        return np.where(np.isnan(numbers), np.nan, values[..., np.nan_to_num(numbers).astype(int)])
