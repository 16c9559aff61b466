"""What all closures share about responses and two-time covariances: their window error, their reach, their memory.

These functions are kept in windows, and whatever hops out of a window is lost.
"""

import math

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..space.windows import largest_window_size
from .job import Job

WINDOW_SHARE = 0.5  # of the tolerance
_NEGLIGIBLE = 1e-3  # of the largest function of a source species; smaller ones are judged against this
REMEDY = "Use fewer --samples or source times, fix the windows with a small --radius, or drop --response-from."

# The bytes for one entry of a function at one time.
_IN_SAMPLE = 16
_IN_RESULT = 8
_PER_AXIS = 12  # its coordinate in the result, and the copy of that which is written to a file
_IN_CONVERSION = 200  # this is needed for one time only
_LIBRARIES = 300e6  # bytes; a result that may fill the limit must leave room for Python and its libraries


def relative_loss(lost: Array, sizes: Array, unit: Array | float) -> float:
    """Return the largest share of a function that is lost, over the compartments and the pairs of species.

    Args:
        lost, sizes: [compartment, species, source species] sums of absolute values.
        unit: [source species] a typical size: one molecule for a response, and the mean count for a covariance.
    """
    typical = sizes.mean(axis=0)
    negligible = _NEGLIGIBLE * np.maximum(typical.max(axis=0), unit) + 1e-12
    return float((lost / np.maximum(sizes, np.maximum(typical, negligible))).max())


def expected_radius(job: Job) -> int:
    """Return a low estimate of the radius that the functions need by the end, or the radius that the user fixed."""
    system, options = job.system, job.options
    if not (options.response_from and system.mobile.any()):
        return 0
    if options.radius is not None:
        return min(options.radius, system.size)
    return _reach(job, options.t_end - min(options.response_from))


def correlation_radius(job: Job) -> int:
    """Return a low estimate of how far correlations reach at the last source time. Both molecules of a pair move."""
    return _reach(job, 2 * max(job.options.response_from, default=0))


def _reach(job: Job, duration: float) -> int:
    """Return the distance in hops that all but a share `tol` of the molecules stay within, while they last."""
    if not duration:
        return 0
    outlook = job.coarse
    decay = np.mean([moment.decay for moment in outlook.snapshots], axis=0)
    lifetime = duration / (1 + decay * duration)
    hops = np.average(outlook.loss * lifetime, axis=0, weights=outlook.weights).max()
    # A random walk of n hops gets further than r with a probability of about exp(-r^2 / 2n).
    radius = math.ceil(math.sqrt(2 * hops * math.log(1 / job.options.tol)))
    return min(radius, sum(job.system.mesh.shape))


def result_bytes(job: Job, response_radius: int, covariance_radius: int) -> float:
    """Return a bound on the memory that the functions take in the result, if they reach this many hops."""
    system, sources = job.system, job.options.response_from
    if not sources:
        return 0.0
    width = sum(largest_window_size(system.hops.neighbours, radius) for radius in (response_radius, covariance_radius))
    entries = float(system.size) * width * len(system.readout.names) * system.n_species
    saved_times = sum(int((job.times >= source).sum()) for source in sources)
    axes = 4 + 2 * len(system.mesh.dims)
    each = _IN_SAMPLE + _IN_RESULT + _PER_AXIS * axes
    size = entries * (saved_times * each + len(sources) * _IN_CONVERSION)
    return size + min(size, _LIBRARIES)


def require_memory(job: Job, needed: float, radius: int, error: type[Exception]) -> None:
    """Refuse to go on unless these bytes, of the solver and the result together, are within the limit."""
    width = largest_window_size(job.system.hops.neighbours, radius)
    what = f"the method '{job.options.method}', with responses in windows of {width} compartments,"
    memory.require(needed, job.options.memory_limit, what, REMEDY, error)
