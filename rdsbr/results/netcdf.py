"""This module writes and reads results as netCDF-4 files, with checksums that reveal damage."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from .contents import Dataset, ResultArrays
from .encoding import decode, encode, is_text, require_format
from .netcdf_checksum import append_checksum, verify_checksum
from .packed import PackedField

_MAX_CHUNK_VALUES = 2**17
_MIN_CHUNK_ROWS = 16  # If fewer rows fit, a chunk has just one, because the last chunk is padded to the full size.


@contextmanager
def _safe_file_name(path: Path) -> Iterator[str]:
    """Give a name for `path` that the netCDF library reads literally.

    The library takes a backslash for a separator on every system, and refuses a name that is not valid Unicode.
    Such a path is reached through a link.
    """
    name = str(path.resolve())
    if os.sep == "\\" or ("\\" not in name and name.isprintable()):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "result.nc"
        link.symlink_to(name)
        yield str(link)


def _chunk_shape(shape: tuple[int, ...]) -> list[int]:
    """Choose chunks that follow the order of writing, so that each is written once."""
    chunks = list(shape)
    for axis, size in enumerate(shape):
        rows = _MAX_CHUNK_VALUES // math.prod(shape[axis + 1 :])
        if rows >= size:
            break
        chunks[axis] = math.ceil(size / math.ceil(size / rows)) if rows >= _MIN_CHUNK_ROWS else 1
    return chunks


def _create_variable(file: Any, name: str, dims: tuple[str, ...], values: Any) -> Any:
    """Create a variable in the file.

    An array of numbers gets HDF5's Fletcher-32 checksum, which every reader verifies. That checksum applies only to
    chunks of numbers, so texts, scalars and empty arrays have none.
    """
    if is_text(values):
        return file.createVariable(name, str, dims)
    if not dims or 0 in values.shape:
        return file.createVariable(name, values.dtype, dims)
    return file.createVariable(name, values.dtype, dims, fletcher32=True, chunksizes=_chunk_shape(values.shape))


def write(contents: ResultArrays, path: Path) -> None:
    """Write a result. Packed fields are unpacked one time after another, so that they never fill the memory."""
    arrays, attributes = encode(contents)
    with _safe_file_name(path) as file_name, netCDF4.Dataset(file_name, "w") as file:
        file.setncatts(attributes)
        for name, (dims, values, attrs) in arrays.items():
            values = values if isinstance(values, PackedField) else np.asarray(values)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = _create_variable(file, name, dims, values)
            variable.setncatts(attrs)
            if isinstance(values, PackedField) and values.mesh.shape:
                for index in np.ndindex(values.shape[: dims.index("time") + 1]):
                    variable[index] = values[index]
            elif np.prod(values.shape):
                variable[...] = np.asarray(values, object if is_text(values) else None)
    append_checksum(path)


def read(path: Path) -> Dataset:
    """Verify the checksum of a file, and read the result into memory."""
    import xarray

    verify_checksum(path)
    with _safe_file_name(path) as file_name:
        store = xarray.backends.NetCDF4DataStore(netCDF4.Dataset(file_name))
        dataset = xarray.load_dataset(store, decode_times=False, decode_timedelta=False)
    require_format(dataset.attrs)
    return decode(dataset)
