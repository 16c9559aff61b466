"""A cascade of windows, for a symmetric quantity that belongs to pairs of compartments.

Each level of blocks keeps the pairs within a radius, up to the level where one window covers
everything. What hops out of a window goes to the pair of blocks that it lands in, on the first
coarser level that keeps that pair. So nothing is lost, and the size does not depend on how far things spread.

Blocks are numbered through all levels, finest first. A *cell* is a kept pair of blocks X <= Y, and
holds a matrix over kinds of molecule, with rows in X and columns in Y. A *view* of a cell is
2 * cell for that matrix, and 2 * cell + 1 for its transpose.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inner, kernel
from ..base.simd import SHORT, whole_vectors
from .blocks import Hierarchy, Level
from .windows import neighbour_table, window_sites

NOWHERE = -1


class Cells(NamedTuple):
    """Cells are sorted by block, so the cell of a block with itself is start[block].

    Attributes:
        parent: [block] on the next level, or NOWHERE.
        start: [block + 1] the first cell that has this block as X.
        first, second: [cell] X and Y.
        above: [cell] the view that holds this pair on the first coarser level that keeps it, or NOWHERE.
        foreign: [cell] whether it is only a copy of another region's.
    """

    parent: Array
    start: Array
    first: Array
    second: Array
    above: Array
    foreign: Array


class Transport(NamedTuple):
    """The hops into each view: from the cell origin[hop], times the matrix rates[rate[hop]], entry by entry.

    A cell of one block gets half of its hops, and is the sum of those and their transpose.

    Attributes:
        start: [view + 1] its first hop.
        rates: Its rows are padded to whole vectors.
        loss: [block, kind] the rate of hopping away.
    """

    start: Array
    origin: Array
    rate: Array
    rates: Array
    loss: Array


class Cascade(NamedTuple):
    """block_bounds[level] and cell_bounds[level] are where each level begins, and one more entry ends the last."""

    radius: int
    cells: Cells
    transport: Transport
    block_bounds: Array
    cell_bounds: Array

    @property
    def size(self) -> int:
        return len(self.cells.first)

    @property
    def blocks(self) -> int:
        return len(self.cells.parent)

    @property
    def levels(self) -> int:
        return len(self.block_bounds) - 1


def coarse_radius(radius: int) -> int:
    """Coarse levels cost little, and much of the error arises there."""
    return max(radius + 1, 2)


@inner
def _find(cells: Cells, x: int, y: int) -> int:
    """The view that holds the pair, on its own level or the first above that keeps it."""
    while x != NOWHERE:
        lower, upper = min(x, y), max(x, y)
        low, high = cells.start[lower], cells.start[lower + 1]
        while high - low > 1:
            middle = (low + high) // 2
            if cells.second[middle] <= upper:
                low = middle
            else:
                high = middle
        if cells.second[low] == upper:
            return 2 * low + (x > y)
        x, y = cells.parent[x], cells.parent[y]
    return NOWHERE


@kernel
def _find_each(cells: Cells, first: Array, second: Array, views: Array) -> None:
    for pair in range(len(views)):
        views[pair] = _find(cells, first[pair], second[pair])


def find_views(cells: Cells, first: Array, second: Array) -> Array:
    """For pairs of blocks on one level."""
    views = np.empty(len(first), np.int32)
    _find_each(cells, first.astype(np.int32), second.astype(np.int32), views)
    return views


@kernel
def _list_hops(
    cells: Cells, exits: Array, target: Array, kind: Array, cursor: Array, origin: Array, rate: Array
) -> None:
    """Move cursor[view] on for each hop into the view, and write the hop there if `origin` has room.

    Block X has the links exits[X] to exits[X + 1], each with a target and a kind of rate.
    """
    for cell in range(len(cells.first)):
        x, y = cells.first[cell], cells.second[cell]
        for side in range(1 if x == y else 2):
            mover = y if side else x
            for link in range(exits[mover], exits[mover + 1]):
                view = _find(cells, x, target[link]) if side else _find(cells, target[link], y)
                if len(origin):
                    origin[cursor[view]] = cell
                    rate[cursor[view]] = 2 * kind[link] + side
                cursor[view] += 1


def _kept_pairs(level: Level, radius: int) -> tuple[Array, Array]:
    """X and Y, in the order of the cells."""
    neighbours = neighbour_table(level.size, level.links)[0]
    sites = window_sites(neighbours, np.arange(level.size), radius)
    first, slot = np.nonzero(sites >= np.arange(level.size)[:, None])
    second = sites[first, slot]
    order = np.lexsort((second, first))
    return first[order], second[order]


def _covered(level: Level, first: Array, second: Array) -> bool:
    """Whether each window holds a whole connected piece: linked blocks then have the same lowest partner."""
    lowest = np.arange(level.size)
    np.minimum.at(lowest, second, first)
    if (lowest[level.links[:, 0]] != lowest[level.links[:, 1]]).any():
        return False
    members = np.bincount(lowest)
    return bool((members * (members + 1) // 2).sum() == len(first))


def _transport(cells: Cells, levels: list[Level], bounds: Array) -> Transport:
    links = np.concatenate([level.links + start for level, start in zip(levels, bounds, strict=False)])
    kinds = levels[0].volumes.shape[1]
    blocks = len(cells.parent)
    order = np.argsort(links.ravel(), kind="stable")
    mover = links.ravel()[order]
    target = links[:, ::-1].ravel()[order].astype(np.int32)
    leaving = np.concatenate([level.rates() for level in levels]).reshape(-1, kinds)[order]
    loss = np.stack([np.bincount(mover, column, blocks) for column in leaving.T], axis=1, dtype=float)

    _, examples, kind = np.unique(leaving.view(f"V{8 * kinds}").ravel(), return_index=True, return_inverse=True)
    rates = np.zeros((len(examples), 2, whole_vectors(kinds**2, SHORT)))
    rates[:, 0, : kinds**2] = np.repeat(leaving[examples], kinds, axis=1)
    rates[:, 1, : kinds**2] = np.tile(leaving[examples], kinds)

    exits = mover.searchsorted(np.arange(blocks + 1))
    counts, nothing = np.zeros(2 * len(cells.first), int), np.zeros(0, np.int32)
    _list_hops(cells, exits, target, kind, counts, nothing, nothing)
    start = np.concatenate([[0], counts.cumsum()])
    origin, rate = np.empty((2, start[-1]), np.int32)
    _list_hops(cells, exits, target, kind, start[:-1].copy(), origin, rate)
    return Transport(start, origin, rate, rates.reshape(-1, rates.shape[2]), loss)


def build_cascade(hierarchy: Hierarchy, radius: int) -> Cascade:
    levels: list[Level] = []
    pairs: list[Array] = []
    bounds = [0]
    while True:
        level = hierarchy.level(len(levels))
        first, second = _kept_pairs(level, coarse_radius(radius) if levels else radius)
        levels.append(level)
        pairs.append(np.stack([first, second]) + bounds[-1])
        bounds.append(bounds[-1] + level.size)
        if _covered(level, first, second):
            break
    parents = [parent + start for parent, start in zip(hierarchy.parents, bounds[1:-1], strict=False)]
    parent = np.concatenate([*parents, np.full(levels[-1].size, NOWHERE)]).astype(np.int32)
    first, second = np.concatenate(pairs, axis=1).astype(np.int32, "C")
    start = first.searchsorted(np.arange(bounds[-1] + 1))
    cells = Cells(parent, start, first, second, np.zeros(0, np.int32), np.zeros(len(first), bool))
    cells = cells._replace(above=find_views(cells, parent[first], parent[second]))
    block_bounds = np.array(bounds)
    transport = _transport(cells, levels, block_bounds)
    return Cascade(radius, cells, transport, block_bounds, start[block_bounds])
