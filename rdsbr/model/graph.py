"""This module defines `Graph`, a space of arbitrary compartments with a two-point flux along each link."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context
from .scope import require_valid
from .site_column import in_site_order


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A graph is a space of compartments that are joined by couplings. Pass it to `Model` as `grid`.

    A molecule hops from compartment i to j at the rate diffusion * couplings[i, j] / volumes[i]. All lengths, areas
    and volumes are plain numbers, in `length_unit`. `read_graph` makes a graph from two tables.

    Attributes:
        couplings: A symmetric matrix, sparse or dense, with zeros on its diagonal. An entry is the contact area of
            two compartments divided by the distance of their centres, or 0 if they do not touch.
        volumes: One positive number, or one for each compartment.
        areas: The symmetric matrix of contact areas. Only permeabilities and surfaces around zones need it.
        positions: The centres, as an array [compartment, axis]. They are x, y and z in expressions and in plots.
        outside: Each compartment's coupling to a reservoir, whose density is a species' `reservoir`.
        names: A different label for each compartment.
        length_unit: The unit of all lengths, areas and volumes, such as "um". A model with units needs it.
        surface_areas: Each compartment's part of the area of the outer membrane, for a surface around "grid".

    Example:
        chain = Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], volumes=[1, 2, 0.5], names=["head", "neck", "shaft"])
    """

    couplings: Any
    volumes: Any = 1
    areas: Any = None
    positions: Any = None
    outside: Any = None
    names: Any = None
    length_unit: str | None = None
    surface_areas: Any = None

    def __post_init__(self) -> None:
        with error_context("couplings"):
            object.__setattr__(self, "couplings", _symmetric(self.couplings))
        size = self.couplings.shape[0]
        if self.areas is not None:
            with error_context("areas"):
                object.__setattr__(self, "areas", _symmetric(self.areas))
                if self.areas.shape != self.couplings.shape:
                    raise InputError(f"the matrix has shape {self.areas.shape}. Give one of {size} by {size}.")
        if self.names is not None and not _are_distinct_names(self.names, size):
            raise InputError(f"names: give {size} different names.")
        if not site_values(self, "volumes", self.volumes).all():
            raise InputError("volumes: a compartment has no volume. Remove it, or give it one.")

    def __repr__(self) -> str:
        return f"<Graph: {self.couplings.shape[0]} compartments, {self.couplings.nnz // 2} links>"

    def _quantities(self) -> list[Any]:
        """Return the fields that may mention units or parameters."""
        return [self.length_unit]


def _are_distinct_names(names: Any, size: int) -> bool:
    try:
        return len(names) == len(set(names)) == size
    except TypeError:  # it is no list, or holds lists
        return False


def site_names(graph: Graph) -> tuple[str, ...]:
    """Return the names of the compartments as text, or an empty tuple if they have none."""
    return () if graph.names is None else tuple(map(str, graph.names))


def site_values(graph: Graph, key: str, values: Any, signed: bool = False) -> Array:
    """Return `values` as one finite number for each compartment. An error names the field `key`."""
    size = graph.couplings.shape[0]
    with error_context(key):
        values = in_site_order(values, site_names(graph))
        try:
            column = np.broadcast_to(np.asarray(values, float), size)
        except (ValueError, TypeError):
            raise InputError(f"give one number, or one for each of the {size} compartments.") from None
        return require_valid(column, signed)


def _symmetric(values: Any) -> Any:
    """Return a matrix as a sparse array, after checking that it is symmetric, non-negative and 0 on its diagonal."""
    from scipy.sparse import csr_array

    try:
        matrix = csr_array(values, dtype=float, copy=True)
    except (ValueError, TypeError):
        raise InputError("give a square matrix of numbers, sparse or dense.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"the matrix has shape {matrix.shape}. Give a square one.")
    require_valid(matrix.data)
    matrix.eliminate_zeros()
    if matrix.diagonal().any():
        raise InputError("a compartment is linked to itself. Set the diagonal to zero.")
    uneven = (abs(matrix - matrix.T) - 1e-9 * (matrix + matrix.T) > 0).tocoo()
    if uneven.nnz:
        i, j = uneven.row[0], uneven.col[0]
        raise InputError(f"entry [{i}, {j}] differs from entry [{j}, {i}]. Give a symmetric matrix, such as m + m.T.")
    return matrix
