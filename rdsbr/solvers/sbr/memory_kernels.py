"""This module evaluates and updates the memory integral of the responses.

The integral is dc = sum over nodes of chi dW, where dW is a quadrature weight times dG.
"""

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import WIDE, broadcast_wide, load_at, load_wide, store_at
from ...space.windows import Windows
from .layout import HistoryLayout
from .storage import History, SiteFields, Stages, memory_at, rhs_at, stage_at
from .time_step import STENCIL_SIZE, HistoryUpdate, TimeStep

_MANY_TERMS = 64  # A longer sum is taken row by row.


@inline_kernel
def add_quadrature_terms(layout: HistoryLayout, windows: Windows, history: History, y: int, step: TimeStep) -> None:
    """Add the step's two known terms to dW: those of dG at the last two times."""
    memory, stride = history.memory, layout.stride
    last, before = broadcast_wide(memory, step.w_last), broadcast_wide(memory, step.w_before)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.n_memory_sources):
            source = rhs_at(layout, place, layout.species + q)
            first = memory_at(layout, place, q, step.last_lane)
            second = memory_at(layout, place, q, step.before_lane)
            for v in range(0, stride, WIDE):
                store_at(memory, first + v, load_wide(memory, first + v) + last * load_wide(history.rhs, source + v))
                value = load_wide(memory, second + v) + before * load_wide(history.old_rhs, source + v)
                store_at(memory, second + v, value)


@inline_kernel
def _contract(bubble: Array, start: int, memory: Array, offset: int, terms: int, stride: int) -> Array:
    """Return the sum of chi dW over `terms` memory sources and lanes, for one vector of columns."""
    even, odd = broadcast_wide(memory, 0.0), broadcast_wide(memory, 0.0)
    for term in range(0, terms, 2):
        row = offset + term * stride
        even += broadcast_wide(memory, load_at(bubble, start + term)) * load_wide(memory, row)
        odd += broadcast_wide(memory, load_at(bubble, start + term + 1)) * load_wide(memory, row + stride)
    return even + odd


@inline_kernel
def local_memory_integral(
    layout: HistoryLayout, windows: Windows, memory: Array, bubble: Array, stages: Stages, y: int
) -> None:
    """Write the history's part of dc to both stages, with the local self-energy: chi summed over its window."""
    stride = layout.stride
    terms = layout.n_memory_sources * layout.nodes
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        site = load_at(windows.sites, place)
        offset = memory_at(layout, place, 0, 0)
        if terms > _MANY_TERMS:
            _memory_integral_by_rows(layout, memory, offset, bubble, site * layout.n_flux_pairs * terms, stages, slot)
            continue
        for v in range(0, stride, WIDE):
            for p in range(layout.n_flux_pairs):
                value = _contract(bubble, (site * layout.n_flux_pairs + p) * terms, memory, offset + v, terms, stride)
                store_at(stages.predicted, stage_at(layout, slot, layout.species + p) + v, value)
                store_at(stages.corrected, stage_at(layout, slot, layout.species + p) + v, value)


@inline_kernel
def _memory_integral_by_rows(
    layout: HistoryLayout, memory: Array, offset: int, bubble: Array, start: int, stages: Stages, slot: int
) -> None:
    """Do the same sum in one slot for a long history, which must be read once and in order.

    Many of its chi are zero, and their rows are skipped.
    """
    stride = layout.stride
    terms = layout.n_memory_sources * layout.nodes
    predicted = stages.predicted
    first = stage_at(layout, slot, layout.species)
    for v in range(first, first + layout.n_flux_pairs * stride, WIDE):
        store_at(predicted, v, broadcast_wide(predicted, 0.0))
    for term in range(0, terms, 4):
        for p in range(layout.n_flux_pairs):
            chi, row, sums = start + p * terms + term, offset + term * stride, first + p * stride
            a, b = load_at(bubble, chi), load_at(bubble, chi + 1)
            c, d = load_at(bubble, chi + 2), load_at(bubble, chi + 3)
            if not (a or b or c or d):
                continue
            for v in range(0, stride, WIDE):
                value = load_wide(predicted, sums + v) + broadcast_wide(predicted, a) * load_wide(memory, row + v)
                value += broadcast_wide(predicted, b) * load_wide(memory, row + stride + v)
                value += broadcast_wide(predicted, c) * load_wide(memory, row + 2 * stride + v)
                value += broadcast_wide(predicted, d) * load_wide(memory, row + 3 * stride + v)
                store_at(predicted, sums + v, value)
    for v in range(first, first + layout.n_flux_pairs * stride, WIDE):
        store_at(stages.corrected, v, load_wide(predicted, v))


@inline_kernel
def full_memory_integral(
    layout: HistoryLayout, windows: Windows, memory: Array, fields: SiteFields, stages: Stages, y: int
) -> None:
    """Write the history's part of dc to both stages, with the full self-energy: chi spreads dW over the window."""
    stride = layout.stride
    terms = layout.n_memory_sources * layout.nodes
    predicted = stages.predicted
    count = windows.count[y]
    width = fields.window_sites.shape[1]
    for slot in range(count):
        stages.slot_of[windows.sites[y, slot]] = slot
        for v in range(stage_at(layout, slot, layout.species), stage_at(layout, slot + 1, 0), WIDE):
            store_at(predicted, v, broadcast_wide(predicted, 0.0))
    for slot in range(count):
        site = windows.sites[y, slot]
        offset = memory_at(layout, y * memory.shape[1] + slot, 0, 0)
        for hop in range(width):
            other = fields.window_sites[site, hop]
            if other < 0 or stages.slot_of[other] < 0:
                continue
            for p in range(layout.n_flux_pairs):
                start = ((site * width + hop) * layout.n_flux_pairs + p) * terms
                row = stage_at(layout, stages.slot_of[other], layout.species + p)
                for v in range(0, stride, WIDE):
                    value = _contract(fields.bubble, start, memory, offset + v, terms, stride)
                    store_at(predicted, row + v, load_wide(predicted, row + v) + value)
    for slot in range(count):
        stages.slot_of[windows.sites[y, slot]] = -1
        for v in range(stage_at(layout, slot, layout.species), stage_at(layout, slot + 1, 0), WIDE):
            store_at(stages.corrected, v, load_wide(predicted, v))


@inline_kernel
def update_memory_nodes(
    layout: HistoryLayout, windows: Windows, memory: Array, rhs: Array, y: int, update: HistoryUpdate, w_new: float
) -> None:
    """Interpolate the dropped node's dW onto its stencil, start the new node's dW, and clear the new column."""
    stride = layout.stride
    nodes = layout.nodes
    weight = broadcast_wide(memory, w_new)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.n_memory_sources):
            start = memory_at(layout, place, q, 0)
            source = rhs_at(layout, place, layout.species + q)
            for v in range(0, stride, WIDE):
                if update.dropped_lane >= 0:
                    value = load_wide(memory, start + update.dropped_lane * stride + v)
                    for k in range(STENCIL_SIZE):
                        target = start + update.stencil[k] * stride + v
                        share = broadcast_wide(memory, update.stencil_weights[k])
                        store_at(memory, target, load_wide(memory, target) + share * value)
                store_at(memory, start + update.new_lane * stride + v, weight * load_wide(rhs, source + v))
            for j in range(len(layout.columns)):
                for lane in range(nodes):
                    store_at(memory, start + lane * stride + j * nodes + update.new_lane, 0.0)
