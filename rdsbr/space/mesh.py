"""This module defines the mesh: compartments and their links, in the one form that grids and graphs share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True)
class Wall:
    """A wall is where compartments touch the outside. `coupling` is area over distance, for each of `sites`."""

    kind: str  # "absorbing" or "reservoir"
    axis: int
    sites: Array
    coupling: Array


@dataclass(frozen=True)
class Mesh:
    """A mesh holds the compartments of a model and the links between them, as in a finite-volume method.

    A molecule hops over a link at the rate diffusion * coupling / (volume of the compartment that it leaves).

    Attributes:
        dims, shape: The names and the lengths of the spatial axes of a result.
        flat_indices: The flat index of each compartment in an array of that shape.
        links: The two ends [link, 2] of each link, which is listed once.
        coupling: The area of each link over its length.
        area, axis: The area of each link, which is NaN where it is not known, and the axis that it runs along.
        labels: The names of the compartments, if a graph gives any.
        outer_areas: On a graph, the area of the outer membrane in each compartment.
        warnings: Warnings about how the image of the mask was scaled.
    """

    volumes: Array
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    flat_indices: Array = field(default_factory=lambda: np.zeros(1, int))
    centres: dict[str, Array] = field(default_factory=dict)
    spacing: tuple[float, ...] = ()
    links: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    coupling: Array = field(default_factory=lambda: np.zeros(0))
    area: Array = field(default_factory=lambda: np.zeros(0))
    axis: Array = field(default_factory=lambda: np.zeros(0, int))
    walls: tuple[Wall, ...] = ()
    labels: tuple[str, ...] = ()
    outer_areas: Array | None = None
    warnings: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.volumes)

    @property
    def effective_dimension(self) -> int:
        """Return the number of dimensions in which a molecule spreads, from 1 to 3, judged by the number of links."""
        return min(max(round(len(self.links) / self.size), 1), 3)

    def grid_indices(self) -> Array:
        """Return the indices [compartment, axis] of the compartments along the axes of the grid."""
        return np.stack(np.unravel_index(self.flat_indices, self.shape), axis=1)

    def count_components(self, inside: Array) -> int:
        """Return the number of connected components that the compartments marked in `inside` form."""
        return count_components(self.links[inside[self.links].all(axis=1)], inside)

    def on_full_grid(self, values: Array) -> Array:
        """Return values[..., compartment] as an array [..., *shape] on the full grid, with NaN outside the mask."""
        full = np.full((*values.shape[:-1], int(np.prod(self.shape))), np.nan)
        full[..., self.flat_indices] = values
        return full.reshape(*values.shape[:-1], *self.shape)


def adjacency_matrix(links: Array, size: int) -> Any:
    """Return the sparse matrix that has a 1 in row i and column j for each pair (i, j) of links[link, 2]."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(links)), tuple(links.T)), (size, size))


def count_components(links: Array, members: Array) -> int:
    """Return the number of connected components that hold any of the compartments marked in `members`."""
    from scipy.sparse.csgraph import connected_components

    _, components = connected_components(adjacency_matrix(links, len(members)), directed=False)
    return len(np.unique(components[members]))
