"""Masks, labels and fields from images and arrays; graphs from tables."""

import math
import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, place, suggestion
from ..model.graph import Graph
from ..model.site_column import SiteColumn
from .tables import Table
from .text import require_file

FIELD_ENDINGS = (".png", ".tif", ".tiff", ".npy")


def read_field(path: str | os.PathLike[str], *, label: Any = None, column: str | None = None) -> Array:
    """An array indexed [x, y, z], for a mask, a zone or any other value.

    In a PNG or TIFF, x runs to the right, y runs up from the bottom row, and z counts pages, so a
    map looks like the image. A `.npy` array is taken as it is.

    Args:
        label: A pixel value, a colour "#rrggbb", or a list of them. The result is 1 there and 0 elsewhere.
        column: For a CSV table with one row for each site of a graph, the column to read. A model matches
            the rows to its sites by name, also after arithmetic on the array.
    """
    path = Path(path)
    with place(str(path)):
        if column is None:
            values = _read_array(path)
            return values if label is None else _labelled(values, label)
        table = Table(path, ["site", str(column)])
        values = table.numbers(str(column)) if label is None else _labelled(np.array(table.texts(str(column))), label)
        return SiteColumn.of(values, list(_site_numbers(table)), path.name)


def _site_numbers(table: Table) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for (line, _), name in zip(table.rows, table.texts("site"), strict=True):
        if name in numbers:
            raise InputError(f"line {line}: the site '{name}' is listed twice. Remove one.")
        numbers[name] = len(numbers)
    return numbers


def _labelled(values: Array, label: Any) -> Array:
    labels = label if isinstance(label, list | tuple) else [label]
    present = np.unique(values).tolist()
    try:
        wanted = [
            str(x) if values.dtype.kind == "U" else int(x[1:], 16) if str(x)[:1] == "#" else float(x) for x in labels
        ]
    except (ValueError, TypeError):
        raise InputError(f"the label {label!r} is not a number or a colour '#rrggbb'.") from None
    for given, value in zip(labels, wanted, strict=True):
        if value not in present:
            raise InputError(f"the label {given} does not occur. It has: {', '.join(map(str, present[:20]))}.")
    return np.isin(values, wanted)


def _read_array(path: Path) -> Array:
    ending = path.suffix.lower()
    if ending not in FIELD_ENDINGS:
        raise InputError(f'unknown file type. Use {", ".join(FIELD_ENDINGS)}, or a .csv table with column = "name".')
    require_file(path)
    try:
        values = {".npy": _read_npy, ".png": _read_png}.get(ending, _read_tiff)(path)
    except InputError:
        raise
    except Exception as error:  # each decoder has its own errors
        raise InputError(f"cannot read it as {ending} ({error!s:.120}). Save it again, without compression.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype}. Save plain numbers.")
    return values


def _require_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.COMPARTMENTS:
        raise InputError(
            f"its shape {shape} is over the limit of {limits.COMPARTMENTS:.0e} compartments. Scale it down."
        )


def _read_npy(path: Path) -> Array:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_size(values.shape)
    return np.array(values)


def _read_png(path: Path) -> Array:
    from PIL import Image

    with Image.open(path) as image:
        _require_size(image.size)
        pixels = np.array(image)
    return _upright(_merge_colours(pixels) if pixels.ndim == 3 else pixels)


def _read_tiff(path: Path) -> Array:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series
        _require_size((len(series), *series[0].shape))
        pages = [_tiff_series(one.asarray(), one.axes) for one in series]
    pixels = pages[0] if len(pages) == 1 else np.stack(pages)
    if pixels.ndim > 3:
        raise InputError(f"it has the axes {series[0].axes}. Save one channel at one time.")
    return _upright(pixels)


def _tiff_series(pixels: Array, axes: str) -> Array:
    if "C" in axes:
        raise InputError("it has several channels. Save one channel, as a stack along z.")
    # Writers store a stack of three or four planes as colour planes, so only interleaved samples are colours.
    return _merge_colours(pixels) if axes.endswith("S") else pixels


def _merge_colours(pixels: Array) -> Array:
    """Grey stays grey, a colour becomes 0xrrggbb, and transparent pixels are 0."""
    if pixels.shape[-1] in (2, 4):
        pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0]
    return pixels.astype(np.int64) @ np.array([1 << 16, 1 << 8, 1])


def _upright(pixels: Array) -> Array:
    return np.ascontiguousarray(pixels[..., ::-1, :].T)


def read_graph(
    sites: str | os.PathLike[str], links: str | os.PathLike[str], *, length_unit: str | None = None
) -> Graph:
    """A graph from two tables.

    Args:
        sites: CSV with the columns `site` and `volume`; optionally `x`, `y`, `z` and `outside`.
        links: CSV with `from`, `to`, and either `coupling` or `area` and `distance`; each link once.
            Or a `.npz` matrix of couplings, saved by `scipy.sparse.save_npz`.
    """
    with place(str(sites)):
        table = Table(Path(sites), ["site", "volume"])
        _refuse_near_misses(table, "outside")
        index = _site_numbers(table)
        names = list(index)
        axes = [table.numbers(axis) for axis in "xyz"[: sum(axis in table.names for axis in "xyz")]]
        columns = {
            "volumes": _positive(table, "volume"),
            "positions": np.transpose(axes) if axes else None,
            "outside": table.numbers("outside") if "outside" in table.names else None,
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
