"""This module defines the kernels of the equation for the correlations C on a block hierarchy.

C is the sum of all levels. Going down, a block pair's C is shared out in proportion to the means, which keeps a single
gene or a membrane species in its place. Call U what a pair inherits from the levels above it. Then, with B = (J - loss)
C + T(C + U) - T(U) + hops in, taken once for the rows and once for the columns,

    dC/dt = B[X, Y] + B[Y, X]^T + G

The state is read in whole SIMD vectors, so `PADDING` finite numbers must follow the last block pair.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...base.simd import SHORT, broadcast_short, load_at, load_short, prefetch, store_at
from ...base.specialisation.kernels import Scratch, Static
from ...kinetics.jacobian import JacobianPattern
from ...kinetics.reaction_tables import ReactionTables
from ...space.block_hierarchy import NOWHERE, BlockPairs, PairHops

PADDING = 32
_PREFETCH_HOPS = 64  # The origin of a hop is prefetched this many hops ahead.
_CACHE_LINE = 8  # A cache line holds this many numbers.
VANISHING_MASS = 1e-100  # A block with a smaller mass shares out nothing.


class BlockWeights(NamedTuple):
    """This record holds the weights by which the means of a state share C out, for the blocks of all levels.

    The axes over species are padded to whole SIMD vectors.

    Attributes:
        mass: The size of the means, plus a trace wherever the species moves, as [block, species].
        reciprocal: 1 / mass, or 0 where the mass vanishes.
        inverse: 1 / mass with a floor, for Kirkwood's terms.
        scattered: The vectors v of scattered molecules, whose C is -v v^T, as [block, group, species].
    """

    mass: Array
    reciprocal: Array
    inverse: Array
    scattered: Array


class MeanFloors(NamedTuple):
    """These floors, one for each species, regularise the equations where a mean vanishes.

    Attributes:
        trace: What is added to a mean where it weights a share of C. Coarse levels carry C further into an empty region
            than the grid carries the mean, and shares that followed so tiny a mean would turn its noise into fluxes.
        divisor: The mean below which Kirkwood's terms, which divide by means, fade out.
    """

    trace: Array
    divisor: Array


class LevelSums(NamedTuple):
    """This record holds C / (mu mu) of the oriented pairs on the coarse levels, each summed from its own level upward.

    Attributes:
        first: The number of the first oriented pair on a coarse level.
        relative: The sums, as [oriented pair - first, species, padded species].
    """

    first: int
    relative: Array


class PairScratch(NamedTuple):
    """These are scratch arrays for one block pair. A first axis of length 2 is for its two orientations.

    Attributes:
        rows: The padded rows of C, and then those of the triplet terms.
        arriving: The entries that hops bring in.
        inherited: The padded rows of U, for one orientation at a time.
        halves: The padded rows of B.
    """

    rows: Array
    arriving: Array
    inherited: Array
    halves: Array

    @classmethod
    def empty(cls, tables: ReactionTables, stride: int) -> "PairScratch":
        species = tables.n_species
        rows, arriving = np.zeros((2, (species + tables.n_flux_pairs) * stride)), np.zeros((2, species**2 + 2 * SHORT))
        return cls(rows, arriving, np.zeros(species * stride), np.zeros((2, species * stride)))


@kernel
def fill_site_masses(loss: Array, mean: Array, scattered: Array, floors: MeanFloors, weights: BlockWeights) -> None:
    """Fill `mass` and `scattered` from mean[site, species] and scattered[group, site, species], and zero the rest."""
    sites, species = mean.shape
    for block in range(len(loss)):
        is_site = block < sites
        for a in range(species):
            trace = floors.trace[a] if loss[block, a] > 0 else 0.0
            weights.mass[block, a] = abs(mean[block, a]) + trace if is_site else 0.0
            for group in range(len(scattered)):
                weights.scattered[block, group, a] = scattered[group, block, a] if is_site else 0.0


@kernel
def add_to_parents(low: int, high: int, parent: Array, rows: Array) -> None:
    """Add the row of each block from `low` to `high` to the row of its parent."""
    for block in range(low, high):
        if parent[block] != NOWHERE:
            for column in range(rows.shape[1]):
                rows[parent[block], column] += rows[block, column]


@kernel
def invert_masses(mean: Array, floors: MeanFloors, weights: BlockWeights) -> None:
    """Fill `reciprocal` and `inverse` from the masses."""
    sites, species = mean.shape
    for block in range(len(weights.mass)):
        for a in range(species):
            mass = weights.mass[block, a]
            weights.reciprocal[block, a] = 1 / mass if mass > VANISHING_MASS else 0.0
            divisor = abs(mean[block, a]) if block < sites else mass
            weights.inverse[block, a] = divisor / (divisor**2 + floors.divisor[a] ** 2)


@inline_kernel
def _share(weights: BlockWeights, block: int, parent: int, a: int) -> float:
    """Return the share of its parent's mass of species `a` that a block holds."""
    return weights.mass[block, a] * weights.reciprocal[parent, a]


@kernel
def local_correlations(
    pairs: BlockPairs, weights: BlockWeights, species: Static[int], values: Array, wanted: Static[Array], result: Array
) -> None:
    """Set result[block, p] to C of the block with itself for the species wanted[p], summed from its level upward."""
    for block in range(len(pairs.parent) - 1, -1, -1):
        parent = pairs.parent[block]
        for p in range(len(wanted)):
            a, b = wanted[p, 0], wanted[p, 1]
            value = values[(pairs.start[block] * species + a) * species + b]
            if parent != NOWHERE:
                value += _share(weights, block, parent, a) * _share(weights, block, parent, b) * result[parent, p]
            result[block, p] = value


@kernel
def coarsen_matrix(
    low: int,
    high: int,
    tables: Static[ReactionTables],
    pattern: Static[JacobianPattern],
    weights: BlockWeights,
    matrix: Array,
    parent: Array,
    shares: Scratch[Array],
) -> None:
    """Add the reaction matrices of these blocks to their parents', with each column weighted by the block's share."""
    species = tables.n_species
    for block in range(low, high):
        if parent[block] != NOWHERE:
            for a in range(species):
                shares[a] = _share(weights, block, parent[block], a)
            for p in range(tables.n_flux_pairs):
                shares[species + p] = shares[tables.pairs[p, 0]] * shares[tables.pairs[p, 1]]
            for entry in range(matrix.shape[1]):
                matrix[parent[block], entry] += shares[pattern.column[entry]] * matrix[block, entry]


@inline_kernel
def _store_relative(
    species: int, pairs: BlockPairs, weights: BlockWeights, values: Array, pair: int, sums: LevelSums, inherits: bool
) -> None:
    """Store C / (mu mu) of one pair in both orientations, plus that of its coarser pair if it `inherits`."""
    x, y, stride = pairs.first[pair], pairs.second[pair], weights.mass.shape[1]
    own = (2 * pair - sums.first) * species * stride
    inherited = (pairs.coarser[pair] - sums.first) * species * stride
    for a in range(species):
        scale = load_at(weights.reciprocal, x * stride + a)
        for b in range(species):
            entry = load_at(values, (pair * species + a) * species + b)
            value = entry * scale * load_at(weights.reciprocal, y * stride + b)
            if inherits:
                value += load_at(sums.relative, inherited + a * stride + b)
            store_at(sums.relative, own + a * stride + b, value)
            store_at(sums.relative, own + (species + b) * stride + a, value)


@kernel
def sum_levels(
    low: int, high: int, species: Static[int], pairs: BlockPairs, weights: BlockWeights, values: Array, sums: LevelSums
) -> None:
    """Sum C / (mu mu) of these pairs from their level upward. The coarser pairs must have been summed."""
    for pair in range(high - 1, low - 1, -1):
        if pairs.coarser[pair] == NOWHERE:
            _store_relative(species, pairs, weights, values, pair, sums, False)
        else:
            _store_relative(species, pairs, weights, values, pair, sums, True)


@inline_kernel
def _broadcast(array: Array, offset: int) -> Any:
    """Return a SIMD vector that repeats one element of an array."""
    return broadcast_short(array, load_at(array, offset))


@inline_kernel
def _gather_hops(hops: PairHops, oriented: int, size: int, values: Array, arriving: Array) -> None:
    """Set `arriving` to the sum of the hops into an oriented pair, whose matrix has `size` entries."""
    for v in range(0, size, SHORT):
        store_at(arriving, v, broadcast_short(values, 0.0))
    for hop in range(load_at(hops.start, oriented), load_at(hops.start, oriented + 1)):
        rates, origin = load_at(hops.rate, hop) * hops.rates.shape[1], load_at(hops.origin, hop) * size
        ahead = load_at(hops.origin, min(hop + _PREFETCH_HOPS, len(hops.origin) - 1)) * size
        for v in range(0, size, _CACHE_LINE):
            prefetch(values, ahead + v)
        for v in range(0, size, SHORT):
            flux = load_short(hops.rates, rates + v) * load_short(values, origin + v)
            store_at(arriving, v, load_short(arriving, v) + flux)


@inline_kernel
def _fill_inherited(
    weights: BlockWeights, relative: Array, oriented: int, x: int, y: int, species: int, stride: int, inherited: Array
) -> None:
    """Fill the rows of U from the scattered molecules, and from relative[oriented] unless that index is negative."""
    groups = weights.scattered.shape[1]
    for a in range(species):
        for v in range(0, stride, SHORT):
            row = broadcast_short(weights.mass, 0.0)
            for group in range(groups):
                here = _broadcast(weights.scattered, (x * groups + group) * stride + a)
                row = row - here * load_short(weights.scattered, (y * groups + group) * stride + v)
            store_at(inherited, a * stride + v, row)
    if oriented >= 0:
        for a in range(species):
            for v in range(0, stride, SHORT):
                masses = _broadcast(weights.mass, x * stride + a) * load_short(weights.mass, y * stride + v)
                part = masses * load_short(relative, (oriented * species + a) * stride + v)
                store_at(inherited, a * stride + v, load_short(inherited, a * stride + v) + part)


@inline_kernel
def _append_triplets(
    tables: ReactionTables, weights: BlockWeights, y: int, topmost: bool, stride: int, inherited: Array, rows: Array
) -> None:
    """Put the rows of ((C + U)_i (C + U)_j - U_i U_j) / mu_e after the rows of C.

    No level holds U_i U_j for a topmost pair, so there it is not subtracted.
    """
    top_weight = broadcast_short(weights.mass, 1.0 if topmost else 0.0)
    for p in range(tables.n_flux_pairs):
        i, j = load_at(tables.pairs, 2 * p) * stride, load_at(tables.pairs, 2 * p + 1) * stride
        for v in range(0, stride, SHORT):
            own_i, own_j = load_short(rows, i + v), load_short(rows, j + v)
            coarse_i, coarse_j = load_short(inherited, i + v), load_short(inherited, j + v)
            product = own_j * (own_i + coarse_i) + coarse_j * (own_i + top_weight * coarse_i)
            store_at(rows, (tables.n_species + p) * stride + v, product * load_short(weights.inverse, y * stride + v))


@inline_kernel
def _multiply(
    pattern: JacobianPattern, ends: Array, loss: Array, matrix: Array, stride: int, scratch: PairScratch, side: int
) -> None:
    """Set halves = arriving + (matrix - loss) rows for one orientation, up to the entry ends[a] of each matrix row."""
    rows, arriving, halves = scratch.rows[side], scratch.arriving[side], scratch.halves[side]
    species = len(loss)
    for a in range(species):
        for v in range(0, stride, SHORT):
            leaving = _broadcast(loss, a) * load_short(rows, a * stride + v)
            total = load_short(arriving, a * species + v) - leaving
            for entry in range(load_at(pattern.start, a), load_at(ends, a)):
                total += _broadcast(matrix, entry) * load_short(rows, load_at(pattern.column, entry) * stride + v)
            store_at(halves, a * stride + v, total)


@kernel
def pair_rhs(
    low: int,
    high: int,
    scratch: Scratch[PairScratch],
    tables: Static[ReactionTables],
    pattern: Static[JacobianPattern],
    weights: BlockWeights,
    matrix: Array,
    pairs: BlockPairs,
    hops: PairHops,
    triplets: Static[bool],
    sums: LevelSums,
    reaction_rhs: Array,
    values: Array,
    derivative: Array,
) -> None:
    """Fill dC/dt of the block pairs from `low` to `high`.

    `matrix` and `reaction_rhs` are those of `SiteTerms`. The level sums are read only with `triplets`.
    """
    species, stride = tables.n_species, weights.mass.shape[1]
    size = species * species
    ends = pattern.start[1:] if triplets else pattern.pairs_start
    rows, arriving, inherited, halves = scratch
    for pair in range(low, high):
        if pairs.in_halo[pair]:
            continue
        x, y, coarser = load_at(pairs.first, pair), load_at(pairs.second, pair), load_at(pairs.coarser, pair)
        for a in range(species):
            for v in range(0, stride, SHORT):
                store_at(rows, a * stride + v, load_short(values, pair * size + a * species + v))
            for b in range(species):
                store_at(rows, rows.shape[1] + b * stride + a, load_at(values, pair * size + a * species + b))
        for side in range(2):
            if side and x == y:
                continue
            _gather_hops(hops, 2 * pair + side, size, values, arriving[side])
            near, far = (y, x) if side else (x, y)
            if triplets:
                oriented = NOWHERE if coarser == NOWHERE else (coarser ^ side) - sums.first
                _fill_inherited(weights, sums.relative, oriented, near, far, species, stride, inherited)
                _append_triplets(tables, weights, far, coarser == NOWHERE, stride, inherited, rows[side])
            _multiply(pattern, ends, hops.loss[near], matrix[near], stride, scratch, side)
        if x == y:
            for v in range(0, species * stride, SHORT):
                store_at(halves[1], v, load_short(halves, v))
        for a in range(species):
            for b in range(species):
                value = load_at(halves, a * stride + b) + load_at(halves[1], b * stride + a)
                store_at(derivative, pair * size + a * species + b, value)
        if x == y and x < len(reaction_rhs):
            for q in range(len(tables.sources)):
                i, j = tables.sources[q, 0], tables.sources[q, 1]
                derivative[pair * size + i * species + j] += reaction_rhs[x, species + q]
                if i != j:
                    derivative[pair * size + j * species + i] += reaction_rhs[x, species + q]


@kernel
def add_sizes(in_halo: Array, values: Array, sizes: Array) -> None:
    """Add the sum of |C| over the region's own block pairs to sizes[entry of a pair's matrix]."""
    for pair in range(len(in_halo)):
        if not in_halo[pair]:
            for entry in range(len(sizes)):
                sizes[entry] += abs(load_at(values, pair * len(sizes) + entry))


@kernel
def sum_over_zone(pairs: BlockPairs, values: Array, inside: Array, half: Array) -> None:
    """Add to `half` the matrix whose sum with its transpose is C over a zone.

    inside[block, species] is the share of each block that lies in the zone.
    """
    species = len(half)
    for pair in range(len(pairs.first)):
        if pairs.in_halo[pair]:
            continue
        x, y = pairs.first[pair], pairs.second[pair]
        for a in range(species):
            share = inside[x, a] * (0.5 if x == y else 1.0)
            for b in range(species):
                half[a, b] += share * values[(pair * species + a) * species + b] * inside[y, b]
