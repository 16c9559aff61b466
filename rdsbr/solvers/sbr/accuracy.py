"""Turns what the regions measured into relative errors of the means, and shares out the tolerance."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...kinetics.closure import Closure
from ...system.system import System
from .error_kernels import PairErrors
from .region import Report

# Shares of the tolerance.
MEAN_SHARE = 0.35
MEMORY_SHARE = 0.3
THINNING_SHARE = 0.25
WINDOW_SHARE = 0.5
VARIANCE_SLACK = 4  # variances may be this many times less accurate than means
RESPONSE_SLACK = 2  # the part of an added molecule that a reported response may lose, in tolerances

_MILNE = 0.1  # the third-order corrector's error, over its distance from the third-order predictor
# The kernels sum errors without their signs, and use gross fluxes. These factors turn the sums into
# estimates; examples/benchmarks/tolerance.py sets them against converged solves.
_QUADRATURE = 0.33
_SHIFT = 0.03  # for the distance between c from corrected and from predicted responses
_JITTER = 0.08  # of the step times the fastest rate
_LASTING = 0.25  # the part of the local errors that neither dies away nor cancels
_THINNING = 0.2
# chi loses this times the square of the share of R that left the window, in one, two and three dimensions.
# The fewer there are, the more likely it is that what has left would have come back.
_LEAK = (16.0, 0.6, 0.35)


class Accuracy(NamedTuple):
    """Relative errors of the worst species.

    Attributes:
        local: The error that this step adds to the means.
        demand: The same, over the part of the tolerance that the step may use.
        memory: The standing error from the quadrature of the memory integral.
        lag: The standing error from the responses' own steps, known one step late.
        size, thinning, window: [lane] the effect of the node as a whole, of dropping it, and of its window.
    """

    local: float
    demand: float
    memory: float
    lag: float
    size: Array
    thinning: Array
    window: Array


def merge(reports: list[Report]) -> Report:
    if len(reports) == 1:
        return reports[0]
    sums, extremes, fastest, shift, errors, escaped = zip(*reports, strict=True)
    merged = PairErrors(*(np.sum(parts, axis=0) for parts in zip(*errors, strict=True)))
    return Report(np.sum(sums, 0), np.max(extremes, 0), max(fastest), np.sum(shift, 0), merged, np.sum(escaped, 0))


class Gauge:
    def __init__(self, system: System, closure: Closure, duration: float, tol: float) -> None:
        self.compartments, self.duration, self.tol = system.size, duration, tol
        self.own_pairs = closure.pair_places((a, a) for a in range(system.species))
        self.leak = _LEAK[system.mesh.dimensions - 1]

    def assess(self, report: Report, size: float, average: Array, starting: bool) -> Accuracy:
        """`average` is each species' total, averaged over the whole run so far. A `starting` step has low order."""
        total, change, correction, nonlinear = report.sums
        errors = report.errors
        real = len(self.own_pairs)
        scale = np.maximum(total, average) + (1e-4 * min(total.max(), self.compartments) + 1e-10)
        local = _MILNE * correction / scale
        # A step may err in proportion to how far it gets, in time or in the solution. In a steady state
        # the estimate sees only the jitter of thinning, which dies away, and a little of that is let through.
        headway = size * (1 / self.duration + _JITTER * report.fastest) + change / scale
        allowed = MEAN_SHARE * self.tol * (1.0 if starting else headway)
        # An error in c changes the nonlinear fluxes, and the means follow in proportion.
        in_pairs = np.column_stack([errors.quadrature, report.shift, *errors.by_node])
        sensitivity = errors.sensitivity[:-1] / (errors.sensitivity[-1] + 1e-300)
        on_means = sensitivity @ in_pairs[: sensitivity.shape[1]] / (nonlinear + scale / self.duration)[:, None]
        spread = np.maximum(scale[:real], errors.by_node[0, self.own_pairs].sum(axis=1))
        on_variances = in_pairs[self.own_pairs] / (VARIANCE_SLACK * spread[:, None])
        worst = np.maximum(on_means.max(axis=0), on_variances.max(axis=0))
        memory, lag, (sizes, thinning, window) = float(worst[0]), float(worst[1]), worst[2:].reshape(3, -1)
        return Accuracy(
            local=_LASTING * float(local.max()),
            demand=float((local / allowed).max()) if size else 0.0,
            memory=_QUADRATURE * memory,
            lag=_SHIFT * lag,
            size=_THINNING * sizes,
            thinning=_THINNING * thinning,
            window=self.leak * window,
        )
