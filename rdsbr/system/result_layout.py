"""This module maps a solver's sites and rows back to the compartments and names of a result.

It undoes `site_mapping.py`. It also holds the offsets, which are the parts of reported amounts that are not random:
the constant species, and the constant terms of outputs. No solver sees them, and they are added only to the result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..model.operations import evaluate
from ..model.syntax import Node
from ..space.faces import NO_INDEX
from ..space.mesh import Mesh


@dataclass(frozen=True)
class Offsets:
    """Offsets are expression trees over fields and the output time, on the model's own compartments.

    Attributes:
        n_names: The number of reported names.
        n_totals: The number of the model's own totals.
        by_name: By the index of a name, its offset in each compartment.
        by_total: By the index of a total, its offset in each compartment, and the mask of its zone.
        is_well_mixed: Whether the result has one compartment in place of all.
    """

    n_names: int = 0
    n_totals: int = 0
    n_compartments: int = 1
    by_name: Mapping[int, Node] = field(default_factory=dict)
    by_total: Mapping[int, tuple[Node, Array]] = field(default_factory=dict)
    is_well_mixed: bool = False

    def at(self, time: float) -> Array:
        """Return the offsets [name, compartment]. There is a single column if it serves for all compartments."""
        if not self.by_name:
            return np.zeros((self.n_names, 1))
        offsets = np.zeros((self.n_names, self.n_compartments))
        for row, tree in self.by_name.items():
            offsets[row] = evaluate(tree, time)
        return offsets.sum(axis=1, keepdims=True) if self.is_well_mixed else offsets

    def of_totals(self, time: float) -> Array:
        """Return the offset of each name over the whole grid, and then that of each of the model's totals."""
        of_zones = np.zeros(self.n_totals)
        for row, (tree, inside) in self.by_total.items():
            of_zones[row] = np.sum(evaluate(tree, time) * inside)
        return np.concatenate([self.at(time).sum(axis=1), of_zones])

    @property
    def may_be_nonzero(self) -> Array:
        """Return whether [name, compartment] may have an offset. It has the shape that `at` gives."""
        nonzero = self.at(-np.inf) != 0
        nonzero[[row for row, tree in self.by_name.items() if tree.op != "value"]] = True
        return nonzero


@dataclass(frozen=True)
class ResultLayout:
    """A result layout holds the compartments and the names of a result, and where a solver's values go among them.

    Attributes:
        offsets: What is added to the amounts that a solver reports.
        surface_of: For each name that lives on a surface, that surface.
        areas: For each surface, its area in each compartment.
        rows: The row in the readout of each [name, region], or NO_INDEX. It is None if the sites are the compartments.
        site, region, compartment_at: These are the arrays of the same names in `Layout`.
    """

    mesh: Mesh
    names: tuple[str, ...]
    offsets: Offsets = field(default_factory=Offsets)
    surface_of: Mapping[str, str] = field(default_factory=dict)
    areas: Mapping[str, Array] = field(default_factory=dict)
    rows: Array | None = None
    site: Array = field(default_factory=lambda: np.zeros(0, int))
    region: Array = field(default_factory=lambda: np.zeros(0, int))
    compartment_at: Array = field(default_factory=lambda: np.zeros((0, 0), int))

    def to_compartments(self, values: Array, absent: Array | float = 0.0) -> Array:
        """Map values[..., row, site] to [..., name, compartment]. Where a name cannot be, the value is `absent`."""
        if self.rows is None:
            return values[..., : len(self.names), :]
        rows = self.rows[:, self.region]
        return np.where(rows == NO_INDEX, absent, values[..., rows, self.site])

    def name_and_compartment(self, row: Array, site: Array) -> tuple[Array, Array]:
        """Return the index of the name and the compartment of each row and site.

        The compartment is NO_INDEX for a row that only sums others.
        """
        if self.rows is None:
            return row, np.where(row < len(self.names), site, NO_INDEX)
        names, regions = np.full((2, max(self.rows.max() + 1, len(self.names))), NO_INDEX)
        name, region = np.nonzero(self.rows != NO_INDEX)
        names[self.rows[name, region]], regions[self.rows[name, region]] = name, region
        return names[row], np.where(regions[row] == NO_INDEX, NO_INDEX, self.compartment_at[regions[row], site])
