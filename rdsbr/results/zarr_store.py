"""This module writes results as Zarr stores, whole or one time after another, and opens them lazily.

The attribute `finished_times` is raised only after a time has been written in full, so a store
that is still growing, or whose run was killed, opens with just its finished times. Other tools
see all the planned times, with NaN for those that are not written.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore

from ..base.arrays import Array
from ..base.errors import error_context
from .contents import ResultArrays, ResultVariable, without_numpy_scalars
from .damage import reporting_damage
from .encoding import decode, encode, is_text, require_format
from .zarr_checks import MANIFEST, build_manifest, verify_structure
from .zarr_internals import dimension_names

if TYPE_CHECKING:
    import xarray

_MAX_CHUNK_VALUES = 2**22
# A store within both limits is read through on opening, in a second or two. A larger one is checked as it is used.
_MAX_BYTES_VERIFIED = 10**8
_MAX_CHUNKS_VERIFIED = 2000


def _create_array(group: Any, name: str, variable: ResultVariable, shape: tuple[int, ...]) -> Any:
    """Create an empty array for a variable. A chunk of a field holds one time and one species, or a part of those."""
    dims, values, attrs = variable
    split_dims = ("time", "species") if len(dims) > 2 else ()
    chunks = [1 if dim in split_dims else max(size, 1) for dim, size in zip(dims, shape, strict=True)]
    while np.prod(chunks) > _MAX_CHUNK_VALUES:
        chunks[int(np.argmax(chunks))] //= 2
    dtype = str if is_text(values) else values.dtype
    fill_value = np.nan if values.dtype.kind == "f" else None
    storage = {"chunks": tuple(chunks), "compressors": (ZstdCodec(), Crc32cCodec()), "fill_value": fill_value}
    metadata = {"dimension_names": dims, "attributes": attrs}
    return group.create_array(name, shape=shape, dtype=dtype, overwrite=True, **storage, **metadata)


@contextmanager
def _writable_group(path: Path, mode: str) -> Iterator[Any]:
    """Open a store for writing. Chunks of pure fill values are written too, so an absent chunk is always a lost one."""
    with zarr.config.set({"array.write_empty_chunks": True}):
        yield zarr.open_group(LocalStore(path), mode=mode)


def _put_attributes(group: Any, path: Path, attributes: dict[str, Any], arrays: list[str]) -> None:
    """Write the attributes and the manifest in one step, so that a reader never finds them at odds."""
    plain = without_numpy_scalars(attributes)
    group.attrs.put(plain | {MANIFEST: build_manifest(path, arrays, plain)})


def write(contents: ResultArrays, path: Path, mode: str = "w") -> None:
    """Write a result.

    With mode "a", finish a store that `append` began. `contents` then lacks the variables that the store holds.
    """
    arrays, attributes = encode(contents)
    n_times = len(np.atleast_1d(arrays["time"].values)) if "time" in arrays else 0
    with _writable_group(path, mode) as group:
        appended = dict(group.arrays())
        for name, array in appended.items():
            if dimension_names(array)[:1] == ("time",) and name != "time":
                array.resize((n_times, *array.shape[1:]))
        for name, (dims, values, attrs) in arrays.items():
            values = np.asarray(values)
            _create_array(group, name, ResultVariable(dims, values, attrs), values.shape)[...] = values
        _put_attributes(group, path, attributes, sorted({*appended, *arrays}))


def append(contents: ResultArrays, path: Path, index: int, planned: Array) -> None:
    """Write the variables of one output time, as number `index`. The first call creates the arrays.

    The arrays have room for the `planned` times. A resumed run may depart from those, and the arrays then grow.
    """
    arrays, attributes = encode(contents)
    with _writable_group(path, "a" if index else "w") as group:
        for name, (dims, values, attrs) in arrays.items():
            values = np.asarray(values)
            has_time = dims[:1] == ("time",)
            if index == 0:
                shape = (len(planned), *values.shape[1:]) if has_time else values.shape
                array = _create_array(group, name, ResultVariable(dims, values, attrs), shape)
                if name == "time":
                    array[...] = planned
                array[slice(1) if has_time else ...] = values
            elif has_time:
                array = group[name]
                if index >= array.shape[0]:
                    array.resize((index + 1, *array.shape[1:]))
                array[index : index + 1] = values
        _put_attributes(group, path, attributes | {"finished_times": index + 1}, list(arrays))


class _DamageReportingArray:
    """A stored variable that reports a bad chunk as damage, however long after opening it is read."""

    def __init__(self, path: Path, name: str, variable: "xarray.Variable") -> None:
        self.path, self.name, self.variable = path, name, variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> Array:
        with error_context(str(self.path)), reporting_damage(f"a chunk of '{self.name}'"):
            return self.variable[key].values


def _verify_chunks_if_small(dataset: "xarray.Dataset") -> None:
    """Decode every chunk of a small store, so that any damage is reported on opening."""
    variables = dataset.variables
    n_chunks = sum(np.ceil(np.divide(one.shape, one.encoding["chunks"])).prod() for one in variables.values())
    if dataset.nbytes <= _MAX_BYTES_VERIFIED and n_chunks <= _MAX_CHUNKS_VERIFIED:
        for name, variable in variables.items():
            with reporting_damage(f"a chunk of '{name}'"):
                variable.to_numpy()


def read(path: Path) -> "xarray.Dataset":
    """Check a store for damage, and open it as a Dataset of dask arrays."""
    import dask.array
    import xarray

    store: Any = LocalStore(path.resolve(), read_only=True)
    group = zarr.open_group(store, mode="r", use_consolidated=False)
    require_format(group.attrs)
    verify_structure(path, group)
    plain_numbers: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    dataset = xarray.open_dataset(store, engine="zarr", consolidated=False, cache=False, **plain_numbers)
    dataset.attrs.pop(MANIFEST, None)
    dataset.attrs.pop("finished_times", None)
    # A run may have gone on since its store was verified, so the group's count is the one to use.
    if "finished_times" in group.attrs:
        dataset = dataset.isel(time=slice(group.attrs["finished_times"]))
    _verify_chunks_if_small(dataset)
    for name, variable in dataset.variables.items():
        if name not in dataset.indexes:
            stored = _DamageReportingArray(path, str(name), variable.copy(deep=False))
            empty = np.empty((0,) * variable.ndim, variable.dtype)
            variable.data = dask.array.from_array(stored, variable.encoding["chunks"], name=False, meta=empty)
    return decode(dataset)
