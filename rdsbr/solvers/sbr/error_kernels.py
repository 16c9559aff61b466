"""Measures the errors in c from quadrature, thinning and the window, using chi summed over each window."""

from typing import Any, NamedTuple

from ...base.arrays import Array
from ...base.jit import inner, kernel
from ...base.simd import NARROW, at, doubles, gathered, magnitude, narrow, put, total
from .plan import STENCIL, Step
from .storage import Field


class PairErrors(NamedTuple):
    """Sums over compartments.

    Attributes:
        quadrature: [pair] the error in c from the rule for the memory integral.
        by_node: [3, pair, lane] each node's gross contribution to c, the error that dropping it would make,
            and its contribution times the square of the share that has left its window.
        sensitivity: [species + 1, feeding pair] |d(S f)/dc| weighted by the gross size of c; then the weights.
    """

    quadrature: Array
    by_node: Array
    sensitivity: Array


@inner
def _add(array: Array, offset: int, value: Any) -> None:
    put(array, offset, narrow(array, offset) + value)


@kernel
def measure(
    field: Field,
    source_of: Array,
    gross: Array,
    sources: Array,
    drift: Array,
    sensitivity: Array,
    step: Step,
    heirs: Array,
    shares: Array,
    errors: PairErrors,
    escaped: Array,
) -> None:
    """gross[site, source, lane] is W from gross fluxes. heirs and shares [STENCIL, lane] interpolate each node."""
    sites, pairs, count, nodes = field.overlap.shape
    chi = field.overlap
    # Half the gap between the trapezoid rule and the third-order weights is the latter's own error.
    end, last, before = (step.end - step.size / 2) / 2, (step.last - step.size / 2) / 2, step.before / 2
    for site in range(sites):
        for lane in range(0, nodes, NARROW):
            _add(escaped, lane, doubles(field.leak, site * nodes + lane) * doubles(field.mass, site * nodes + lane))
        for p in range(pairs):
            size = 0.0
            for q in range(count):
                start = ((site * pairs + p) * count + q) * nodes
                gap = last * at(chi, start + step.last_lane) * sources[site, 0, count + q]
                gap += before * at(chi, start + step.before_lane) * sources[site, 1, count + q]
                if source_of[p] == q:
                    gap += end * drift[site, drift.shape[1] - count + q]
                    size += step.end * drift[site, drift.shape[1] - count + q]
                errors.quadrature[p] += abs(gap)
                for lane in range(0, nodes, NARROW):
                    value, leak = doubles(chi, start + lane), doubles(field.leak, site * nodes + lane)
                    weight = magnitude(doubles(gross, (site * count + q) * nodes + lane))
                    part = weight * magnitude(value)
                    for heir in range(STENCIL):
                        value -= narrow(shares, heir * nodes + lane) * gathered(chi, start, heirs, heir * nodes + lane)
                    size += total(part)
                    _add(errors.by_node, p * nodes + lane, part)
                    _add(errors.by_node, (pairs + p) * nodes + lane, weight * magnitude(value))
                    _add(errors.by_node, (2 * pairs + p) * nodes + lane, part * leak * leak)
            if p < sensitivity.shape[2]:
                for a in range(sensitivity.shape[1]):
                    errors.sensitivity[a, p] += sensitivity[site, a, p] * size
                errors.sensitivity[-1, p] += size
