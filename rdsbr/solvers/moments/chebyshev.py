"""Runge-Kutta-Chebyshev steps of second order (Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88, 1998).

A step of s stages is stable while its length times the fastest rate stays below about 0.6 s^2, so
the cost grows as the root of the stiffness, with no linear solves. The libraries' versions make a
new array for every term of every stage, and take longer over that than the equations take. This
one keeps five arrays, combines them in one pass on threads, and leaves the norm to its caller.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel
from ...base.simd import aligned_zeros
from ...parallel.crew import Crew

ARRAYS = 5
_DAMPING = 1.0  # the usual 2/13 lets fast modes linger in the error estimate, which costs up to 1.5 times the stages
_STABILITY_BOUND = 0.58  # at that damping
_RADIUS_MARGIN = 1.1  # on the estimate of the fastest rate
_MAX_STAGES = 2000  # round-off grows as their square
_MAX_GROWTH = 5.0
_UNSTABLE_NORM = 1e3  # an error this far over the allowed one comes from instability


class OdeCallbacks(NamedTuple):
    """Attributes:
    slope: (time, state, result) fills the result.
    fastest: (time, state) estimates the size of the largest eigenvalue.
    excess: (error, state) is the error over the allowed one.
    accept: (error, state, slope) is told of a step that stands.
    """

    rhs: Callable[[float, Array, Array], None]
    spectral_radius: Callable[[float, Array], float]
    error_norm: Callable[[Array, Array], float]
    accept: Callable[[Array, Array, Array], None]


class StepSizeState(NamedTuple):
    """Where a stepper stands. `wish` is the length of its next step, or 0.

    `caution` raises the estimate of the fastest rate after an unstable step.
    """

    dt_next: float = 0.0
    time: float = 0.0
    safety_factor: float = 1.0


def stages_for(stiffness: float) -> int:
    """For a step's length times the fastest rate."""
    return max(2, math.ceil(math.sqrt(_RADIUS_MARGIN * stiffness / _STABILITY_BOUND + 1)))


def _step_factor(error_norm: float) -> float:
    """Of the step. Machines differ in the last bit of a root, and regions must agree, so it is rounded."""
    return float(np.float32(0.8 / error_norm ** (1 / 3)))


def _stage_coefficients(count: int) -> Iterator[tuple[float, float, float, float, float]]:
    """For each stage: the time of its slope, and the weights of the last two stages, that slope and the first."""
    shift = 1 + _DAMPING / count**2
    value, first, second = [1.0, shift], [0.0, 1.0], [0.0, 0.0]  # Chebyshev polynomials and their derivatives there
    for _ in range(count - 1):
        second.append(2 * shift * second[-1] - second[-2] + 4 * first[-1])
        first.append(2 * shift * first[-1] - first[-2] + 2 * value[-1])
        value.append(2 * shift * value[-1] - value[-2])
    scale = first[-1] / second[-1]
    b = [second[max(j, 2)] / first[max(j, 2)] ** 2 for j in range(count + 1)]
    yield 0.0, 0.0, 0.0, 0.0, b[1] * scale
    for j in range(2, count + 1):
        new = 2 * scale * b[j] / b[j - 1]
        yield (
            scale * b[j - 1] * first[j - 1],
            new * shift / scale,
            -b[j] / b[j - 2],
            new,
            -new * (1 - b[j - 1] * value[j - 1]),
        )


@kernel
def _combine(low: int, high: int, weights: tuple[float, ...], arrays: tuple[Array, ...], result: Array) -> None:
    a, b, c, d, e = arrays
    for k in range(np.uint64(low), np.uint64(high)):
        result[k] = weights[0] * a[k] + weights[1] * b[k] + weights[2] * c[k] + weights[3] * d[k] + weights[4] * e[k]


class RKC:
    """Steps from time 0 to `span`. It takes `state` over, and overwrites it."""

    def __init__(
        self,
        ode: OdeCallbacks,
        pool: Crew,
        state: Array,
        span: float,
        max_step: float,
        controller: StepSizeState,
        derivative: Array | None = None,
    ) -> None:
        """With the `slope` of a stepper that stood at `pace`, it goes on exactly as that one would."""
        self.ode, self.pool, self.span, self.max_step = ode, pool, span, max_step
        self.dt_next, self.time, self.safety_factor = controller
        self.state = state
        self.derivative, self.previous, self.previous_derivative, self.scratch = (
            aligned_zeros(state.shape, float) for _ in range(ARRAYS - 1)
        )
        self.dt = 0.0
        self.rejected = self.inner_steps = 0
        if derivative is None:
            ode.rhs(self.time, state, self.derivative)
        else:
            self.derivative[:] = derivative

    @property
    def controller(self) -> StepSizeState:
        return StepSizeState(self.dt_next, self.time, self.safety_factor)

    def _linear_combination(self, result: Array, *terms: tuple[float, Array]) -> Array:
        weights, arrays = zip(*terms, *[(0.0, terms[0][1])] * (ARRAYS - len(terms)), strict=True)
        self.pool.divide(_combine, range(len(result)), 1, tuple(map(float, weights)), arrays, result)
        return result

    def _attempt(self, dt: float, stages: int) -> float:
        """Leave the new state and its slope in `before` and `slope_before`, and return the excess error."""
        start, first_derivative, derivative = self.state, self.derivative, self.previous_derivative
        last, earlier = self.previous, self.scratch
        for stage, (offset, of_last, of_earlier, of_derivative, of_first) in enumerate(_stage_coefficients(stages)):
            terms = [(1 - of_last - of_earlier, start), (dt * of_first, first_derivative)]
            if stage:
                self.ode.rhs(self.time + offset * dt, last, derivative)
                terms += [
                    (of_last, last),
                    (of_earlier, earlier if stage > 1 else start),
                    (dt * of_derivative, derivative),
                ]
            last, earlier = self._linear_combination(earlier, *terms), last
        self.previous, self.scratch = last, earlier
        self.ode.rhs(self.time + dt, last, derivative)
        error = self._linear_combination(
            self.scratch, (0.8, start), (-0.8, last), (0.4 * dt, first_derivative), (0.4 * dt, derivative)
        )
        return self.ode.error_norm(error, last)

    def step(self, until: float = 0.0) -> bool:
        """False if no step is short enough. It takes one step only, so any time `until` will do."""
        estimate = self.ode.spectral_radius(self.time, self.state) + 1 / self.span
        self.dt_next = self.dt_next or 0.1 / estimate
        growth = _MAX_GROWTH
        while math.isfinite(estimate) and self.dt_next > 1e-14 * self.time + 1e-60 * self.span:
            spectral_radius, left = self.safety_factor * estimate, self.span - self.time
            dt = min(self.dt_next, self.max_step, _STABILITY_BOUND * _MAX_STAGES**2 / spectral_radius)
            dt = left if 1.1 * dt >= left else dt
            error_norm = self._attempt(dt, stages_for(dt * spectral_radius))
            if error_norm <= 1:
                self.state, self.previous = self.previous, self.state
                self.derivative, self.previous_derivative = self.previous_derivative, self.derivative
                self.ode.accept(self.scratch, self.state, self.derivative)
                self.dt = dt
                self.time = self.span if dt == left else self.time + dt
                self.dt_next = dt * min(growth, _step_factor(error_norm + 1e-9))
                self.safety_factor = max(1.0, 0.95 * self.safety_factor)
                return True
            self.rejected += 1
            growth = 1.0
            if error_norm < _UNSTABLE_NORM:
                self.dt_next = dt * max(0.2, _step_factor(error_norm))
            else:
                self.dt_next = dt / 3
                self.safety_factor = min(1.5 * self.safety_factor, 100.0)
        return False

    def interpolate(self, time: float) -> Array:
        """Hermite's interpolation within the last step. The array is valid until the next call."""
        x = 1 - (self.time - time) / self.dt
        dt = self.dt
        blend = x * x * (3 - 2 * x)
        ends = ((1 - blend, self.previous), (blend, self.state))
        derivatives = ((dt * x * (1 - x) ** 2, self.previous_derivative), (dt * x * x * (x - 1), self.derivative))
        return self._linear_combination(self.scratch, *ends, *derivatives)
