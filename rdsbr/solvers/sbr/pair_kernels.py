"""This module turns responses into pair correlations: chi = R R, and c = sum over sources and nodes of chi W."""

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import NARROW, broadcast_narrow, load_at, load_narrow, store_at, sum_lanes
from ...space.windows import Windows
from .layout import HistoryLayout
from .storage import SiteFields, response_at, stage_at


@inline_kernel
def _chi(response: Array, a: int, b: int, i: int, j: int) -> Array:
    """Return R_ai R_bj, summed over both orders of a source of two species. The indices are flat offsets."""
    value = load_narrow(response, a + i) * load_narrow(response, b + j)
    if i != j:
        value += load_narrow(response, a + j) * load_narrow(response, b + i)
    return value


@inline_kernel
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
        store_at(summed_chi, v, broadcast_narrow(summed_chi, 0.0))
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        site = load_at(windows.sites, place)
        now, soon = response_at(layout, place, 0), stage_at(layout, slot, 0)
        for p in range(pairs):
            a, b = load_at(layout.pairs, 2 * p) * stride, load_at(layout.pairs, 2 * p + 1) * stride
            c_now, c_next = broadcast_narrow(response, 0.0), broadcast_narrow(response, 0.0)
            for q in range(sources):
                i, j = load_at(layout.sources, 2 * q) * nodes, load_at(layout.sources, 2 * q + 1) * nodes
                weights, summed = (source * sources + q) * nodes, ((source * pairs + p) * sources + q) * nodes
                keeps_slots = layout.full and p < layout.n_flux_pairs and q < layout.n_memory_sources
                for m in range(0, nodes, NARROW):
                    c_now += _chi(response, now + a + m, now + b + m, i, j) * load_narrow(fields.weight, weights + m)
                    chi = _chi(predicted, soon + a + m, soon + b + m, i, j)
                    c_next += chi * load_narrow(fields.next_weight, weights + m)
                    store_at(summed_chi, summed + m, load_narrow(summed_chi, summed + m) + chi)
                    if keeps_slots:
                        row = (source * bubble.shape[1] + slot) * layout.n_flux_pairs + p
                        store_at(bubble, (row * layout.n_memory_sources + q) * nodes + m, chi)
            entry = site * pairs + p
            if moved:
                store_at(fields.corrected_c, entry, load_at(fields.corrected_c, entry) + sum_lanes(c_now))
            store_at(fields.predicted_c, entry, load_at(fields.predicted_c, entry) + sum_lanes(c_next))
    if layout.full:
        return
    for p in range(layout.n_flux_pairs):  # The local self-energy uses chi summed over the window.
        start, terms = (source * pairs + p) * sources * nodes, layout.n_memory_sources * nodes
        for m in range(0, terms, NARROW):
            store_at(bubble, (source * layout.n_flux_pairs + p) * terms + m, load_narrow(summed_chi, start + m))
