"""SBR-S: only the response of each species to itself is kept.

In the column of species j, another species a enters the fluxes as the integral of R_aa times what
the reactions do to a. That is a memory term like dc, with the kernel R_aa in place of R R. So an
inert extra species, whose response stays 1, lets the pair (a, inert) carry it through the same kernels.
"""

import numpy as np

from ...base.arrays import Array
from ...kinetics.closure import Closure
from ...kinetics.fluxes import linearise
from .mean_kernels import workspace


def extend(closure: Closure) -> Closure:
    """With the inert species last, and its pairs first among the pairs and among the sources."""
    species = closure.species
    carriers = np.stack([np.arange(species), np.full(species, species)], axis=1)
    padding = np.zeros((len(closure.effect), species + 1))
    return Closure(
        closure.reactants,
        np.where(closure.partners < 0, -1, closure.partners + species + 1),
        np.hstack([closure.effect[:, :species], padding, closure.effect[:, species:]]),
        np.vstack([carriers, closure.pairs]),
        np.vstack([carriers, closure.sources]),
        np.concatenate([np.arange(species), np.where(closure.source_of < 0, -1, closure.source_of + species)]),
        species + 1,
        closure.feeding + species,
        closure.responsive + species,
    )


def single_species_equations(
    closure: Closure, rates: Array, trial: Array, end: float, coefficients: Array, newborn: Array
) -> None:
    """Fill `Field.coefficients` and `Field.newborn` of one compartment, for an extended closure."""
    species = closure.species
    feeding = closure.feeding
    real = closure.species - 1
    by_reaction = closure._replace(effect=np.eye(len(rates)))
    work = workspace(by_reaction)
    linearise(by_reaction, rates, trial[: species + feeding], work.drift, work.gross, work.jacobian, work.slope)
    # R_aa already holds the first-order reactions of a, so they do not drive its carrier again.
    own = (closure.reactants[:, :1] == np.arange(real)) & (closure.reactants[:, 1:2] < 0)
    fed = np.flatnonzero((closure.source_of[:feeding] >= 0) & (closure.source_of[:feeding] < closure.responsive))
    for j in range(real):
        others = np.flatnonzero(np.arange(real) != j)
        slopes = work.jacobian.copy()
        slopes[:, species + others] = slopes[:, others]
        slopes[:, others] = 0
        effect = closure.effect[:, : species + closure.responsive].copy()
        effect[:, species + others] = (effect[:, :real] * ~own)[:, others]
        effect[:, others] = 0
        jacobian = effect.T @ slopes
        feedback = np.zeros((feeding, species + feeding))
        feedback[fed] = end * jacobian[species + closure.source_of[fed]]
        solved = np.linalg.solve(
            np.eye(feeding) - feedback[:, species:], np.hstack([feedback[:, :species], np.eye(feeding)])
        )
        coefficients[j] = jacobian[:, species:] @ solved
        coefficients[j, :, :species] += jacobian[:, :species]
        newborn[j] = jacobian[:, j]
