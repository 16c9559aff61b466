"""This module coarsens a mesh into ever larger blocks by pairwise aggregation, as algebraic multigrid does.

Each level merges neighbours in pairs, once for each axis, which gives blocks of 2 x 2 x 2 compartments in the bulk of a
Cartesian grid. Only strong links are merged over, so a block does not short-circuit a membrane or a gap in a mask until
nothing else is left to merge. Each level has hop rates of its own.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import kernel
from .mesh import Mesh

_STRONG_LINK = 0.15  # A strong link has at least this share of the best conductance at its weaker end.
_STALLED_RATIO = 0.8  # A level that keeps a larger share of its blocks is merged again, over any link.
_MAX_DETOUR = 2.0  # The way from a block's centre adds at most this multiple of a link's resistance.


class BlockLevel(NamedTuple):
    """This record holds the blocks of one level, and how each kind of molecule moves between them.

    Attributes:
        links: The two ends of each link, the lower first, as [link, 2]. Each pair is listed once.
        conductance: The volume that crosses each link in unit time, as [link, kind].
        volumes: The volume in which each kind can move, as [block, kind].
        indices: The index of each block on a Cartesian grid, as [block, axis]. A graph has no axes.
    """

    links: Array
    conductance: Array
    volumes: Array
    indices: Array

    @property
    def size(self) -> int:
        return len(self.volumes)

    def rates(self) -> Array:
        """Return the rate of hopping away from each end of each link, as [link, end, kind]."""
        return _safe_ratio(self.conductance[:, None], self.volumes[self.links])


class BlockAggregation:
    """This class holds the levels of blocks over one mesh, of which level 0 is the mesh itself.

    `parents[l]` gives, for each block on level l, the block on level l + 1 that contains it.
    """

    def __init__(self, mesh: Mesh, conductance: Array, sizes: Array) -> None:
        """Start from conductance[link, kind] for the links of the mesh, and from sizes[compartment, kind]."""
        indices = mesh.grid_indices() if mesh.spacing else np.zeros((mesh.size, 0), int)
        links, conductance = merged_links(mesh.links, conductance, mesh.size)
        moves = _max_over_links(links, conductance, mesh.size) > 0
        self.levels = [BlockLevel(links, conductance, sizes * moves, indices)]
        self.parents: list[Array] = []
        self.n_axes = indices.shape[1] or mesh.effective_dimension

    def level(self, number: int) -> BlockLevel:
        """Return the level of this number, which is built when it is first asked for."""
        while len(self.levels) <= number:
            self._add_level()
        return self.levels[number]

    def _add_level(self) -> None:
        """Coarsen the last level, and append the result and the parent of each block."""
        level = fine = self.levels[-1]
        parent = np.arange(fine.size)
        for axis in range(self.n_axes):
            step, level = _merge(level, axis, strong_only=True)
            parent = step[parent]
        if level.size > _STALLED_RATIO * fine.size:
            step, level = _merge(level, 0, strong_only=False)
            parent = step[parent]
        self.parents.append(parent)
        self.levels.append(level)


def _safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with a result of zero wherever the denominator is zero."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def group_sums(groups: Array, values: Array, count: int) -> Array:
    """Return the sums of the rows of `values` in each of `count` groups, where groups[row] names a row's group."""
    return np.stack([np.bincount(groups, column, count) for column in values.T], axis=1, dtype=float)


def _max_over_links(links: Array, values: Array, size: int) -> Array:
    """Return the largest of values[link, kind] among the links of each block, as [block, kind]."""
    result = np.zeros((size, values.shape[1]))
    for end in links.T:
        np.maximum.at(result, end, values)
    return result


def merged_links(ends: Array, conductance: Array, size: int) -> tuple[Array, Array]:
    """Return links and their conductances, with parallel links merged and those that nothing crosses dropped."""
    used = conductance.any(axis=1)
    keys, index = np.unique(np.sort(ends[used], axis=1) @ np.array([size, 1]), return_inverse=True)
    return np.stack(np.divmod(keys, size), axis=1), group_sums(index, conductance[used], len(keys))


def _strength(level: BlockLevel) -> Array:
    """Return the conductance of each link relative to the best link of its weaker end.

    The value is that of the kind which the link hinders most, among the kinds that move at both ends.
    """
    best = _max_over_links(level.links, level.conductance, level.size)[level.links].min(axis=1)
    return np.where(best > 0, _safe_ratio(level.conductance, best), 1.0).min(axis=1)


@kernel
def _match_greedily(links: Array, join_leftovers: bool, leader: Array) -> None:
    """Pair the ends of the links in turn, and write the first block of each pair to `leader`.

    With `join_leftovers`, a block that is left over joins a neighbour's pair.
    """
    for link in range(len(links)):
        first, second = links[link, 0], links[link, 1]
        if leader[first] < 0 and leader[second] < 0:
            leader[first] = leader[second] = first
    if join_leftovers:
        for link in range(len(links)):
            for end in range(2):
                if leader[links[link, end]] < 0:
                    leader[links[link, end]] = leader[links[link, 1 - end]]


def _merge(level: BlockLevel, axis: int, strong_only: bool) -> tuple[Array, BlockLevel]:
    """Do one round of pairing, and return the new number of each block and the merged level."""
    indices = level.indices.copy()
    strength = _strength(level)
    usable = strength >= (_STRONG_LINK if strong_only else 0.0)
    aligned = strong_only and indices.shape[1] > 0
    if aligned:
        indices[:, axis] //= 2
        usable &= (indices[level.links[:, 0]] == indices[level.links[:, 1]]).all(axis=1)
    order = np.argsort(-strength[usable].round(3), kind="stable")
    leader = np.full(level.size, -1)
    _match_greedily(level.links[usable][order], not aligned, leader)
    leaders, parent = np.unique(np.where(leader < 0, np.arange(level.size), leader), return_inverse=True)
    volumes = group_sums(parent, level.volumes, len(leaders))
    return parent, BlockLevel(*_coarse_links(level, parent, volumes), volumes, indices[leaders])


def _coarse_links(level: BlockLevel, parent: Array, volumes: Array) -> tuple[Array, Array]:
    """Return the links between merged blocks, and their conductances.

    The fine links across a face conduct in parallel, and in series with the way to that face through the block.
    """
    size = len(volumes)
    ends = parent[level.links]
    inner = ends[:, 0] == ends[:, 1]
    inner_links = np.bincount(ends[inner, 0], minlength=size)[:, None]
    inside = _safe_ratio(group_sums(ends[inner, 0], level.conductance[inner], size), inner_links)
    faces, across = merged_links(ends[~inner], level.conductance[~inner], size)

    # Find each member's conductance towards each neighbouring block.
    touching = np.concatenate([level.links[~inner, side] * size + ends[~inner, 1 - side] for side in (0, 1)])
    keys, index = np.unique(touching, return_inverse=True)
    member, neighbour = np.divmod(keys, size)
    towards = group_sums(index, np.tile(level.conductance[~inner], (2, 1)), len(keys))
    own = parent[member]
    face = (faces @ np.array([size, 1])).searchsorted(np.minimum(own, neighbour) * size + np.maximum(own, neighbour))

    # What crosses at a member beyond its share of the volume has to pass through the block first.
    passing = np.maximum(_safe_ratio(towards, across[face]) - _safe_ratio(level.volumes[member], volumes[own]), 0)
    detour = group_sums(face, _safe_ratio(passing, inside[own]), len(faces)) * across
    return faces, across / (1 + np.minimum(detour, _MAX_DETOUR))
