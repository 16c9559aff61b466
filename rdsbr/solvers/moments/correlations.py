"""The correlations C of a run, on a cascade of windows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.simd import SHORT, whole_vectors
from ...base.tailoring.kernels import tailored_if
from ...kinetics.closure import Closure
from ...kinetics.jacobian import Pattern
from ...parallel.crew import Crew
from ...space.cascade import NOWHERE, Cascade, find_views
from . import cascade_kernels as kernels
from .cascade_kernels import Blocks, Floors
from .share import Share


class Correlations:
    """It works on `values`, a flat array that starts with the cells. Call `weigh` first: the means share them out."""

    def __init__(
        self,
        cascade: Cascade,
        closure: Closure,
        pattern: Pattern,
        groups: int,
        triplets: bool,
        share: Share,
        tailors: bool,
    ) -> None:
        self.share = share
        self.form = partial(tailored_if, tailors)
        self.cascade, self.closure, self.pattern, self.triplets = cascade, closure, pattern, triplets
        self.cells = cascade.cells
        self.species = species = closure.species
        self.sites = int(cascade.block_bounds[1])
        self.length = cascade.size * species**2
        stride = whole_vectors(species, SHORT)
        self.blocks = Blocks(
            mass=np.zeros((cascade.blocks, stride)),
            reciprocal=np.zeros((cascade.blocks, stride)),
            inverse=np.zeros((cascade.blocks, stride)),
            scattered=np.zeros((cascade.blocks, groups, stride)),
            matrix=np.zeros((cascade.blocks, len(pattern.column))),
        )
        self.fine_views = 2 * int(cascade.cell_bounds[1])
        self.relative = np.zeros((2 * cascade.size - self.fine_views, species, stride))

    def matrices(self, values: Array) -> Array:
        """A view: [cell, species, species]."""
        return values[: self.length].reshape(-1, self.species, self.species)

    def keep_only(self, values: Array, kept: Array) -> None:
        """Drop C wherever kept[site, species] is false. A block keeps the share of its mass that is kept."""
        shares = self._shares(kept)
        self.matrices(values)[:] *= shares[self.cells.first, :, None] * shares[self.cells.second, None, :]

    def add_sources(self, values: Array, excess: Array) -> None:
        """Add excess[site, species] to the diagonal."""
        species = np.arange(self.species)
        self.matrices(values)[self.cells.start[: self.sites, None], species, species] += excess

    def weigh(self, values: Array, vectors: Array, scattered: Array, floors: Floors) -> None:
        """vectors[vector, site, species] start with the means. It renews the copies of them and of the top cells."""
        blocks = self.blocks
        kernels.weigh_sites(self.cascade.transport.loss, vectors[0], scattered, floors, blocks)
        arrays = [blocks.mass] + [blocks.scattered.reshape(len(blocks.mass), -1)] * bool(len(scattered))
        self._sum_upward(arrays, tops=[self.matrices(values)], sites=list(vectors))
        kernels.invert(vectors[0], floors, blocks)

    def local(self, values: Array, pairs: Array) -> Array:
        """[site, pair] c, without scattered molecules."""
        result = np.empty((self.cascade.blocks, len(pairs)))
        self.form(kernels.local_pairs)(self.cells, self.blocks, self.species, values, pairs, result)
        return result[: self.sites]

    def _sum_levels(self, crew: Crew, values: Array) -> None:
        bounds = self.cascade.cell_bounds.tolist()
        sum_levels = self.form(kernels.sum_levels)
        arguments = (self.species, self.cells, self.blocks, values, self.fine_views, self.relative)
        if self.cascade.levels > 2:
            sum_levels(bounds[2], bounds[-1], *arguments)
        if self.cascade.levels > 1:
            crew.divide(sum_levels, range(bounds[1], bounds[2]), self.species**2, *arguments)

    def _coarsen(self, low: int, high: int) -> None:
        shares = np.empty(self.species + self.closure.feeding)
        self.form(kernels.coarsen_matrix)(low, high, self.closure, self.pattern, self.cells.parent, self.blocks, shares)

    def slopes(self, crew: Crew, drift: Array, values: Array, slopes: Array, meanwhile: Callable[[], None]) -> None:
        """Needs the sites' rows of `blocks.matrix`, and their `drift`. `meanwhile` must renew the copies of cells."""
        closure, pattern, cells, blocks = self.closure, self.pattern, self.cells, self.blocks
        blocks.matrix[self.sites :] = 0
        self._coarsen(0, self.share.cut)
        await_matrices = self.share.exchange(blocks=[blocks.matrix])
        meanwhile()
        if self.triplets:
            self._sum_levels(crew, values)
        await_matrices()
        self._coarsen(self.share.cut, self.cascade.blocks)
        tables = (closure, pattern, cells, self.cascade.transport, blocks)
        arguments = (*tables, self.triplets, self.fine_views, self.relative, drift, values, slopes)
        crew.divide(self._cell_slopes, range(self.cascade.size), 30 + 4 * self.species**2, *arguments)

    def _cell_slopes(self, low: int, high: int, *arguments: Any) -> None:
        scratch = kernels.Scratch.empty(self.closure, self.blocks.mass.shape[1])
        self.form(kernels.cell_slopes)(low, high, scratch, *arguments)

    def own_part(self, values: Array, views: Array) -> Array:
        """[view, species, species] as stored."""
        matrices = self.matrices(values)[views // 2]
        return np.where(views[:, None, None] % 2, matrices.swapaxes(1, 2), matrices)

    def between(self, crew: Crew, values: Array, first: Array, second: Array) -> Array:
        """[pair, species, species] C between blocks of one level, summed from that level upward."""
        views = find_views(self.cells, first, second)
        kept = (views != NOWHERE) & (self.cells.first[views // 2] == np.minimum(first, second))
        above = np.where(kept, self.cells.above[views // 2], views)
        inheriting = above != NOWHERE
        above = np.where(kept, above ^ views % 2, above)[inheriting]
        self._sum_levels(crew, values)
        rows, columns = (self.blocks.mass[blocks[inheriting], : self.species] for blocks in (first, second))
        result = np.zeros((len(views), self.species, self.species))
        result[inheriting] = (
            self.relative[above - self.fine_views, :, : self.species] * rows[..., None] * columns[:, None]
        )
        result[kept] += self.own_part(values, views[kept])
        return result

    def moved_to(self, wider: Cascade, crew: Crew, values: Array) -> Array:
        """The same C in wider windows, whose top level takes over what the levels above it held."""
        result = np.zeros((wider.size, self.species, self.species))
        top = int(wider.cell_bounds[-2])
        below = int(self.cascade.cell_bounds[wider.levels - 1])
        result[find_views(wider.cells, self.cells.first[:below], self.cells.second[:below]) // 2] = self.matrices(
            values
        )[:below]
        result[top:] = self.between(crew, values, wider.cells.first[top:], wider.cells.second[top:])
        return result.ravel()

    def sizes(self, values: Array) -> Array:
        """[species, species] the sum of |C| over the own cells, made symmetric."""
        sizes = np.zeros((self.species, self.species))
        kernels.add_sizes(self.cells.foreign, values, sizes.ravel())
        return (sizes + sizes.T) / 2

    def finest(self, values: Array, pairs: Array) -> Array:
        """[site, pair] the part of c on the grid's own level."""
        own = self.matrices(values).take(self.cells.start[: self.sites], axis=0)
        return own.reshape(self.sites, -1).take(pairs[:, 0] * self.species + pairs[:, 1], axis=1)

    def top_sum(self, values: Array) -> Array:
        """[species, species] the top level's C, summed over the own pairs of blocks."""
        top = slice(self.cascade.cell_bounds[-2], None)
        halves = np.where(self.cells.first[top] == self.cells.second[top], 0.5, 1.0) * ~self.cells.foreign[top]
        half = np.tensordot(halves, self.matrices(values)[top], 1)
        return half + half.T

    def over_zone(self, values: Array, members: Array) -> Array:
        """[species, species] C summed over the own pairs of members[site]. A block counts by its share inside."""
        half = np.zeros((self.species, self.species))
        kernels.sum_over_zone(self.cells, values, self._shares(members[:, None]), half)
        return half + half.T

    def _shares(self, inside: Array) -> Array:
        """[block, species] of its mass that is inside[site, species]."""
        masses = np.zeros((2, self.cascade.blocks, self.species))
        masses[1, : self.sites] = self.blocks.mass[: self.sites, : self.species] + kernels.VANISHING
        masses[0, : self.sites] = masses[1, : self.sites] * inside
        self._sum_upward(list(masses))
        return masses[0] / masses[1]

    def _sum_upward(self, arrays: Sequence[Array], **others: Sequence[Array]) -> None:
        """Each has a row for each block. The `others` join in their exchange."""
        for rows in arrays:
            kernels.add_to_parents(0, self.share.cut, self.cells.parent, rows)
        self.share.exchange(blocks=arrays, **others)()
        for rows in arrays:
            kernels.add_to_parents(self.share.cut, self.cascade.blocks, self.cells.parent, rows)
