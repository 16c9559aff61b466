"""This module turns the regions' measurements into relative errors of the means, and divides up the tolerance.

The local error of a step comes from Milne's device, the distance between predictor and corrector. An error in c counts
by its effect on the means, through the nonlinear fluxes, and by its effect on the variances.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import bind_signature, inline_kernel, kernel
from ...kinetics.reaction_tables import ReactionTables
from ...system.system import System
from .measurements import StepMeasurements

# Each kind of error may use this share of the tolerance.
MEAN_SHARE = 0.35
QUADRATURE_SHARE = 0.3
THINNING_SHARE = 0.25
WINDOW_SHARE = 0.5
VARIANCE_TOL_FACTOR = 4  # Variances may be this many times less accurate than means.
RESPONSE_TOL_FACTOR = 2  # A reported response may lose this many tolerances of the added molecule.

_MILNE_FACTOR = 0.1  # The corrector's error is this times its distance from the predictor, both being of third order.
# The kernels sum errors without their signs, and use gross fluxes. These factors turn the sums into
# estimates; examples/benchmarks/tolerance.py sets them against converged solves.
_QUADRATURE_FACTOR = 0.33
_SHIFT_FACTOR = 0.03  # It scales the distance between c from corrected and from predicted responses.
_NOISE_FLOOR = 0.08  # This times the step size times the fastest rate counts as progress, even in a steady state.
_PERSISTENT_FRACTION = 0.25  # This part of the local errors neither dies away nor cancels.
_THINNING_FACTOR = 0.2
# chi loses this times the square of the fraction of R that left the window, in one, two and three dimensions.
# The fewer dimensions there are, the more likely it is that what has left would have come back.
_LEAK_FACTORS = (16.0, 0.6, 0.35)


class StepErrors(NamedTuple):
    """The relative errors of one step, each for the species that it affects most.

    Attributes:
        local: The error that this step adds to the means.
        error_ratio: The local error, divided by the part of the tolerance that the step may use.
        quadrature: The error from the quadrature of the memory integral. It does not add up from step to step.
        response_lag: The like error from the time steps of the responses, which is known one step late.
        contribution, thinning, window: [lane] The effect of the whole node, of dropping it, and of its finite window.
    """

    local: float
    error_ratio: float
    quadrature: float
    response_lag: float
    contribution: list[float]
    thinning: Array
    window: list[float]


class _ErrorScales(NamedTuple):
    """The constants that make errors relative, and scratch space for their weights.

    Attributes:
        variance_pairs: [species] The index of the pair (a, a).
        weights: [species, flux pair + 1] Scratch for the effect of an error in c on the mean. The last column is the
            effect of an error in the species' own c on its variance.
    """

    compartments: int
    duration: float
    tol: float
    variance_pairs: Array
    weights: Array
    leak_factor: float


@inline_kernel
def _worst_effect(scales: _ErrorScales, errors: Array) -> float:
    """Return the largest relative effect of errors[pair] in c on any mean or variance."""
    weights = scales.weights
    worst = 0.0
    for a in range(len(weights)):
        on_mean = 0.0
        for p in range(weights.shape[1] - 1):
            on_mean += weights[a, p] * errors[p]
        worst = np.maximum(worst, on_mean)
        if a < len(scales.variance_pairs):
            worst = np.maximum(worst, weights[a, -1] * errors[scales.variance_pairs[a]])
    return worst


@kernel
def _estimate(
    scales: _ErrorScales, measured: StepMeasurements, size: float, averages: Array, starting: bool, by_node: Array
) -> tuple[float, float, float, float]:
    """Return the four scalars of `StepErrors`, and write its three arrays to the rows of `by_node`."""
    norms, errors, weights = measured.norms, measured.errors, scales.weights
    largest = worst = error_ratio = 0.0
    for total in norms.mean:
        largest = np.maximum(largest, total)
    for a in range(len(averages)):
        scale = np.maximum(norms.mean[a], averages[a]) + (1e-4 * min(largest, scales.compartments) + 1e-10)
        local = _MILNE_FACTOR * norms.correction[a] / scale
        # A step may err in proportion to how far it gets, in time or in the solution. In a steady state
        # the estimate sees only the noise from thinning, which dies away, and a little of that is let through.
        progress = size * (1 / scales.duration + _NOISE_FLOOR * measured.fastest_rate) + norms.increment[a] / scale
        worst = np.maximum(worst, local)
        error_ratio = np.maximum(error_ratio, local / (MEAN_SHARE * scales.tol * (1.0 if starting else progress)))
        # An error in c changes the nonlinear fluxes, and the means follow in proportion.
        for p in range(errors.sensitivity.shape[1]):
            sensitivity = errors.sensitivity[a, p] / (errors.sensitivity[-1, p] + 1e-300)
            weights[a, p] = sensitivity / (norms.nonlinear_flux[a] + scale / scales.duration)
        gross_c = 0.0
        if a < len(scales.variance_pairs):  # The inert species of SBR-S has no variance.
            for contribution in errors.contribution[scales.variance_pairs[a]]:
                gross_c += contribution
        weights[a, -1] = 1 / (VARIANCE_TOL_FACTOR * np.maximum(scale, gross_c))
    contributions, thinning, window = by_node[0], by_node[1], by_node[2]
    for lane in range(len(window)):
        contributions[lane] = _THINNING_FACTOR * _worst_effect(scales, errors.contribution[:, lane])
        thinning[lane] = _THINNING_FACTOR * _worst_effect(scales, errors.thinning[:, lane])
        window[lane] = scales.leak_factor * _worst_effect(scales, errors.window[:, lane])
    quadrature = _QUADRATURE_FACTOR * _worst_effect(scales, errors.quadrature)
    response_lag = _SHIFT_FACTOR * _worst_effect(scales, errors.shift)
    return _PERSISTENT_FRACTION * worst, error_ratio if size else 0.0, quadrature, response_lag


class StepErrorEstimator:
    """An estimator of each step's relative errors, for one run."""

    def __init__(self, system: System, tables: ReactionTables, duration: float, tol: float) -> None:
        variance_pairs = tables.pair_indices((a, a) for a in range(system.n_species))
        leak_factor = _LEAK_FACTORS[system.mesh.effective_dimension - 1]
        weights = np.zeros((tables.n_species, tables.n_flux_pairs + 1))
        self.scales = _ErrorScales(system.size, float(duration), float(tol), variance_pairs, weights, leak_factor)
        self.kernel = bind_signature(_estimate)

    def estimate(self, measured: StepMeasurements, size: float, averages: list[float], starting: bool) -> StepErrors:
        """Return the errors of a step of this size.

        `averages` holds each species' total, averaged over the run so far. A `starting` step has low order.
        """
        by_node = np.empty((3, len(measured.errors.escaped)))
        numbers = self.kernel(self.scales, measured, size, np.array(averages), starting, by_node)
        return StepErrors(*numbers, by_node[0].tolist(), by_node[1], by_node[2].tolist())
