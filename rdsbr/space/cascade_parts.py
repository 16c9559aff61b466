"""Cuts a cascade into the parts of regions.

On one level, the *cut*, each block goes to a region, with all the blocks below it. The levels above go to region 0.
A cell belongs with its first block. A part also has copies of the cells and blocks that its own ones read, and of
every block from the cut upward. It keeps the order of all sums, so its slopes are those of the whole cascade.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .cascade import NOWHERE, Cascade, Cells, Transport

_BLOCKS_AT_CUT = 24  # for each region, at least


class Rows(NamedTuple):
    """In a part's own numbers. Its sites are its first blocks.

    Attributes:
        cells, tops: The cells up to the cut level, and those above it. Only a slope needs copies of the first.
    """

    cells: Array
    tops: Array
    blocks: Array
    sites: Array


class Part(NamedTuple):
    """Attributes:
    cells, sites: The global number of each. The first `own` sites are the region's.
    cut: Its first block on the cut level.
    lent, borrowed: By the other region.
    """

    cascade: Cascade
    cells: Array
    sites: Array
    own: int
    cut: int
    lent: dict[int, Rows]
    borrowed: dict[int, Rows]


def _without_gaps(ascending: Array, count: int) -> Array:
    """The same, moved as little as it takes to have every number below `count`."""
    place = np.arange(len(ascending))
    return place + np.minimum.accumulate(ascending - place).clip(count - len(ascending), 0)


def _owners(cascade: Cascade, regions: list[Array], level: int) -> Array:
    """[block] its region. Blocks follow the regions of their sites, as far as equal work allows."""
    cells, bounds = cascade.cells, cascade.block_bounds.tolist()
    sums = np.zeros((cascade.blocks, 3))  # sites, their regions, and work
    for number, sites in enumerate(regions):
        sums[sites, :2] = 1, number
    hops = np.diff(cascade.transport.start[::2])
    sums[:, 2] = np.bincount(cells.first, hops + hops.mean() + 1, cascade.blocks)
    for low, high in zip(bounds[:level], bounds[1:], strict=False):
        np.add.at(sums, cells.parent[low:high], sums[low:high].copy())
    count, numbers, work = sums[bounds[level] : bounds[level + 1]].T
    order = np.argsort(numbers / count, kind="stable")
    done = sums[bounds[level + 1] :, 2].sum() + work[order].cumsum()
    owners = np.zeros(cascade.blocks, int)
    owners[bounds[level] + order] = _without_gaps((done - work[order] / 2) * len(regions) // done[-1], len(regions))
    for low, high in reversed(list(zip(bounds[:level], bounds[1:], strict=False))):
        owners[low:high] = owners[cells.parent[low:high]]
    return owners


def cut_cascade(cascade: Cascade, neighbours: Array, regions: list[Array]) -> list[Part]:
    level = max(int(np.count_nonzero(np.diff(cascade.block_bounds) >= _BLOCKS_AT_CUT * len(regions))) - 1, 0)
    cutter = _Cutter(cascade, neighbours, _owners(cascade, regions, level), level)
    parts, blocks = zip(*map(cutter.part, range(len(regions))), strict=True)
    top = cascade.block_bounds[level + 1]
    for number, part in enumerate(parts):
        for other in set(range(len(parts))) - {number}:
            cells = np.flatnonzero(cutter.owners[cascade.cells.first[part.cells]] == other)
            rows = np.flatnonzero((cutter.owners[blocks[number]] == other) & (blocks[number] < top))
            lower = np.count_nonzero(part.cells[cells] < cascade.cell_bounds[level + 1])
            part.borrowed[other] = Rows(cells[:lower], cells[lower:], rows, rows[rows < len(part.sites)])
            order = np.argsort(blocks[other])
            theirs = order[blocks[other].searchsorted(blocks[number][rows], sorter=order)]
            sites = theirs[theirs < len(parts[other].sites)]
            lent = parts[other].cells.searchsorted(part.cells[cells])
            parts[other].lent[number] = Rows(lent[:lower], lent[lower:], theirs, sites)
    return list(parts)


class _Cutter:
    def __init__(self, cascade: Cascade, neighbours: Array, owners: Array, level: int) -> None:
        self.cascade, self.neighbours, self.owners = cascade, neighbours, owners
        self.cut = int(cascade.block_bounds[level])

    def _summed(self, own: Array) -> Array:
        """[cell] these, the ones above them, and those of the top blocks with themselves."""
        cells = self.cascade.cells
        summed = own.copy()
        summed[cells.start[self.cut : -1]] = True
        for _ in range(self.cascade.levels):
            above = cells.above[summed]
            summed[above[above != NOWHERE] // 2] = True
        return summed

    def _blocks(self, region: int, summed: Array) -> tuple[Array, int]:
        """With the region's own sites first, and how many those are."""
        cells, sites = self.cascade.cells, len(self.neighbours)
        own = np.flatnonzero(self.owners[:sites] == region)
        used = np.arange(self.cascade.blocks) >= self.cut
        near = self.neighbours[own]
        for members in (cells.first[summed], cells.second[summed], near[near >= 0]):
            used[members] = True
        used[own] = False
        return np.concatenate([own, np.flatnonzero(used)]), len(own)

    def part(self, region: int) -> tuple[Part, Array]:
        """And the global number of each of its blocks."""
        whole, cells, transport = self.cascade, self.cascade.cells, self.cascade.transport
        own = self.owners[cells.first] == region
        summed = self._summed(own)
        counts = np.diff(transport.start).reshape(-1, 2)
        hops = np.repeat(own, counts.sum(axis=1))
        held = summed.copy()
        held[transport.origin[hops]] = True
        kept, number = np.flatnonzero(held), np.cumsum(held) - 1
        blocks, sites = self._blocks(region, summed)
        place = np.zeros(whole.blocks, np.int32)
        place[blocks] = np.arange(len(blocks))
        climbs = (cells.parent[blocks] != NOWHERE) & ((self.owners[blocks] == region) | (blocks >= self.cut))
        above = np.where(summed, cells.above, NOWHERE)[kept]
        local = Cells(
            parent=np.where(climbs, place[cells.parent[blocks]], NOWHERE).astype(np.int32),
            start=np.append(np.maximum(number[cells.start[blocks]], 0), len(kept)),
            first=place[cells.first[kept]],
            second=place[cells.second[kept]],
            above=np.where(above == NOWHERE, NOWHERE, 2 * number[above // 2] + above % 2).astype(np.int32),
            foreign=~own[kept],
        )
        kinds = np.bincount(transport.rate[hops], minlength=len(transport.rates)) > 0
        moves = Transport(
            start=np.append(0, (counts * own[:, None])[kept].cumsum()),
            origin=number[transport.origin[hops]].astype(np.int32),
            rate=(np.cumsum(kinds) - 1)[transport.rate[hops]].astype(np.int32),
            rates=transport.rates[kinds],
            loss=transport.loss[blocks],
        )
        bounds = np.sort(blocks).searchsorted(whole.block_bounds)
        cascade = Cascade(whole.radius, local, moves, bounds, kept.searchsorted(whole.cell_bounds))
        cut = int(np.count_nonzero(blocks < self.cut))
        return Part(cascade, kept, blocks[: bounds[1]], sites, cut, {}, {}), blocks
