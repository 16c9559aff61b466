"""This module finds damage in a Zarr store.

Zarr reads a missing chunk as fill values, and a missing array as no array. So we write every chunk, and keep a
manifest that lists the arrays, with a checksum of their metadata. Each chunk has a checksum of its own.

A store without a manifest comes from an earlier release or from another program. Its chunks of pure fill values
are rightly absent, so a lost chunk shows only where the fill value is impossible.
"""

import json
import math
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import RdsbrWarning
from .damage import damage_error, reporting_damage
from .zarr_internals import chunk_key, dimension_names

# xarray hides attributes that begin with "_nc", so the manifest does not pass into an edited copy that it writes.
MANIFEST = "_nc_rdsbr_manifest"
_MANIFEST_VERSION = 1

ChunkExtent = dict[str, slice]  # This is the range of a chunk along each dimension.


def build_manifest(path: Path, arrays: Iterable[str], attributes: dict[str, Any]) -> dict[str, Any]:
    """Describe a store whose group is about to be given these `attributes`.

    The arrays of a growing store are only named, because their metadata change while it can be read.
    """
    is_growing = "finished_times" in attributes
    entries = {name: None if is_growing else _manifest_entry(_read_metadata(path / name)) for name in arrays}
    group_entry = _manifest_entry({"attributes": attributes})
    return {"version": _MANIFEST_VERSION, "group": group_entry, "arrays": entries}


def verify_structure(path: Path, group: Any) -> None:
    """Raise an InputError if an array or a chunk is missing, or if metadata have changed. No chunk is decoded."""
    attributes = group.attrs.asdict()
    finished = attributes.get("finished_times")
    if MANIFEST not in attributes:
        _verify_without_manifest(path, group, finished)
        return
    listed = attributes[MANIFEST]
    if listed["group"] != _manifest_entry({"attributes": attributes}, listed["group"]["attributes"]):
        raise damage_error("its attributes do not match their checksum")
    for name, entry in listed["arrays"].items():
        if not (path / name / "zarr.json").exists():
            raise damage_error(f"the variable '{name}' is missing")
        with reporting_damage(f"the variable '{name}'"):
            if entry and entry != _manifest_entry(_read_metadata(path / name), entry["attributes"]):
                raise damage_error(f"'{name}/zarr.json' does not match its checksum")
            for key, _ in _absent_chunks(path, group[name], finished):
                raise damage_error(f"the chunk '{key}' is missing")


def _read_metadata(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "zarr.json").read_bytes())


def _manifest_entry(metadata: dict[str, Any], attribute_names: Iterable[str] | None = None) -> dict[str, Any]:
    """Return the manifest's entry for some metadata: the names of their attributes, and a checksum.

    The checksum covers only the named attributes, so that users may add their own. By default it names them all.
    """
    names = sorted(metadata["attributes"] if attribute_names is None else attribute_names)
    covered = metadata | {"attributes": {name: metadata["attributes"].get(name) for name in names}}
    return {"attributes": names, "crc32": zlib.crc32(json.dumps(covered, sort_keys=True).encode())}


def _absent_chunks(path: Path, array: Any, finished: int | None) -> Iterator[tuple[str, ChunkExtent]]:
    """Yield the key and the extent of each chunk that has no file, apart from the times that are still to come."""
    dims = dimension_names(array)
    chunk_shape = array.shards or array.chunks
    written = {} if finished is None else {"time": finished}
    sizes = [written.get(dim, size) for dim, size in zip(dims, array.shape, strict=True)]
    counts = [math.ceil(size / length) for size, length in zip(sizes, chunk_shape, strict=True)]
    for index in np.ndindex(*counts):
        key = chunk_key(array, index)
        if not (path / key).exists():
            extents = [slice(i * length, (i + 1) * length) for i, length in zip(index, chunk_shape, strict=True)]
            yield key, dict(zip(dims, extents, strict=True))


def _verify_without_manifest(path: Path, group: Any, finished: int | None) -> None:
    """Look for lost arrays and chunks in a store that has no manifest.

    A coordinate is never NaN or empty, so the lack of one of its chunks is an error. A mean inside the mask is NaN
    only in a sweep, or if a user has made it so, so the lack of one of its chunks gives a warning.
    """
    arrays = dict(group.arrays())
    for folder in path.iterdir():
        if (folder / "c").exists() and folder.name not in arrays:
            raise damage_error(f"'{folder.name}/zarr.json' is missing")
    for name, array in arrays.items():
        if str(array.fill_value) not in ("nan", ""):  # Any other fill value may be a true value.
            continue
        if dimension_names(array) == (name,):
            for key, _ in _absent_chunks(path, array, finished):
                raise damage_error(f"the chunk '{key}' is missing")
        elif name in ("mean_count", "total_mean") and "complete" not in arrays:
            _warn_of_absent_means(path, array, arrays.get("volume"), finished)


def _warn_of_absent_means(path: Path, means: Any, volume: Any, finished: int | None) -> None:
    """Warn of the first absent chunk of `means` that holds any compartment, as judged by the array of volumes."""
    for key, extent in _absent_chunks(path, means, finished):
        if volume is None or _holds_compartments(volume, extent):
            message = f"The result '{path}' is probably damaged: the chunk '{key}' is missing, and is read as NaN."
            warnings.warn(message, RdsbrWarning, stacklevel=2)
            return


def _holds_compartments(volume: Any, extent: ChunkExtent) -> bool:
    """Tell whether any part of a chunk lies inside the mask."""
    return bool(np.any(volume[tuple(extent.get(dim, slice(None)) for dim in dimension_names(volume))] > 0))
