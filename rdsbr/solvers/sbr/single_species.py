"""This module adapts the solver to SBR-S, which keeps only the response of each species to itself.

In the column of species j, another species a enters the fluxes as the integral of R_aa times what the reactions do to
a. That is a memory term like dc, with the kernel R_aa in place of R R. So an inert extra species, whose response stays
1, lets the pair (a, inert) carry it through the same kernels.
"""

import numpy as np

from ...base.arrays import Array
from ...kinetics.fluxes import linearise
from ...kinetics.reaction_tables import ReactionTables
from .mean_kernels import reaction_scratch
from .storage import SiteFields


def with_inert_species(tables: ReactionTables) -> ReactionTables:
    """Return the reaction tables with an inert last species, whose pairs come first among pairs and sources."""
    species = tables.n_species
    carriers = np.stack([np.arange(species), np.full(species, species)], axis=1)
    padding = np.zeros((len(tables.effect), species + 1))
    return ReactionTables(
        tables.reactants,
        np.where(tables.pair_slots < 0, -1, tables.pair_slots + species + 1),
        np.hstack([tables.effect[:, :species], padding, tables.effect[:, species:]]),
        np.vstack([carriers, tables.pairs]),
        np.vstack([carriers, tables.sources]),
        np.concatenate([np.arange(species), np.where(tables.source_index < 0, -1, tables.source_index + species)]),
        species + 1,
        tables.n_flux_pairs + species,
        tables.n_state_dependent_sources + species,
    )


def sbr_s_coefficients(tables: ReactionTables, rates: Array, trial: Array, w_new: float, fields: SiteFields) -> None:
    """Fill `fields.coefficients` and `fields.initial_rhs` of the one compartment, for tables with the inert species."""
    species = tables.n_species
    n_flux_pairs = tables.n_flux_pairs
    real = tables.n_species - 1
    by_reaction = tables._replace(effect=np.eye(rates.shape[1]))
    work = reaction_scratch(by_reaction)
    state = trial[0, : species + n_flux_pairs]
    linearise(by_reaction, rates[0], state, work.reaction_rhs, work.gross, work.jacobian, work.flux_gradient)
    # R_aa already holds the first-order reactions of a, so they do not drive its carrier again.
    own = (tables.reactants[:, :1] == np.arange(real)) & (tables.reactants[:, 1:2] < 0)
    source_of = tables.source_index[:n_flux_pairs]
    fed = np.flatnonzero((source_of >= 0) & (source_of < tables.n_state_dependent_sources))
    for j in range(real):
        others = np.flatnonzero(np.arange(real) != j)
        gradients = work.jacobian.copy()
        gradients[:, species + others] = gradients[:, others]
        gradients[:, others] = 0
        effect = tables.effect[:, : species + tables.n_state_dependent_sources].copy()
        effect[:, species + others] = (effect[:, :real] * ~own)[:, others]
        effect[:, others] = 0
        jacobian = effect.T @ gradients
        feedback = np.zeros((n_flux_pairs, species + n_flux_pairs))
        feedback[fed] = w_new * jacobian[species + source_of[fed]]
        identity = np.eye(n_flux_pairs)
        solved = np.linalg.solve(identity - feedback[:, species:], np.hstack([feedback[:, :species], identity]))
        fields.coefficients[0, j] = jacobian[:, species:] @ solved
        fields.coefficients[0, j, :, :species] += jacobian[:, :species]
        fields.initial_rhs[0, j] = jacobian[:, j]
