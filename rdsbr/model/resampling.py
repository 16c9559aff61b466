"""This module takes sums, integrals and medians of pixels over the compartments of a coarser grid.

Integrals are exact, because they run over the common refinement of the grid and the images, as in first-order
conservative remapping. The images and the grid cover the same box. Positions along each axis are fractions of it,
from 0 to 1.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..base import memory
from ..base.arrays import Array

_HALF = 0.5 - 1e-9  # a share of one half, less round-off
_BYTES_PER_PIECE = 48  # a few arrays of floats are alive at once


class Tiling(NamedTuple):
    """A tiling holds one value for each of the rectangles into which `edges` cut the box."""

    values: Array
    edges: tuple[Array, ...]

    @classmethod
    def uniform(cls, values: Array) -> "Tiling":
        """Return the tiling of an image or a grid, whose rectangles are equal."""
        return cls(np.asarray(values), _even_edges(values.shape))


def _even_edges(shape: Sequence[int]) -> tuple[Array, ...]:
    return tuple(np.arange(size + 1) / size for size in shape)


class Subdivision:
    """A subdivision cuts the box into rectangular pieces. Each belongs to the compartment around its centre."""

    def __init__(self, shape: tuple[int, ...], edges: tuple[Array, ...]) -> None:
        self.grid_shape, self.edges = shape, edges
        self.centres = [(cuts[:-1] + cuts[1:]) / 2 for cuts in edges]
        self.shape = tuple(map(len, self.centres))
        needed = _BYTES_PER_PIECE * math.prod(self.shape)
        memory.require_free(needed, "coarsening the image", "Scale the image down.")

    @classmethod
    def common_refinement(cls, shape: tuple[int, ...], tilings: Iterable[Tiling]) -> "Subdivision":
        """Return the pixels cut at every edge of the grid and of each other, so that none straddles an edge."""
        by_axis = zip(_even_edges(shape), *(tiling.edges for tiling in tilings), strict=True)
        return cls(shape, tuple(np.unique(np.concatenate(edges)) for edges in by_axis))

    def sample(self, tiling: Tiling) -> Array:
        """Return the tiling's value on each piece."""
        values = tiling.values
        for axis, edges in enumerate(tiling.edges):
            if not np.array_equal(edges, self.edges[axis]):
                values = values.take(self._indices(axis, edges), axis)
        return values

    def sums(self, values: Array) -> Array:
        """Return the sum of the values on each compartment's pieces."""
        for axis, edges in enumerate(_even_edges(self.grid_shape)):
            firsts = np.searchsorted(self._indices(axis, edges), np.arange(len(edges) - 1))
            values = np.add.reduceat(values, firsts, axis, dtype=float)
        return values

    def integrals(self, values: Array) -> Array:
        """Return the sum over each compartment's pieces, each weighted by its share of the compartment's volume."""
        weighted = np.array(np.broadcast_to(values, self.shape), float)
        shares = [np.diff(edges) * size for edges, size in zip(self.edges, self.grid_shape, strict=True)]
        for share in np.ix_(*shares):
            weighted *= share
        return self.sums(weighted)

    def _indices(self, axis: int, edges: Array) -> Array:
        """Return the index of the interval of `edges` that holds each piece's centre along an axis."""
        return np.searchsorted(edges, self.centres[axis], "right") - 1


def medians(image: Array, shape: tuple[int, ...]) -> Array:
    """Return for each compartment the largest value that half of its area reaches, or NaN if a pixel is NaN.

    This is always the value of one of its pixels, and it is that of any label that covers most of it.
    """
    if image.dtype == bool:
        return _means(np.asarray(image), shape) >= _HALF
    tiling = Tiling.uniform(image)
    pieces = Subdivision.common_refinement(shape, [tiling])
    values = pieces.sample(tiling)
    levels = np.unique(tiling.values)
    low, high = np.zeros(shape, int), np.full(shape, len(levels) - 1)
    while (low < high).any():  # bisection, in all compartments at once
        middle = (low + high + 1) // 2
        reached = pieces.integrals(values >= pieces.sample(Tiling.uniform(levels[middle]))) >= _HALF
        low, high = np.where(reached, middle, low), np.where(reached, high, middle - 1)
    return np.where(pieces.sums(np.isnan(values)) > 0, np.nan, levels[low])


def _means(values: Array, shape: tuple[int, ...]) -> Array:
    """Return each compartment's mean. It works slab by slab, so that even the largest mask needs little memory."""
    for axis, size in enumerate(shape):
        pixels = values.shape[axis]
        edges = np.linspace(0, pixels, size + 1)
        rows = np.moveaxis(values, axis, -1)
        means = np.empty((*rows.shape[:-1], size))
        for index in range(size):
            first, last = int(edges[index]), min(int(np.ceil(edges[index + 1])), pixels)
            shares = np.diff(np.clip(np.arange(first, last + 1), edges[index], edges[index + 1]))
            means[..., index] = rows[..., first:last] @ (shares / shares.sum())
        values = np.moveaxis(means, -1, axis)
    return values
