"""This module computes the mean mass-action fluxes of one compartment, and their derivatives.

With means mu and pair correlations c, and without third factorial cumulants, the flux at the rate constant k is

    order 0, 1:  f = k,  k mu_a
    order 2:     f = k (mu_a mu_b + c_ab)
    order 3:     f = k (mu_a mu_b mu_d + mu_a c_bd + mu_b c_ad + mu_d c_ab)
"""

import math
from collections.abc import Mapping

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from .network import Network, Pair
from .reaction_tables import ReactionTables


@inline_kernel
def flux(tables: ReactionTables, reaction: int, rate: float, state: Array, gradient: Array) -> float:
    """Return the mean flux of a reaction, and fill `gradient` with its derivatives.

    gradient[:3] gets those by the mean of each reactant, and gradient[3:] those by the correlation of each term's pair.
    """
    a, b, d = tables.reactants[reaction, 0], tables.reactants[reaction, 1], tables.reactants[reaction, 2]
    if a < 0:
        return rate
    if b < 0:
        gradient[0] = rate
        return rate * state[a]
    first = state[tables.pair_slots[reaction, 0]]
    if d < 0:
        gradient[0] = rate * state[b]
        gradient[1] = rate * state[a]
        gradient[3] = rate
        return rate * (state[a] * state[b] + first)
    second, third = state[tables.pair_slots[reaction, 1]], state[tables.pair_slots[reaction, 2]]
    gradient[0] = rate * (state[b] * state[d] + first)
    gradient[1] = rate * (state[a] * state[d] + second)
    gradient[2] = rate * (state[a] * state[b] + third)
    gradient[3], gradient[4], gradient[5] = rate * state[a], rate * state[b], rate * state[d]
    return state[a] * gradient[0] + gradient[4] * second + gradient[5] * third


@inline_kernel
def add_gross_nonlinear_flux(tables: ReactionTables, rates: Array, mean: Array, gross_flux: Array) -> None:
    """Add to gross_flux[species] the fluxes of order 2 and 3 that change it, without signs and with c = 0."""
    for reaction in range(len(tables.reactants)):
        if tables.reactants[reaction, 1] >= 0:
            value = rates[reaction]
            for term in range(3):
                if tables.reactants[reaction, term] >= 0:
                    value *= mean[tables.reactants[reaction, term]]
            for a in range(tables.n_species):
                gross_flux[a] += abs(tables.effect[reaction, a] * value)


@kernel
def linearise(
    tables: ReactionTables, rates: Array, state: Array, rhs: Array, gross: Array, jacobian: Array, gradient: Array
) -> None:
    """Fill a compartment's reaction right-hand side rhs[row], and its jacobian[row, entry of the state].

    gross[row] gets the sum of the same terms as the right-hand side, without their signs. `gradient` is scratch for
    6 numbers.
    """
    for row in range(len(rhs)):
        rhs[row] = gross[row] = 0.0
        for column in range(len(state)):
            jacobian[row, column] = 0.0
    for reaction in range(len(tables.reactants)):
        value = flux(tables, reaction, rates[reaction], state, gradient)
        for row in range(len(rhs)):
            effect = tables.effect[reaction, row]
            if effect == 0:
                continue
            rhs[row] += effect * value
            gross[row] += abs(effect * value)
            for term in range(3):
                if tables.reactants[reaction, term] < 0:
                    break
                jacobian[row, tables.reactants[reaction, term]] += effect * gradient[term]
                if tables.pair_slots[reaction, term] >= 0:
                    jacobian[row, tables.pair_slots[reaction, term]] += effect * gradient[3 + term]


@inline_kernel
def relaxation_rate(jacobian: Array, loss: Array) -> float:
    """Estimate the fastest relaxation rate of a compartment, from its Jacobian and its hop rates loss[species]."""
    largest = 0.0
    for a in range(len(loss)):
        rate = 2 * loss[a]
        for b in range(len(loss)):
            rate += math.sqrt(abs(jacobian[a, b] * jacobian[b, a]))
        largest = max(largest, rate)
    return largest


def flux_parts(network: Network, rates: Array, mean: Array, correlations: Mapping[Pair, Array]) -> tuple[Array, Array]:
    """Return the fluxes [site, reaction] with c = 0, and what the reactants' correlations[pair][site] add to them."""
    factors = np.hstack([mean, np.ones((len(mean), 1))])[:, network.reactants]
    added = np.zeros(factors.shape[:2])
    for reaction, pairs in enumerate(network.reactant_pairs):
        for term, pair in enumerate(pairs):
            added[:, reaction] += correlations[pair] * (factors[:, reaction, term] if len(pairs) > 1 else 1)
    return rates * factors.prod(axis=2), rates * added


def mean_field_fluxes(network: Network, rates: Array, mean: Array) -> tuple[Array, Array]:
    """Return flux[site, reaction] with c = 0, and decay[site, species], the rate at which reactions take a molecule."""
    padded = np.hstack([mean, np.ones((len(mean), 1))])
    factors = padded[:, network.reactants]
    decay = np.zeros(padded.shape)
    taken = np.pad(-np.minimum(network.change, 0), ((0, 0), (0, 1)))
    for term, reactant in enumerate(network.reactants.T):
        gradient = rates * np.delete(factors, term, axis=2).prod(axis=2)
        np.add.at(decay.T, reactant, (gradient * taken[np.arange(len(taken)), reactant]).T)
    return rates * factors.prod(axis=2), decay[:, :-1]
