"""This module measures the errors in c from quadrature, thinning and the finite windows.

It uses chi summed over each window, and adds up absolute values, so that errors cannot cancel by chance.
"""

from typing import Any, NamedTuple

from ...base.arrays import Array
from ...base.jit import inner, kernel
from ...base.simd import NARROW, at, doubles, gathered, magnitude, narrow, put, total
from .storage import SiteFields
from .time_step import STENCIL_SIZE, TimeStep


class ErrorSums(NamedTuple):
    """Absolute errors in c, summed over compartments.

    Attributes:
        quadrature: [pair] The error from the quadrature rule of the memory integral.
        by_node: [3, pair, lane] Each node's gross contribution to c, the error that dropping it would make, and its
            contribution times the square of the fraction that has left its window.
        sensitivity: [species + 1, flux pair] |d(S f)/dc| weighted by the gross size of c. The last row sums the
            weights.
    """

    quadrature: Array
    by_node: Array
    sensitivity: Array


@inner
def _add(array: Array, offset: int, value: Any) -> None:
    """Add a vector to the array at this flat offset."""
    put(array, offset, narrow(array, offset) + value)


@kernel
def measure(
    fields: SiteFields,
    source_of: Array,
    gross: Array,
    sources: Array,
    reaction_rhs: Array,
    sensitivity: Array,
    step: TimeStep,
    stencil: Array,
    stencil_weights: Array,
    errors: ErrorSums,
    escaped: Array,
) -> None:
    """Add the errors in c at the end of `step`, in each of a region's compartments, to `errors`."""
    sites, pairs, n_sources, nodes = fields.summed_chi.shape
    chi = fields.summed_chi
    # Half the difference between the trapezoid rule and the third-order weights is the latter's own error.
    end, last, before = (step.w_new - step.size / 2) / 2, (step.w_last - step.size / 2) / 2, step.w_before / 2
    for site in range(sites):
        for lane in range(0, nodes, NARROW):
            _add(escaped, lane, doubles(fields.leak, site * nodes + lane) * doubles(fields.mass, site * nodes + lane))
        for p in range(pairs):
            gross_c = 0.0
            for q in range(n_sources):
                start = ((site * pairs + p) * n_sources + q) * nodes
                difference = last * at(chi, start + step.last_lane) * sources[site, 0, n_sources + q]
                difference += before * at(chi, start + step.before_lane) * sources[site, 1, n_sources + q]
                if source_of[p] == q:
                    difference += end * reaction_rhs[site, reaction_rhs.shape[1] - n_sources + q]
                    gross_c += step.w_new * reaction_rhs[site, reaction_rhs.shape[1] - n_sources + q]
                errors.quadrature[p] += abs(difference)
                for lane in range(0, nodes, NARROW):
                    value, leak = doubles(chi, start + lane), doubles(fields.leak, site * nodes + lane)
                    weight = magnitude(doubles(gross, (site * n_sources + q) * nodes + lane))
                    part = weight * magnitude(value)
                    for k in range(STENCIL_SIZE):
                        value -= narrow(stencil_weights, k * nodes + lane) * gathered(
                            chi, start, stencil, k * nodes + lane
                        )
                    gross_c += total(part)
                    _add(errors.by_node, p * nodes + lane, part)
                    _add(errors.by_node, (pairs + p) * nodes + lane, weight * magnitude(value))
                    _add(errors.by_node, (2 * pairs + p) * nodes + lane, part * leak * leak)
            if p < sensitivity.shape[2]:
                for a in range(sensitivity.shape[1]):
                    errors.sensitivity[a, p] += sensitivity[site, a, p] * gross_c
                errors.sensitivity[-1, p] += gross_c
