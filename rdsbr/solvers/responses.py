"""Estimates the window error, the reach and the memory of responses and two-time covariances, for all closures.

These functions are kept in windows, and whatever hops out of a window is lost.
"""

import math

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..space.windows import largest_window_size
from .problem import Problem
from .settings import Settings

WINDOW_SHARE = 0.5  # The windows may use this share of the tolerance.
_NEGLIGIBLE = 1e-3  # A function below this share of its source species' largest is judged against that share.
REMEDY = "Use fewer --samples or source times, fix the windows with a small --radius, or drop --response-from."

# These are the bytes for one entry of a function at one time.
_IN_SAMPLE = 16
_IN_RESULT = 8
_PER_AXIS = 12  # This is for its coordinate in the result, and the copy of that which is written to a file.
_IN_CONVERSION = 200  # This is needed for one time only.
_LIBRARIES = 300e6  # A result that may fill the limit must leave these bytes for Python and its libraries.


def relative_loss(lost: Array, sizes: Array, unit: Array | float) -> float:
    """Return the largest share of a function that is lost, over the compartments and the pairs of species.

    Args:
        lost, sizes: The sums [compartment, species, source species] of absolute values.
        unit: A typical size [source species]: one molecule for a response, and the mean count for a covariance.
    """
    typical = sizes.mean(axis=0)
    negligible = _NEGLIGIBLE * np.maximum(typical.max(axis=0), unit) + 1e-12
    return float((lost / np.maximum(sizes, np.maximum(typical, negligible))).max())


def expected_radius(problem: Problem, settings: Settings) -> int:
    """Return a low estimate of the radius that the functions need by the end, or the radius if it is fixed."""
    if not (problem.source_times and problem.system.mobile.any()):
        return 0
    if settings.fixed_windows:
        return min(settings.radius, problem.system.size)
    return _reach(problem, settings.tol, problem.t_end - min(problem.source_times))


def correlation_radius(problem: Problem, tol: float) -> int:
    """Return a low estimate of how far correlations reach at the last source time. Both molecules of a pair move."""
    return _reach(problem, tol, 2 * max(problem.source_times, default=0))


def _reach(problem: Problem, tol: float, duration: float) -> int:
    """Return the distance in hops that all but a share `tol` of the molecules stay within, while they last."""
    if not duration:
        return 0
    coarse = problem.coarse
    decay = np.mean([snapshot.decay for snapshot in coarse.snapshots], axis=0)
    lifetime = duration / (1 + decay * duration)
    hops = np.average(coarse.loss * lifetime, axis=0, weights=coarse.weights).max()
    # A random walk of n hops gets further than r with a probability of about exp(-r^2 / 2n).
    radius = math.ceil(math.sqrt(2 * hops * math.log(1 / tol)))
    return min(radius, sum(problem.system.mesh.shape))


def result_bytes(problem: Problem, response_radius: int, covariance_radius: int) -> float:
    """Return a bound on the memory that the functions take in the result, if they reach this many hops."""
    system, sources = problem.system, problem.source_times
    if not sources:
        return 0.0
    width = sum(largest_window_size(system.hops.neighbours, radius) for radius in (response_radius, covariance_radius))
    entries = float(system.size) * width * len(system.readout.names) * system.n_species
    saved_times = sum(int((problem.times >= source).sum()) for source in sources)
    axes = 4 + 2 * len(system.mesh.dims)
    each = _IN_SAMPLE + _IN_RESULT + _PER_AXIS * axes
    size = entries * (saved_times * each + len(sources) * _IN_CONVERSION)
    return size + min(size, _LIBRARIES)


def require_memory(problem: Problem, settings: Settings, needed: float, radius: int, error: type[Exception]) -> None:
    """Refuse to go on unless these bytes, of the solver and the result together, are within the limit."""
    width = largest_window_size(problem.system.hops.neighbours, radius)
    what = f"the method '{settings.method}', with responses in windows of {width} compartments,"
    memory.require(needed, settings.resources.memory_limit, what, REMEDY, error)
