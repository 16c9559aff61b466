"""Compartments and their links, in the one form that grids and graphs share."""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True)
class Wall:
    """Contact with the outside. `coupling` is area over distance, for each of `sites`."""

    kind: str  # "absorbing" or "reservoir"
    axis: int
    sites: Array
    coupling: Array


@dataclass(frozen=True)
class Mesh:
    """A molecule hops over a link at the rate diffusion * coupling / (volume of the compartment it leaves).

    Attributes:
        dims, shape: The axes of a result.
        selection: Each compartment's flat index in an array of that shape.
        links: [link, 2] the two ends; each link is listed once.
        coupling, area, axis: For each link. `area` is NaN where it is not known.
        rim: On a graph, each compartment's area of the outer membrane.
        doubts: About how an image was scaled.
    """

    volumes: Array
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    selection: Array = field(default_factory=lambda: np.zeros(1, int))
    centres: dict[str, Array] = field(default_factory=dict)
    spacing: tuple[float, ...] = ()
    links: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    coupling: Array = field(default_factory=lambda: np.zeros(0))
    area: Array = field(default_factory=lambda: np.zeros(0))
    axis: Array = field(default_factory=lambda: np.zeros(0, int))
    walls: tuple[Wall, ...] = ()
    labels: tuple[str, ...] = ()
    rim: Array | None = None
    doubts: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.volumes)

    @property
    def dimensions(self) -> int:
        """In how many a molecule spreads, from 1 to 3; judged by the number of links."""
        return min(max(round(len(self.links) / self.size), 1), 3)

    def pieces(self, inside: Array) -> int:
        """How many separate ones these compartments form."""
        return count_pieces(self.links[inside[self.links].all(axis=1)], inside)

    def spread(self, values: Array) -> Array:
        """[..., compartment] as [..., *shape], with NaN outside the mask."""
        full = np.full((*values.shape[:-1], int(np.prod(self.shape))), np.nan)
        full[..., self.selection] = values
        return full.reshape(*values.shape[:-1], *self.shape)


def count_pieces(links: Array, members: Array) -> int:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    matrix = csr_array((np.ones(len(links)), tuple(links.T)), (len(members), len(members)))
    return len(np.unique(connected_components(matrix, directed=False)[1][members]))
