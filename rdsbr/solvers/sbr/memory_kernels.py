"""The memory of the responses: dc = sum over nodes of chi dW, where dW is a quadrature weight times dG."""

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import WIDE, at, put, wide, wide_of
from ...space.windows import Windows
from .layout import Layout
from .plan import STENCIL, Step, Turnover
from .storage import Field, History, Scratch, guess_at, memory_at, slope_at

_MANY_TERMS = 64


@inner
def deposit(layout: Layout, windows: Windows, history: History, y: int, step: Step) -> None:
    """Add the two known shares of the step's dG to dW."""
    memory, stride = history.memory, layout.stride
    last, before = wide_of(memory, step.last), wide_of(memory, step.before)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.responsive):
            source = slope_at(layout, place, layout.species + q)
            first = memory_at(layout, place, q, step.last_lane)
            second = memory_at(layout, place, q, step.before_lane)
            for v in range(0, stride, WIDE):
                put(memory, first + v, wide(memory, first + v) + last * wide(history.slope, source + v))
                put(memory, second + v, wide(memory, second + v) + before * wide(history.old_slope, source + v))


@inner
def _contract(bubble: Array, start: int, memory: Array, offset: int, terms: int, stride: int) -> Array:
    """The sum over `terms` sources and lanes of chi dW, for one vector of columns."""
    even, odd = wide_of(memory, 0.0), wide_of(memory, 0.0)
    for term in range(0, terms, 2):
        even += wide_of(memory, at(bubble, start + term)) * wide(memory, offset + term * stride)
        odd += wide_of(memory, at(bubble, start + term + 1)) * wide(memory, offset + (term + 1) * stride)
    return even + odd


@inner
def recall_local(layout: Layout, windows: Windows, memory: Array, bubble: Array, scratch: Scratch, y: int) -> None:
    stride = layout.stride
    terms = layout.responsive * layout.nodes
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        site = at(windows.sites, place)
        offset = memory_at(layout, place, 0, 0)
        if terms > _MANY_TERMS:
            _recall_by_rows(layout, memory, offset, bubble, site * layout.feeding * terms, scratch, slot)
            continue
        for v in range(0, stride, WIDE):
            for p in range(layout.feeding):
                value = _contract(bubble, (site * layout.feeding + p) * terms, memory, offset + v, terms, stride)
                put(scratch.guess, guess_at(layout, slot, layout.species + p) + v, value)
                put(scratch.better, guess_at(layout, slot, layout.species + p) + v, value)


@inner
def _recall_by_rows(
    layout: Layout, memory: Array, offset: int, bubble: Array, start: int, scratch: Scratch, slot: int
) -> None:
    """The same sum for a long history, which must be read in order and once. Many of its chi are zero."""
    stride = layout.stride
    terms = layout.responsive * layout.nodes
    guess = scratch.guess
    first = guess_at(layout, slot, layout.species)
    for v in range(first, first + layout.feeding * stride, WIDE):
        put(guess, v, wide_of(guess, 0.0))
    for term in range(0, terms, 4):
        for p in range(layout.feeding):
            chi, row, sums = start + p * terms + term, offset + term * stride, first + p * stride
            a, b, c, d = at(bubble, chi), at(bubble, chi + 1), at(bubble, chi + 2), at(bubble, chi + 3)
            for v in range(0, stride if a or b or c or d else 0, WIDE):
                value = wide(guess, sums + v) + wide_of(guess, a) * wide(memory, row + v)
                value += wide_of(guess, b) * wide(memory, row + stride + v)
                value += wide_of(guess, c) * wide(memory, row + 2 * stride + v)
                put(guess, sums + v, value + wide_of(guess, d) * wide(memory, row + 3 * stride + v))
    for v in range(first, first + layout.feeding * stride, WIDE):
        put(scratch.better, v, wide(guess, v))


@inner
def recall_full(layout: Layout, windows: Windows, memory: Array, field: Field, scratch: Scratch, y: int) -> None:
    stride = layout.stride
    terms = layout.responsive * layout.nodes
    guess = scratch.guess
    count = windows.count[y]
    width = field.reach.shape[1]
    for slot in range(count):
        scratch.slot_of[windows.sites[y, slot]] = slot
        for v in range(guess_at(layout, slot, layout.species), guess_at(layout, slot + 1, 0), WIDE):
            put(guess, v, wide_of(guess, 0.0))
    for slot in range(count):
        site = windows.sites[y, slot]
        offset = memory_at(layout, y * memory.shape[1] + slot, 0, 0)
        for hop in range(width):
            if field.reach[site, hop] < 0 or scratch.slot_of[field.reach[site, hop]] < 0:
                continue
            target = scratch.slot_of[field.reach[site, hop]]
            for p in range(layout.feeding):
                start = ((site * width + hop) * layout.feeding + p) * terms
                row = guess_at(layout, target, layout.species + p)
                for v in range(0, stride, WIDE):
                    value = _contract(field.bubble, start, memory, offset + v, terms, stride)
                    put(guess, row + v, wide(guess, row + v) + value)
    for slot in range(count):
        scratch.slot_of[windows.sites[y, slot]] = -1
        for v in range(guess_at(layout, slot, layout.species), guess_at(layout, slot + 1, 0), WIDE):
            put(scratch.better, v, wide(guess, v))


@inner
def renew_memory(
    layout: Layout, windows: Windows, memory: Array, slope: Array, y: int, turnover: Turnover, end: float
) -> None:
    """Hand the dropped node's dW to its heirs, start the new node's, and clear the new column."""
    stride = layout.stride
    nodes = layout.nodes
    weight = wide_of(memory, end)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.responsive):
            start = memory_at(layout, place, q, 0)
            source = slope_at(layout, place, layout.species + q)
            for v in range(0, stride, WIDE):
                if turnover.dropped >= 0:
                    value = wide(memory, start + turnover.dropped * stride + v)
                    for heir in range(STENCIL):
                        target = start + turnover.heirs[heir] * stride + v
                        put(memory, target, wide(memory, target) + wide_of(memory, turnover.shares[heir]) * value)
                put(memory, start + turnover.born * stride + v, weight * wide(slope, source + v))
            for j in range(len(layout.columns)):
                for lane in range(nodes):
                    put(memory, start + lane * stride + j * nodes + turnover.born, 0.0)
