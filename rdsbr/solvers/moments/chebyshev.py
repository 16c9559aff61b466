"""This module takes Runge-Kutta-Chebyshev (RKC) steps of second order.

The method is that of Sommeijer, Shampine and Verwer (J. Comput. Appl. Math. 88, 1998).

A step of s stages is stable while its size times the spectral radius stays below about 0.6 s^2, so the cost grows as
the root of the stiffness, with no linear solves. The libraries' versions make a new array for every term of every
stage, and take longer over that than the equations take. This one keeps five arrays, combines them in one pass on
threads, and leaves the norm to its caller.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.simd import aligned_zeros
from ...parallel.thread_pool import ThreadPool
from .stepper import Interval, Stepper, StepSizeState

ARRAYS = 5  # The stepper keeps this many arrays of the size of the state.
_DAMPING = 1.0  # The usual 2/13 lets fast modes linger in the error estimate, which costs up to 1.5 times the stages.
_STABILITY_BOUND = 0.58  # At that damping, s stages are stable up to dt times the spectral radius = this times s^2.
_RADIUS_MARGIN = 1.1  # The estimate of the spectral radius is raised by this factor.
_MAX_STAGES = 2000  # Round-off grows as the square of the number of stages.
_MAX_GROWTH = 5.0
_UNSTABLE_NORM = 1e3  # An error this far over the allowed one comes from instability.


class OdeSystem(NamedTuple):
    """This record holds what the RKC stepper needs of a system of ODEs.

    Attributes:
        rhs: Called with (time, state, out), it writes the time derivative to `out`. It may return an auxiliary output,
            which need only last until the next call of `rhs` or `spectral_radius`.
        spectral_radius: Called with (time, state), it estimates the size of the Jacobian's largest eigenvalue.
        error_norm: Called with (error, state, auxiliary output at that state), it returns a step's error over the
            allowed one.
        accept: It is called with (error, state, derivative, auxiliary output) after each accepted step.
        pool: The threads that work on the state.
    """

    rhs: Callable[[float, Array, Array], Any]
    spectral_radius: Callable[[float, Array], float]
    error_norm: Callable[[Array, Array, Any], float]
    accept: Callable[[Array, Array, Array, Any], None]
    pool: ThreadPool


def stages_for(stiffness: float) -> int:
    """Return the number of stages that a step needs, given its size times the spectral radius."""
    return max(2, math.ceil(math.sqrt(_RADIUS_MARGIN * stiffness / _STABILITY_BOUND + 1)))


def _step_factor(error_norm: float) -> float:
    """Return the factor by which the step size should change.

    Machines differ in the last bit of a root, and regions must agree, so it is rounded.
    """
    return float(np.float32(0.8 / error_norm ** (1 / 3)))


def _stage_coefficients(count: int) -> Iterator[tuple[float, float, float, float, float]]:
    """Yield five coefficients for each of `count` stages.

    The first is the time at which the stage evaluates the right-hand side, as a share of the step. The others are the
    weights of the last stage, of the one before it, of that time derivative, and of the step's first time derivative.
    """
    shift = 1 + _DAMPING / count**2
    # These lists hold the Chebyshev polynomials at `shift`, and their first and second derivatives.
    value, first, second = [1.0, shift], [0.0, 1.0], [0.0, 0.0]
    for _ in range(count - 1):
        second.append(2 * shift * second[-1] - second[-2] + 4 * first[-1])
        first.append(2 * shift * first[-1] - first[-2] + 2 * value[-1])
        value.append(2 * shift * value[-1] - value[-2])
    scale = first[-1] / second[-1]
    b = [second[max(j, 2)] / first[max(j, 2)] ** 2 for j in range(count + 1)]
    yield 0.0, 0.0, 0.0, 0.0, b[1] * scale
    for j in range(2, count + 1):
        offset = scale * b[j - 1] * first[j - 1]
        new = 2 * scale * b[j] / b[j - 1]
        yield offset, new * shift / scale, -b[j] / b[j - 2], new, -new * (1 - b[j - 1] * value[j - 1])


@kernel
def _combine(low: int, high: int, weights: tuple[float, ...], arrays: tuple[Array, ...], result: Array) -> None:
    a, b, c, d, e = arrays
    for k in range(np.uint64(low), np.uint64(high)):
        result[k] = weights[0] * a[k] + weights[1] * b[k] + weights[2] * c[k] + weights[3] * d[k] + weights[4] * e[k]


class RKC(Stepper):
    """This stepper takes adaptive RKC steps over one interval. It takes `state` over, and overwrites it."""

    def __init__(
        self, ode: OdeSystem, state: Array, saved: Array | None, interval: Interval, start: StepSizeState
    ) -> None:
        """Start a stepper. Given the `saved` time derivative of one whose controller was at `start`, resume that."""
        self.ode, self.interval = ode, interval
        self.state, self.controller, self.time = state, start, start.time
        arrays = [aligned_zeros(state.shape, float) for _ in range(ARRAYS - 1)]
        self.derivative, self.previous, self.previous_derivative, self.scratch = arrays
        self.dt = 0.0
        if saved is None:
            ode.rhs(self.time, state, self.derivative)
        else:
            self.derivative[:] = saved

    def checkpoint_arrays(self) -> dict[str, Array]:
        return {"state": self.state, "slope": self.derivative}

    def _linear_combination(self, result: Array, *terms: tuple[float, Array]) -> Array:
        """Set `result` to the sum of up to five terms (weight, array), and return it."""
        weights, arrays = zip(*terms, *[(0.0, terms[0][1])] * (ARRAYS - len(terms)), strict=True)
        self.ode.pool.parallel_for(_combine, range(len(result)), 1, tuple(map(float, weights)), arrays, result)
        return result

    def _attempt(self, dt: float, stages: int) -> tuple[float, Any]:
        """Try a step, and return its error norm and the auxiliary output of the right-hand side at its end.

        The new state and its time derivative are left in `previous` and `previous_derivative`, and the error in
        `scratch`.
        """
        start, first_derivative, derivative = self.state, self.derivative, self.previous_derivative
        last, earlier = self.previous, self.scratch
        for stage, (offset, of_last, of_earlier, of_derivative, of_first) in enumerate(_stage_coefficients(stages)):
            terms = [(1 - of_last - of_earlier, start), (dt * of_first, first_derivative)]
            if stage:
                self.ode.rhs(self.time + offset * dt, last, derivative)
                before_last = earlier if stage > 1 else start
                terms += [(of_last, last), (of_earlier, before_last), (dt * of_derivative, derivative)]
            last, earlier = self._linear_combination(earlier, *terms), last
        self.previous, self.scratch = last, earlier
        auxiliary = self.ode.rhs(self.time + dt, last, derivative)
        terms = [(0.8, start), (-0.8, last), (0.4 * dt, first_derivative), (0.4 * dt, derivative)]
        return self.ode.error_norm(self._linear_combination(self.scratch, *terms), last, auxiliary), auxiliary

    def step(self, until: float = 0.0) -> bool:
        """Take one step, whatever `until` is. Return False if no step is short enough."""
        span = self.interval.span
        estimate = self.ode.spectral_radius(self.time, self.state) + 1 / span
        dt_next = self.controller.dt_next or 0.1 / estimate
        safety_factor = self.controller.safety_factor
        growth = _MAX_GROWTH
        while math.isfinite(estimate) and dt_next > 1e-14 * self.time + 1e-60 * span:
            spectral_radius = safety_factor * estimate
            left = span - self.time
            dt = min(dt_next, self.interval.max_step, _STABILITY_BOUND * _MAX_STAGES**2 / spectral_radius)
            dt = left if 1.1 * dt >= left else dt
            error_norm, auxiliary = self._attempt(dt, stages_for(dt * spectral_radius))
            if error_norm <= 1:
                self.state, self.previous = self.previous, self.state
                self.derivative, self.previous_derivative = self.previous_derivative, self.derivative
                self.ode.accept(self.scratch, self.state, self.derivative, auxiliary)
                self.dt = dt
                self.time = span if dt == left else self.time + dt
                dt_next = dt * min(growth, _step_factor(error_norm + 1e-9))
                self.controller = StepSizeState(dt_next, self.time, max(1.0, 0.95 * safety_factor))
                return True
            self.rejected += 1
            growth = 1.0
            if error_norm < _UNSTABLE_NORM:
                dt_next = dt * max(0.2, _step_factor(error_norm))
            else:
                dt_next = dt / 3
                safety_factor = min(1.5 * safety_factor, 100.0)
        return False

    def interpolate(self, time: float) -> Array:
        """Interpolate within the last step by a cubic Hermite polynomial. The array is valid until the next call."""
        x = 1 - (self.time - time) / self.dt
        blend = x * x * (3 - 2 * x)
        ends = [(1 - blend, self.previous), (blend, self.state)]
        tangents = (self.dt * x * (1 - x) ** 2, self.previous_derivative), (self.dt * x * x * (x - 1), self.derivative)
        return self._linear_combination(self.scratch, *ends, *tangents)
