"""This module operates on the correlations C, which are stored on a block hierarchy.

`pair_kernels.py` has the equation for C, and says how its levels add up.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.simd import SHORT, pad_to_vectors
from ...base.specialisation.kernels import specialise_if
from ...kinetics.jacobian import JacobianPattern, SiteTerms
from ...kinetics.reaction_tables import ReactionTables
from ...parallel.thread_pool import ThreadPool
from ...space.block_hierarchy import NOWHERE, BlockHierarchy, find_oriented
from . import pair_kernels as kernels
from .pair_kernels import BlockWeights, MeanFloors
from .subdomain import WholeDomain


class LocalTerms(NamedTuple):
    """This record holds the intermediate results of one evaluation of the right-hand side, for later use."""

    weights: BlockWeights
    sites: SiteTerms


class Correlations:
    """This class reads and changes C in `values`, which is any flat array that starts with the block pairs' matrices.

    A method that shares the coarse levels out takes the `weights` for that, which `fill_weights` makes from the means.
    """

    def __init__(
        self,
        hierarchy: BlockHierarchy,
        tables: ReactionTables,
        pattern: JacobianPattern,
        domain: WholeDomain,
        pool: ThreadPool,
        specialise: bool,
    ) -> None:
        self.hierarchy, self.tables, self.pattern, self.domain, self.pool = hierarchy, tables, pattern, domain, pool
        self.kernel_form = partial(specialise_if, specialise)
        self.pairs = hierarchy.pairs
        self.species = species = tables.n_species
        self.stride = pad_to_vectors(species, SHORT)
        self.n_sites = int(hierarchy.block_bounds[1])
        self.length = hierarchy.n_pairs * species**2
        first = 2 * int(hierarchy.pair_bounds[1])
        # These sums are scratch: each method that reads them fills them first.
        self.sums = kernels.LevelSums(first, np.zeros((2 * hierarchy.n_pairs - first, species, self.stride)))

    def matrices(self, values: Array) -> Array:
        """Return a view of C as [block pair, species, species]."""
        return values[: self.length].reshape(-1, self.species, self.species)

    def keep_only(self, values: Array, weights: BlockWeights, kept: Array) -> None:
        """Drop C wherever kept[site, species] is false. A block keeps the share of its mass that is kept."""
        shares = self._shares(weights, kept)
        self.matrices(values)[:] *= shares[self.pairs.first, :, None] * shares[self.pairs.second, None, :]

    def add_sources(self, values: Array, variance_minus_mean: Array) -> None:
        """Add variance_minus_mean[site, species] to the diagonal of C."""
        species = np.arange(self.species)
        self.matrices(values)[self.pairs.start[: self.n_sites, None], species, species] += variance_minus_mean

    def fill_weights(self, out: BlockWeights, values: Array, vectors: Array, groups: Array, floors: MeanFloors) -> None:
        """Fill `out` from the means, the first of vectors[vector, site, species], and from the scattered `groups`.

        The halo of the vectors and of the top pairs travels in the same exchange as that of the weights.
        """
        kernels.fill_site_masses(self.hierarchy.hops.loss, vectors[0], groups, floors, out)
        arrays = [out.mass, out.scattered.reshape(len(out.mass), -1)] if len(groups) else [out.mass]
        self._sum_upward(arrays, top_pairs=[self.matrices(values)], sites=list(vectors))
        kernels.invert_masses(vectors[0], floors, out)

    def local(self, values: Array, weights: BlockWeights, species_pairs: Array) -> Array:
        """Return c for these pairs of species as [site, pair], without the part of the scattered molecules."""
        result = np.empty((self.hierarchy.n_blocks, len(species_pairs)))
        self.kernel_form(kernels.local_correlations)(self.pairs, weights, self.species, values, species_pairs, result)
        return result[: self.n_sites]

    def _sum_levels(self, values: Array, weights: BlockWeights) -> None:
        """Fill `sums`. The pairs of level 1 do not depend on each other, so threads share that largest level."""
        bounds = self.hierarchy.pair_bounds.tolist()
        sum_levels = self.kernel_form(kernels.sum_levels)
        arguments = (self.species, self.pairs, weights, values, self.sums)
        if self.hierarchy.n_levels > 2:
            sum_levels(bounds[2], bounds[-1], *arguments)
        if self.hierarchy.n_levels > 1:
            self.pool.parallel_for(sum_levels, range(bounds[1], bounds[2]), self.species**2, *arguments)

    def rhs(self, values: Array, terms: LocalTerms, triplets: bool, out: Array, meanwhile: Callable[[], None]) -> None:
        """Write dC/dt to `out`, with Kirkwood's terms if `triplets`, and fill the coarse blocks of the terms' matrix.

        `meanwhile` is called while those rows are exchanged. It must bring the halo of the block pairs up to date.
        """
        weights, sites = terms
        coarsen = self.kernel_form(kernels.coarsen_matrix)
        shares = np.empty(self.species + self.tables.n_flux_pairs)
        shared = (self.tables, self.pattern, weights, sites.matrix)
        sites.matrix[self.n_sites :] = 0
        coarsen(0, self.domain.cut, *shared, self.pairs.parent, shares)
        await_matrices = self.domain.exchange(blocks=[sites.matrix])
        meanwhile()
        if triplets:
            self._sum_levels(values, weights)
        await_matrices()
        coarsen(self.domain.cut, self.hierarchy.n_blocks, *shared, self.pairs.parent, shares)
        arguments = (*shared, self.pairs, self.hierarchy.hops, triplets, self.sums, sites.reaction_rhs, values, out)
        self.pool.parallel_for(self._pair_rhs, range(self.hierarchy.n_pairs), 30 + 4 * self.species**2, *arguments)

    def _pair_rhs(self, low: int, high: int, *arguments: Any) -> None:
        self.kernel_form(kernels.pair_rhs)(low, high, kernels.PairScratch.empty(self.tables, self.stride), *arguments)

    def stored_matrices(self, values: Array, oriented: Array) -> Array:
        """Return what these oriented pairs hold, without the levels above them, as [pair, species, species]."""
        matrices = self.matrices(values)[oriented // 2]
        return np.where(oriented[:, None, None] % 2, matrices.swapaxes(1, 2), matrices)

    def between(self, values: Array, weights: BlockWeights, first: Array, second: Array) -> Array:
        """Return C between blocks of one level, summed from that level upward, as [pair, species, species]."""
        oriented = find_oriented(self.pairs, first, second)
        kept = (oriented != NOWHERE) & (self.pairs.first[oriented // 2] == np.minimum(first, second))
        coarser = np.where(kept, self.pairs.coarser[oriented // 2], oriented)
        inherits = coarser != NOWHERE
        coarser = np.where(kept, coarser ^ oriented % 2, coarser)[inherits]
        self._sum_levels(values, weights)
        relative = self.sums.relative[coarser - self.sums.first, :, : self.species]
        rows, columns = (weights.mass[blocks[inherits], : self.species] for blocks in (first, second))
        result = np.zeros((len(oriented), self.species, self.species))
        result[inherits] = relative * rows[..., None] * columns[:, None]
        result[kept] += self.stored_matrices(values, oriented[kept])
        return result

    def transferred_to(self, wider: BlockHierarchy, values: Array, weights: BlockWeights) -> Array:
        """Return the same C on a wider hierarchy, whose top level takes over what the levels above it held."""
        result = np.zeros((wider.n_pairs, self.species, self.species))
        top = int(wider.pair_bounds[-2])
        below = int(self.hierarchy.pair_bounds[wider.n_levels - 1])
        oriented = find_oriented(wider.pairs, self.pairs.first[:below], self.pairs.second[:below])
        result[oriented // 2] = self.matrices(values)[:below]
        result[top:] = self.between(values, weights, wider.pairs.first[top:], wider.pairs.second[top:])
        return result

    def sizes(self, values: Array) -> Array:
        """Return the sum of |C| over the region's own block pairs, as a symmetric [species, species] matrix."""
        sizes = np.zeros((self.species, self.species))
        kernels.add_sizes(self.pairs.in_halo, values, sizes.ravel())
        return (sizes + sizes.T) / 2

    def finest(self, values: Array, species_pairs: Array) -> Array:
        """Return the part of c that the finest level holds, as [site, pair]."""
        own = self.matrices(values).take(self.pairs.start[: self.n_sites], axis=0)
        return own.reshape(self.n_sites, -1).take(species_pairs[:, 0] * self.species + species_pairs[:, 1], axis=1)

    def top_level_sum(self, values: Array) -> Array:
        """Return the top level's C, summed over the region's own block pairs, as [species, species]."""
        top = slice(self.hierarchy.pair_bounds[-2], None)
        halves = np.where(self.pairs.first[top] == self.pairs.second[top], 0.5, 1.0) * ~self.pairs.in_halo[top]
        half = np.tensordot(halves, self.matrices(values)[top], 1)
        return half + half.T

    def over_zone(self, values: Array, weights: BlockWeights, members: Array) -> Array:
        """Return C summed over the region's own pairs within the zone members[site], as [species, species].

        A coarse block counts by the share of its mass that is inside.
        """
        half = np.zeros((self.species, self.species))
        kernels.sum_over_zone(self.pairs, values, self._shares(weights, members[:, None]), half)
        return half + half.T

    def _shares(self, weights: BlockWeights, inside: Array) -> Array:
        """Return the share of each block's mass that lies where inside[site, species] is true, as [block, species]."""
        part, whole = np.zeros((2, self.hierarchy.n_blocks, self.species))
        whole[: self.n_sites] = weights.mass[: self.n_sites, : self.species] + kernels.VANISHING_MASS
        part[: self.n_sites] = whole[: self.n_sites] * inside
        self._sum_upward([part, whole])
        return part / whole

    def _sum_upward(self, arrays: Sequence[Array], **others: Sequence[Array]) -> None:
        """Add the row of each block to its parent's, through all levels. The `others` join in the halo exchange."""
        for rows in arrays:
            kernels.add_to_parents(0, self.domain.cut, self.pairs.parent, rows)
        self.domain.exchange(blocks=arrays, **others)()
        for rows in arrays:
            kernels.add_to_parents(self.domain.cut, self.hierarchy.n_blocks, self.pairs.parent, rows)
