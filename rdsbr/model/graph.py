"""Any network of compartments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place
from .scope import require_valid
from .site_column import in_site_order


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Compartments joined by couplings. The hop rate from i to j is diffusion * couplings[i, j] / volumes[i].

    Attributes:
        couplings: A symmetric matrix, sparse or dense: contact area over centre distance.
        volumes: One number, or one for each compartment.
        areas: A matrix of contact areas. Only permeabilities need it.
        positions: [compartment, axis] centres, for x, y and z in expressions and for plots.
        outside: Each compartment's coupling to a reservoir.
        names: A label for each compartment.
        length_unit: The unit of all lengths, areas and volumes, such as "um". A model with units needs it.
        surface_areas: Each compartment's share of the outer membrane, for a surface around "grid".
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
        with place("couplings"):
            object.__setattr__(self, "couplings", _symmetric(self.couplings))
        size = self.couplings.shape[0]
        if self.areas is not None:
            with place("areas"):
                object.__setattr__(self, "areas", _symmetric(self.areas))
                if self.areas.shape != self.couplings.shape:
                    raise InputError(f"the matrix has shape {self.areas.shape}. Give one of {size} by {size}.")
        if self.names is not None and not _are_distinct_names(self.names, size):
            raise InputError(f"names: give {size} different names.")
        if not column_of(self, "volumes", self.volumes).all():
            raise InputError("volumes: a compartment has no volume. Remove it, or give it one.")

    def __repr__(self) -> str:
        return f"<Graph: {self.couplings.shape[0]} compartments, {self.couplings.nnz // 2} links>"

    def _quantities(self) -> list[Any]:
        return [self.length_unit]


def _are_distinct_names(names: Any, size: int) -> bool:
    try:
        return len(names) == len(set(names)) == size
    except TypeError:  # it is no list, or holds lists
        return False


def site_names(graph: Graph) -> tuple[str, ...]:
    return () if graph.names is None else tuple(map(str, graph.names))


def column_of(graph: Graph, key: str, values: Any, signed: bool = False) -> Array:
    size = graph.couplings.shape[0]
    with place(key):
        values = in_site_order(values, site_names(graph))
        try:
            column = np.broadcast_to(np.asarray(values, float), size)
        except (ValueError, TypeError):
            raise InputError(f"give one number, or one for each of the {size} compartments.") from None
        return require_valid(column, signed)


def _symmetric(values: Any) -> Any:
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
