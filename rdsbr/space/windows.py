"""This module builds windows. A window is the set of compartments within some number of hops of a source.

A breadth-first search builds them, so masks, graphs and periodic axes need no special care, no
compartment appears twice, and a smaller window is the beginning of a larger one.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import allocating_kernel

NO_LINK = -1  # This pads a row of a neighbour table.
OUTSIDE_HALO = -2  # This stands for a neighbour that lies outside a region and its halo.
_HUGE_WINDOW = 20_000  # Windows with more slots than this are slow to count, and never fit in memory.


class Windows(NamedTuple):
    """These are the windows of some sources. A slot is a position within a window, and slot 0 holds the source.

    Attributes:
        count: The number of slots that each source uses.
        sites: The compartment in each [source, slot], or -1 in an unused slot.
        links: The slot of each neighbour [source, slot, link]. A neighbour outside the window gets the number of slots
            that the table has.
    """

    count: Array  # type: ignore[assignment]
    sites: Array
    links: Array


def neighbour_table(size: int, links: Array) -> tuple[Array, Array]:
    """Return the table of neighbours [compartment, position], and the flat index in it of each [link, end]."""
    ends = links.ravel()
    order = np.argsort(ends, kind="stable")
    degree = np.bincount(ends, minlength=size)
    position = np.empty(len(ends), int)
    position[order] = np.arange(len(ends)) - np.repeat(np.cumsum(degree) - degree, degree)
    table = np.full((size, degree.max(initial=0)), NO_LINK, np.int32)
    table[ends, position] = links[:, ::-1].ravel()
    return table, (ends * table.shape[1] + position).reshape(-1, 2)


@allocating_kernel
def _search_windows(neighbours: Array, sources: Array, radius: int, count: Array, sites: Array, links: Array) -> None:
    """Fill `count` with the size of each source's window. Fill `sites` and `links` too, unless they are empty."""
    slot_of = np.full(len(neighbours), -1, np.int32)
    queue = np.empty(len(neighbours), np.int32)
    for window in range(len(sources)):
        queue[0] = sources[window]
        slot_of[sources[window]] = 0
        start, end = 0, 1
        for _ in range(radius):
            layer_end = end
            for slot in range(start, layer_end):
                for other in neighbours[queue[slot]]:
                    if other >= 0 and slot_of[other] < 0:
                        slot_of[other] = end
                        queue[end] = other
                        end += 1
            if end == layer_end:
                break
            start = layer_end
        count[window] = end
        if len(sites):
            for slot in range(end):
                sites[window, slot] = queue[slot]
                for link in range(links.shape[2]):
                    other = neighbours[queue[slot], link]
                    if other >= 0 and slot_of[other] >= 0:
                        links[window, slot, link] = slot_of[other]
        for slot in range(end):
            slot_of[queue[slot]] = -1


def window_sizes(neighbours: Array, sources: Array, radius: int) -> Array:
    """Return the number of compartments in the window of each source."""
    count = np.ones(len(sources), np.int32)
    if radius and neighbours.size:
        nothing = np.empty((0, 0), np.int32)
        _search_windows(neighbours, sources.astype(np.int32), radius, count, nothing, nothing.reshape(0, 0, 0))
    return count


def largest_window_size(neighbours: Array, radius: int) -> int:
    """Estimate the size of the largest window, from a fixed random sample of sources."""
    if not radius:
        return 1
    sample = np.random.default_rng(0).choice(len(neighbours), min(len(neighbours), 64), replace=False)
    first = int(window_sizes(neighbours, sample[:4], radius).max())
    return first if first > _HUGE_WINDOW else int(window_sizes(neighbours, sample, radius).max())


def build_windows(neighbours: Array, sources: Array, radius: int, with_links: bool = True) -> Windows:
    """Return the windows that reach `radius` hops from these sources. Their largest table, `links`, may be left out."""
    count = window_sizes(neighbours, sources, radius)
    width = int(count.max())
    sites = np.full((len(sources), width), -1, np.int32)
    sites[:, 0] = sources
    links = np.full((len(sources), width, neighbours.shape[1] if with_links else 0), width, np.int32)
    if width > 1:
        _search_windows(neighbours, sources.astype(np.int32), radius, count, sites, links)
    return Windows(count, sites, links)


def neighbour_pairs(neighbours: Array) -> Array:
    """Return each compartment with each of its neighbours, as [pair, 2]."""
    site, link = np.nonzero(neighbours >= 0)
    return np.column_stack([site, neighbours[site, link]])


def halo_of(neighbours: Array, sites: Array, radius: int) -> Array:
    """Return the other compartments within `radius` hops of `sites`, in ascending order."""
    reached = np.zeros(len(neighbours), bool)
    reached[sites] = True
    frontier = sites
    while radius and len(frontier):
        near = neighbours[frontier].ravel()
        frontier = np.unique(near[(near >= 0) & ~reached[near]])
        reached[frontier] = True
        radius -= 1
    reached[sites] = False
    return np.flatnonzero(reached)


def window_matrix(sites: Array, values: Array, size: int, columns: Array | None = None) -> Any:
    """Return values[source, slot, a, b] as a sparse matrix, whose rows are numbered compartment * species + a.

    The columns are numbered in the same way, for the compartments `columns`, which are 0, 1, ... by default.
    Unused slots hold zeros, and drop out.
    """
    from scipy.sparse import csr_array

    source, slot, a, b = np.nonzero(values)
    height, width = values.shape[2:]
    column_sites = source if columns is None else columns[source]
    shape = (size * height, (len(values) if columns is None else size) * width)
    indices = (sites[source, slot].astype(np.int64) * height + a, column_sites * width + b)
    return csr_array((values[source, slot, a, b].astype(float), indices), shape)
