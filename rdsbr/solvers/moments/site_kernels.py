"""The kernels of the terms that belong to single compartments: the reactions, and the diffusion of the means.

matrix[site, entry] holds the chemical part of the Jacobian J, in the sparse `Pattern` of kinetics/jacobian.py.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.specialisation.kernels import Scratch, Static, specialise_if
from ...kinetics.jacobian import ClosureTerms, JacobianPattern, SparseStoichiometry, add_reaction_terms
from ...kinetics.law_fluxes import LawScratch, add_law_terms
from ...kinetics.reaction_tables import ReactionTables
from ...parallel.thread_pool import ThreadPool
from ...system.law_rates import LawRates
from ...system.transport import Hops, diffusion


class SiteTerms(NamedTuple):
    """The inputs and outputs of the reactions in each compartment.

    Attributes:
        pairs: The local correlations c that enter the fluxes, as [site, flux pair].
        inverse: 1 / mu with a floor, as [site, species].
        reaction_rhs: What the reactions add to the time derivatives, S f and then G, as [site, species + source].
        matrix: The chemical part of J, and T, as [site, entry]. The rows of the coarse blocks follow those of the
            sites. It has no entries when nothing needs them.
    """

    pairs: Array
    inverse: Array
    reaction_rhs: Array
    matrix: Array


class SiteScratch(NamedTuple):
    """The scratch arrays of `kinetics.jacobian.react`, for one thread."""

    states: Array
    dflux_dstate: Array

    @classmethod
    def empty(cls, tables: ReactionTables) -> "SiteScratch":
        return cls(np.zeros((2, tables.n_species + tables.n_flux_pairs)), np.zeros((2, 6)))


def react_sites(low: int, high: int, specialise: bool, tables: ReactionTables, *arguments: Any) -> None:
    """Fill `reaction_rhs` and `matrix` of these sites and the time derivatives of their means, for mass action."""
    specialise_if(specialise, react_with_scratch)(low, high, SiteScratch.empty(tables), tables, *arguments)


class SiteLaws:
    """Adds the rate laws beyond mass action to what `react_sites` has filled."""

    def __init__(self, laws: LawRates, tables: ReactionTables, pattern: JacobianPattern) -> None:
        self.laws, self.tables = laws, tables
        self.entries = np.zeros((tables.n_species, tables.n_species + tables.n_flux_pairs), np.int32)
        self.entries[pattern.rows, pattern.column] = np.arange(len(pattern.column))
        self.idle: list[LawScratch] = []

    def react(
        self, pool: ThreadPool, time: float, treatment: ClosureTerms, mean: Array, sites: SiteTerms, out: Array
    ) -> None:
        """Add the laws of every site of `mean` to `sites`, and to the time derivatives of the means."""
        table = self.laws.at(time)
        work = len(table.tape.code) * (20 if treatment.c_in_mean else 1)
        arguments = (table, treatment, self.entries, mean, sites.pairs, sites.reaction_rhs, sites.matrix, out)
        pool.parallel_for(self._react, range(len(mean)), work, *arguments)

    def _react(self, low: int, high: int, *arguments: Any) -> None:
        """Do one thread's sites, with scratch arrays that no other thread is using."""
        try:
            work = self.idle.pop()
        except IndexError:
            work = LawScratch.empty(self.laws.table, self.tables)
        add_law_terms(low, high, work, *arguments)
        self.idle.append(work)


@kernel
def react_with_scratch(
    low: int,
    high: int,
    scratch: Scratch[SiteScratch],
    tables: Static[ReactionTables],
    effects: Static[SparseStoichiometry],
    treatment: Static[ClosureTerms],
    rates: Array,
    hops: Hops,
    sites: SiteTerms,
    mean: Array,
    derivative: Array,
) -> None:
    """Do the work of `react_sites` with the given scratch arrays."""
    states, dflux_dstate = scratch
    for site in range(low, high):
        for a in range(tables.n_species):
            states[0, a] = states[1, a] = mean[site, a]
        for p in range(tables.n_flux_pairs):
            states[0, tables.n_species + p] = sites.pairs[site, p]
        reaction_rhs, matrix = sites.reaction_rhs[site], sites.matrix[site]
        for row in range(len(reaction_rhs)):
            reaction_rhs[row] = 0.0
        for entry in range(len(matrix)):
            matrix[entry] = 0.0
        add_reaction_terms(
            tables, effects, treatment, rates[site], states, sites.inverse[site], dflux_dstate, reaction_rhs, matrix
        )
        for a in range(tables.n_species):
            derivative[site, a] = reaction_rhs[a] + diffusion(hops, mean, site, a)


@kernel
def linearised_rhs(
    low: int,
    high: int,
    pattern: Static[JacobianPattern],
    hops: Hops,
    matrix: Array,
    pairs: Array,
    vector: Array,
    result: Array,
) -> None:
    """Set result = (H + J) vector + (d(S f)/dc) pairs for these sites. `pairs` may have no columns."""
    species = vector.shape[1]
    for site in range(low, high):
        for a in range(species):
            total = diffusion(hops, vector, site, a)
            for entry in range(pattern.start[a], pattern.pairs_start[a]):
                total += matrix[site, entry] * vector[site, pattern.column[entry]]
            if pairs.shape[1] > 0:
                for entry in range(pattern.pairs_start[a], pattern.start[a + 1]):
                    total += matrix[site, entry] * pairs[site, pattern.column[entry] - species]
            result[site, a] = total


@kernel
def estimate_spectral_radius(pattern: Static[JacobianPattern], matrix: Array, loss: Array) -> float:
    """Estimate the spectral radius of H + J from each species' feedback loops of one and two steps."""
    largest = 0.0
    for site in range(len(loss)):
        for a in range(loss.shape[1]):
            rate = 2 * loss[site, a]
            for entry in range(pattern.start[a], pattern.pairs_start[a]):
                if pattern.transposed[entry] >= 0:
                    rate += math.sqrt(abs(matrix[site, entry] * matrix[site, pattern.transposed[entry]]))
            largest = max(largest, rate)
    return largest
