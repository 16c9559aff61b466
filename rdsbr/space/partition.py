"""This module splits the compartments into regions for parallel work, and finds the halos that the regions exchange.

The split is a recursive coordinate bisection. A graph has no grid coordinates, so it is bisected along its reverse
Cuthill-McKee ordering.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .mesh import Mesh
from .windows import OUTSIDE_HALO, halo_of


class Patch(NamedTuple):
    """A region and its halo, numbered from 0 with the region's own compartments first.

    Attributes:
        sites: The global number of each compartment.
        own: The number of compartments that the region owns.
        neighbours: The neighbour table, in the local numbering.
        borrowed: The receive list for each other region: the compartments of the halo that it owns.
        lent: The send list for each other region: the compartments of this region that are in its halo.
    """

    sites: Array
    own: int
    neighbours: Array
    borrowed: dict[int, Array]
    lent: dict[int, Array]


def partition(mesh: Mesh, neighbours: Array, work: Array, regions: int) -> list[Array]:
    """Return the compartments of each of `regions` compact regions, which have about equal sums of `work`."""
    if regions == 1:
        return [np.arange(mesh.size)]
    if mesh.spacing:
        places = np.stack(np.unravel_index(mesh.selection, mesh.shape), axis=1)
    else:
        places = _cuthill_mckee_ranks(neighbours)[:, None]

    def split(sites: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(sites)]
        axis = np.ptp(places[sites], axis=0).argmax()
        sites = sites[np.argsort(places[sites, axis], kind="stable")]
        total = np.cumsum(work[sites], dtype=float)
        first = parts // 2
        cut = np.searchsorted(total, total[-1] * first / parts, side="right")
        cut = np.clip(cut, first, len(sites) - (parts - first))
        return split(sites[:cut], first) + split(sites[cut:], parts - first)

    return split(np.arange(mesh.size), regions)


def _cuthill_mckee_ranks(neighbours: Array) -> Array:
    """Return the rank of each compartment in the reverse Cuthill-McKee ordering, in which neighbours lie close."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = np.nonzero(neighbours >= 0)
    graph = csr_array((np.ones(len(rows)), (rows, neighbours[rows, columns])), shape=(len(neighbours),) * 2)
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))


def patches(neighbours: Array, regions: list[Array], depth: int) -> list[Patch]:
    """Give each region a halo that is `depth` hops deep, with the lists of what it sends and receives."""
    owner = np.empty(len(neighbours), int)
    for index, sites in enumerate(regions):
        owner[sites] = index
    result = []
    for own in regions:
        halo = halo_of(neighbours, own, depth)
        sites = np.concatenate([own, halo])
        local = np.full(len(neighbours), OUTSIDE_HALO, np.int32)
        local[sites] = np.arange(len(sites))
        table = np.where(neighbours[sites] >= 0, local[neighbours[sites]], neighbours[sites])
        borrowed = {int(other): len(own) + np.flatnonzero(owner[halo] == other) for other in np.unique(owner[halo])}
        result.append(Patch(sites, len(own), table, borrowed, {}))
    for index, patch in enumerate(result):
        for other, rows in patch.borrowed.items():
            result[other].lent[index] = np.searchsorted(regions[other], patch.sites[rows])
    return result
