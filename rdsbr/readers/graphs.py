"""Graphs from tables."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, place, suggestion
from ..model.graph import Graph
from .tables import Table
from .text import require_file


def site_numbers(table: Table) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for (line, _), name in zip(table.rows, table.texts("site"), strict=True):
        if name in numbers:
            raise InputError(f"line {line}: the site '{name}' is listed twice. Remove one.")
        numbers[name] = len(numbers)
    return numbers


def read_graph(
    sites: str | os.PathLike[str], links: str | os.PathLike[str], *, length_unit: str | None = None
) -> Graph:
    """A graph from two tables.

    Args:
        sites: CSV with the columns `site` and `volume`; optionally `x`, `y`, `z`, `outside` and `surface_area`.
        links: CSV with `from`, `to`, and either `coupling` or `area` and `distance`; each link once.
            Or a `.npz` matrix of couplings, saved by `scipy.sparse.save_npz`.
    """
    with place(str(sites)):
        table = Table(Path(sites), ["site", "volume"])
        _refuse_near_misses(table, "outside")
        index = site_numbers(table)
        names = list(index)
        axes = [table.numbers(axis) for axis in "xyz"[: sum(axis in table.names for axis in "xyz")]]
        columns = {
            "volumes": _positive(table, "volume"),
            "positions": np.transpose(axes) if axes else None,
            "outside": table.numbers("outside") if "outside" in table.names else None,
            "surface_areas": _positive(table, "surface_area", zero=True) if "surface_area" in table.names else None,
        }
        if not names:
            raise InputError("the table has no rows. List the sites.")
    with place(str(links)):
        couplings, areas = (
            _read_matrix(Path(links), len(names)) if str(links).endswith(".npz") else _read_links(Path(links), index)
        )
        return Graph(couplings, areas=areas, names=names, length_unit=length_unit, **columns)


def _refuse_near_misses(table: Table, optional: str) -> None:
    near = get_close_matches(optional, table.names, n=1, cutoff=0.8)
    if near and near[0] != optional:
        raise InputError(f"unknown column '{near[0]}'. Did you mean '{optional}'?")


def _positive(table: Table, name: str, zero: bool = False) -> Array:
    values = table.numbers(name)
    wrong = np.flatnonzero(~np.isfinite(values) | (values < 0 if zero else values <= 0))
    if len(wrong):
        raise InputError(f"line {table.rows[wrong[0]][0]}: '{name}' is {values[wrong[0]]:g}. Give a positive number.")
    return values


def _read_matrix(path: Path, size: int) -> tuple[Any, None]:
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
    from scipy.sparse import csr_array

    table = Table(path, ["from", "to"])
    ends: dict[frozenset[str], tuple[int, int]] = {}
    for (line, _), first, second in zip(table.rows, table.texts("from"), table.texts("to"), strict=True):
        for name in (first, second):
            if name not in index:
                raise InputError(f"line {line}: unknown site '{name}'. {suggestion(name, index)}")
        if first == second or frozenset((first, second)) in ends:
            raise InputError(f"line {line}: '{first}' to '{second}' is a loop or a repeat. List each link once.")
        ends[frozenset((first, second))] = index[first], index[second]
    if len(index) > 1 and (alone := index.keys() - {name for pair in ends for name in pair}):
        raise InputError(f"no link reaches the site '{min(alone)}'. Add one, or remove that row from the sites.")
    _refuse_near_misses(table, "coupling")
    if ("coupling" in table.names) == ("distance" in table.names):
        raise InputError("give either the column 'coupling', or the columns 'area' and 'distance'.")
    areas = _positive(table, "area", zero=True) if "area" in table.names or "distance" in table.names else None
    couplings = (
        areas / _positive(table, "distance") if "distance" in table.names else _positive(table, "coupling", True)
    )
    places = tuple(np.array(list(ends.values()), int).reshape(-1, 2).T)

    def matrix(values: Array) -> Any:
        half = csr_array((values, places), (len(index), len(index)))
        return half + half.T

    return matrix(couplings), None if areas is None else matrix(areas)
