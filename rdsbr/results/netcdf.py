"""Results as netCDF-4."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from .contents import Contents
from .packed import Packed
from .stored import restore, to_arrays

if TYPE_CHECKING:
    import xarray


def write(contents: Contents, path: Path) -> None:
    arrays, attributes = to_arrays(contents)
    with netCDF4.Dataset(path.resolve(), "w") as file:
        file.setncatts(attributes)
        for name, (dims, values, attrs) in arrays.items():
            values = values if isinstance(values, Packed) else np.asarray(values)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            is_text = values.dtype.kind in "OUT"
            kind: Any = str if is_text else values.dtype
            variable = file.createVariable(name, kind, dims)
            variable.setncatts(attrs)
            if isinstance(values, Packed) and len(values.mesh.shape):
                for index in np.ndindex(values.shape[: dims.index("time") + 1]):
                    variable[index] = values[index]
            elif np.prod(values.shape):
                values = np.asarray(values)
                variable[...] = values.astype(object) if is_text else values


def read(path: Path) -> "xarray.Dataset":
    import xarray

    name = str(path.resolve())
    if os.sep != "\\" and "\\" in name:  # the netCDF library would take it for a separator
        file = netCDF4.Dataset("result.nc", memory=path.read_bytes())
    else:
        file = netCDF4.Dataset(name)
    return restore(
        xarray.load_dataset(xarray.backends.NetCDF4DataStore(file), decode_times=False, decode_timedelta=False)
    )
