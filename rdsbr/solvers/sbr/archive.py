"""This module writes regions to the files of a checkpoint, and reads them back into any partition."""

from itertools import groupby
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...parallel.archive import write_arrays
from .layout import copy_overlap
from .region import SbrRegion

# These arrays have other names in a checkpoint than in the code.
_STORED_NAMES = {"rhs": "slope", "old_rhs": "old_slope", "rhs_history": "slopes", "provisional_rhs": "rough"}
_STORED_NAMES |= {"predicted": "guess", "reaction_rhs": "drift"}
_CODE_NAMES = {stored: name for name, stored in _STORED_NAMES.items()}


def write_region(region: SbrRegion, folder: Path) -> str:
    """Write the region's state to a file in `folder`, and return the file's name.

    Its members are named `<block>/<array>`, so that a reader can take just the blocks that it needs.
    """
    sites = region.domain.sites
    fields = region.state_arrays()
    arrays = dict[str, Array]()
    for index, block in enumerate(region.blocks):
        members = {"sites": sites[block.rows]} | {name: array[block.rows] for name, array in fields.items()}
        for name, array in (members | block.arrays()).items():
            arrays[f"{index}/{_STORED_NAMES.get(name, name)}"] = array
    name = f"region-{sites[0]}.npz"
    write_arrays(folder / name, arrays)
    return name


def read_region(region: SbrRegion, paths: list[Path]) -> None:
    """Gather the region's own compartments from files of any partition, one array of one block at a time."""
    own = region.domain.sites[: region.domain.n_owned]
    for path in paths:
        with np.load(path) as archive:
            for index, members in groupby(archive.files, lambda member: member.split("/")[0]):
                sites = archive[f"{index}/sites"]
                rows = np.minimum(own.searchsorted(sites), len(own) - 1)
                is_own = own[rows] == sites
                if is_own.any():
                    for member in set(members) - {f"{index}/sites"}:
                        name = member.split("/")[1]
                        _copy_rows(region, _CODE_NAMES.get(name, name), rows[is_own], archive[member][is_own])
    region.send_halos()


def _copy_rows(region: SbrRegion, name: str, rows: Array, values: Array) -> None:
    """Copy `values` to these rows of the named array, which belongs either to the region or to its blocks."""
    fields = region.state_arrays()
    if name in fields:
        copy_overlap(fields[name], rows, values)
        return
    for block in region.blocks:
        inside = (rows >= block.rows.start) & (rows < block.rows.stop)
        if inside.any():
            block.copy_from(rows[inside] - block.rows.start, {name: values[inside]})
