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
from ...space.block_hierarchy import NOWHERE, BlockHierarchy, find_oriented
from . import pair_kernels as kernels
from .pair_kernels import BlockWeights, MeanFloors
from .subdomain import WholeDomain


class Correlations:
    """It works on `values`, a flat array that starts with the cells. Call `weigh` first: the means share them out."""

    def __init__(
        self,
        hierarchy: BlockHierarchy,
        tables: Closure,
        pattern: Pattern,
        groups: int,
        triplets: bool,
        domain: WholeDomain,
        specialise: bool,
    ) -> None:
        self.domain = domain
        self.kernel_form = partial(tailored_if, specialise)
        self.hierarchy, self.tables, self.pattern, self.triplets = hierarchy, tables, pattern, triplets
        self.pairs = hierarchy.pairs
        self.species = species = tables.species
        self.sites = int(hierarchy.block_bounds[1])
        self.length = hierarchy.n_pairs * species**2
        stride = whole_vectors(species, SHORT)
        self.blocks = BlockWeights(
            mass=np.zeros((hierarchy.n_blocks, stride)),
            reciprocal=np.zeros((hierarchy.n_blocks, stride)),
            inverse=np.zeros((hierarchy.n_blocks, stride)),
            scattered=np.zeros((hierarchy.n_blocks, groups, stride)),
            matrix=np.zeros((hierarchy.n_blocks, len(pattern.column))),
        )
        first = 2 * int(hierarchy.pair_bounds[1])
        self.sums = kernels.LevelSums(first, np.zeros((2 * hierarchy.n_pairs - first, species, stride)))

    def matrices(self, values: Array) -> Array:
        """A view: [cell, species, species]."""
        return values[: self.length].reshape(-1, self.species, self.species)

    def keep_only(self, values: Array, kept: Array) -> None:
        """Drop C wherever kept[site, species] is false. A block keeps the share of its mass that is kept."""
        shares = self._shares(kept)
        self.matrices(values)[:] *= shares[self.pairs.first, :, None] * shares[self.pairs.second, None, :]

    def add_sources(self, values: Array, excess: Array) -> None:
        """Add excess[site, species] to the diagonal."""
        species = np.arange(self.species)
        self.matrices(values)[self.pairs.start[: self.sites, None], species, species] += excess

    def weigh(self, values: Array, vectors: Array, scattered: Array, floors: MeanFloors) -> None:
        """vectors[vector, site, species] start with the means. It renews the copies of them and of the top cells."""
        blocks = self.blocks
        kernels.fill_site_masses(self.hierarchy.hops.loss, vectors[0], scattered, floors, blocks)
        arrays = [blocks.mass] + [blocks.scattered.reshape(len(blocks.mass), -1)] * bool(len(scattered))
        self._sum_upward(arrays, top_pairs=[self.matrices(values)], sites=list(vectors))
        kernels.invert_masses(vectors[0], floors, blocks)

    def local(self, values: Array, species_pairs: Array) -> Array:
        """[site, pair] c, without scattered molecules."""
        result = np.empty((self.hierarchy.n_blocks, len(species_pairs)))
        self.kernel_form(kernels.local_correlations)(
            self.pairs, self.blocks, self.species, values, species_pairs, result
        )
        return result[: self.sites]

    def _sum_levels(self, pool: Crew, values: Array) -> None:
        bounds = self.hierarchy.pair_bounds.tolist()
        sum_levels = self.kernel_form(kernels.sum_levels)
        arguments = (self.species, self.pairs, self.blocks, values, self.sums)
        if self.hierarchy.n_levels > 2:
            sum_levels(bounds[2], bounds[-1], *arguments)
        if self.hierarchy.n_levels > 1:
            pool.divide(sum_levels, range(bounds[1], bounds[2]), self.species**2, *arguments)

    def _coarsen(self, low: int, high: int) -> None:
        shares = np.empty(self.species + self.tables.feeding)
        self.kernel_form(kernels.coarsen_matrix)(
            low, high, self.tables, self.pattern, self.pairs.parent, self.blocks, shares
        )

    def rhs(self, pool: Crew, reaction_rhs: Array, values: Array, rhs: Array, meanwhile: Callable[[], None]) -> None:
        """Needs the sites' rows of `blocks.matrix`, and their `drift`. `meanwhile` must renew the copies of cells."""
        tables, pattern, pairs, blocks = self.tables, self.pattern, self.pairs, self.blocks
        blocks.matrix[self.sites :] = 0
        self._coarsen(0, self.domain.cut)
        await_matrices = self.domain.exchange(blocks=[blocks.matrix])
        meanwhile()
        if self.triplets:
            self._sum_levels(pool, values)
        await_matrices()
        self._coarsen(self.domain.cut, self.hierarchy.n_blocks)
        structure = (tables, pattern, pairs, self.hierarchy.hops, blocks)
        arguments = (*structure, self.triplets, self.sums, reaction_rhs, values, rhs)
        pool.divide(self._pair_rhs, range(self.hierarchy.n_pairs), 30 + 4 * self.species**2, *arguments)

    def _pair_rhs(self, low: int, high: int, *arguments: Any) -> None:
        scratch = kernels.PairScratch.empty(self.tables, self.blocks.mass.shape[1])
        self.kernel_form(kernels.pair_rhs)(low, high, scratch, *arguments)

    def stored_matrices(self, values: Array, oriented: Array) -> Array:
        """[view, species, species] as stored."""
        matrices = self.matrices(values)[oriented // 2]
        return np.where(oriented[:, None, None] % 2, matrices.swapaxes(1, 2), matrices)

    def between(self, pool: Crew, values: Array, first: Array, second: Array) -> Array:
        """[pair, species, species] C between blocks of one level, summed from that level upward."""
        oriented = find_oriented(self.pairs, first, second)
        kept = (oriented != NOWHERE) & (self.pairs.first[oriented // 2] == np.minimum(first, second))
        coarser = np.where(kept, self.pairs.coarser[oriented // 2], oriented)
        inheriting = coarser != NOWHERE
        coarser = np.where(kept, coarser ^ oriented % 2, coarser)[inheriting]
        self._sum_levels(pool, values)
        rows, columns = (self.blocks.mass[blocks[inheriting], : self.species] for blocks in (first, second))
        result = np.zeros((len(oriented), self.species, self.species))
        result[inheriting] = (
            self.sums.relative[coarser - self.sums.first, :, : self.species] * rows[..., None] * columns[:, None]
        )
        result[kept] += self.stored_matrices(values, oriented[kept])
        return result

    def transferred_to(self, wider: BlockHierarchy, pool: Crew, values: Array) -> Array:
        """The same C in wider windows, whose top level takes over what the levels above it held."""
        result = np.zeros((wider.n_pairs, self.species, self.species))
        top = int(wider.pair_bounds[-2])
        below = int(self.hierarchy.pair_bounds[wider.n_levels - 1])
        result[find_oriented(wider.pairs, self.pairs.first[:below], self.pairs.second[:below]) // 2] = self.matrices(
            values
        )[:below]
        result[top:] = self.between(pool, values, wider.pairs.first[top:], wider.pairs.second[top:])
        return result.ravel()

    def sizes(self, values: Array) -> Array:
        """[species, species] the sum of |C| over the own cells, made symmetric."""
        sizes = np.zeros((self.species, self.species))
        kernels.add_sizes(self.pairs.in_halo, values, sizes.ravel())
        return (sizes + sizes.T) / 2

    def finest(self, values: Array, species_pairs: Array) -> Array:
        """[site, pair] the part of c on the grid's own level."""
        own = self.matrices(values).take(self.pairs.start[: self.sites], axis=0)
        return own.reshape(self.sites, -1).take(species_pairs[:, 0] * self.species + species_pairs[:, 1], axis=1)

    def top_level_sum(self, values: Array) -> Array:
        """[species, species] the top level's C, summed over the own pairs of blocks."""
        top = slice(self.hierarchy.pair_bounds[-2], None)
        halves = np.where(self.pairs.first[top] == self.pairs.second[top], 0.5, 1.0) * ~self.pairs.in_halo[top]
        half = np.tensordot(halves, self.matrices(values)[top], 1)
        return half + half.T

    def over_zone(self, values: Array, members: Array) -> Array:
        """[species, species] C summed over the own pairs of members[site]. A block counts by its share inside."""
        half = np.zeros((self.species, self.species))
        kernels.sum_over_zone(self.pairs, values, self._shares(members[:, None]), half)
        return half + half.T

    def _shares(self, inside: Array) -> Array:
        """[block, species] of its mass that is inside[site, species]."""
        masses = np.zeros((2, self.hierarchy.n_blocks, self.species))
        masses[1, : self.sites] = self.blocks.mass[: self.sites, : self.species] + kernels.VANISHING_MASS
        masses[0, : self.sites] = masses[1, : self.sites] * inside
        self._sum_upward(list(masses))
        return masses[0] / masses[1]

    def _sum_upward(self, arrays: Sequence[Array], **others: Sequence[Array]) -> None:
        """Each has a row for each block. The `others` join in their exchange."""
        for rows in arrays:
            kernels.add_to_parents(0, self.domain.cut, self.pairs.parent, rows)
        self.domain.exchange(blocks=arrays, **others)()
        for rows in arrays:
            kernels.add_to_parents(self.domain.cut, self.hierarchy.n_blocks, self.pairs.parent, rows)
