"""This module holds diffusion as first-order hops between compartments, which make up the sparse generator H.

Under diffusion alone, the mean counts obey dn/dt = H n.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel
from ..space.mesh import Mesh
from ..space.windows import neighbour_table


class Hops(NamedTuple):
    """The hops are the generator H in ELLPACK form, with a row of equal length for each compartment.

    Attributes:
        neighbours: The neighbours of each compartment, as [compartment, link]. Negative entries pad the rows.
        inflow: The rate at which a molecule in that neighbour hops here, as [compartment, link, species].
        loss: The rate at which a molecule here hops away, as [compartment, species].
    """

    neighbours: Array
    inflow: Array
    loss: Array

    def conductance(self, mesh: Mesh, sizes: Array) -> Array:
        """Return the volume or the area that crosses each link of the mesh in unit time, as [link, species]."""
        places = neighbour_table(mesh.size, mesh.links)[1]
        return self.inflow.reshape(-1, self.loss.shape[1])[places[:, 0]] * sizes[mesh.links[:, 1]]

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """Return the origin, the target, the species and the rate of every hop that can happen."""
        target, link, species = np.nonzero(self.inflow)
        return self.neighbours[target, link], target, species, self.inflow[target, link, species]


@inline_kernel
def diffusion(hops: Hops, values: Array, site: int, a: int) -> float:
    """Return the entry of H @ values for one site and the species `a`."""
    result = -hops.loss[site, a] * values[site, a]
    for link in range(hops.neighbours.shape[1]):
        if hops.neighbours[site, link] < 0:
            break
        result += hops.inflow[site, link, a] * values[hops.neighbours[site, link], a]
    return result


def build_hops(mesh: Mesh, conductances: Any, sizes: Array) -> Hops:
    """Return the hops on a mesh, for the volumes or areas sizes[site, species].

    conductances[species, link] is the volume or the area that crosses a link in unit time.
    """
    neighbours, places = neighbour_table(mesh.size, mesh.links)
    # Unused places of the table take the row of zeros at the end.
    link_at = np.full(neighbours.size, -1)
    link_at[places] = np.arange(len(places))[:, None]
    by_link = np.pad(np.array(conductances), ((0, 0), (0, 1))).T.copy()
    inflow = by_link[link_at].reshape(*neighbours.shape, len(conductances))
    loss = np.einsum("xla->xa", inflow) / sizes
    inflow /= sizes[np.maximum(neighbours, 0)]
    return Hops(neighbours, inflow, loss)
