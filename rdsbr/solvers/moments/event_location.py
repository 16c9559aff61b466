"""This module locates events. It finds when a condition first turns true within one step of the rate equations.

A condition such as 40 < A < 45 can turn true and false again between any two times that are looked at. So the step is
searched by interval arithmetic on its interpolating polynomial. A span is split for as long as the bounds of a
condition leave its truth open.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from ...base.arrays import Array
from ...model.intervals import enclose
from ...model.operations import evaluate
from ...model.syntax import Node

_DEGREE = 12  # This is the highest order of LSODA's own interpolation.
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_SECOND_DERIVATIVE = chebyshev.chebder(np.eye(_DEGREE + 1), 2)
_PARTS, _LEVELS = 16, 10  # A span is split into 16 parts, up to 10 times, which reaches 1e-12 of the step.
_MAX_UNDECIDED = 64  # More undecided spans mean that two sides stay equal, which splitting cannot settle.


class StepPolynomial:
    """This class holds the counts within one step, as a Chebyshev series in x, which runs from -1 to 1.

    The series is that of the change since the start of the step, so a count that stays constant does so exactly.
    """

    def __init__(self, start: float, end: float, counts: Callable[[float], Array], limits: tuple[float, float]) -> None:
        """Fit the series to counts(time).

        `limits` bound the time that conditions see, which keeps it clear of their switches at the ends of the step.
        """
        self.start, self.end, self.limits = start, end, limits
        values = np.array([counts(time) for time in self._times(_NODES).tolist()])
        self._first = values[0]
        self._series = _FIT @ (values - self._first)
        self._curvature = abs(_SECOND_DERIVATIVE @ self._series).sum(axis=0)

    def first_rise(self, conditions: Sequence[Node], truths: Array) -> tuple[float | None, Array, Array]:
        """Search for the first condition to turn true. `truths` are their values before the step.

        Return the time and the counts[species] just after that rise, and the conditions' values just before it. If none
        rises, the time is None, and the values are those at the end of the step.
        """
        points = self._decisive_points(conditions, truths)
        sequence = np.vstack([truths, self._truth_values(conditions, points)])
        rises = _rises(sequence)
        if not len(rises):
            return None, self._first, sequence[-1]
        point = points[rises[0]]
        time = max(float(self._times(point)), np.nextafter(self.start, np.inf))
        return time, self._counts(point), sequence[rises[0]]

    def _decisive_points(self, conditions: Sequence[Node], truths: Array) -> Array:
        """Return values of x, in order, between which no condition changes unseen before the first rise."""
        points = np.array([-1.0, 1.0])
        lows = points[:1]
        width = 2.0
        for _ in range(_LEVELS):
            lows = lows[self._may_change(conditions, lows, width)]
            if not len(lows):
                break
            rises = _rises(np.vstack([truths, self._truth_values(conditions, points)]))
            if len(rises):
                lows = lows[lows < points[rises[0]]]
            if len(lows) > _MAX_UNDECIDED:  # Follow only the span just before a rise, if there is one.
                lows = lows[-1:] if len(rises) else lows[:0]
            width /= _PARTS
            lows = (lows[:, None] + width * np.arange(_PARTS)).ravel()
            points = np.union1d(points, lows)
        return points

    def _may_change(self, conditions: Sequence[Node], lows: Array, width: float) -> Array:
        """Return whether any condition may change within each span of this width."""
        highs = lows + width
        first, last = self._counts(lows), self._counts(highs)
        bulge = self._curvature * width**2 / 8
        counts = (np.minimum(first, last) - bulge, np.maximum(first, last) + bulge)
        times = (self._clipped_times(lows), self._clipped_times(highs))
        may_change = np.zeros(len(lows), bool)
        for condition in conditions:
            with np.errstate(all="ignore"):
                low, high = enclose(condition, times, counts)
            may_change |= (low < high) & (low <= 0) & (high >= 0)
        return may_change

    def _truth_values(self, conditions: Sequence[Node], points: Array) -> Array:
        """Return the value of each condition at these values of x, as [point, condition]."""
        times, counts = self._clipped_times(points), self._counts(points)
        return np.column_stack([np.broadcast_to(evaluate(one, times, counts) != 0, len(points)) for one in conditions])

    def _counts(self, x: Array) -> Array:
        change = chebyshev.chebvander(x, _DEGREE).reshape(*np.shape(x), _DEGREE + 1) @ self._series
        return self._first + change * (np.asarray(x) > -1)[..., None]

    def _times(self, x: Array) -> Array:
        return np.where(x < 1, self.start + (self.end - self.start) * (1 + x) / 2, self.end)

    def _clipped_times(self, x: Array) -> Array:
        return np.clip(self._times(x), *self.limits)


def _rises(sequence: Array) -> Array:
    """Return each row of sequence[time, condition] after which a condition turns true."""
    return np.flatnonzero((sequence[1:] & ~sequence[:-1]).any(axis=1))
