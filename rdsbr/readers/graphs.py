"""This module reads a graph of compartments from a table of sites, and a table or a sparse matrix of links."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place, suggestion
from ..model.graph import Graph
from .tables import CsvTable
from .text import require_file


def site_indices(table: CsvTable) -> dict[str, int]:
    """Return the row index of each name in the column `site`, and refuse a name that is listed twice."""
    indices: dict[str, int] = {}
    for (line, _), name in zip(table.rows, table.texts("site"), strict=True):
        if name in indices:
            raise InputError(f"line {line}: the site '{name}' is listed twice. Remove one.")
        indices[name] = len(indices)
    return indices


def read_graph(
    sites: str | os.PathLike[str], links: str | os.PathLike[str], *, length_unit: str | None = None
) -> Graph:
    """Read a graph from a table of its sites and a table of its links.

    Args:
        sites: A CSV file with the columns `site` and `volume`, and optionally `x`, `y`, `z`, `outside` and
            `surface_area`.
        links: A CSV file that lists each link once, with the columns `from`, `to`, and either `coupling` or `area` and
            `distance`. It may also be a `.npz` matrix of couplings, saved by `scipy.sparse.save_npz`.
    """
    with place(str(sites)):
        table = CsvTable(Path(sites), ["site", "volume"])
        _refuse_misspelt_column(table, "outside")
        index = site_indices(table)
        names = list(index)
        axes = [table.numbers(axis) for axis in "xyz"[: sum(axis in table.names for axis in "xyz")]]
        columns = {
            "volumes": _positive_column(table, "volume"),
            "positions": np.transpose(axes) if axes else None,
            "outside": table.numbers("outside") if "outside" in table.names else None,
            "surface_areas": _positive_column(table, "surface_area", allow_zero=True)
            if "surface_area" in table.names
            else None,
        }
        if not names:
            raise InputError("the table has no rows. List the sites.")
    with place(str(links)):
        couplings, areas = (
            _read_matrix(Path(links), len(names)) if str(links).endswith(".npz") else _read_links(Path(links), index)
        )
        return Graph(couplings, areas=areas, names=names, length_unit=length_unit, **columns)


def _refuse_misspelt_column(table: CsvTable, optional: str) -> None:
    """Refuse a column whose name is close to that of an optional one, since it would silently be ignored."""
    near = get_close_matches(optional, table.names, n=1, cutoff=0.8)
    if near and near[0] != optional:
        raise InputError(f"unknown column '{near[0]}'. Did you mean '{optional}'?")


def _positive_column(table: CsvTable, name: str, allow_zero: bool = False) -> Array:
    """Return the numbers in a column, which must be finite and positive."""
    values = table.numbers(name)
    wrong = np.flatnonzero(~np.isfinite(values) | (values < 0 if allow_zero else values <= 0))
    if len(wrong):
        raise InputError(f"line {table.rows[wrong[0]][0]}: '{name}' is {values[wrong[0]]:g}. Give a positive number.")
    return values


def _read_matrix(path: Path, size: int) -> tuple[Any, None]:
    """Read the sparse matrix of couplings between `size` sites. Such a file gives no areas."""
    from scipy.sparse import load_npz

    require_file(path)
    try:
        matrix = load_npz(path)
    except Exception as error:  # zip, numpy and scipy each have their own errors
        raise InputError(f"cannot read it ({error!s:.120}). Save it with scipy.sparse.save_npz.") from None
    if matrix.shape != (size, size):
        raise InputError(f"the matrix has shape {matrix.shape}, but there are {size} sites. Give one row for each.")
    return matrix, None


def _read_links(path: Path, index: Mapping[str, int]) -> tuple[Any, Any]:
    """Return the symmetric sparse matrices of the links' couplings and areas. The areas are None if not given."""
    from scipy.sparse import csr_array

    table = CsvTable(path, ["from", "to"])
    ends: dict[frozenset[str], tuple[int, int]] = {}
    for (line, _), first, second in zip(table.rows, table.texts("from"), table.texts("to"), strict=True):
        for name in (first, second):
            if name not in index:
                raise InputError(f"line {line}: unknown site '{name}'. {suggestion(name, index)}")
        if first == second or frozenset((first, second)) in ends:
            raise InputError(f"line {line}: '{first}' to '{second}' is a loop or a repeat. List each link once.")
        ends[frozenset((first, second))] = index[first], index[second]
    if len(index) > 1 and (unlinked := index.keys() - {name for pair in ends for name in pair}):
        raise InputError(f"no link reaches the site '{min(unlinked)}'. Add one, or remove that row from the sites.")
    _refuse_misspelt_column(table, "coupling")
    if ("coupling" in table.names) == ("distance" in table.names):
        raise InputError("give either the column 'coupling', or the columns 'area' and 'distance'.")
    areas = (
        _positive_column(table, "area", allow_zero=True) if "area" in table.names or "distance" in table.names else None
    )
    couplings = (
        areas / _positive_column(table, "distance")
        if "distance" in table.names
        else _positive_column(table, "coupling", True)
    )
    places = tuple(np.array(list(ends.values()), int).reshape(-1, 2).T)

    def matrix(values: Array) -> Any:
        half = csr_array((values, places), (len(index), len(index)))
        return half + half.T

    return matrix(couplings), None if areas is None else matrix(areas)
