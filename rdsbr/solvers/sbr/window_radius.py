"""This module guesses how wide SBR's windows should be. The guess is low, and the run widens them if need be.

A window must hold a correlation for as long as it lives, but only as well as the result depends on it.
"""

import math

import numpy as np

from ...base.arrays import Array
from ..coarse_solve import Snapshot
from ..problem import Problem
from ..responses import expected_radius
from ..settings import Settings
from .error_estimates import VARIANCE_TOL_FACTOR

# In three dimensions, the part of c that comes back from beyond the radius is about this over the radius.
_RETURNING_FRACTION = 0.15


def guess_radius(problem: Problem, settings: Settings, at_worst: bool = False) -> int:
    """Return the radius at which the Gaussian tail of a diffusing correlation falls within the tolerance.

    A correlation that has little effect on the result may lose more of its tail, unless this is the guess `at_worst`.
    """
    axes = problem.system.mesh.effective_dimension
    ranges, effects = np.transpose([_correlation_range(problem, snapshot) for snapshot in problem.coarse.snapshots[1:]])
    effect = 1.0 if at_worst or problem.source_times else effects.mean()
    hops = np.median(ranges)
    tolerances = max(effect / settings.tol, 1.0)
    radius = math.ceil(math.sqrt(hops / axes * math.log(tolerances)) + 0.5)
    if axes == 3 and not problem.source_times:
        radius = min(radius, math.ceil(_RETURNING_FRACTION * tolerances))
    return min(max(radius, expected_radius(problem, settings)), sum(problem.system.mesh.shape))


def radius_for_responses(radius: int, error: float, allowed: float, growth: float) -> int:
    """Return a wider radius, given the functions' `error` at this one, and how many times older they will get.

    The tail of a random walk is Gaussian, so the logarithm of the error falls as the radius squared over the age.
    """
    needed = math.log(allowed) / math.log(min(error, 0.1)) * min(growth, 4.0)
    return max(math.ceil(radius * math.sqrt(needed)), radius + 1)


def _correlation_range(problem: Problem, snapshot: Snapshot) -> tuple[float, float]:
    """Return the number of hops that a correlation makes while it lives, and its relative effect on the result."""
    tables, loss, weights = problem.system.reaction_tables, problem.coarse.loss, problem.coarse.weights
    duration, species = problem.t_end, tables.n_species
    i, j = tables.sources.T
    decay = 2 * snapshot.decay + 1 / duration
    created = abs(snapshot.flux @ tables.effect[:, species:])
    # A general law also correlates each species that it reads with each that it changes, as a catalyst would.
    network = problem.system.network
    reads, changes = network.depends_on & (network.consumed == 0), abs(network.change)
    created += snapshot.flux @ (reads[:, i] * changes[:, j] + reads[:, j] * changes[:, i])
    exact_counts = problem.coarse.snapshots[0].mean * np.isin(np.arange(species), problem.system.exact_count_species)
    created[:, i == j] += exact_counts[:, i[i == j]] / duration
    pair_decay = (decay[:, i] + decay[:, j]) / 2  # A pair lasts only while both its molecules do.
    hops = [_average(loss[:, a] / pair_decay, weights[:, None] * created) for a in (i, j)]
    if problem.source_times:
        hops.append(_average(loss / decay, weights[:, None] * (snapshot.mean + 1e-100)))

    # c is what is created, times how long it stays in its compartment.
    correlation = created / (loss[:, i] + loss[:, j] + pair_decay)
    totals = weights @ snapshot.mean + 1e-100
    on_variances = weights @ correlation / np.sqrt(totals[i] * totals[j]) / VARIANCE_TOL_FACTOR
    meetings = weights @ (snapshot.mean[:, i] * snapshot.mean[:, j] + correlation) + 1e-100
    nonlinear_flux = weights @ (snapshot.flux * (network.order > 1)) @ abs(tables.effect[:, :species])
    on_means = weights @ correlation / meetings * (nonlinear_flux / (nonlinear_flux + totals / duration)).max()
    return np.concatenate(hops).max(initial=0), min(np.concatenate([on_variances, on_means]).max(initial=0), 1.0)


def _average(values: Array, weights: Array) -> Array:
    """Return the weighted average over the first axis, or 0 where there is no weight."""
    return (values * weights).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
