"""This module holds the parts of reported amounts that are not random.

These are the constant species, and the constant terms of outputs. No solver sees them, and they are added only when the
result is made.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..model.operations import evaluate
from ..model.syntax import Node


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
    def reach(self) -> Array:
        """Return whether [name, compartment] may have an offset. It has the shape that `at` gives."""
        nonzero = self.at(-np.inf) != 0
        nonzero[[row for row, tree in self.by_name.items() if tree.op != "value"]] = True
        return nonzero
