"""This module turns responses into pair correlations: chi = R R, and c = sum over sources and nodes of chi W."""

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import NARROW, at, narrow, narrow_of, put, total
from ...space.windows import Windows
from .layout import HistoryLayout
from .storage import SiteFields, response_at, stage_at


@inner
def _chi(response: Array, a: int, b: int, i: int, j: int) -> Array:
    """Return R_ai R_bj, summed over both orders of a source of two species. The indices are flat offsets."""
    value = narrow(response, a + i) * narrow(response, b + j)
    if i != j:
        value += narrow(response, a + j) * narrow(response, b + i)
    return value


@inner
def correlate(
    layout: HistoryLayout, windows: Windows, fields: SiteFields, response: Array, predicted: Array, y: int, moved: bool
) -> None:
    """Add the part of c that source `y` causes to the compartments of its window, and store its predicted chi.

    The `predicted` responses give c at the end of the next step. If a step has just `moved` them, the `response`s
    themselves give the corrected c at the end of that step.
    """
    stride = layout.stride
    nodes = layout.nodes
    pairs = len(layout.pairs)
    sources = len(layout.sources)
    source = windows.sites[y, 0]
    summed_chi, bubble = fields.summed_chi, fields.next_bubble
    for v in range(source * pairs * sources * nodes, (source + 1) * pairs * sources * nodes, NARROW):
        put(summed_chi, v, narrow_of(summed_chi, 0.0))
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        site = at(windows.sites, place)
        now, soon = response_at(layout, place, 0), stage_at(layout, slot, 0)
        for p in range(pairs):
            a, b = at(layout.pairs, 2 * p) * stride, at(layout.pairs, 2 * p + 1) * stride
            c_now, c_next = narrow_of(response, 0.0), narrow_of(response, 0.0)
            for q in range(sources):
                i, j = at(layout.sources, 2 * q) * nodes, at(layout.sources, 2 * q + 1) * nodes
                weights, summed = (source * sources + q) * nodes, ((source * pairs + p) * sources + q) * nodes
                keeps_slots = layout.full and p < layout.feeding and q < layout.responsive
                for m in range(0, nodes, NARROW):
                    c_now += _chi(response, now + a + m, now + b + m, i, j) * narrow(fields.weight, weights + m)
                    chi = _chi(predicted, soon + a + m, soon + b + m, i, j)
                    c_next += chi * narrow(fields.next_weight, weights + m)
                    put(summed_chi, summed + m, narrow(summed_chi, summed + m) + chi)
                    if keeps_slots:
                        row = (source * bubble.shape[1] + slot) * layout.feeding + p
                        put(bubble, (row * layout.responsive + q) * nodes + m, chi)
            if moved:
                put(fields.corrected_c, site * pairs + p, at(fields.corrected_c, site * pairs + p) + total(c_now))
            put(fields.predicted_c, site * pairs + p, at(fields.predicted_c, site * pairs + p) + total(c_next))
    if layout.full:
        return
    for p in range(layout.feeding):  # The local self-energy uses chi summed over the window.
        start, terms = (source * pairs + p) * sources * nodes, layout.responsive * nodes
        for m in range(0, terms, NARROW):
            put(bubble, (source * layout.feeding + p) * terms + m, narrow(summed_chi, start + m))
