"""Results as Zarr, one time after another.

The attribute `finished_times` is raised only after a time has been written in full, so a store
that is still growing, or whose run was killed, opens with just its finished times. Other tools
see all the planned times, with NaN for those that are not written.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from ..base.arrays import Array
from .contents import Contents, Variable
from .stored import restore, to_arrays

if TYPE_CHECKING:
    import xarray

_CHUNK = 2**22  # values


def _create(group: Any, name: str, variable: Variable, shape: tuple[int, ...]) -> Any:
    dims, values, attrs = variable
    chunks = [
        1 if dim in ("time", "species") and len(dims) > 2 else max(size, 1)
        for dim, size in zip(dims, shape, strict=True)
    ]
    while np.prod(chunks) > _CHUNK:
        chunks[int(np.argmax(chunks))] //= 2
    kind = str if values.dtype.kind in "OUT" else values.dtype
    unwritten = np.nan if values.dtype.kind == "f" else None
    return group.create_array(
        name,
        shape=shape,
        dtype=kind,
        chunks=tuple(chunks),
        fill_value=unwritten,
        dimension_names=dims,
        attributes=attrs,
        overwrite=True,
    )


def _open(path: Path, mode: str) -> Any:
    return zarr.open_group(LocalStore(path), mode=mode)


def _plain(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value.item() if isinstance(value, np.generic) else value for key, value in attributes.items()}


def write(contents: Contents, path: Path, mode: str = "w") -> None:
    """With mode "a", finish a store that `append` began; `contents` then lacks the variables that it holds."""
    arrays, attributes = to_arrays(contents)
    group = _open(path, mode)
    times = len(np.atleast_1d(arrays["time"][1])) if "time" in arrays else 0
    for name, array in group.arrays():
        if array.metadata.dimension_names and array.metadata.dimension_names[0] == "time" and name != "time":
            array.resize((times, *array.shape[1:]))
    for name, (dims, values, attrs) in arrays.items():
        values = np.asarray(values)
        _create(group, name, (dims, values, attrs), values.shape)[...] = values
    group.attrs.put(_plain(attributes))


def append(contents: Contents, path: Path, index: int, planned: Array) -> None:
    """Write one time as number `index`. A resumed run may depart from the `planned` times."""
    arrays, attributes = to_arrays(contents)
    group = _open(path, "a" if index else "w")
    for name, (dims, values, attrs) in arrays.items():
        values = np.asarray(values)
        timed = dims[:1] == ("time",)
        if not index:
            shape = (len(planned), *values.shape[1:]) if timed else values.shape
            array = _create(group, name, (dims, values, attrs), shape)
            if name == "time":
                array[...] = planned
            array[slice(1) if timed else ...] = values
        elif timed:
            array = group[name]
            if index >= array.shape[0]:
                array.resize((index + 1, *array.shape[1:]))
            array[index : index + 1] = values
    group.attrs.put(_plain(attributes) | {"finished_times": index + 1})


def read(path: Path) -> "xarray.Dataset":
    import xarray

    dataset = xarray.open_zarr(
        LocalStore(path.resolve(), read_only=True), consolidated=False, decode_times=False, decode_timedelta=False
    )
    finished = dataset.attrs.pop("finished_times", None)
    return restore(dataset if finished is None else dataset.isel(time=slice(finished)))
