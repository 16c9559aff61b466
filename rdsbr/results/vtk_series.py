"""This module exports a result for ParaView. NAME.pvd lists one VTK file for each time, in the folder NAME_vtk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
from pyevtk import hl, vtk

from ..base.arrays import Array
from ..base.atomic import atomic_write
from ..base.errors import InputError
from .contents import ResultArrays, Variables
from .positions import compartment_edges, remaining_links

_VTK_SUFFIXES = (".vti", ".vtr", ".vtu")


def write(contents: ResultArrays, path: Path) -> None:
    """Write a grid as images with cell data, which is NaN outside the mask. Write a graph as points and lines."""
    labels = {name: np.atleast_1d(coordinate.values) for name, coordinate in contents.coordinates.items()}
    axes = {axis: contents.coordinates[axis] for axis in "xyz" if axis in labels}
    order = ["time", "species", "site"] if "site" in labels else ["time", "species", *axes]
    dims = contents.variables["mean_count"].dims if "mean_count" in contents.variables else None
    if dims is None or not set(dims) <= set(order) <= set(labels) or "x" not in labels:
        raise InputError("VTK needs one run on a grid, or on a graph with positions. Write to .nc or .csv.")
    fields = {name: _with_axes(values, dims, order) for name, values in _fields(contents, dims)}
    prefixes = list(enumerate(map(_escape_xml, labels["species"])))
    arrays = {f"{prefix}_{name}": values[:, row] for name, values in fields.items() for row, prefix in prefixes}
    folder = path.with_name(f"{path.stem}_vtk")
    if folder.exists() and (folder.is_file() or any(file.suffix not in _VTK_SUFFIXES for file in folder.iterdir())):
        raise InputError(f"'{folder}' holds other files, which would be lost. Give another name.")
    files = []
    with atomic_write(folder) as temporary:
        temporary.mkdir()
        for index in range(len(labels["time"])):
            data = {name: np.ascontiguousarray(values[index], float) for name, values in arrays.items()}
            stem = str(temporary / f"{index:06d}")
            written = _write_graph(stem, labels, data) if "site" in labels else _write_grid(stem, axes, data)
            files.append(f"{folder.name}/{Path(written).name}")
    _write_collection(path, files, labels["time"].tolist())


def _fields(contents: ResultArrays, dims: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Yield the name and the values of each variable that has these dimensions, and of each single run."""
    for name, variable in contents.variables.items():
        if variable.dims == dims:
            yield name, variable.values
        elif name == "trajectory":
            names = [f"run_{run}" for run in contents.coordinates["run"].values]
            yield from zip(names, np.moveaxis(variable.values, variable.dims.index("run"), 0), strict=True)


def _with_axes(values: Any, dims: tuple[str, ...], order: list[str]) -> Any:
    """Return the values with their axes in this order. An axis that a selection dropped comes back with length 1."""
    missing = [dim for dim in order if dim not in dims]
    return values[(..., *[None] * len(missing))].transpose([[*dims, *missing].index(dim) for dim in order])


def _escape_xml(name: Any) -> str:
    """Return a name in the form that an XML attribute needs, since pyevtk escapes nothing."""
    return escape(str(name), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _write_collection(path: Path, files: list[str], times: list[float]) -> None:
    """Write the .pvd file, which lists the file of each time."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for file, time in zip(files, times, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
    ElementTree.indent(root)
    with atomic_write(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _write_grid(stem: str, axes: Variables, data: dict[str, Array]) -> str:
    """Write one time of a grid, and return the file's name. Unevenly selected compartments make a rectilinear grid."""
    ascending = [np.argsort(np.atleast_1d(axis.values)) for axis in axes.values()]
    edges = [compartment_edges(np.sort(np.atleast_1d(axis.values)), axis.attrs) for axis in axes.values()]
    # VTK needs three axes. Each missing one gets a single layer, as thick as the smallest spacing.
    edges += [np.array([0, min(edge[1] - edge[0] for edge in edges)])] * (3 - len(edges))
    shape = [len(edge) - 1 for edge in edges]
    cell_data = {name: values[np.ix_(*ascending)].reshape(shape).copy("C") for name, values in data.items()}
    if not all(np.allclose(np.diff(edge), edge[1] - edge[0], rtol=1e-6, atol=0) for edge in edges):
        return hl.gridToVTK(stem, *edges, cellData=cell_data)
    origin = tuple(float(edge[0]) for edge in edges)
    spacing = tuple(float(edge[-1] - edge[0]) / size for edge, size in zip(edges, shape, strict=True))
    return hl.imageToVTK(stem, origin=origin, spacing=spacing, cellData=cell_data)


def _write_graph(stem: str, labels: dict[str, Any], data: dict[str, Array]) -> str:
    """Write one time of a graph, with a vertex for each site and a line for each link. Return the file's name."""
    points = [np.array(labels.get(axis, 0 * labels["x"]), float) for axis in "xyz"]
    links = remaining_links(labels)
    size = len(points[0])
    connectivity = np.concatenate([np.arange(size), links.ravel()])
    ends = np.concatenate([np.arange(1, size + 1), size + 2 * np.arange(1, len(links) + 1)])
    kinds = np.repeat([vtk.VtkVertex.tid, vtk.VtkLine.tid], [size, len(links)]).astype(np.uint8)
    return hl.unstructuredGridToVTK(stem, *points, connectivity, ends, kinds, pointData=data)
