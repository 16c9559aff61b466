"""Domain decomposition of a block hierarchy: cuts it into one part for each region, with a halo.

On one level, the *cut*, each block goes to a region, with all the blocks below it. The levels above go to region 0. A
block pair belongs with its first block. A part's halo has copies of the pairs and blocks that its own ones read, and of
every block from the cut upward. A part keeps the order of all sums, so its time derivatives are those of the whole
hierarchy.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .block_hierarchy import NOWHERE, BlockHierarchy, BlockPairs, PairHops

_BLOCKS_AT_CUT = 24  # The cut level has at least this many blocks for each region, if any level has.


class HaloRows(NamedTuple):
    """The rows that a part sends to one other region, or receives from it, in the part's own numbers.

    Attributes:
        pairs: The block pairs up to the cut level. Only the right-hand side needs copies of these.
        top_pairs: The block pairs above the cut level.
        blocks, sites: The blocks, and those of them that are sites. A part's sites are its first blocks.
    """

    pairs: Array
    top_pairs: Array
    blocks: Array
    sites: Array


class HierarchyPart(NamedTuple):
    """One region's part of a block hierarchy, with its halo.

    Attributes:
        pairs, sites: The global number of each block pair and site. The first `n_own` sites are the region's own.
        cut: The part's first block on the cut level.
        to_send, to_receive: The rows to exchange, by the number of the other region.
    """

    hierarchy: BlockHierarchy
    pairs: Array
    sites: Array
    n_own: int
    cut: int
    to_send: dict[int, HaloRows]
    to_receive: dict[int, HaloRows]


def _without_gaps(ascending: Array, count: int) -> Array:
    """Return an ascending array, changed as little as it takes to contain every number below `count`."""
    place = np.arange(len(ascending))
    return place + np.minimum.accumulate(ascending - place).clip(count - len(ascending), 0)


def _owners(hierarchy: BlockHierarchy, regions: list[Array], level: int) -> Array:
    """Return the region of each block. Blocks follow the regions of their sites, as far as equal work allows."""
    pairs, bounds = hierarchy.pairs, hierarchy.block_bounds.tolist()
    sums = np.zeros((hierarchy.n_blocks, 3))  # sites, their regions, and work
    for number, sites in enumerate(regions):
        sums[sites, :2] = 1, number
    hops = np.diff(hierarchy.hops.start[::2])
    sums[:, 2] = np.bincount(pairs.first, hops + hops.mean() + 1, hierarchy.n_blocks)
    for low, high in zip(bounds[:level], bounds[1:], strict=False):
        np.add.at(sums, pairs.parent[low:high], sums[low:high].copy())
    count, numbers, work = sums[bounds[level] : bounds[level + 1]].T
    order = np.argsort(numbers / count, kind="stable")
    done = sums[bounds[level + 1] :, 2].sum() + work[order].cumsum()
    owners = np.zeros(hierarchy.n_blocks, int)
    owners[bounds[level] + order] = _without_gaps((done - work[order] / 2) * len(regions) // done[-1], len(regions))
    for low, high in reversed(list(zip(bounds[:level], bounds[1:], strict=False))):
        owners[low:high] = owners[pairs.parent[low:high]]
    return owners


def partition_hierarchy(hierarchy: BlockHierarchy, neighbours: Array, regions: list[Array]) -> list[HierarchyPart]:
    """Cut a hierarchy into parts that roughly follow `regions`, each of which lists its sites."""
    level = max(int(np.count_nonzero(np.diff(hierarchy.block_bounds) >= _BLOCKS_AT_CUT * len(regions))) - 1, 0)
    partitioner = _Partitioner(hierarchy, neighbours, _owners(hierarchy, regions, level), level)
    parts, blocks = zip(*map(partitioner.part, range(len(regions))), strict=True)
    top = hierarchy.block_bounds[level + 1]
    for number, part in enumerate(parts):
        for other in set(range(len(parts))) - {number}:
            pairs = np.flatnonzero(partitioner.owners[hierarchy.pairs.first[part.pairs]] == other)
            rows = np.flatnonzero((partitioner.owners[blocks[number]] == other) & (blocks[number] < top))
            lower = np.count_nonzero(part.pairs[pairs] < hierarchy.pair_bounds[level + 1])
            part.to_receive[other] = HaloRows(pairs[:lower], pairs[lower:], rows, rows[rows < len(part.sites)])
            order = np.argsort(blocks[other])
            theirs = order[blocks[other].searchsorted(blocks[number][rows], sorter=order)]
            sites = theirs[theirs < len(parts[other].sites)]
            to_send = parts[other].pairs.searchsorted(part.pairs[pairs])
            parts[other].to_send[number] = HaloRows(to_send[:lower], to_send[lower:], theirs, sites)
    return list(parts)


class _Partitioner:
    """Builds the part of each region, given the region that owns each block."""

    def __init__(self, hierarchy: BlockHierarchy, neighbours: Array, owners: Array, level: int) -> None:
        self.hierarchy, self.neighbours, self.owners = hierarchy, neighbours, owners
        self.cut = int(hierarchy.block_bounds[level])

    def _summed_pairs(self, own: Array) -> Array:
        """Return a mask of the pairs that a region's sums over levels read.

        Those are its own pairs, the pairs of the top blocks with themselves, and all the coarser pairs above both.
        """
        pairs = self.hierarchy.pairs
        summed = own.copy()
        summed[pairs.start[self.cut : -1]] = True
        for _ in range(self.hierarchy.n_levels):
            coarser = pairs.coarser[summed]
            summed[coarser[coarser != NOWHERE] // 2] = True
        return summed

    def _blocks(self, region: int, summed: Array) -> tuple[Array, int]:
        """Return the blocks that a region needs, with its own sites first, and the number of those sites."""
        pairs, sites = self.hierarchy.pairs, len(self.neighbours)
        own = np.flatnonzero(self.owners[:sites] == region)
        used = np.arange(self.hierarchy.n_blocks) >= self.cut
        near = self.neighbours[own]
        for members in (pairs.first[summed], pairs.second[summed], near[near >= 0]):
            used[members] = True
        used[own] = False
        return np.concatenate([own, np.flatnonzero(used)]), len(own)

    def part(self, region: int) -> tuple[HierarchyPart, Array]:
        """Return the part of a region, with empty halo lists, and the global number of each of its blocks."""
        whole, pairs, all_hops = self.hierarchy, self.hierarchy.pairs, self.hierarchy.hops
        own = self.owners[pairs.first] == region
        summed = self._summed_pairs(own)
        counts = np.diff(all_hops.start).reshape(-1, 2)
        is_own_hop = np.repeat(own, counts.sum(axis=1))
        held = summed.copy()
        held[all_hops.origin[is_own_hop]] = True
        kept, number = np.flatnonzero(held), np.cumsum(held) - 1
        blocks, sites = self._blocks(region, summed)
        local_block = np.zeros(whole.n_blocks, np.int32)
        local_block[blocks] = np.arange(len(blocks))
        has_parent = (pairs.parent[blocks] != NOWHERE) & ((self.owners[blocks] == region) | (blocks >= self.cut))
        coarser = np.where(summed, pairs.coarser, NOWHERE)[kept]
        local = BlockPairs(
            parent=np.where(has_parent, local_block[pairs.parent[blocks]], NOWHERE).astype(np.int32),
            start=np.append(np.maximum(number[pairs.start[blocks]], 0), len(kept)),
            first=local_block[pairs.first[kept]],
            second=local_block[pairs.second[kept]],
            coarser=np.where(coarser == NOWHERE, NOWHERE, 2 * number[coarser // 2] + coarser % 2).astype(np.int32),
            in_halo=~own[kept],
        )
        is_used_rate = np.bincount(all_hops.rate[is_own_hop], minlength=len(all_hops.rates)) > 0
        local_hops = PairHops(
            start=np.append(0, (counts * own[:, None])[kept].cumsum()),
            origin=number[all_hops.origin[is_own_hop]].astype(np.int32),
            rate=(np.cumsum(is_used_rate) - 1)[all_hops.rate[is_own_hop]].astype(np.int32),
            rates=all_hops.rates[is_used_rate],
            loss=all_hops.loss[blocks],
        )
        bounds = np.sort(blocks).searchsorted(whole.block_bounds)
        hierarchy = BlockHierarchy(whole.radius, local, local_hops, bounds, kept.searchsorted(whole.pair_bounds))
        cut = int(np.count_nonzero(blocks < self.cut))
        return HierarchyPart(hierarchy, kept, blocks[: bounds[1]], sites, cut, {}, {}), blocks
