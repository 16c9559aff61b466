"""Results for ParaView: NAME.pvd lists one file for each time, in the folder NAME_vtk."""

from pathlib import Path
from typing import Any

import numpy as np
from pyevtk import hl, vtk

from ..base.atomic import replacing
from ..base.errors import InputError
from .contents import Contents


def write(contents: Contents, path: Path) -> None:
    """A grid becomes an image with cell data, NaN outside the mask. A graph becomes points and lines."""
    dims = contents.variables["mean_count"][0]
    labels = {name: np.asarray(c[1]) for name, c in contents.coordinates.items()}
    if dims[:2] != ("time", "species") or "x" not in labels:
        raise InputError("VTK needs one run on a grid, or on a graph with positions. Write to .nc or .csv.")
    fields = {name: values for name, (own, values, _) in contents.variables.items() if own == dims}
    if "trajectory" in contents.variables:
        fields |= {f"run_{run}": values for run, values in enumerate(contents.variables["trajectory"][1])}
    folder = path.with_name(f"{path.stem}_vtk")
    if folder.exists() and (folder.is_file() or any(file.suffix not in (".vti", ".vtu") for file in folder.iterdir())):
        raise InputError(f"'{folder}' holds other files, which would be lost. Give another name.")
    files = []
    with replacing(folder) as temporary:
        temporary.mkdir()
        for index in range(len(labels["time"])):
            data = {
                f"{_ascii(species)}_{name}": np.ascontiguousarray(values[index, row], float)
                for name, values in fields.items()
                for row, species in enumerate(labels["species"])
            }
            writer = _graph if "site" in dims else _image
            files.append(Path(writer(str(temporary / f"{index:06d}"), labels, data)).name)
    with replacing(path) as temporary:
        group = vtk.VtkGroup(str(temporary.with_suffix("")))
        for file, time in zip(files, labels["time"].tolist(), strict=True):
            group.addFile(str(folder / file), time)
        group.save()
        Path(group.xml.stream.name).replace(temporary)


def _ascii(name: str) -> str:
    return name.encode("ascii", "xmlcharrefreplace").decode()


def _image(stem: str, labels: dict[str, Any], data: dict[str, Any]) -> str:
    steps = [2 * float(labels[axis][0]) for axis in "xyz" if axis in labels]
    cubes = {name: values.reshape(*values.shape, *[1] * (3 - values.ndim)) for name, values in data.items()}
    return hl.imageToVTK(stem, spacing=(*steps, *[min(steps)] * (3 - len(steps))), cellData=cubes)


def _graph(stem: str, labels: dict[str, Any], data: dict[str, Any]) -> str:
    points = [np.array(labels.get(axis, 0 * labels["x"]), float) for axis in "xyz"]
    links = labels["links"]
    size = len(points[0])
    connectivity = np.concatenate([np.arange(size), links.ravel()])
    ends = np.concatenate([np.arange(1, size + 1), size + 2 * np.arange(1, len(links) + 1)])
    kinds = np.repeat([vtk.VtkVertex.tid, vtk.VtkLine.tid], [size, len(links)]).astype(np.uint8)
    return hl.unstructuredGridToVTK(stem, *points, connectivity, ends, kinds, pointData=data)
