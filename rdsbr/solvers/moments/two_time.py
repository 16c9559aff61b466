"""Responses R and two-time covariances K. From a source time, both obey dX/dt = (H + J) X.

They are results in themselves, so they are kept in plain windows, with zero outside. A windowed
matrix X[y, slot, a, b] has rows (a, the compartment in that slot) and columns (b, y).
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.simd import at, put
from ...kinetics.jacobian import Pattern
from ...space.windows import Windows, build_windows, window_matrix
from ...system.system import System
from ...system.transport import Hops


class Windowed:
    def __init__(self, system: System, radius: int) -> None:
        self.system, self.radius = system, radius
        neighbours = system.hops.neighbours
        self.windows = windows = build_windows(neighbours, np.arange(system.size), radius)
        self.shape = (*windows.sites.shape, system.species, system.species)
        self.length = int(np.prod(self.shape))
        self.used = windows.sites >= 0
        leaving = (windows.links == self.shape[1]) & (neighbours[windows.sites] >= 0)
        self.edge = leaving.any(axis=2) & self.used

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The compartments of the rows and of the columns, for the slots in use."""
        return self.windows.sites[self.used], np.nonzero(self.used)[0]

    def filled(self, values: Array) -> Array:
        """The matrix with values[pair, a, b] for `pairs`."""
        matrix = np.zeros(self.shape)
        matrix[self.used] = values
        return matrix

    def propagate(self, pattern: Pattern, jacobian: Array, matrix: Array, result: Array) -> None:
        """result = (H + J) matrix"""
        _propagate(self.windows, self.system.hops, pattern, jacobian, matrix, result)

    @cached_property
    def _mirror(self) -> Array:
        rows, columns = self.pairs
        order = np.empty(len(rows), int)
        order[np.lexsort((rows, columns))] = np.lexsort((columns, rows))
        return order

    def transposed(self, matrix: Array) -> Array:
        return self.filled(matrix[self.used][self._mirror].swapaxes(1, 2))

    def at_edge(self, matrix: Array) -> float:
        return float(abs(matrix[self.edge]).sum())

    def sparse(self, matrix: Array) -> Any:
        return window_matrix(self.windows.sites, matrix, self.system.size)


@kernel
def _propagate(windows: Windows, hops: Hops, pattern: Pattern, jacobian: Array, matrix: Array, result: Array) -> None:
    width, species, links = matrix.shape[1], matrix.shape[2], hops.inflow.shape[1]
    for y in range(len(matrix)):
        for slot in range(width):
            site = windows.sites[y, slot]
            for a in range(species):
                row = ((y * width + slot) * species + a) * species
                for b in range(species):
                    put(result, row + b, 0.0 if site < 0 else -hops.loss[site, a] * at(matrix, row + b))
                if site < 0:
                    continue
                for entry in range(pattern.start[a], pattern.pairs_start[a]):
                    origin = row + (pattern.column[entry] - a) * species
                    for b in range(species):
                        put(result, row + b, at(result, row + b) + jacobian[site, entry] * at(matrix, origin + b))
                for link in range(links if hops.loss[site, a] else 0):
                    if windows.links[y, slot, link] < width:
                        origin = row + (windows.links[y, slot, link] - slot) * species**2
                        rate = hops.inflow[site, link, a]
                        for b in range(species):
                            put(result, row + b, at(result, row + b) + rate * at(matrix, origin + b))
