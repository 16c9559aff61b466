"""This module turns the names of zones into masks of compartments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, require_known

Zones = Mapping[str, Array]  # It says for each zone whether each compartment is in it.


def as_list(value: Any) -> list[Any]:
    """Return a list for a value that a model may give as one thing, as a list of them, or as None."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def zone_mask(zones: Zones, names: Any, size: int) -> Array:
    """Return whether each compartment is in a zone, or in any of a list of zones. None stands for the whole grid."""
    if names is None:
        return np.ones(size, bool)
    require_known(as_list(names), zones, "zone")
    inside = np.any([np.zeros(size), *(zones[name] for name in as_list(names))], axis=0)
    if not inside.any():
        raise InputError("these zones hold no compartment. Check them against the grid.")
    return inside
