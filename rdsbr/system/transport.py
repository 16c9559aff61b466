"""Diffusion as unary conversion between compartments: the sparse generator H."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inner
from ..space.mesh import Mesh
from ..space.windows import neighbour_table


class Hops(NamedTuple):
    """H, with a padded row for each compartment.

    Attributes:
        neighbours: [compartment, link]
        inflow: [compartment, link, species] the rate at which a molecule in that neighbour hops here.
        loss: [compartment, species] the rate at which a molecule here hops away.
    """

    neighbours: Array
    inflow: Array
    loss: Array

    def conductance(self, mesh: Mesh, sizes: Array) -> Array:
        """[link, species] the volume or the area that crosses each link of the mesh in unit time."""
        places = neighbour_table(mesh.size, mesh.links)[1]
        return self.inflow.reshape(-1, self.loss.shape[1])[places[:, 0]] * sizes[mesh.links[:, 1]]

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The origin, target, species and rate of every hop that can happen."""
        target, link, species = np.nonzero(self.inflow)
        return self.neighbours[target, link], target, species, self.inflow[target, link, species]


@inner
def diffusion(hops: Hops, values: Array, site: int, a: int) -> float:
    """One entry of H values."""
    result = -hops.loss[site, a] * values[site, a]
    for link in range(hops.neighbours.shape[1]):
        if hops.neighbours[site, link] < 0:
            break
        result += hops.inflow[site, link, a] * values[hops.neighbours[site, link], a]
    return result


def build_hops(mesh: Mesh, conductances: Any, sizes: Array) -> Hops:
    """conductances[species, link] is the volume or the area that crosses in unit time; `sizes` is [site, species]."""
    neighbours, places = neighbour_table(mesh.size, mesh.links)
    # Unused places of the table take the row of zeros at the end.
    link_at = np.full(neighbours.size, -1)
    link_at[places] = np.arange(len(places))[:, None]
    by_link = np.pad(np.array(conductances), ((0, 0), (0, 1))).T.copy()
    inflow = by_link[link_at].reshape(*neighbours.shape, len(conductances))
    loss = np.einsum("xla->xa", inflow) / sizes
    inflow /= sizes[np.maximum(neighbours, 0)]
    return Hops(neighbours, inflow, loss)
