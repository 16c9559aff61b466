"""This module estimates the relative L1 error of an approximation from independent groups of exact runs.

A species' error is the sum of |approximate - exact| over compartments and output times after 0, divided by the sum of
the exact values. Its 99% confidence interval comes from the method of batch means, with Student's t distribution.
Noise inflates a sum of absolute values, so each end of the interval has its own estimator. The lower end takes its
signs from one half of the groups and its sizes from the other (cross-fitting). The upper end is the smaller of the
plain sum and a Cauchy-Schwarz bound on an unbiased sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..base.arrays import Array

FEWEST_GROUPS = 4
_CONFIDENCE = 0.995  # Each end of the interval holds with this probability.
UNSEEN = -math.log(0.01)  # If this many events are expected, the runs hold none with a probability of 1%.
_MARGIN = 1.1  # This factor on the noise, and 1 added to the quantile, cover the long tail of a sum of absolute values.
_WEIGHT_FLOOR = 0.05  # Each weight is raised by this fraction of the average value.


class Error(NamedTuple):
    """This is a relative error, with the two ends of its confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        """Return the error as text. One that could be all noise is shown by its upper bound alone."""
        if math.isnan(self.value) or (self.low == 0 and self.high > 1):
            return "unknown"
        if self.low == self.high:
            return f"{self.value:.2%}"
        return f"{self.value:.2%} [{self.low:.2%}, {self.high:.2%}]" if self.low else f"under {self.high:.2%}"


UNKNOWN = Error(math.nan, 0.0, math.inf)
NO_ERROR = Error(0.0, 0.0, 0.0)


def exact_error(approximate: Array, exact: Array) -> Error:
    """Return the error against exact values that have no noise."""
    value = float(abs(approximate - exact).sum() / max(exact.sum(), 1e-12 * exact.size))
    return Error(value, value, value)


def _t_quantile(groups: int) -> float:
    """Return the quantile of Student's t distribution for the mean of this many groups."""
    return float(stdtrit(groups - 1, _CONFIDENCE))


def _from_squares(differences: Array, approximate: Array) -> tuple[float, float]:
    """Return an estimate of sum |d|, and an upper bound, from sum |d| <= sqrt(sum w * sum d^2 / w).

    The weights w follow the values. Products of different groups give sum d^2 / w with no bias from noise. Over many
    values, that shows an error far below the noise of any one of them.
    """
    count = len(differences)
    weights = abs(approximate) + _WEIGHT_FLOOR * abs(approximate).mean()
    if not weights.any():
        return math.inf, math.inf
    scaled = differences * np.sqrt(weights.sum() / weights).astype(differences.dtype)
    centre = scaled.mean(axis=0)
    scaled -= centre
    dof = count - 1
    covariance = (scaled @ scaled.T).astype(float) / dof
    square = float(np.square(centre, dtype=float).sum()) - np.trace(covariance) / count
    # This estimates the Frobenius norm of one group's covariance, which bounds its largest eigenvalue.
    anisotropy = max((covariance**2).sum() - np.trace(covariance) ** 2 / dof, 0)
    norm = math.sqrt(anisotropy * dof**2 / ((dof - 1) * (dof + 2)))
    quantile = _t_quantile(count)
    along = float((scaled @ centre).var(ddof=1)) / max(float(centre @ centre), 1e-300)
    linear_term = quantile * math.sqrt(max(norm, along) / count)
    highest = max(square, 0) + quantile * norm * math.sqrt(2 / (count * dof))
    return math.sqrt(max(square, 0)), linear_term + math.sqrt(linear_term**2 + highest)


def _signed(differences: Array, signs: Array) -> Array:
    """Return the sum of each group's differences, multiplied by these signs."""
    return np.array([(group * signs).sum(dtype=float) for group in differences])


def _from_below(differences: Array) -> tuple[float, float]:
    """Return an estimate of sum |d|, and a lower bound. Each half of the groups uses the signs of the other half."""
    count = len(differences)
    if differences[0].size == 1:
        size = abs(differences.mean())
        return size, size - _t_quantile(count) * differences.std(ddof=1) / math.sqrt(count)
    first, second = np.array_split(differences, 2)
    halves = (_signed(first, np.sign(second.sum(axis=0))), _signed(second, np.sign(first.sum(axis=0))))
    size = np.mean([half.mean() for half in halves])
    spread = math.sqrt(np.mean([half.var(ddof=1) for half in halves]))
    return size, size - _t_quantile(count - 1) * spread / math.sqrt(count / 2)


def sampled_error(approximate: Array, groups: Array, runs: int, missed: float = 0.0) -> Error:
    """Return the error against groups[group, time, place], each of which is an unbiased estimate of the exact values.

    Noise can only raise the expected absolute difference, so that bounds the error from above. Sums over
    times or places can only lower it, and have surer signs, so the best of those bounds it from below.
    `missed` bounds what reactions that the runs have not seen would add to the sum.
    """
    count = len(groups)
    total = float(groups.sum(dtype=float)) / count
    if count < FEWEST_GROUPS or not (total > 0 and np.isfinite(approximate).all()):
        return UNKNOWN
    differences = approximate.astype(groups.dtype) - groups
    by_time = differences.sum(axis=2, dtype=float)
    partial_sums = (differences, differences.sum(axis=1), by_time, by_time.sum(axis=1))
    from_below, low = np.max([_from_below(sums) for sums in partial_sums], axis=0)
    seen = _signed(differences, np.sign(differences.sum(axis=0)))
    from_squares, square_bound = _from_squares(differences.reshape(count, -1), approximate.ravel())
    high = min(seen.mean() + _t_quantile(count) * seen.std(ddof=1) / math.sqrt(count), square_bound)
    value = max((from_below + min(seen.mean(), from_squares)) / 2, from_below, 0)
    widening = 1 + value / total  # The same noise is in the total.
    below, above = (max(widening * gap, UNSEEN / runs, missed) for gap in (value - low, high - value))
    return Error(*(float(max(end, 0) / total) for end in (value, value - below, value + above)))


def noise_bound(groups: Array, standard_errors: Array, runs: int) -> float:
    """Return the upper end of the interval for the error of the sampled means themselves.

    Its expected value follows from their standard errors, and its spread from that of the groups' own errors.
    """
    count = len(groups)
    centre = groups.mean(axis=0)
    total = float(centre.sum(dtype=float))
    if count < FEWEST_GROUPS or not total > 0:
        return math.inf
    own = np.array([abs(group - centre).sum(dtype=float) for group in groups])
    variation = own.std(ddof=1) / own.mean() if own.any() else 0.0
    expected = math.sqrt(2 / math.pi) * float(standard_errors.sum())
    return max(expected * (_MARGIN + (_t_quantile(count) + 1) * variation), UNSEEN / runs) / total
