"""The parts of reported amounts that are not random: constant species, and the constant terms of outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..model.operations import evaluate
from ..model.syntax import Node


@dataclass(frozen=True)
class Offsets:
    """Trees over fields and the output time, on the model's own compartments. No solver sees them.

    Attributes:
        names, totals, size: The numbers of reported names, of the model's own totals, and of compartments.
        local: By the number of a name, its offset in each compartment.
        zonal: By the number of a total, its offset in each compartment, and whether each is in its zone.
        pooled: Whether the result has one compartment in place of all.
    """

    names: int = 0
    totals: int = 0
    size: int = 1
    local: Mapping[int, Node] = field(default_factory=dict)
    zonal: Mapping[int, tuple[Node, Array]] = field(default_factory=dict)
    pooled: bool = False

    def at(self, time: float) -> Array:
        """Return the offsets [name, compartment]. There is a single column if it serves for all compartments."""
        if not self.local:
            return np.zeros((self.names, 1))
        offsets = np.zeros((self.names, self.size))
        for row, tree in self.local.items():
            offsets[row] = evaluate(tree, time)
        return offsets.sum(axis=1, keepdims=True) if self.pooled else offsets

    def of_totals(self, time: float) -> Array:
        """Return the offset of each name over the whole grid, and then that of each of the model's totals."""
        zonal = np.zeros(self.totals)
        for row, (tree, inside) in self.zonal.items():
            zonal[row] = np.sum(evaluate(tree, time) * inside)
        return np.concatenate([self.at(time).sum(axis=1), zonal])

    @property
    def reach(self) -> Array:
        """Return whether [name, compartment] may have an offset. It has the shape that `at` gives."""
        reach = self.at(-np.inf) != 0
        reach[[row for row, tree in self.local.items() if tree.op != "value"]] = True
        return reach
