"""This module applies the operator of the linearised equations, dz/dt = L z with L = H + S A, and polynomials of L.

H holds the hops, S is the stoichiometric matrix, and A is the Jacobian of the fluxes. A function of L is a Chebyshev
series in X = 1 + 2 L / radius, where `radius` bounds the eigenvalues of L. The number of terms grows as the square root
of the step times `radius`. Fields are [site, species], padded to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, distinct_rows
from ...base.jit import inline_kernel, kernel
from ...base.simd import SHORT, aligned_zeros, broadcast_short, load_at, load_short, pad_to_vectors, store_at
from ...kinetics.fluxes import flux
from ...kinetics.reaction_tables import ReactionTables
from ...system.system import System

INPUTS = 4  # A series acts on three moments of the noise, and on the control itself.


class OperatorTables(NamedTuple):
    """The hops of L, and the sparsity pattern of its reactions. A *block* is one vector of a column of S A.

    Attributes:
        hop_row: [site] a site's row in the next two tables.
        inflow, loss: [hop row, link, species] and [hop row, species] the rates of hops, as in `Hops`.
        neighbours: [site, link] the neighbour, or the site itself where there is none.
        block_start, column: [vector + 1] the first block of each vector of rows, and [block] a block's species.
        change_start: [reaction + 1] a reaction's first change, which is a nonzero entry of S.
        changed, amount: [change] the species and the value of that entry.
        entry: [change, 3] the place among a site's blocks that the derivative by each reactant enters.
        law_input, law_entry, law_amount: [term] the same for the laws: an input of their table, its place, and the
            entry of S.
    """

    hop_row: Array
    inflow: Array
    loss: Array
    neighbours: Array
    block_start: Array
    column: Array
    change_start: Array
    changed: Array
    amount: Array
    entry: Array
    law_input: Array
    law_entry: Array
    law_amount: Array


class SeriesWorkspace(NamedTuple):
    """The arrays that change while series in L are applied.

    Attributes:
        blocks: [site, block, lane] the values of S A.
        inputs: [input, site, species] the fields that a series acts on. Its result replaces the last.
        terms: [2, site, species] the last two terms of Clenshaw's recurrence.
        reactions, state, gradient: The reaction tables, and scratch for the argument and the derivatives of one flux.
    """

    blocks: Array
    inputs: Array
    terms: Array
    reactions: ReactionTables
    state: Array
    gradient: Array

    @classmethod
    def empty(cls, system: System, linear: OperatorTables) -> "SeriesWorkspace":
        field = (system.size, linear.loss.shape[1])
        blocks = aligned_zeros((system.size, len(linear.column), SHORT), float)
        inputs, terms = aligned_zeros((INPUTS, *field), float), aligned_zeros((2, *field), float)
        state = np.zeros(system.n_species + system.reaction_tables.n_flux_pairs)
        return cls(blocks, inputs, terms, system.reaction_tables, state, gradient=np.zeros(6))


def build_operator(system: System) -> OperatorTables:
    network = system.network
    hops = system.hops
    width = pad_to_vectors(system.n_species, SHORT)
    padding = (0, width - system.n_species)
    first, hop_row = distinct_rows(hops.inflow, hops.loss)
    reaction, changed = np.argwhere(network.change).T.copy()
    reactants = network.reactants[reaction]
    keys = (changed // SHORT * width)[:, None] + reactants
    inputs = [(law.reaction, a) for law in network.laws for a in law.degrees]
    terms = [(k, row, a, network.change[b, row]) for k, (b, a) in enumerate(inputs) for row in changed[reaction == b]]
    law_input, law_row, law_column, law_amount = np.array(terms, np.int64).reshape(-1, 4).T.copy()
    law_keys = law_row // SHORT * width + law_column
    blocks = np.union1d(keys[reactants >= 0], law_keys)
    sites = np.arange(system.size)[:, None]
    return OperatorTables(
        hop_row=hop_row,
        inflow=np.pad(hops.inflow[first], ((0, 0), (0, 0), padding)).copy("C"),
        loss=np.pad(hops.loss[first], ((0, 0), padding)).copy("C"),
        neighbours=np.where(hops.neighbours < 0, sites, hops.neighbours).astype(np.int32, "C"),
        block_start=blocks.searchsorted(np.arange(width // SHORT + 1) * width),
        column=blocks % width,
        change_start=reaction.searchsorted(np.arange(len(network.labels) + 1)),
        changed=changed,
        amount=network.change[reaction, changed].astype(float),
        entry=np.ascontiguousarray(blocks.searchsorted(keys) * SHORT + (changed % SHORT)[:, None]),
        law_input=law_input,
        law_entry=blocks.searchsorted(law_keys) * SHORT + law_row % SHORT,
        law_amount=law_amount.astype(float),
    )


@kernel
def linearise(
    linear: OperatorTables, work: SeriesWorkspace, rates: Array, factors: Array, mean: Array, law_gradients: Array
) -> None:
    """Fill the blocks of S A.

    For mass action, A is factors[reaction] times the derivative of the flux by the mean, without correlations. For the
    laws it is law_gradients[site, input].
    """
    site_size = work.blocks.shape[1] * SHORT
    for site in range(len(mean)):
        for a in range(mean.shape[1]):
            work.state[a] = mean[site, a]
        for place in range(site * site_size, (site + 1) * site_size):
            store_at(work.blocks, place, 0.0)
        for term in range(len(linear.law_input)):
            place = site * site_size + linear.law_entry[term]
            derivative = law_gradients[site, linear.law_input[term]]
            store_at(work.blocks, place, load_at(work.blocks, place) + linear.law_amount[term] * derivative)
        for reaction in range(len(factors)):
            flux(work.reactions, reaction, rates[site, reaction] * factors[reaction], work.state, work.gradient)
            for term in range(3):
                if work.reactions.reactants[reaction, term] < 0:
                    break
                for k in range(linear.change_start[reaction], linear.change_start[reaction + 1]):
                    place = site * site_size + linear.entry[k, term]
                    store_at(work.blocks, place, load_at(work.blocks, place) + linear.amount[k] * work.gradient[term])


def spectral_radius(linear: OperatorTables, work: SeriesWorkspace) -> float:
    """Return a bound on the eigenvalues of L, from its column sums."""
    sums = 2 * linear.loss[linear.hop_row]
    for block, column in enumerate(linear.column):
        sums[:, column] += abs(work.blocks[:, block]) @ np.ones(SHORT)
    return float(sums.max())


@inline_kernel
def _weighted_inputs(inputs: Array, weights: tuple[Any, ...], place: int) -> Any:
    """Return one vector of the weighted sum of the inputs."""
    size = inputs.shape[1] * inputs.shape[2]
    first = weights[0] * load_short(inputs, place) + weights[1] * load_short(inputs, size + place)
    return first + weights[2] * load_short(inputs, 2 * size + place) + weights[3] * load_short(inputs, 3 * size + place)


@inline_kernel
def _weights(series: Array, k: int) -> tuple[Any, ...]:
    """Return the k-th coefficient of each input's series, repeated to fill a vector."""
    row = series[k]
    first, second = broadcast_short(row, row[0]), broadcast_short(row, row[1])
    third, fourth = broadcast_short(row, row[2]), broadcast_short(row, row[3])
    return first, second, third, fourth


@inline_kernel
def _clenshaw_step(
    linear: OperatorTables, work: SeriesWorkspace, series: Array, k: int, radius: float, links: int, width: int
) -> None:
    """Compute b_k = v_k + 2 X b_(k+1) - b_(k+2) in place of b_(k+2), or for k = 0 the sum of the series."""
    last = work.terms[k % 2]
    before = work.terms[1 - k % 2]
    result = before if k else work.inputs[INPUTS - 1]
    weights = _weights(series, k)
    factor = broadcast_short(series, 2.0 if k else 1.0)
    scale = factor * broadcast_short(series, 2 / radius)
    for v in range(0, width, SHORT):
        first = load_at(linear.block_start, v // SHORT)
        end = load_at(linear.block_start, v // SHORT + 1)
        for site in range(len(last)):
            hop_row = load_at(linear.hop_row, site)
            place = site * width + v
            own = load_short(last, place)
            moved = broadcast_short(series, 0.0) - load_short(linear.loss, hop_row * width + v) * own
            for link in range(links):
                inflow = load_short(linear.inflow, (hop_row * links + link) * width + v)
                moved += inflow * load_short(last, load_at(linear.neighbours, site * links + link) * width + v)
            reacted = broadcast_short(series, 0.0)
            for block in range(first, end):
                cause = broadcast_short(series, load_at(last, site * width + load_at(linear.column, block)))
                reacted += cause * load_short(work.blocks, (site * len(linear.column) + block) * SHORT)
            other_terms = _weighted_inputs(work.inputs, weights, place) - load_short(before, place) + factor * own
            store_at(result, place, other_terms + scale * (moved + reacted))


@kernel
def apply_series(linear: OperatorTables, work: SeriesWorkspace, series: Array, radius: float) -> None:
    """Replace the last input by the sum over k and i of series[k, i] T_k(X) inputs[i].

    It uses Clenshaw's recurrence, and needs at least two terms.
    """
    degree = len(series) - 1
    links = linear.neighbours.shape[1]
    width = work.inputs.shape[2]
    weights = _weights(series, degree)
    for place in range(0, work.inputs[0].size, SHORT):
        store_at(work.terms[1 - degree % 2], place, _weighted_inputs(work.inputs, weights, place))
        store_at(work.terms[degree % 2], place, broadcast_short(series, 0.0))
    for k in range(degree - 1, -1, -1):
        # With the usual numbers as constants, the compiler removes their loops.
        if links == 6 and width == SHORT:
            _clenshaw_step(linear, work, series, k, radius, 6, SHORT)
        elif links == 4 and width == SHORT:
            _clenshaw_step(linear, work, series, k, radius, 4, SHORT)
        elif links == 6:
            _clenshaw_step(linear, work, series, k, radius, 6, width)
        else:
            _clenshaw_step(linear, work, series, k, radius, links, width)
