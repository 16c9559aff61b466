"""Regions as the files of a checkpoint."""

from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...parallel.archive import write_arrays
from .layout import copy_overlap
from .region import Region


def write_region(region: Region, folder: Path) -> str:
    """Members are named `<block>/<array>`, so that a reader can take just the blocks that it needs."""
    sites = region.piece.patch.sites
    fields = region.fields()
    arrays = dict[str, Array]()
    for index, block in enumerate(region.blocks):
        members = {"sites": sites[block.rows]} | {name: field[block.rows] for name, field in fields.items()}
        arrays |= {f"{index}/{name}": array for name, array in (members | block.arrays()).items()}
    name = f"region-{sites[0]}.npz"
    write_arrays(folder / name, arrays)
    return name


def read_region(region: Region, paths: list[Path]) -> None:
    """Gather the region's own compartments from files of any partition, one array of one block at a time."""
    own = region.piece.patch.sites[: region.piece.patch.own]
    fields = region.fields()
    for path in paths:
        with np.load(path) as archive:
            members: dict[str, list[str]] = {}
            for member in archive.files:
                members.setdefault(member.split("/")[0], []).append(member.split("/")[1])
            for index, names in members.items():
                sites = archive[f"{index}/sites"]
                rows = np.minimum(own.searchsorted(sites), len(own) - 1)
                theirs = np.flatnonzero(own[rows] == sites)
                for name in set(names) - {"sites"} if len(theirs) else ():
                    _take(region, fields, name, rows[theirs], archive[f"{index}/{name}"][theirs])
    region.publish()


def _take(region: Region, fields: dict[str, Array], name: str, rows: Array, values: Array) -> None:
    if name in fields:
        copy_overlap(fields[name], rows, values)
        return
    for block in region.blocks:
        inside = (rows >= block.rows.start) & (rows < block.rows.stop)
        if inside.any():
            block.adopt(rows[inside] - block.rows.start, {name: values[inside]})
