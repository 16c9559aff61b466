"""Defines what a solver yields at each output time, and the quantities that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..kinetics.fluxes import flux_parts
from ..kinetics.law_fluxes import law_values
from ..system.system import System
from .problem import Problem


class TwoTime(NamedTuple):
    """The two-time functions from one source time, as sparse matrices whose columns belong to that time.

    Rows and columns are numbered compartment * species + a.
    """

    response: Any
    covariance: Any


class StandardErrors(NamedTuple):
    """The standard errors of sampled means: `local` [name, compartment] for the readout, and `totals` [total]."""

    local: Array
    totals: Array


class Sample(NamedTuple):
    """The solution at one output time.

    Attributes:
        mean: The mean counts [compartment, species].
        covariance: The covariances [compartment, pair] of the counts, for the pairs of the system's readout.
        total_variance: The variances [total] of the system's totals, or None where the solver cannot tell them.
        two_time: The two-time functions, for each source time that has passed.
        marginals: The probabilities [compartment, species, count], where the method knows them.
        trajectories: The counts [run, compartment, species] of single runs.
    """

    time: float
    mean: Array
    covariance: Array
    total_variance: Array | None
    two_time: dict[float, TwoTime]
    marginals: Array | None = None
    errors: StandardErrors | None = None
    trajectories: Array | None = None


def count_covariance(system: System, mean: Array, correlation: Array) -> Array:
    """Return cov(n_a, n_b) = c_ab + delta_ab mu_a, from the correlations c of the readout's pairs."""
    covariance = correlation.copy()
    covariance[:, : system.n_species] += mean
    return covariance


def fluxes_of(problem: Problem, sample: Sample) -> tuple[Array, Array]:
    """Return the fluxes [compartment, reaction] of Poisson counts with these means, and what correlations add."""
    system = problem.system
    correlations = dict(zip(system.readout.pairs, sample.covariance.T, strict=True))
    for a in range(system.n_species):
        correlations[a, a] = correlations[a, a] - sample.mean[:, a]
    time = problem.schedule.clamp_to_interval(sample.time, sample.time)
    plain, added = flux_parts(system.network, system.rates.at(time), sample.mean, correlations)
    if system.laws:
        states = np.column_stack([sample.mean, *(correlations[pair] for pair in system.network.flux_pairs)])
        values = law_values(system.laws.at(time), system.reaction_tables, states, averaged=system.laws.can_be_averaged)
        plain[:, system.network.law_reactions] = values.uncorrelated
        added[:, system.network.law_reactions] = values.flux - values.uncorrelated
    return plain, added
