"""This module writes regions to the files of a checkpoint, and reads them back into any partition."""

from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...parallel.archive import write_arrays
from .layout import copy_overlap
from .region import Region

# These arrays have other names in a checkpoint than in the code.
_STORED_NAMES = {"rhs": "slope", "old_rhs": "old_slope", "rhs_history": "slopes", "provisional_rhs": "rough"}
_STORED_NAMES |= {"predicted": "guess", "reaction_rhs": "drift"}
_CODE_NAMES = {stored: name for name, stored in _STORED_NAMES.items()}


def write_region(region: Region, folder: Path) -> str:
    """Write the region's state to a file in `folder`, and return the file's name.

    Its members are named `<block>/<array>`, so that a reader can take just the blocks that it needs.
    """
    sites = region.inputs.patch.sites
    fields = region.state_arrays()
    arrays = dict[str, Array]()
    for index, block in enumerate(region.blocks):
        members = {"sites": sites[block.rows]} | {name: array[block.rows] for name, array in fields.items()}
        for name, array in (members | block.arrays()).items():
            arrays[f"{index}/{_STORED_NAMES.get(name, name)}"] = array
    name = f"region-{sites[0]}.npz"
    write_arrays(folder / name, arrays)
    return name


def read_region(region: Region, paths: list[Path]) -> None:
    """Gather the region's own compartments from files of any partition, one array of one block at a time."""
    own = region.inputs.patch.sites[: region.inputs.patch.own]
    fields = region.state_arrays()
    for path in paths:
        with np.load(path) as archive:
            members: dict[str, list[str]] = {}
            for member in archive.files:
                members.setdefault(member.split("/")[0], []).append(member.split("/")[1])
            for index, names in members.items():
                sites = archive[f"{index}/sites"]
                rows = np.minimum(own.searchsorted(sites), len(own) - 1)
                shared_rows = np.flatnonzero(own[rows] == sites)
                for name in set(names) - {"sites"} if len(shared_rows) else ():
                    _copy_rows(
                        region,
                        fields,
                        _CODE_NAMES.get(name, name),
                        rows[shared_rows],
                        archive[f"{index}/{name}"][shared_rows],
                    )
    region.send_halos()


def _copy_rows(region: Region, fields: dict[str, Array], name: str, rows: Array, values: Array) -> None:
    """Copy `values` to these rows of the named array, which belongs either to the region or to its blocks."""
    if name in fields:
        copy_overlap(fields[name], rows, values)
        return
    for block in region.blocks:
        inside = (rows >= block.rows.start) & (rows < block.rows.stop)
        if inside.any():
            block.copy_from(rows[inside] - block.rows.start, {name: values[inside]})
