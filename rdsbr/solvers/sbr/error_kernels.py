"""This module measures the errors in c from quadrature, thinning and the finite windows.

It uses chi summed over each window, and adds up absolute values, so that errors cannot cancel by chance.
"""

from typing import Any, NamedTuple

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...base.simd import NARROW, gather_doubles, load_at, load_doubles, load_narrow, store_at, sum_lanes, vector_abs
from .storage import SiteFields
from .time_step import STENCIL_SIZE, Stencils, TimeStep


class ErrorSums(NamedTuple):
    """Absolute errors in c, summed over compartments.

    Attributes:
        quadrature: [pair] The error from the quadrature rule of the memory integral.
        shift: [pair] How far the final corrector moved c in the step before.
        contribution: [pair, lane] Each node's gross contribution to c.
        thinning: [pair, lane] The error that dropping the node would make.
        window: [pair, lane] The contribution times the square of the fraction that has left the node's window.
        escaped: [lane] How much of the node's responses has left their windows.
        sensitivity: [species + 1, flux pair] |d(S f)/dc| weighted by the gross size of c. The last row sums the
            weights.
    """

    quadrature: Array
    shift: Array
    contribution: Array
    thinning: Array
    window: Array
    escaped: Array
    sensitivity: Array


@inline_kernel
def _add(array: Array, offset: int, value: Any) -> None:
    """Add a vector to the array at this flat offset."""
    store_at(array, offset, load_narrow(array, offset) + value)


@kernel
def measure(
    fields: SiteFields,
    source_of: Array,
    sources: Array,
    reaction_rhs: Array,
    sensitivity: Array,
    step: TimeStep,
    stencils: Stencils,
    errors: ErrorSums,
) -> None:
    """Add the errors in c at the end of `step`, in each of a region's compartments, to `errors`.

    `sources` and `reaction_rhs` are those of `MeanState`, and `sensitivity` comes from `mean_kernels.correct`.
    """
    chi = fields.summed_chi
    sites, pairs, n_sources, nodes = chi.shape
    # Half the difference between the trapezoid rule and the third-order weights is the latter's own error.
    new, last, before = (step.w_new - step.size / 2) / 2, (step.w_last - step.size / 2) / 2, step.w_before / 2
    for site in range(sites):
        row = site * nodes
        for lane in range(0, nodes, NARROW):
            _add(errors.escaped, lane, load_doubles(fields.leak, row + lane) * load_doubles(fields.mass, row + lane))
        for p in range(pairs):
            gross_c = 0.0
            for q in range(n_sources):
                start = ((site * pairs + p) * n_sources + q) * nodes
                difference = last * load_at(chi, start + step.last_lane) * sources[site, 0, n_sources + q]
                difference += before * load_at(chi, start + step.before_lane) * sources[site, 1, n_sources + q]
                if source_of[p] == q:
                    difference += new * reaction_rhs[site, reaction_rhs.shape[1] - n_sources + q]
                    gross_c += step.w_new * reaction_rhs[site, reaction_rhs.shape[1] - n_sources + q]
                errors.quadrature[p] += abs(difference)
                for lane in range(0, nodes, NARROW):
                    value, leak = load_doubles(chi, start + lane), load_doubles(fields.leak, row + lane)
                    weight = vector_abs(load_doubles(fields.gross_weight, (site * n_sources + q) * nodes + lane))
                    part = weight * vector_abs(value)
                    for k in range(STENCIL_SIZE):  # This leaves the error of interpolating chi.
                        entry = k * nodes + lane
                        share = load_narrow(stencils.weights, entry)
                        value -= share * gather_doubles(chi, start, stencils.lanes, entry)
                    gross_c += sum_lanes(part)
                    _add(errors.contribution, p * nodes + lane, part)
                    _add(errors.thinning, p * nodes + lane, weight * vector_abs(value))
                    _add(errors.window, p * nodes + lane, part * leak * leak)
            if p < sensitivity.shape[2]:
                for a in range(sensitivity.shape[1]):
                    errors.sensitivity[a, p] += sensitivity[site, a, p] * gross_c
                errors.sensitivity[-1, p] += gross_c
