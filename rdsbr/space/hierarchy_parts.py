"""This module cuts a block hierarchy, for domain decomposition, into one part for each region, with a halo.

On one level, the *cut*, each block goes to a region, with all the blocks below it. The levels above go to region 0. A
block pair belongs with its first block. A part's halo has copies of the pairs and blocks that its own ones read, and of
every block from the cut upward. A part keeps the order of all sums, so its time derivatives are those of the whole
hierarchy.
"""

from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .block_hierarchy import NOWHERE, BlockHierarchy, BlockPairs, PairHops

_BLOCKS_AT_CUT = 24  # The cut level has at least this many blocks for each region, if any level has.


class HaloRows(NamedTuple):
    """This record holds the rows that a part sends to one other region, or receives from it, in the part's own numbers.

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
    """This record holds one region's part of a block hierarchy, with its halo.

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
    sums = np.zeros((hierarchy.n_blocks, 3))  # Each block sums its sites, their regions' numbers, and its work.
    for number, sites in enumerate(regions):
        sums[sites, :2] = 1, number
    hops = np.diff(hierarchy.hops.start[::2])
    sums[:, 2] = np.bincount(pairs.first, hops + hops.mean() + 1, hierarchy.n_blocks)
    below_cut = list(pairwise(bounds[: level + 1]))
    for low, high in below_cut:
        np.add.at(sums, pairs.parent[low:high], sums[low:high].copy())
    count, numbers, work = sums[bounds[level] : bounds[level + 1]].T
    order = np.argsort(numbers / count, kind="stable")
    done = sums[bounds[level + 1] :, 2].sum() + work[order].cumsum()
    owners = np.zeros(hierarchy.n_blocks, int)
    owners[bounds[level] + order] = _without_gaps((done - work[order] / 2) * len(regions) // done[-1], len(regions))
    for low, high in reversed(below_cut):
        owners[low:high] = owners[pairs.parent[low:high]]
    return owners


def partition_hierarchy(hierarchy: BlockHierarchy, neighbours: Array, regions: list[Array]) -> list[HierarchyPart]:
    """Cut a hierarchy into parts that roughly follow `regions`, each of which lists its sites."""
    level = max(int(np.count_nonzero(np.diff(hierarchy.block_bounds) >= _BLOCKS_AT_CUT * len(regions))) - 1, 0)
    owners = _owners(hierarchy, regions, level)
    cut, top = hierarchy.block_bounds[level : level + 2]
    built = [_build_part(hierarchy, neighbours, owners == region, cut) for region in range(len(regions))]
    parts, blocks = zip(*built, strict=True)
    for receiver, sender in permutations(range(len(parts)), 2):
        part, source = parts[receiver], parts[sender]
        pairs = np.flatnonzero(owners[hierarchy.pairs.first[part.pairs]] == sender)
        rows = np.flatnonzero((owners[blocks[receiver]] == sender) & (blocks[receiver] < top))
        lower = np.count_nonzero(part.pairs[pairs] < hierarchy.pair_bounds[level + 1])
        part.to_receive[sender] = HaloRows(pairs[:lower], pairs[lower:], rows, rows[rows < len(part.sites)])
        # The sender needs the same rows in its own numbers.
        order = np.argsort(blocks[sender])
        rows = order[blocks[sender].searchsorted(blocks[receiver][rows], sorter=order)]
        pairs = source.pairs.searchsorted(part.pairs[pairs])
        source.to_send[receiver] = HaloRows(pairs[:lower], pairs[lower:], rows, rows[rows < len(source.sites)])
    return list(parts)


def _summed_pairs(whole: BlockHierarchy, own: Array, cut: int) -> Array:
    """Return a mask of the pairs that a region's sums over levels read.

    Those are its `own` pairs, the pairs of the top blocks with themselves, and all the coarser pairs above both.
    """
    summed = own.copy()
    summed[whole.pairs.start[cut:-1]] = True
    for _ in range(whole.n_levels):
        coarser = whole.pairs.coarser[summed]
        summed[coarser[coarser != NOWHERE] // 2] = True
    return summed


def _needed_blocks(pairs: BlockPairs, neighbours: Array, own_sites: Array, summed: Array, cut: int) -> Array:
    """Return the blocks that a region needs, with its own sites first."""
    used = np.arange(len(pairs.parent)) >= cut
    near = neighbours[own_sites]
    for members in (pairs.first[summed], pairs.second[summed], near[near >= 0]):
        used[members] = True
    used[own_sites] = False
    return np.concatenate([own_sites, np.flatnonzero(used)])


def _build_part(whole: BlockHierarchy, neighbours: Array, owned: Array, cut: int) -> tuple[HierarchyPart, Array]:
    """Return the part for the mask of `owned` blocks, with empty halo lists, and the global number of each block."""
    pairs, hops = whole.pairs, whole.hops
    own = owned[pairs.first]
    own_sites = np.flatnonzero(owned[: len(neighbours)])
    summed = _summed_pairs(whole, own, cut)
    counts = np.diff(hops.start).reshape(-1, 2)
    is_own_hop = np.repeat(own, counts.sum(axis=1))
    held = summed.copy()
    held[hops.origin[is_own_hop]] = True
    kept = np.flatnonzero(held)
    local_pair = np.cumsum(held) - 1
    blocks = _needed_blocks(pairs, neighbours, own_sites, summed, cut)
    local_block = np.zeros(whole.n_blocks, np.int32)
    local_block[blocks] = np.arange(len(blocks))
    has_parent = (pairs.parent[blocks] != NOWHERE) & (owned[blocks] | (blocks >= cut))
    coarser = np.where(summed, pairs.coarser, NOWHERE)[kept]
    part_pairs = BlockPairs(
        parent=np.where(has_parent, local_block[pairs.parent[blocks]], NOWHERE).astype(np.int32),
        start=np.append(np.maximum(local_pair[pairs.start[blocks]], 0), len(kept)),
        first=local_block[pairs.first[kept]],
        second=local_block[pairs.second[kept]],
        coarser=np.where(coarser == NOWHERE, NOWHERE, 2 * local_pair[coarser // 2] + coarser % 2).astype(np.int32),
        in_halo=~own[kept],
    )
    is_used_rate = np.bincount(hops.rate[is_own_hop], minlength=len(hops.rates)) > 0
    part_hops = PairHops(
        start=np.append(0, (counts * own[:, None])[kept].cumsum()),
        origin=local_pair[hops.origin[is_own_hop]].astype(np.int32),
        rate=(np.cumsum(is_used_rate) - 1)[hops.rate[is_own_hop]].astype(np.int32),
        rates=hops.rates[is_used_rate],
        loss=hops.loss[blocks],
    )
    bounds = np.sort(blocks).searchsorted(whole.block_bounds)
    hierarchy = BlockHierarchy(whole.radius, part_pairs, part_hops, bounds, kept.searchsorted(whole.pair_bounds))
    local_cut = int(np.count_nonzero(blocks < cut))
    return HierarchyPart(hierarchy, kept, blocks[: bounds[1]], len(own_sites), local_cut, {}, {}), blocks
