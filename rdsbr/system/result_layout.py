"""This module maps a solver's sites and rows back to the compartments and names of a result.

It undoes `site_mapping.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..space.faces import NONE
from ..space.mesh import Mesh
from .offsets import Offsets


@dataclass(frozen=True)
class ResultLayout:
    """A result layout holds the compartments and the names of a result, and where a solver's values go among them.

    Attributes:
        offsets: What is added to the amounts that a solver reports.
        surface_of: For each name that lives on a surface, that surface.
        areas: For each surface, its area in each compartment.
        rows: The row in the readout of each [name, region], or NONE. It is None if the sites are the compartments.
        site, region, compartment_at: These are the arrays of the same names in `Layout`.
    """

    mesh: Mesh
    names: tuple[str, ...]
    offsets: Offsets = field(default_factory=Offsets)
    on: Mapping[str, str] = field(default_factory=dict)
    areas: Mapping[str, Array] = field(default_factory=dict)
    rows: Array | None = None
    site: Array = field(default_factory=lambda: np.zeros(0, int))
    region: Array = field(default_factory=lambda: np.zeros(0, int))
    compartment_at: Array = field(default_factory=lambda: np.zeros((0, 0), int))

    def unfolded(self, values: Array, absent: Array | float = 0.0) -> Array:
        """Map values[..., row, site] to [..., name, compartment]. Where a name cannot be, the value is `absent`."""
        if self.rows is None:
            return values[..., : len(self.names), :]
        rows = self.rows[:, self.region]
        return np.where(rows == NONE, absent, values[..., rows, self.site])

    def located(self, row: Array, site: Array) -> tuple[Array, Array]:
        """Return the index of the name and the compartment of each row and site.

        The compartment is NONE for a row that only sums others.
        """
        if self.rows is None:
            return row, np.where(row < len(self.names), site, NONE)
        names, regions = np.full((2, max(self.rows.max() + 1, len(self.names))), NONE)
        name, region = np.nonzero(self.rows != NONE)
        names[self.rows[name, region]], regions[self.rows[name, region]] = name, region
        return names[row], np.where(regions[row] == NONE, NONE, self.compartment_at[regions[row], site])
