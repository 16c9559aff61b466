"""This module holds the kernels for single compartments: the reactions, and the diffusion of the means.

matrix[site, entry] holds the chemical part of the Jacobian J, in the sparse `JacobianPattern` of kinetics/jacobian.py.
"""

import math
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.specialisation.kernels import Scratch, Static, specialise_if
from ...kinetics.jacobian import Chemistry, ClosureTerms, JacobianPattern, SiteArrays, SiteScratch, add_reaction_terms
from ...kinetics.law_fluxes import LawScratch, add_law_terms
from ...kinetics.reaction_tables import ReactionTables
from ...parallel.thread_pool import ThreadPool
from ...system.law_rates import LawRates
from ...system.transport import Hops, diffusion


def react_sites(low: int, high: int, specialise: bool, chemistry: Chemistry, hops: Hops, sites: SiteArrays) -> None:
    """Fill `reaction_rhs` and `matrix` of these sites and the time derivatives of their means, for mass action."""
    scratch = SiteScratch.empty(chemistry.tables)
    specialise_if(specialise, react_with_scratch)(low, high, scratch, chemistry, hops, sites)


class SiteLaws:
    """This class adds the rate laws beyond mass action to what `react_sites` has filled."""

    def __init__(self, laws: LawRates, tables: ReactionTables, pattern: JacobianPattern) -> None:
        self.laws, self.tables = laws, tables
        self.entries = np.zeros((tables.n_species, tables.n_species + tables.n_flux_pairs), np.int32)
        self.entries[pattern.rows, pattern.column] = np.arange(len(pattern.column))
        self.idle: list[LawScratch] = []

    def react(self, pool: ThreadPool, span: range, time: float, treatment: ClosureTerms, sites: SiteArrays) -> None:
        """Add the laws of the sites in `span` to their terms, and to the time derivatives of their means."""
        table = self.laws.at(time)
        work = len(table.tape.code) * (20 if treatment.c_in_mean else 1)
        pool.parallel_for(self._react, span, work, table, treatment, self.entries, sites)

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
    low: int, high: int, scratch: Scratch[SiteScratch], chemistry: Static[Chemistry], hops: Hops, sites: SiteArrays
) -> None:
    """Do the work of `react_sites` with the given scratch arrays."""
    tables, terms, states = chemistry.tables, sites.terms, scratch.states
    for site in range(low, high):
        for a in range(tables.n_species):
            states[0, a] = states[1, a] = sites.mean[site, a]
        for p in range(tables.n_flux_pairs):
            states[0, tables.n_species + p] = terms.pairs[site, p]
        reaction_rhs, matrix = terms.reaction_rhs[site], terms.matrix[site]
        for row in range(len(reaction_rhs)):
            reaction_rhs[row] = 0.0
        for entry in range(len(matrix)):
            matrix[entry] = 0.0
        add_reaction_terms(chemistry, sites.rates[site], scratch, terms.inverse[site], reaction_rhs, matrix)
        for a in range(tables.n_species):
            sites.mean_rhs[site, a] = reaction_rhs[a] + diffusion(hops, sites.mean, site, a)


@kernel
def linearised_rhs(
    low: int, high: int, pattern: Static[JacobianPattern], hops: Hops, matrix: Array, c: Array, v: Array, out: Array
) -> None:
    """Set out = (H + J) v + (d(S f)/dc) c for these sites. The correlations c[site, flux pair] may have no columns."""
    species = v.shape[1]
    for site in range(low, high):
        for a in range(species):
            total = diffusion(hops, v, site, a)
            for entry in range(pattern.start[a], pattern.pairs_start[a]):
                total += matrix[site, entry] * v[site, pattern.column[entry]]
            if c.shape[1] > 0:
                for entry in range(pattern.pairs_start[a], pattern.start[a + 1]):
                    total += matrix[site, entry] * c[site, pattern.column[entry] - species]
            out[site, a] = total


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
