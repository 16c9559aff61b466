"""This module splits the compartments into regions for parallel work, and finds the halos that the regions exchange.

The split is a recursive coordinate bisection. A graph has no grid coordinates, so it is bisected along its reverse
Cuthill-McKee ordering.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .mesh import Mesh, adjacency_matrix
from .windows import OUTSIDE_HALO, halo_of, neighbour_pairs


class RegionWithHalo(NamedTuple):
    """This record holds a region and its halo, numbered from 0 with the region's own compartments first.

    Attributes:
        sites: The global number of each compartment.
        n_owned: The number of compartments that the region owns.
        neighbours: The neighbour table, in the local numbering.
        receive_lists: For each other region, the compartments of the halo that it owns.
        send_lists: For each other region, the compartments of this region that are in its halo.
    """

    sites: Array
    n_owned: int
    neighbours: Array
    receive_lists: dict[int, Array]
    send_lists: dict[int, Array]


def partition(mesh: Mesh, neighbours: Array, work: Array, regions: int) -> list[Array]:
    """Return the compartments of each of `regions` compact regions, which have about equal sums of `work`."""
    if regions == 1:
        return [np.arange(mesh.size)]
    positions = mesh.grid_indices() if mesh.spacing else _cuthill_mckee_ranks(neighbours)[:, None]

    def bisect(sites: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(sites)]
        longest_axis = np.ptp(positions[sites], axis=0).argmax()
        sites = sites[np.argsort(positions[sites, longest_axis], kind="stable")]
        cumulative_work = np.cumsum(work[sites], dtype=float)
        lower_parts = parts // 2
        cut = np.searchsorted(cumulative_work, cumulative_work[-1] * lower_parts / parts, side="right")
        cut = np.clip(cut, lower_parts, len(sites) - (parts - lower_parts))  # Each region needs a compartment.
        return bisect(sites[:cut], lower_parts) + bisect(sites[cut:], parts - lower_parts)

    return bisect(np.arange(mesh.size), regions)


def _cuthill_mckee_ranks(neighbours: Array) -> Array:
    """Return the rank of each compartment in the reverse Cuthill-McKee ordering, in which neighbours lie close."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = adjacency_matrix(neighbour_pairs(neighbours), len(neighbours))
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))


def add_halos(neighbours: Array, regions: list[Array], depth: int) -> list[RegionWithHalo]:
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
        received = {int(other): len(own) + np.flatnonzero(owner[halo] == other) for other in np.unique(owner[halo])}
        result.append(RegionWithHalo(sites, len(own), table, received, {}))
    for index, region in enumerate(result):
        for other, rows in region.receive_lists.items():
            result[other].send_lists[index] = np.searchsorted(regions[other], region.sites[rows])
    return result
