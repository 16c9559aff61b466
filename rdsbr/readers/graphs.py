"""This module reads a graph of compartments from a table of sites, and a table or a sparse matrix of links."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, suggestion
from ..model.graph import Graph
from .tables import CsvTable
from .text import FilePath, require_file


def site_indices(table: CsvTable) -> dict[str, int]:
    """Return the row index of each name in the column `site`, and refuse a name that is listed twice."""
    indices: dict[str, int] = {}
    for line, name in table.cells("site").items():
        if name in indices:
            raise InputError(f"line {line}: the site '{name}' is listed twice. Remove one.")
        indices[name] = len(indices)
    return indices


def read_graph(sites: FilePath, links: FilePath, *, length_unit: str | None = None) -> Graph:
    """Read a graph from a table of its sites and a table of its links.

    Args:
        sites: A CSV file with the columns `site` and `volume`, and optionally `x`, `y`, `z`, `outside` and
            `surface_area`.
        links: A CSV file that lists each link once, with the columns `from`, `to`, and either `coupling` or `area` and
            `distance`. It may also be a `.npz` matrix of couplings, saved by `scipy.sparse.save_npz`.
    """
    with error_context(str(sites)):
        table = CsvTable(Path(sites), ["site", "volume"])
        _refuse_misspelt_column(table, "outside")
        indices = site_indices(table)
        n_axes = sum(axis in table.names for axis in "xyz")
        positions = np.transpose([table.numbers(axis) for axis in "xyz"[:n_axes]]) if n_axes else None
        volumes = table.positive("volume")
        outside = table.numbers("outside") if "outside" in table.names else None
        surface_areas = table.positive("surface_area", allow_zero=True) if "surface_area" in table.names else None
        if not indices:
            raise InputError("the table has no rows. List the sites.")
    with error_context(str(links)):
        read_links = _read_matrix if str(links).endswith(".npz") else _read_links
        couplings, areas = read_links(Path(links), indices)
        site_data = {"positions": positions, "outside": outside, "surface_areas": surface_areas}
        return Graph(couplings, volumes, areas=areas, names=list(indices), length_unit=length_unit, **site_data)


def _refuse_misspelt_column(table: CsvTable, optional: str) -> None:
    """Refuse a column whose name is close to that of an optional one, since it would silently be ignored."""
    near = get_close_matches(optional, table.names, n=1, cutoff=0.8)
    if near and near[0] != optional:
        raise InputError(f"unknown column '{near[0]}'. Did you mean '{optional}'?")


def _read_matrix(path: Path, indices: Mapping[str, int]) -> tuple[Any, Any]:
    """Return the sparse matrix of couplings in a `.npz` file, and None for the areas, which it does not give."""
    from scipy.sparse import load_npz

    require_file(path)
    try:
        matrix = load_npz(path)
    except Exception as error:  # zip, numpy and scipy each have their own errors
        raise InputError(f"cannot read it ({error!s:.120}). Save it with scipy.sparse.save_npz.") from None
    size = len(indices)
    if matrix.shape != (size, size):
        raise InputError(f"the matrix has shape {matrix.shape}, but there are {size} sites. Give one row for each.")
    return matrix, None


def _read_links(path: Path, indices: Mapping[str, int]) -> tuple[Any, Any]:
    """Return the symmetric sparse matrices of the links' couplings and areas. The areas are None if not given."""
    from scipy.sparse import csr_array

    table = CsvTable(path, ["from", "to"])
    ends: dict[frozenset[str], tuple[int, int]] = {}
    for (line, first), second in zip(table.cells("from").items(), table.cells("to").values(), strict=True):
        for name in (first, second):
            if name not in indices:
                raise InputError(f"line {line}: unknown site '{name}'. {suggestion(name, indices)}")
        if first == second or frozenset((first, second)) in ends:
            raise InputError(f"line {line}: '{first}' to '{second}' is a loop or a repeat. List each link once.")
        ends[frozenset((first, second))] = indices[first], indices[second]
    unlinked = set(indices).difference(*ends)
    if unlinked and len(indices) > 1:
        raise InputError(f"no link reaches the site '{min(unlinked)}'. Add one, or remove that row from the sites.")
    _refuse_misspelt_column(table, "coupling")
    has_distance = "distance" in table.names
    if ("coupling" in table.names) == has_distance:
        raise InputError("give either the column 'coupling', or the columns 'area' and 'distance'.")
    areas = table.positive("area", allow_zero=True) if has_distance or "area" in table.names else None
    couplings = areas / table.positive("distance") if has_distance else table.positive("coupling", allow_zero=True)
    rows, columns = np.array(list(ends.values()), int).reshape(-1, 2).T

    def symmetric(values: Array) -> Any:
        half = csr_array((values, (rows, columns)), (len(indices), len(indices)))
        return half + half.T

    return symmetric(couplings), None if areas is None else symmetric(areas)
