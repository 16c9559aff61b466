"""Measures the errors in c from quadrature, thinning and the window, using chi summed over each window."""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.jit import kernel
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
    """gross[site, source, lane] is W from gross fluxes. heirs and shares [lane, STENCIL] interpolate each node."""
    sites, pairs, count, nodes = field.overlap.shape
    # Half the gap between the trapezoid rule and the third-order weights is the latter's own error.
    end, last, before = (step.end - step.size / 2) / 2, (step.last - step.size / 2) / 2, step.before / 2
    for site in range(sites):
        for lane in range(nodes):
            escaped[lane] += field.leak[site, lane] * field.mass[site, lane]
        for p in range(pairs):
            size = 0.0
            for q in range(count):
                chi = field.overlap[site, p, q]
                gap = last * chi[step.last_lane] * sources[site, 0, count + q]
                gap += before * chi[step.before_lane] * sources[site, 1, count + q]
                if source_of[p] == q:
                    gap += end * drift[site, drift.shape[1] - count + q]
                    size += step.end * drift[site, drift.shape[1] - count + q]
                errors.quadrature[p] += abs(gap)
                for lane in range(nodes):
                    weight = abs(gross[site, q, lane])
                    residual = chi[lane]
                    for heir in range(STENCIL):
                        residual -= shares[lane, heir] * chi[heirs[lane, heir]]
                    part = weight * abs(chi[lane])
                    size += part
                    errors.by_node[0, p, lane] += part
                    errors.by_node[1, p, lane] += weight * abs(residual)
                    errors.by_node[2, p, lane] += part * field.leak[site, lane] ** 2
            if p < sensitivity.shape[2]:
                for a in range(sensitivity.shape[1]):
                    errors.sensitivity[a, p] += sensitivity[site, a, p] * size
                errors.sensitivity[-1, p] += size
