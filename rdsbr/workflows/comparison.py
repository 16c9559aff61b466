"""The error of an approximation, with a 99% interval, from independent groups of exact runs.

A species' error is the sum of |approximate - exact| over compartments and output times after 0, over
the sum of the exact values. Noise inflates such a sum, so the two ends of the interval need care.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..base.arrays import Array

FEWEST_GROUPS = 4
_CONFIDENCE = 0.995  # on each side
UNSEEN = -math.log(0.01)  # the expected number of events that the runs may have missed altogether
_MARGIN = 1.1  # on the noise; with a score one higher, for the long tail of a sum of absolute values
_WEIGHT_FLOOR = 0.05  # of the average cell


class Error(NamedTuple):
    """A relative error and its confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        """An error that could be all noise is shown by its bound alone."""
        if math.isnan(self.value) or (self.low == 0 and self.high > 1):
            return "unknown"
        if self.low == self.high:
            return f"{self.value:.2%}"
        return f"{self.value:.2%} [{self.low:.2%}, {self.high:.2%}]" if self.low else f"under {self.high:.2%}"


UNKNOWN = Error(math.nan, 0.0, math.inf)
NO_ERROR = Error(0.0, 0.0, 0.0)


def exact_error(approximate: Array, exact: Array) -> Error:
    value = float(abs(approximate - exact).sum() / max(exact.sum(), 1e-12 * exact.size))
    return Error(value, value, value)


def _score(groups: int) -> float:
    return float(stdtrit(groups - 1, _CONFIDENCE))


def _from_squares(differences: Array, approximate: Array) -> tuple[float, float]:
    """An estimate and a bound for sum |d| <= sqrt(sum w * sum d^2 / w), with weights w like the values.

    Products of different groups give sum d^2 / w with no bias from noise. Over many cells, that shows an
    error far below the noise of any one of them.
    """
    count = len(differences)
    weights = abs(approximate) + _WEIGHT_FLOOR * abs(approximate).mean()
    if not weights.any():
        return math.inf, math.inf
    scaled = differences * np.sqrt(weights.sum() / weights).astype(differences.dtype)
    centre = scaled.mean(axis=0)
    scaled -= centre
    freedom = count - 1
    covariance = (scaled @ scaled.T).astype(float) / freedom
    square = float(np.square(centre, dtype=float).sum()) - np.trace(covariance) / count
    # The Frobenius norm of one group's covariance, which bounds its largest eigenvalue.
    excess = max((covariance**2).sum() - np.trace(covariance) ** 2 / freedom, 0)
    norm = math.sqrt(excess * freedom**2 / ((freedom - 1) * (freedom + 2)))
    score = _score(count)
    along = float((scaled @ centre).var(ddof=1)) / max(float(centre @ centre), 1e-300)
    lead = score * math.sqrt(max(norm, along) / count)
    highest = max(square, 0) + score * norm * math.sqrt(2 / (count * freedom))
    return math.sqrt(max(square, 0)), lead + math.sqrt(lead**2 + highest)


def _signed(differences: Array, signs: Array) -> Array:
    """[group]"""
    return np.array([(group * signs).sum(dtype=float) for group in differences])


def _from_below(differences: Array) -> tuple[float, float]:
    """An estimate and a bound. Each half of the groups measures with the signs that the other half gives."""
    count = len(differences)
    if differences[0].size == 1:
        size = abs(differences.mean())
        return size, size - _score(count) * differences.std(ddof=1) / math.sqrt(count)
    first, second = np.array_split(differences, 2)
    halves = (_signed(first, np.sign(second.sum(axis=0))), _signed(second, np.sign(first.sum(axis=0))))
    size = np.mean([half.mean() for half in halves])
    spread = math.sqrt(np.mean([half.var(ddof=1) for half in halves]))
    return size, size - _score(count - 1) * spread / math.sqrt(count / 2)


def sampled_error(approximate: Array, groups: Array, runs: int, missed: float = 0.0) -> Error:
    """`groups` is [group, time, place], each an unbiased estimate of the exact values.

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
    views = (differences, differences.sum(axis=1), by_time, by_time.sum(axis=1))
    from_below, low = np.max([_from_below(view) for view in views], axis=0)
    seen = _signed(differences, np.sign(differences.sum(axis=0)))
    from_squares, square_bound = _from_squares(differences.reshape(count, -1), approximate.ravel())
    high = min(seen.mean() + _score(count) * seen.std(ddof=1) / math.sqrt(count), square_bound)
    value = max((from_below + min(seen.mean(), from_squares)) / 2, from_below, 0)
    widening = 1 + value / total  # since the same noise is in the total
    below, above = (max(widening * gap, UNSEEN / runs, missed) for gap in (value - low, high - value))
    return Error(*(float(max(end, 0) / total) for end in (value, value - below, value + above)))


def noise_bound(groups: Array, standard_errors: Array, runs: int) -> float:
    """The upper end of the interval for the error of the sampled means themselves.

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
    return max(expected * (_MARGIN + (_score(count) + 1) * variation), UNSEEN / runs) / total
