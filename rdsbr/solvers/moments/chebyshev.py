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
_REACH = 0.58  # at that damping
_MARGIN = 1.1  # on the estimate of the fastest rate
_MOST_STAGES = 2000  # round-off grows as their square
_GROWTH = 5.0
_BLOW_UP = 1e3  # an error this far over the allowed one comes from instability


class Problem(NamedTuple):
    """Attributes:
    slope: (time, state, result) fills the result.
    fastest: (time, state) estimates the size of the largest eigenvalue.
    excess: (error, state) is the error over the allowed one.
    accept: (error, state, slope) is told of a step that stands.
    """

    slope: Callable[[float, Array, Array], None]
    fastest: Callable[[float, Array], float]
    excess: Callable[[Array, Array], float]
    accept: Callable[[Array, Array, Array], None]


class Pace(NamedTuple):
    """Where a stepper stands. `wish` is the length of its next step, or 0.

    `caution` raises the estimate of the fastest rate after an unstable step.
    """

    wish: float = 0.0
    time: float = 0.0
    caution: float = 1.0


def stages_for(stiffness: float) -> int:
    """For a step's length times the fastest rate."""
    return max(2, math.ceil(math.sqrt(_MARGIN * stiffness / _REACH + 1)))


def _change(excess: float) -> float:
    """Of the step. Machines differ in the last bit of a root, and regions must agree, so it is rounded."""
    return float(np.float32(0.8 / excess ** (1 / 3)))


def _stages(count: int) -> Iterator[tuple[float, float, float, float, float]]:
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


class Chebyshev:
    """Steps from time 0 to `span`. It takes `state` over, and overwrites it."""

    def __init__(
        self,
        problem: Problem,
        crew: Crew,
        state: Array,
        span: float,
        longest: float,
        pace: Pace,
        slope: Array | None = None,
    ) -> None:
        """With the `slope` of a stepper that stood at `pace`, it goes on exactly as that one would."""
        self.problem, self.crew, self.span, self.longest = problem, crew, span, longest
        self.wish, self.time, self.caution = pace
        self.state = state
        self.slope, self.before, self.slope_before, self.spare = (
            aligned_zeros(state.shape, float) for _ in range(ARRAYS - 1)
        )
        self.size = 0.0
        self.rejected = self.unseen = 0
        if slope is None:
            problem.slope(self.time, state, self.slope)
        else:
            self.slope[:] = slope

    @property
    def pace(self) -> Pace:
        return Pace(self.wish, self.time, self.caution)

    def _sum(self, result: Array, *terms: tuple[float, Array]) -> Array:
        weights, arrays = zip(*terms, *[(0.0, terms[0][1])] * (ARRAYS - len(terms)), strict=True)
        self.crew.divide(_combine, range(len(result)), 1, tuple(map(float, weights)), arrays, result)
        return result

    def _attempt(self, size: float, stages: int) -> float:
        """Leave the new state and its slope in `before` and `slope_before`, and return the excess error."""
        start, first_slope, slope = self.state, self.slope, self.slope_before
        last, earlier = self.before, self.spare
        for stage, (at, of_last, of_earlier, of_slope, of_first) in enumerate(_stages(stages)):
            terms = [(1 - of_last - of_earlier, start), (size * of_first, first_slope)]
            if stage:
                self.problem.slope(self.time + at * size, last, slope)
                terms += [(of_last, last), (of_earlier, earlier if stage > 1 else start), (size * of_slope, slope)]
            last, earlier = self._sum(earlier, *terms), last
        self.before, self.spare = last, earlier
        self.problem.slope(self.time + size, last, slope)
        error = self._sum(self.spare, (0.8, start), (-0.8, last), (0.4 * size, first_slope), (0.4 * size, slope))
        return self.problem.excess(error, last)

    def step(self, until: float = 0.0) -> bool:
        """False if no step is short enough. It takes one step only, so any time `until` will do."""
        estimate = self.problem.fastest(self.time, self.state) + 1 / self.span
        self.wish = self.wish or 0.1 / estimate
        growth = _GROWTH
        while math.isfinite(estimate) and self.wish > 1e-14 * self.time + 1e-60 * self.span:
            fastest, left = self.caution * estimate, self.span - self.time
            size = min(self.wish, self.longest, _REACH * _MOST_STAGES**2 / fastest)
            size = left if 1.1 * size >= left else size
            excess = self._attempt(size, stages_for(size * fastest))
            if excess <= 1:
                self.state, self.before = self.before, self.state
                self.slope, self.slope_before = self.slope_before, self.slope
                self.problem.accept(self.spare, self.state, self.slope)
                self.size = size
                self.time = self.span if size == left else self.time + size
                self.wish = size * min(growth, _change(excess + 1e-9))
                self.caution = max(1.0, 0.95 * self.caution)
                return True
            self.rejected += 1
            growth = 1.0
            if excess < _BLOW_UP:
                self.wish = size * max(0.2, _change(excess))
            else:
                self.wish = size / 3
                self.caution = min(1.5 * self.caution, 100.0)
        return False

    def at(self, time: float) -> Array:
        """Hermite's interpolation within the last step. The array is valid until the next call."""
        x = 1 - (self.time - time) / self.size
        size = self.size
        blend = x * x * (3 - 2 * x)
        ends = ((1 - blend, self.before), (blend, self.state))
        slopes = ((size * x * (1 - x) ** 2, self.slope_before), (size * x * x * (x - 1), self.slope))
        return self._sum(self.spare, *ends, *slopes)
