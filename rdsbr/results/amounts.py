"""This module computes the means and variances that a result reports, from those of a solver's species.

A reported name is a species or an output. Its amount is a weighted sum or a formula of the solver's counts. The part
that is not random, such as a constant species, is added here.
"""

import numpy as np

from ..base.arrays import Array
from ..solvers.catalogue import METHODS
from ..solvers.monitor import Attempt
from ..solvers.sample import Sample
from ..system.system import System


def reported_amounts(system: System, counts: Array, time: float) -> Array:
    """Return the reported amounts [..., name, compartment] for counts[..., site, species] at an output time."""
    layout = system.result_layout
    return layout.to_compartments(system.readout.mean(counts, time)) + layout.offsets.at(time)


def initial_means(system: System) -> Array:
    """Return the means [name, compartment] of the counts that a run starts from."""
    return reported_amounts(system, system.readout.with_tracked(system.initial.mean, 0.0), 0.0)


def total_rows(system: System) -> list[int]:
    """List the system's totals that a result has. It leaves out the sums over single regions."""
    return [*range(len(system.result_layout.names)), *range(len(system.readout.names), len(system.totals.names))]


def local_moments(attempt: Attempt, sample: Sample) -> tuple[Array, Array]:
    """Return the means and the variances, each [name, compartment]."""
    system = attempt.problem.system
    variance = system.readout.variance(sample.covariance, sample.time)
    variance[_rows_without_variance(attempt)] = np.nan
    mean = reported_amounts(system, _means_with_tracked(attempt, sample), sample.time)
    return mean, system.result_layout.to_compartments(variance)


def total_moments(attempt: Attempt, sample: Sample) -> tuple[Array, Array]:
    """Return the means and the variances of the totals that `total_rows` lists."""
    system, time = attempt.problem.system, sample.time
    totals, counts = system.totals.at(time), _means_with_tracked(attempt, sample)
    mean = totals.evaluate(counts)
    variance = totals.placement_variance(counts) + sample.total_variance
    if derived := list(system.readout.derived_formulas):
        mean[derived] = system.readout.mean(counts, time)[derived].sum(axis=1)
    variance[_rows_without_variance(attempt)] = np.nan
    rows = total_rows(system)
    return mean[rows] + system.result_layout.offsets.of_totals(time), variance[rows]


def _means_with_tracked(attempt: Attempt, sample: Sample) -> Array:
    """Return the means of a sample, including those of the tracked formulas.

    An exact method has averaged each tracked formula. For any other method, the formula is evaluated at the means.
    """
    if METHODS[attempt.settings.method].exact:
        return sample.mean
    return attempt.problem.system.readout.with_tracked(sample.mean, sample.time)


def _rows_without_variance(attempt: Attempt) -> list[int]:
    """List the rows that are formulas of the means, and whose variance is therefore unknown."""
    readout = attempt.problem.system.readout
    rows = list(readout.derived_formulas)
    if readout.tracked_formulas and not METHODS[attempt.settings.method].exact:
        rows += np.flatnonzero(readout.has_weight[:, list(readout.tracked_formulas)].any(axis=1)).tolist()
    return rows
