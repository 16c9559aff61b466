"""This module computes a law's average F over independent Poisson counts, with its derivatives by the means.

A tensor product of the quadrature rules of `poisson.py` sums over up to three species at once. A law of more species
is taken as a sum of parts in three, or two, with the others held at their means. That is its truncated anchored ANOVA
expansion, also known as cut-HDMR.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from .laws import NONSMOOTH, SMOOTH
from .poisson import DERIVATIVES, LARGE_MEAN, MAX_NODES, quadrature_rule
from .tape import Tape, run_tape_along

MAX_INPUTS = 12
_MAX_FOR_TRIPLES = 6
_CHUNK = 64  # the number of nodes at which the tape is run at once
# The number of nodes to aim for, for a smooth and a non-smooth law, by the number of species in a part.
_TARGET_NODES = np.array([[0, 64, 32, 22], [0, MAX_NODES - 8, 128, 40]])
_STRIDES = np.array([DERIVATIVES**2, DERIVATIVES, 1])  # the strides of the three species in `cube`
_NEGLIGIBLE = 1e-9  # a law may be singular at counts that are less likely than this


class PoissonAverages(NamedTuple):
    """These arrays hold the Poisson average of one law and its derivatives, indexed by the law's input species.

    Attributes:
        correlation: The pair correlations c[input, input], which the caller fills.
        value: The average F, as an array of one entry.
        first, second, third: The derivatives of F by the means.
        fourth: At [j, l], half the sum over i and k of c_ik F_ikjl.
        nodes, weights, sizes: The quadrature rule of each input. The last rule has one node, and stands for no species.
        part: The three inputs of the part that is being summed, outermost first.
        point, rows: The counts at which the law is evaluated, and the tape's registers for a chunk of nodes.
        line, plane, cube: The sums over the innermost one, two and three inputs, by order of derivative in each.
    """

    correlation: Array
    value: Array
    first: Array
    second: Array
    third: Array
    fourth: Array
    nodes: Array
    weights: Array
    sizes: Array
    part: Array
    point: Array
    rows: Array
    line: Array
    plane: Array
    cube: Array

    @classmethod
    def empty(cls, inputs: int, species: int, registers: int) -> "PoissonAverages":
        """Return arrays with room for a law of so many inputs and registers, in a network of so many species."""
        inputs = min(inputs, MAX_INPUTS)
        weights = np.zeros((inputs + 1, DERIVATIVES, MAX_NODES))
        weights[-1, 0, 0] = 1
        return cls(
            correlation=np.zeros((inputs, inputs)),
            value=np.zeros(1),
            first=np.zeros(inputs),
            second=np.zeros((inputs, inputs)),
            third=np.zeros((inputs, inputs, inputs)),
            fourth=np.zeros((inputs, inputs)),
            nodes=np.zeros((inputs + 1, MAX_NODES)),
            weights=weights,
            sizes=np.ones(inputs + 1, np.int64),
            part=np.zeros(3, np.int64),
            point=np.zeros(species + 1),
            rows=np.zeros((registers, _CHUNK)),
            line=np.zeros(DERIVATIVES),
            plane=np.zeros(DERIVATIVES**2),
            cube=np.zeros(DERIVATIVES**3),
        )


def evaluation_count(degrees: Array, mean: Array) -> float:
    """Estimate how often one average evaluates a law, from its degree in each input and that input's mean."""
    size = len(degrees)
    order = _expansion_order(size, int(((degrees >= SMOOTH) & (mean < LARGE_MEAN)).sum()))
    summed = np.minimum(7 + mean + 9 * np.sqrt(mean), _TARGET_NODES[(degrees == NONSMOOTH).astype(int), order] + 10)
    nodes = np.where(degrees < SMOOTH, degrees + 1, np.where(mean < LARGE_MEAN, summed, DERIVATIVES))
    return math.comb(size, order) * float(np.exp(np.log(nodes).mean() * order)) if size else 1.0


@kernel
def _expansion_order(inputs: int, summed: int) -> int:
    """Return the number of species in the largest parts of the expansion.

    `summed` is the number of inputs in which the law is no polynomial, and which have too few molecules to take it
    for one.
    """
    return min(inputs, 3 if inputs == 3 or (inputs <= _MAX_FOR_TRIPLES and summed > 1) else 2)


@inline_kernel
def _part_weight(inputs: int, order: int, size: int) -> float:
    """Return the weight of a part in `size` species: (-1)^k binomial(inputs - size - 1, k), for k = order - size."""
    weight = 1.0
    for k in range(order - size):
        weight *= -(inputs - size - 1 - k) / (k + 1)
    return weight


@kernel
def poisson_average(
    tape: Tape, formula: int, inputs: Array, degrees: Array, coefficients: Array, mean: Array, work: PoissonAverages
) -> None:
    """Fill `work` with the Poisson average of a formula and its derivatives, at the means mean[species].

    `inputs` lists the species that the formula depends on, and `degrees` gives its degree in each.
    """
    size = len(inputs)
    n_rules = len(work.sizes)
    summed = 0
    work.value[0] = 0.0
    for i in range(size):
        summed += degrees[i] >= SMOOTH and mean[inputs[i]] < LARGE_MEAN
        work.first[i] = 0.0
        for j in range(size):
            work.second[i, j] = work.fourth[i, j] = 0.0
            work.third[i, j, :size] = 0.0
    order = _expansion_order(size, summed)
    for i in range(size):
        target = _TARGET_NODES[np.int64(degrees[i] == NONSMOOTH), order]
        work.sizes[i] = quadrature_rule(mean[inputs[i]], degrees[i], target, work.nodes[i], work.weights[i], work.line)
    for k in range(-1, size):  # -1 stands for no species, whose rule is the last
        for j in range(-1, max(k, 0)):
            for i in range(-1, max(j, 0)):
                members = (i >= 0) + (j >= 0) + (k >= 0)
                weight = _part_weight(size, order, members) if members <= order else 0.0
                if weight:
                    work.part[0], work.part[1], work.part[2] = i % n_rules, j % n_rules, k % n_rules
                    _sum_part(tape, formula, inputs, coefficients, mean, work)
                    _add_part(work, 3 - members, weight)


@inline_kernel
def _sum_part(tape: Tape, formula: int, inputs: Array, coefficients: Array, mean: Array, work: PoissonAverages) -> None:
    """Fill `work.cube` with the average of one part, indexed by the order of the derivative by each of its species."""
    part, point, weights = work.part, work.point, work.weights
    for place in (0, 1):  # the longest rule goes innermost
        if part[place] < len(inputs) and work.sizes[part[place]] > work.sizes[part[2]]:
            part[place], part[2] = part[2], part[place]
    for a in inputs:
        point[a] = mean[a]
    spare = len(point) - 1  # the entry that takes the nodes of no species
    outer = inputs[part[0]] if part[0] < len(inputs) else spare
    middle = inputs[part[1]] if part[1] < len(inputs) else spare
    inner = inputs[part[2]] if part[2] < len(inputs) else -1
    outer_derivatives = DERIVATIVES if outer != spare else 1
    work.cube[:] = 0.0
    for x in range(work.sizes[part[0]]):
        point[outer] = work.nodes[part[0], x]
        work.plane[:] = 0.0
        for y in range(work.sizes[part[1]]):
            point[middle] = work.nodes[part[1], y]
            _sum_line(tape, formula, inner, coefficients, weights[part[0], 0, x] * weights[part[1], 0, y], work)
            for p in range(DERIVATIVES):
                for q in range(DERIVATIVES):
                    work.plane[p * DERIVATIVES + q] += weights[part[1], p, y] * work.line[q]
        for p in range(outer_derivatives):
            for entry in range(len(work.plane)):
                work.cube[p * len(work.plane) + entry] += weights[part[0], p, x] * work.plane[entry]


@inline_kernel
def _sum_line(tape: Tape, formula: int, inner: int, coefficients: Array, chance: float, work: PoissonAverages) -> None:
    """Fill `work.line` with the average over the innermost species, `inner`, and its derivatives.

    `chance` is the probability of the counts of the two outer species.
    """
    innermost = work.part[2]
    work.line[:] = 0.0
    for start in range(0, work.sizes[innermost], _CHUNK):
        nodes = work.nodes[innermost, start : min(start + _CHUNK, work.sizes[innermost])]
        values = work.rows[run_tape_along(tape, formula, work.point, coefficients, inner, nodes, work.rows)]
        for m in range(len(nodes)):
            if not math.isfinite(values[m]) and abs(chance * work.weights[innermost, 0, start + m]) < _NEGLIGIBLE:
                values[m] = 0.0
        for k in range(DERIVATIVES):
            total = 0.0
            for m in range(len(nodes)):
                total += work.weights[innermost, k, start + m] * values[m]
            work.line[k] += total


@inline_kernel
def _add_part(work: PoissonAverages, first: int, weight: float) -> None:
    """Add `work.cube` to the average and its derivatives, with this weight. The part's inputs are work.part[first:]."""
    part, cube = work.part, work.cube
    work.value[0] += weight * cube[0]
    for p in range(first, 3):
        work.first[part[p]] += weight * cube[_STRIDES[p]]
        for q in range(first, 3):
            twice = _STRIDES[p] + _STRIDES[q]
            work.second[part[p], part[q]] += weight * cube[twice]
            for r in range(first, 3):
                work.third[part[p], part[q], part[r]] += weight * cube[twice + _STRIDES[r]]
                for s in range(first, 3):
                    fourth = weight * cube[twice + _STRIDES[r] + _STRIDES[s]]
                    work.fourth[part[p], part[q]] += 0.5 * work.correlation[part[r], part[s]] * fourth
