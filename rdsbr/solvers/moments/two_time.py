"""This module keeps the responses R and the two-time covariances K. After a source time, both obey dX/dt = (H + J) X.

They are results in themselves, so they are kept in plain windows, with zero outside. A windowed matrix X[y, slot, a, b]
has rows (a, the compartment in that slot) and columns (b, y).

The equation is linear, so the error of the windows obeys it too, with the flux F that leaves them as its source. Summed
over the columns' compartments, that error needs no window:

    dD/dt = (H + J) D + F

This *deficit* D[x, a, b] is kept in a slot of its own, and is integrated together with X.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.simd import load_at, store_at
from ...kinetics.jacobian import JacobianPattern
from ...space.windows import Windows, build_windows, window_matrix
from ...system.system import System
from ...system.transport import Hops

DEFICIT = 1  # The windows have this slot only if the functions reach beyond single compartments.


def reaches_beyond_compartments(system: System) -> bool:
    """Return whether a two-time function can link two compartments, by hops or by molecules that are scattered."""
    return bool(system.mobile.any() or (system.n_scatterings and system.size > 1))


class TwoTimeWindows:
    """This class holds the windows of one radius, and the operations on matrices that are kept in them.

    Attributes:
        used: Whether each slot holds entries of the matrix, as [y, slot].
        edge: Whether a link leads from each slot out of the window, as [y, slot].
    """

    def __init__(self, system: System, radius: int) -> None:
        self.system, self.radius = system, radius
        neighbours = system.hops.neighbours
        windows = build_windows(neighbours, np.arange(system.size), radius)
        self.has_deficit = reaches_beyond_compartments(system)
        self.windows = _with_deficit_slot(windows) if self.has_deficit else windows
        self.shape = (*self.windows.sites.shape, system.n_species, system.n_species)
        self.used = self.windows.sites >= 0
        if self.has_deficit:
            self.used[:, DEFICIT] = False
        leaving = (self.windows.links == self.shape[1]) & (neighbours[self.windows.sites] >= 0)
        self.edge = leaving.any(axis=2) & self.used
        self._edge_slots = np.ascontiguousarray(np.argwhere(self.edge))

    @property
    def pairs(self) -> tuple[Array, Array]:
        """Return the compartments of the rows and of the columns, for the slots in use."""
        return self.windows.sites[self.used], np.nonzero(self.used)[0]

    def from_pairs(self, values: Array) -> Array:
        """Return the windowed matrix that has values[pair, a, b] at the compartments of `pairs`."""
        matrix = np.zeros(self.shape)
        matrix[self.used] = values
        return matrix

    def propagate(self, pattern: JacobianPattern, jacobian: Array, matrix: Array, result: Array) -> None:
        """Set result = (H + J) matrix, with the time derivative of the deficit in its slot."""
        hops = self.system.hops
        _propagate(self.windows, hops, pattern, jacobian, matrix, result)
        if self.has_deficit:
            _add_deficit_hops(hops, matrix, result)
            _add_leak(self.windows, self._edge_slots, hops.neighbours, self._outflow, matrix, result)

    def leak(self, matrix: Array) -> Array:
        """Return F[x, a, b], the flux that arrives in each compartment from the windows that do not hold it."""
        flux = np.zeros((self.system.size, DEFICIT + 1, *self.shape[2:]))
        _add_leak(self.windows, self._edge_slots, self.system.hops.neighbours, self._outflow, matrix, flux)
        return flux[:, DEFICIT]

    def row_sizes(self, matrix: Array) -> Array:
        """Return the sums [x, a, b] of |X| over the columns' compartments."""
        sizes = np.zeros((self.system.size, *self.shape[2:]))
        _add_row_sizes(self.windows.sites, self.used, matrix, sizes)
        return sizes

    @cached_property
    def _outflow(self) -> Array:
        """Return the rate at which a molecule hops to each neighbour, as [compartment, link, species]."""
        hops = self.system.hops
        linked = hops.neighbours >= 0
        outflow = np.zeros(hops.inflow.shape)
        outflow[linked] = hops.inflow[linked][_reversed_pairs(hops.neighbours[linked], np.nonzero(linked)[0])]
        return outflow

    @cached_property
    def _mirror(self) -> Array:
        return _reversed_pairs(*self.pairs)

    def transposed(self, matrix: Array) -> Array:
        return self.from_pairs(matrix[self.used][self._mirror].swapaxes(1, 2))

    def sparse(self, matrix: Array) -> Any:
        """Return a windowed matrix as a scipy sparse matrix, without its deficit."""
        return window_matrix(self.windows.sites, matrix * self.used[..., None, None], self.system.size)


def _with_deficit_slot(windows: Windows) -> Windows:
    """Insert the deficit's slot, which lies in the source's own compartment and has no link into the window."""
    outside = windows.sites.shape[1] + 1
    sites = np.insert(windows.sites, DEFICIT, windows.sites[:, 0], axis=1)
    links = np.insert(windows.links + (windows.links >= DEFICIT), DEFICIT, outside, axis=1)
    return Windows(windows.count + 1, np.ascontiguousarray(sites), np.ascontiguousarray(links))


def _reversed_pairs(first: Array, second: Array) -> Array:
    """Return the place of (j, i) for each pair (i, j), in a list that holds both."""
    order = np.empty(len(first), int)
    order[np.lexsort((first, second))] = np.lexsort((second, first))
    return order


@kernel
def _add_deficit_hops(hops: Hops, matrix: Array, result: Array) -> None:
    """Add the hops that bring the deficit into each compartment to its time derivative."""
    species = matrix.shape[2]
    for site in range(len(matrix)):
        for link in range(hops.neighbours.shape[1]):
            origin = hops.neighbours[site, link]
            if origin < 0:
                break
            for a in range(species):
                for b in range(species):
                    result[site, DEFICIT, a, b] += hops.inflow[site, link, a] * matrix[origin, DEFICIT, a, b]


@kernel
def _add_leak(windows: Windows, edge: Array, neighbours: Array, outflow: Array, matrix: Array, result: Array) -> None:
    """Add what hops out of the slots edge[k] = (y, slot) to result[the compartment that it reaches, DEFICIT]."""
    width, species = matrix.shape[1], matrix.shape[2]
    for k in range(len(edge)):
        y, slot = edge[k, 0], edge[k, 1]
        site = windows.sites[y, slot]
        for link in range(neighbours.shape[1]):
            target = neighbours[site, link]
            if target < 0 or windows.links[y, slot, link] < width:
                continue
            for a in range(species):
                for b in range(species):
                    result[target, DEFICIT, a, b] += outflow[site, link, a] * matrix[y, slot, a, b]


@kernel
def _add_row_sizes(sites: Array, used: Array, matrix: Array, sizes: Array) -> None:
    species = matrix.shape[2]
    for y in range(len(matrix)):
        for slot in range(matrix.shape[1]):
            if used[y, slot]:
                for a in range(species):
                    for b in range(species):
                        sizes[sites[y, slot], a, b] += abs(matrix[y, slot, a, b])


@kernel
def _propagate(
    windows: Windows, hops: Hops, pattern: JacobianPattern, jacobian: Array, matrix: Array, result: Array
) -> None:
    """Set result = (H + J) matrix within the windows. The deficit gets every term but the hops into it."""
    width, species, links = matrix.shape[1], matrix.shape[2], hops.inflow.shape[1]
    for y in range(len(matrix)):
        for slot in range(width):
            site = windows.sites[y, slot]
            for a in range(species):
                row = ((y * width + slot) * species + a) * species
                for b in range(species):
                    store_at(result, row + b, 0.0 if site < 0 else -hops.loss[site, a] * load_at(matrix, row + b))
                if site < 0:
                    continue
                for entry in range(pattern.start[a], pattern.pairs_start[a]):
                    origin = row + (pattern.column[entry] - a) * species
                    rate = jacobian[site, entry]
                    for b in range(species):
                        store_at(result, row + b, load_at(result, row + b) + rate * load_at(matrix, origin + b))
                if hops.loss[site, a] == 0:
                    continue
                for link in range(links):
                    if windows.links[y, slot, link] < width:
                        origin = row + (windows.links[y, slot, link] - slot) * species**2
                        rate = hops.inflow[site, link, a]
                        for b in range(species):
                            store_at(result, row + b, load_at(result, row + b) + rate * load_at(matrix, origin + b))
