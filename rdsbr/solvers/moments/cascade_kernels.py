"""The equation for C on a cascade of windows.

The levels add up. Going down, a block's C is shared out in proportion to the means, which keeps a
single gene or a membrane species in its place. Call U what a cell gets from the levels above it.
Then, with B = (J - loss) C + T(C + U) - T(U) + hops in, taken once for the rows and once for the columns,

    dC/dt = B[X, Y] + B[Y, X]^T + G

The state is read in whole vectors, so `PADDING` finite numbers must follow the last cell.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inner, kernel
from ...base.simd import SHORT, at, prefetch, put, short, short_of
from ...base.tailoring.kernels import Fixed, Spare
from ...kinetics.closure import Closure
from ...kinetics.jacobian import Pattern
from ...space.cascade import NOWHERE, Cells, Transport

PADDING = 32
_AHEAD = 64  # hops
_LINE = 8  # numbers
VANISHING = 1e-100  # a block with a smaller mean shares out nothing


class Blocks(NamedTuple):
    """Arrays over the blocks of all levels. Rows over species are padded.

    Attributes:
        mass: [block, species] the size of the means, plus a trace wherever the species moves.
        reciprocal: 1 / mass, or 0.
        inverse: 1 / mass with a floor, for Kirkwood's terms.
        scattered: [block, group, species] the vectors v of scattered molecules, whose C is -v v^T.
        matrix: [block, entry] the chemical part of J, and T.
    """

    mass: Array
    reciprocal: Array
    inverse: Array
    scattered: Array
    matrix: Array


class Floors(NamedTuple):
    """[species] what keeps the equations tame where a mean vanishes.

    Attributes:
        trace: Coarse levels carry C further into an empty region than the grid carries the mean. Shares that
            followed so tiny a mean would turn its noise into fluxes, so they count this much more.
        divisor: Kirkwood's terms divide by means, and fade out below this.
    """

    trace: Array
    divisor: Array


class Scratch(NamedTuple):
    """For one cell, as stored and transposed.

    Attributes:
        rows: [2, padded rows] of C, then of the triplet terms.
        arriving: [2, entries] by hops.
        inherited: The padded rows of U.
        halves: [2, padded rows] of B.
    """

    rows: Array
    arriving: Array
    inherited: Array
    halves: Array

    @classmethod
    def empty(cls, closure: Closure, stride: int) -> "Scratch":
        species = closure.species
        rows, arriving = np.zeros((2, (species + closure.feeding) * stride)), np.zeros((2, species**2 + 2 * SHORT))
        return cls(rows, arriving, np.zeros(species * stride), np.zeros((2, species * stride)))


@kernel
def weigh_sites(loss: Array, mean: Array, scattered: Array, floors: Floors, blocks: Blocks) -> None:
    """Fill `mass` and `scattered` from mean[site, species] and scattered[group, site, species]; with 0 above."""
    sites, species = mean.shape
    for block in range(len(loss)):
        for a in range(species):
            blocks.mass[block, a] = (
                abs(mean[block, a]) + floors.trace[a] * (loss[block, a] > 0) if block < sites else 0.0
            )
            for group in range(len(scattered)):
                blocks.scattered[block, group, a] = scattered[group, block, a] if block < sites else 0.0


@kernel
def add_to_parents(low: int, high: int, parent: Array, rows: Array) -> None:
    for block in range(low, high):
        if parent[block] != NOWHERE:
            for column in range(rows.shape[1]):
                rows[parent[block], column] += rows[block, column]


@kernel
def invert(mean: Array, floors: Floors, blocks: Blocks) -> None:
    """Fill `reciprocal` and `inverse`."""
    sites, species = mean.shape
    for block in range(len(blocks.mass)):
        for a in range(species):
            mass = blocks.mass[block, a]
            blocks.reciprocal[block, a] = 1 / mass if mass > VANISHING else 0.0
            divisor = abs(mean[block, a]) if block < sites else mass
            blocks.inverse[block, a] = divisor / (divisor**2 + floors.divisor[a] ** 2)


@inner
def _share(blocks: Blocks, block: int, parent: int, a: int) -> float:
    return blocks.mass[block, a] * blocks.reciprocal[parent, a]


@kernel
def local_pairs(
    cells: Cells, blocks: Blocks, species: Fixed[int], values: Array, pairs: Fixed[Array], result: Array
) -> None:
    """result[block, pair] = C of the block with itself, summed from its level upward."""
    for block in range(len(cells.parent) - 1, -1, -1):
        parent = cells.parent[block]
        for p in range(len(pairs)):
            a, b = pairs[p, 0], pairs[p, 1]
            value = values[(cells.start[block] * species + a) * species + b]
            if parent != NOWHERE:
                value += _share(blocks, block, parent, a) * _share(blocks, block, parent, b) * result[parent, p]
            result[block, p] = value


@kernel
def coarsen_matrix(
    low: int,
    high: int,
    closure: Fixed[Closure],
    pattern: Fixed[Pattern],
    parent: Array,
    blocks: Blocks,
    shares: Spare[Array],
) -> None:
    """Add these blocks' chemistry to their parents', weighted by shares[column]."""
    species, matrix = closure.species, blocks.matrix
    for block in range(low, high):
        if parent[block] != NOWHERE:
            for a in range(species):
                shares[a] = _share(blocks, block, parent[block], a)
            for p in range(closure.feeding):
                shares[species + p] = shares[closure.pairs[p, 0]] * shares[closure.pairs[p, 1]]
            for entry in range(matrix.shape[1]):
                matrix[parent[block], entry] += shares[pattern.column[entry]] * matrix[block, entry]


@inner
def _relate(
    species: int, cells: Cells, blocks: Blocks, values: Array, cell: int, skipped: int, relative: Array, inherits: bool
) -> None:
    x, y, stride = cells.first[cell], cells.second[cell], blocks.mass.shape[1]
    own = (2 * cell - skipped) * species * stride
    inherited = (cells.above[cell] - skipped) * species * stride
    for a in range(species):
        scale = at(blocks.reciprocal, x * stride + a)
        for b in range(species):
            value = at(values, (cell * species + a) * species + b) * scale * at(blocks.reciprocal, y * stride + b)
            if inherits:
                value += at(relative, inherited + a * stride + b)
            put(relative, own + a * stride + b, value)
            put(relative, own + (species + b) * stride + a, value)


@kernel
def sum_levels(
    low: int, high: int, species: Fixed[int], cells: Cells, blocks: Blocks, values: Array, skipped: int, relative: Array
) -> None:
    """relative[view - skipped] = C / (mu mu), summed from the cell's level upward. Coarser cells must be done."""
    for cell in range(high - 1, low - 1, -1):
        if cells.above[cell] == NOWHERE:
            _relate(species, cells, blocks, values, cell, skipped, relative, False)
        else:
            _relate(species, cells, blocks, values, cell, skipped, relative, True)


@inner
def _repeated(array: Array, offset: int) -> Any:
    return short_of(array, at(array, offset))


@inner
def _hop_in(transport: Transport, view: int, size: int, values: Array, arriving: Array) -> None:
    for v in range(0, size, SHORT):
        put(arriving, v, short_of(values, 0.0))
    for hop in range(at(transport.start, view), at(transport.start, view + 1)):
        rates, origin = at(transport.rate, hop) * transport.rates.shape[1], at(transport.origin, hop) * size
        ahead = at(transport.origin, min(hop + _AHEAD, len(transport.origin) - 1)) * size
        for v in range(0, size, _LINE):
            prefetch(values, ahead + v)
        for v in range(0, size, SHORT):
            put(arriving, v, short(arriving, v) + short(transport.rates, rates + v) * short(values, origin + v))


@inner
def _inherit(
    blocks: Blocks, relative: Array, view: int, x: int, y: int, species: int, stride: int, inherited: Array
) -> None:
    """Fill the rows of U, from the view `view` of `relative` if it is not negative, and from scattered molecules."""
    groups = blocks.scattered.shape[1]
    for a in range(species):
        for v in range(0, stride, SHORT):
            row = short_of(blocks.mass, 0.0)
            for group in range(groups):
                here = _repeated(blocks.scattered, (x * groups + group) * stride + a)
                row = row - here * short(blocks.scattered, (y * groups + group) * stride + v)
            put(inherited, a * stride + v, row)
    if view >= 0:
        for a in range(species):
            for v in range(0, stride, SHORT):
                masses = _repeated(blocks.mass, x * stride + a) * short(blocks.mass, y * stride + v)
                part = masses * short(relative, (view * species + a) * stride + v)
                put(inherited, a * stride + v, short(inherited, a * stride + v) + part)


@inner
def _triplets(
    closure: Closure, blocks: Blocks, y: int, topmost: bool, stride: int, inherited: Array, rows: Array
) -> None:
    """After the rows of C, put those of ((C + U)_i (C + U)_j - U_i U_j) / mu_e. No level holds the topmost U_i U_j."""
    alone = short_of(blocks.mass, 1.0 if topmost else 0.0)
    for p in range(closure.feeding):
        i, j = at(closure.pairs, 2 * p) * stride, at(closure.pairs, 2 * p + 1) * stride
        for v in range(0, stride, SHORT):
            own_i, own_j = short(rows, i + v), short(rows, j + v)
            above_i, above_j = short(inherited, i + v), short(inherited, j + v)
            product = own_j * (own_i + above_i) + above_j * (own_i + alone * above_i)
            put(rows, (closure.species + p) * stride + v, product * short(blocks.inverse, y * stride + v))


@inner
def _multiply(
    pattern: Pattern,
    ends: Array,
    loss: Array,
    blocks: Blocks,
    x: int,
    species: int,
    stride: int,
    rows: Array,
    arriving: Array,
    result: Array,
) -> None:
    """result = arriving + (the matrix of block x - loss) rows, up to the entry ends[a] of each of its rows."""
    entries = blocks.matrix.shape[1]
    for a in range(species):
        for v in range(0, stride, SHORT):
            leaving = _repeated(loss, x * species + a) * short(rows, a * stride + v)
            total = short(arriving, a * species + v) - leaving
            for entry in range(at(pattern.start, a), at(ends, a)):
                coefficient = _repeated(blocks.matrix, x * entries + entry)
                total += coefficient * short(rows, at(pattern.column, entry) * stride + v)
            put(result, a * stride + v, total)


@kernel
def cell_slopes(
    low: int,
    high: int,
    scratch: Spare[Scratch],
    closure: Fixed[Closure],
    pattern: Fixed[Pattern],
    cells: Cells,
    transport: Transport,
    blocks: Blocks,
    triplets: Fixed[bool],
    skipped: int,
    relative: Array,
    drift: Array,
    values: Array,
    slopes: Array,
) -> None:
    """Fill the slopes of these cells. drift[site] holds G after the species; `relative` is that of `sum_levels`."""
    species, stride = closure.species, blocks.mass.shape[1]
    size = species * species
    ends = pattern.start[1:] if triplets else pattern.pairs_start
    rows, arriving, inherited, halves = scratch
    for cell in range(low, high):
        if cells.foreign[cell]:
            continue
        x, y, above = at(cells.first, cell), at(cells.second, cell), at(cells.above, cell)
        for a in range(species):
            for v in range(0, stride, SHORT):
                put(rows, a * stride + v, short(values, cell * size + a * species + v))
            for b in range(species):
                put(rows, rows.shape[1] + b * stride + a, at(values, cell * size + a * species + b))
        for side in range(2):
            if side and x == y:
                continue
            _hop_in(transport, 2 * cell + side, size, values, arriving[side])
            near, far = (y, x) if side else (x, y)
            if triplets:
                view = NOWHERE if above == NOWHERE else (above ^ side) - skipped
                _inherit(blocks, relative, view, near, far, species, stride, inherited)
                _triplets(closure, blocks, far, above == NOWHERE, stride, inherited, rows[side])
            _multiply(
                pattern, ends, transport.loss, blocks, near, species, stride, rows[side], arriving[side], halves[side]
            )
        if x == y:
            for v in range(0, species * stride, SHORT):
                put(halves[1], v, short(halves, v))
        for a in range(species):
            for b in range(species):
                value = at(halves, a * stride + b) + at(halves[1], b * stride + a)
                put(slopes, cell * size + a * species + b, value)
        if x == y and x < len(drift):
            for q in range(len(closure.sources)):
                i, j = closure.sources[q, 0], closure.sources[q, 1]
                slopes[cell * size + i * species + j] += drift[x, species + q]
                if i != j:
                    slopes[cell * size + j * species + i] += drift[x, species + q]


@kernel
def add_sizes(foreign: Array, values: Array, sizes: Array) -> None:
    """Add to sizes[entry of a cell] the sum of |C| over the cells."""
    for cell in range(len(foreign)):
        for entry in range(0 if foreign[cell] else len(sizes)):
            sizes[entry] += abs(at(values, cell * len(sizes) + entry))


@kernel
def sum_over_zone(cells: Cells, values: Array, inside: Array, half: Array) -> None:
    """Add to `half` the matrix whose sum with its transpose is C over a zone, given inside[block, species]."""
    species = len(half)
    for cell in range(len(cells.first)):
        x, y = cells.first[cell], cells.second[cell]
        for a in range(0 if cells.foreign[cell] else species):
            share = inside[x, a] * (0.5 if x == y else 1.0)
            for b in range(species):
                half[a, b] += share * values[(cell * species + a) * species + b] * inside[y, b]
