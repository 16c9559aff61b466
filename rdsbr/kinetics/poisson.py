"""This module makes quadrature rules for averages over a Poisson count, from a fraction of a molecule to any number.

A rule is nodes n_m and weights W[k, m], such that the sum of W[k, m] g(n_m) is the k-th derivative of E g(n)
by the mean. That is also the average of the k-th forward difference of g.

A polynomial of low degree gets an interpolatory rule, as does any law at a very large mean. Otherwise the rule sums
over every count if the mean is small, and is the trapezoid rule over every few counts if it is not.
"""

import math

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from .laws import MAX_DEGREE, NONSMOOTH

DERIVATIVES = 5
MAX_NODES = 2100
LARGE_MEAN = 1e5  # from this mean on, a smooth law is taken for a polynomial near it
_LARGE_IF_NONSMOOTH = 1e12
_TAIL = 1e-13  # the least probability that is summed
_REACH = 7.0  # the sum reaches this many standard deviations from the mean
_FIRST_STRIDED = 12.0  # below this mean, leaving out every other count would show
_WIDEST_STRIDE = 0.8  # in standard deviations
_OFFSETS = np.array([0.0, 1, -1, 2, -2])
_BINOMIAL = np.array([[math.comb(p, q) for q in range(DERIVATIVES)] for p in range(DERIVATIVES)], float)
_VANDERMONDE = [np.vander(_OFFSETS[:size], increasing=True) for size in range(1, MAX_DEGREE + 2)]
# These are the coefficients [degree, power, node] of the Lagrange polynomials through the first degree + 1 offsets.
_LAGRANGE = np.array([np.pad(np.linalg.inv(matrix), (0, MAX_DEGREE - p)) for p, matrix in enumerate(_VANDERMONDE)])


@kernel
def quadrature_rule(mean: float, degree: int, target: int, nodes: Array, weights: Array, moments: Array) -> int:
    """Fill `nodes` and `weights` with a rule for a function of this degree, and return the number of nodes.

    That number stays near `target` where it can. `moments` is scratch for 5 numbers.
    """
    if degree <= MAX_DEGREE:
        return _interpolatory(mean, degree, max(1.0, 0.01 * mean), nodes, weights, moments)
    if not mean < (_LARGE_IF_NONSMOOTH if degree == NONSMOOTH else LARGE_MEAN):
        spacing = max(1.5 * math.sqrt(mean), 1e-6 * mean)  # a narrower one would turn round-off into derivatives
        return _interpolatory(mean, MAX_DEGREE, spacing, nodes, weights, moments)
    return _every_count(mean, nodes, weights) if mean < _FIRST_STRIDED else _strided(mean, target, nodes, weights)


@inline_kernel
def _interpolatory(mean: float, degree: int, spacing: float, nodes: Array, weights: Array, moments: Array) -> int:
    """Fill an interpolatory rule that is exact up to this degree, and return its size.

    `moments` holds those of z = (n - mean) / spacing, and then the averages of the forward differences of its powers.
    """
    step = 1 / spacing
    moments[0] = 1.0
    moments[1] = 0.0
    moments[2] = mean * step**2
    moments[3] = mean * step**3
    moments[4] = (3 * mean + 1) * step**2 * moments[2]
    for k in range(DERIVATIVES):
        for m in range(degree + 1):
            nodes[m] = mean + spacing * _OFFSETS[m]
            weights[k, m] = 0.0
            for power in range(degree + 1):
                weights[k, m] += _LAGRANGE[degree, power, m] * moments[power]
        for power in range(MAX_DEGREE, -1, -1):
            moments[power] = 0.0
            for lower in range(power):
                moments[power] += _BINOMIAL[power, lower] * moments[lower] * step ** (power - lower)
    return degree + 1


@inline_kernel
def _every_count(mean: float, nodes: Array, weights: Array) -> int:
    """Fill a rule that sums over every likely count, and return its size.

    For a mean a little below 0, as integrators make, the averages are continued along their tangent.
    """
    positive = max(mean, 0.0)
    probability = math.exp(-positive)
    size = 0
    while probability > _TAIL * min(positive, 1.0):
        weights[0, size] = probability
        size += 1
        probability *= positive / size
    weights[0, size : size + DERIVATIVES - 1] = 0.0
    size += DERIVATIVES - 1
    for m in range(size):
        nodes[m] = m
        for k in range(1, DERIVATIVES):
            weights[k, m] = (weights[k - 1, m - 1] if m else 0.0) - weights[k - 1, m]
    if mean < 0:
        for m in range(size):
            weights[0, m] += mean * weights[1, m]
    return size


@inline_kernel
def _log_probability(count: float, mean: float) -> float:
    """Return the logarithm of a Poisson probability. For a large count, Stirling's series avoids cancellation."""
    if count < 30:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    stirling = 0.5 * math.log(2 * math.pi * count) + (1 - (1 - 2 / (7 * count**2)) / (30 * count**2)) / (12 * count)
    return count - mean - count * math.log1p((count - mean) / mean) - stirling


@inline_kernel
def _strided(mean: float, target: int, nodes: Array, weights: Array) -> int:
    """Fill a rule that sums over every few counts, and return its size.

    This is the trapezoid rule, which converges exponentially once the stride is below the standard deviation.
    """
    deviation = math.sqrt(mean)
    low = max(mean - _REACH * deviation + 4, 0.0)
    high = mean + _REACH * deviation + 10
    stride = max(min(np.ceil((high - low) / target), np.floor(_WIDEST_STRIDE * deviation)), 1.0)
    first = np.floor(low / stride) * stride
    size = int((high - first) / stride) + 1
    for m in range(size):
        nodes[m] = count = first + m * stride
        weights[0, m] = math.exp(_log_probability(count, mean))
        for k in range(DERIVATIVES - 1):  # the recurrence of the Charlier polynomials
            weights[k + 1, m] = ((count - mean - k) * weights[k, m] - (k * weights[k - 1, m] if k else 0.0)) / mean
    scale = 1 / weights[0, :size].sum()
    for k in range(DERIVATIVES):  # the tails that are cut off must not give a constant a derivative
        total = weights[k, :size].sum()
        for m in range(size):
            weights[k, m] = scale * (weights[k, m] - (total * weights[0, m] if k else 0.0))
    return size
