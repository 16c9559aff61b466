"""This module stores a symmetric quantity of pairs of compartments, such as a correlation, on several levels.

Each level of blocks (see `blocks.py`) keeps the pairs within a radius, up to the level where one window covers
everything. What hops out of a window goes to the pair of blocks that it lands in, on the first coarser level that keeps
that pair. So nothing is lost, and the size does not depend on how far things spread.

Blocks are numbered through all levels, finest first. A *block pair* is a kept pair of blocks X <= Y. It holds a matrix
over the kinds of molecule, with rows in X and columns in Y. An *oriented pair* is a block pair with an orientation. Its
number is 2 * pair for the stored matrix, and 2 * pair + 1 for the transpose.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from ..base.simd import SHORT, pad_to_vectors
from .blocks import BlockAggregation, BlockLevel, group_sums
from .windows import build_windows, neighbour_table

NOWHERE = -1


class BlockPairs(NamedTuple):
    """These are the block pairs of all levels, sorted by block, so start[block] is the pair of a block with itself.

    Attributes:
        parent: For each block, the block on the next level that contains it, or NOWHERE.
        start: For each block, the first pair that has it as X. One more entry ends the last.
        first, second: X and Y of each pair.
        coarser: For each pair, the oriented pair that contains it on the first coarser level that keeps one, or
            NOWHERE.
        in_halo: Whether each pair is only a copy of another region's.
    """

    parent: Array
    start: Array
    first: Array
    second: Array
    coarser: Array
    in_halo: Array


class PairHops(NamedTuple):
    """This record holds the diffusion operator on block pairs, as a list of the hops into each oriented pair.

    A hop brings the matrix of the pair origin[hop], multiplied entry by entry with the matrix rates[rate[hop]]. The
    pair of a block with itself lists half of its hops, and gets the sum of those and their transpose.

    Attributes:
        start: The first hop into each oriented pair. One more entry ends the last.
        rates: The distinct matrices of rates, each flattened and padded to whole vectors.
        loss: The total rate of hopping away, as [block, kind].
    """

    start: Array
    origin: Array
    rate: Array
    rates: Array
    loss: Array


class BlockHierarchy(NamedTuple):
    """This record holds the block pairs that are kept for one radius, and the hops between them.

    Each level begins at block_bounds[level] and pair_bounds[level], and one more entry ends the last.
    """

    radius: int
    pairs: BlockPairs
    hops: PairHops
    block_bounds: Array
    pair_bounds: Array

    @property
    def n_pairs(self) -> int:
        return len(self.pairs.first)

    @property
    def n_blocks(self) -> int:
        return len(self.pairs.parent)

    @property
    def n_levels(self) -> int:
        return len(self.block_bounds) - 1


def coarse_radius(radius: int) -> int:
    """Return the radius of the coarse levels, which is wider since they cost little and cause much of the error."""
    return max(radius + 1, 2)


@inline_kernel
def _find(pairs: BlockPairs, x: int, y: int) -> int:
    """Return the oriented pair that holds the blocks (x, y), on their own level or the first above that keeps them."""
    while x != NOWHERE:
        lower, upper = min(x, y), max(x, y)
        low, high = pairs.start[lower], pairs.start[lower + 1]
        while high - low > 1:
            middle = (low + high) // 2
            if pairs.second[middle] <= upper:
                low = middle
            else:
                high = middle
        if pairs.second[low] == upper:
            return 2 * low + (x > y)
        x, y = pairs.parent[x], pairs.parent[y]
    return NOWHERE


@kernel
def _find_each(pairs: BlockPairs, first: Array, second: Array, oriented: Array) -> None:
    for pair in range(len(oriented)):
        oriented[pair] = _find(pairs, first[pair], second[pair])


def find_oriented(pairs: BlockPairs, first: Array, second: Array) -> Array:
    """Return the oriented pair that holds each (first, second) of one level, on that level or a coarser one."""
    oriented = np.empty(len(first), np.int32)
    _find_each(pairs, first.astype(np.int32), second.astype(np.int32), oriented)
    return oriented


@kernel
def _list_hops(
    pairs: BlockPairs, link_start: Array, target: Array, rate_class: Array, cursor: Array, origin: Array, rate: Array
) -> None:
    """Advance cursor[oriented pair] for each hop into that pair, and write the hop there unless `origin` is empty.

    Block X has the links from link_start[X] to link_start[X + 1], each with a target and a class of equal rates.
    """
    for pair in range(len(pairs.first)):
        x, y = pairs.first[pair], pairs.second[pair]
        n_sides = 1 if x == y else 2
        for side in range(n_sides):
            mover = y if side else x
            for link in range(link_start[mover], link_start[mover + 1]):
                oriented = _find(pairs, x, target[link]) if side else _find(pairs, target[link], y)
                if len(origin):
                    origin[cursor[oriented]] = pair
                    rate[cursor[oriented]] = 2 * rate_class[link] + side
                cursor[oriented] += 1


def _kept_pairs(level: BlockLevel, radius: int) -> tuple[Array, Array]:
    """Return X and Y of the pairs within the radius on one level, sorted by X and then by Y."""
    neighbours = neighbour_table(level.size, level.links)[0]
    sites = build_windows(neighbours, np.arange(level.size), radius, with_links=False).sites
    first, slot = np.nonzero(sites >= np.arange(level.size)[:, None])
    second = sites[first, slot]
    order = np.lexsort((second, first))
    return first[order], second[order]


def _windows_cover_level(level: BlockLevel, first: Array, second: Array) -> bool:
    """Return whether each window holds a whole connected piece of the level.

    Linked blocks then have the same lowest partner, and all the pairs within each piece are kept.
    """
    lowest = np.arange(level.size)
    np.minimum.at(lowest, second, first)
    if (lowest[level.links[:, 0]] != lowest[level.links[:, 1]]).any():
        return False
    members = np.bincount(lowest)
    return bool((members * (members + 1) // 2).sum() == len(first))


def _build_hops(pairs: BlockPairs, levels: list[BlockLevel], bounds: list[int]) -> PairHops:
    """List the hops between block pairs in two passes, of which the first only counts them."""
    links = np.concatenate([level.links + start for level, start in zip(levels, bounds, strict=False)])
    kinds = levels[0].volumes.shape[1]
    order = np.argsort(links.ravel(), kind="stable")
    mover = links.ravel()[order]
    target = links[:, ::-1].ravel()[order].astype(np.int32)
    leaving = np.concatenate([level.rates() for level in levels]).reshape(-1, kinds)[order]
    loss = group_sums(mover, leaving, len(pairs.parent))

    _, examples, rate_class = np.unique(leaving.view(f"V{8 * kinds}").ravel(), return_index=True, return_inverse=True)
    rates = np.zeros((len(examples), 2, pad_to_vectors(kinds**2, SHORT)))
    rates[:, 0, : kinds**2] = np.repeat(leaving[examples], kinds, axis=1)
    rates[:, 1, : kinds**2] = np.tile(leaving[examples], kinds)

    link_start = mover.searchsorted(np.arange(len(loss) + 1))
    counts = np.zeros(2 * len(pairs.first), int)
    nothing = np.zeros(0, np.int32)
    _list_hops(pairs, link_start, target, rate_class, counts, nothing, nothing)
    start = np.concatenate([[0], counts.cumsum()])
    origin, rate = np.empty((2, start[-1]), np.int32)
    _list_hops(pairs, link_start, target, rate_class, start[:-1].copy(), origin, rate)
    return PairHops(start, origin, rate, rates.reshape(-1, rates.shape[2]), loss)


def build_hierarchy(aggregation: BlockAggregation, radius: int) -> BlockHierarchy:
    """Build the hierarchy that keeps the pairs of compartments within this radius, and the rest on coarser levels."""
    levels: list[BlockLevel] = []
    kept_pairs: list[Array] = []
    bounds = [0]
    while True:
        level = aggregation.level(len(levels))
        first, second = _kept_pairs(level, coarse_radius(radius) if levels else radius)
        levels.append(level)
        kept_pairs.append(np.stack([first, second]) + bounds[-1])
        bounds.append(bounds[-1] + level.size)
        if _windows_cover_level(level, first, second):
            break
    parents = [parent + start for parent, start in zip(aggregation.parents, bounds[1:-1], strict=False)]
    parent = np.concatenate([*parents, np.full(levels[-1].size, NOWHERE)]).astype(np.int32)
    first, second = np.concatenate(kept_pairs, axis=1).astype(np.int32, "C")
    start = first.searchsorted(np.arange(bounds[-1] + 1))
    pairs = BlockPairs(parent, start, first, second, np.zeros(0, np.int32), np.zeros(len(first), bool))
    pairs = pairs._replace(coarser=find_oriented(pairs, parent[first], parent[second]))
    return BlockHierarchy(radius, pairs, _build_hops(pairs, levels, bounds), np.array(bounds), start[bounds])
