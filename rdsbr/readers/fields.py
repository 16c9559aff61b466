"""This module reads masks, zones and other spatial fields from images, `.npy` arrays and CSV tables.

A file is first decoded to the values that it stores. `selection.py` then applies the user's label or threshold.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.raster import Raster
from ..model.site_column import SiteColumn
from .decoded_image import damage_error, require_size
from .graphs import site_indices
from .images import read_image
from .selection import image_field, select_values
from .tables import CsvTable
from .text import FilePath, require_file

FIELD_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".npy")
FIELD_KEYS = ("label", "column", "threshold", "invert", "channel", "frame", "image")
_Decoded = TypeVar("_Decoded")


def read_field(
    path: FilePath,
    *,
    label: Any = None,
    column: str | None = None,
    threshold: float | str | None = None,
    invert: bool | None = None,
    channel: int | str | None = None,
    frame: int | None = None,
    image: int | str | None = None,
) -> Array:
    """Read an array indexed [x, y, z], for a mask, a zone or any other value that varies in space.

    In an image, x runs to the right, y runs up from the bottom row, and z counts pages, so a map looks like the image.
    A `.npy` array is taken as it is. A grid with fewer compartments than it has pixels coarsens it.

    Args:
        label: A stored value, a colour "#rrggbb", or a list of them. The result is 1 there and 0 elsewhere.
        column: For a CSV table with one row for each site of a graph, the column to read. A model matches the rows to
            its sites by name, also after arithmetic on the array.
        threshold: The result is 1 where the stored value is at least this. "auto" takes Otsu's threshold.
        invert: Swap inside and outside, as for a dark cell on a light background.
        channel: The channel to read, by its number from 0 or as "red", "green" or "blue".
        frame: The frame of a time series to read, by its number from 0.
        image: The image to read, by its number from 0 or its name, if the file holds several (such as stage positions).
    """
    path = Path(path)
    with error_context(str(path)):
        if label is not None and threshold is not None:
            raise InputError("both 'label' and 'threshold' are given. Keep one.")
        if not isinstance(invert, bool | np.bool_ | None):
            raise InputError("'invert' must be true or false.")
        if (column is not None or path.suffix.lower() == ".npy") and (channel, frame, image) != (None, None, None):
            raise InputError("only an image file takes 'channel', 'frame' and 'image'. Remove that key.")
        if column is not None:
            return _read_column(path, str(column), label, threshold, invert)
        if path.suffix.lower() == ".npy":
            return Raster.of(select_values(_decoded(path, _read_npy), label, threshold, invert), path.name, ())
        decoded = _decoded(path, lambda file: read_image(file, channel, frame, image))
        _require_numbers(decoded.samples)
        return image_field(decoded, path.name, label, threshold, invert)


def _read_column(path: Path, column: str, label: Any, threshold: Any, invert: bool | None) -> Array:
    table = CsvTable(path, ["site", column])
    values = table.numbers(column) if label is None else np.array(list(table.cells(column).values()))
    return SiteColumn.of(select_values(values, label, threshold, invert), list(site_indices(table)), path.name)


def _decoded(path: Path, decode: Callable[[Path], _Decoded]) -> _Decoded:
    """Return `decode(path)`, with every failure of the decoder reported as an InputError."""
    if path.suffix.lower() not in FIELD_SUFFIXES:
        raise InputError(f'unknown file type. Use {", ".join(FIELD_SUFFIXES)}, or a .csv table with column = "name".')
    require_file(path)
    try:
        return decode(path)
    except InputError:
        raise
    except MemoryError:
        raise InputError("there is too little memory to read it. Scale it down.") from None
    except PermissionError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check its permissions.") from None
    except Exception as error:  # each decoder has its own errors
        raise damage_error(f"cannot read it as {path.suffix}: {error}") from None


def _require_numbers(values: Array) -> None:
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype}. Save plain numbers.")


def _read_npy(path: Path) -> Array:
    """Read a NumPy array. The file is mapped first, so that its size is checked before it is loaded."""
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    require_size(values.shape, values.itemsize)
    _require_numbers(values)
    return np.array(values)
