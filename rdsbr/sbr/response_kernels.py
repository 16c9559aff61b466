"""The responses of a block of sources: one fused pass over each source while it is in cache.

For each column, with chi = R R held fixed:

    dR/dt = H R + S df,    df = (df/dmu) R + (df/dc) dc,    dc = sum over nodes of chi dW

where dW is the quadrature weight times dG = g df. The arrays of a block, for source y:

    response[y, slot, species, column]
    slope[y, slot, species + responsive source, column]    dR/dt, then dG; `old_slope` is one step older
    memory[y, slot, responsive source, lane, column]       dW

and its scratch, whose extra last slot stays zero and stands for everything outside the window:

    guess[slot, species + feeding pair, column]            R, then the history's part of dc
"""

from typing import Any, NamedTuple

from ..arrays import Array
from ..grid.windows import Windows
from ..jit import inner, kernel
from ..simd import (
    DOUBLE,
    NARROW,
    WIDE,
    at,
    double_of,
    fill_like,
    lanes,
    load_like,
    magnitude,
    narrow,
    narrow_of,
    prefetch,
    put,
    total,
    wide,
    wide_of,
)
from .layout import Layout
from .plan import STENCIL, Step, Turnover

_MANY_TERMS = 64


class History(NamedTuple):
    response: Array
    slope: Array
    old_slope: Array
    memory: Array


class Field(NamedTuple):
    """What the sources read from, and add to, the compartments of their patch.

    Attributes:
        degree, inflow: [site] links in use, and the hop rates [site, link, species].
        coefficients: [site, variant, slope row, guess row] the linearised equations, with the end
            point of the memory integral solved for. There is one variant, or one for each column species.
        newborn: [site, column species, slope row] the slope of a column at its birth, without hops in.
        bubble: [site, slot, feeding pair, responsive source, lane] chi at the end of the step;
            summed into one slot unless the self-energy is full.
        reach: [site, slot] the window of every site, for the full self-energy.
        overlap: [own site, pair, source, lane] chi summed over the window.
        weight, next_weight: [own site, source, lane] W after this step, and after the next.
        leak, mass: [own site, lane] the share of a column lost through the window's edge, and its size.
        settled, predicted: [site, pair] the history's part of c after this step, and after the next.
    """

    degree: Array
    inflow: Array
    coefficients: Array
    newborn: Array
    bubble: Array
    reach: Array
    overlap: Array
    weight: Array
    next_weight: Array
    leak: Array
    mass: Array
    settled: Array
    predicted: Array


class Scratch(NamedTuple):
    guess: Array
    better: Array
    base: Array  # [slot, species, column] the corrector's explicit part
    slot_of: Array  # [site] its slot in the current window, or -1


@kernel
def advance_block(
    layout: Layout,
    windows: Windows,
    history: History,
    field: Field,
    scratch: Scratch,
    step: Step,
    turnover: Turnover,
    following: Step,
    next_bubble: Array,
    move: bool,
) -> None:
    """Take `step` if `move`, leaving the new slopes in `old_slope`; then predict the end of `following`."""
    newest, older = (history.old_slope, history.slope) if move else (history.slope, history.old_slope)
    for y in range(len(windows.count)):
        if move:
            _deposit(layout, windows, history, y, step)
            if layout.full:
                _recall_full(layout, windows, history.memory, field, scratch, y)
            else:
                _recall_local(layout, windows, history.memory, field.bubble, scratch, y)
            _begin(layout, windows, history, scratch, y, step)
            if layout.stride % DOUBLE == 0 and field.coefficients.shape[1] == 1:  # halves the indexing
                _correct(layout, windows, field, scratch, history, y, step.end, double_of(newest, 0.0))
                _differentiate(layout, windows, field, scratch, history, y, step.end, double_of(newest, 0.0))
            else:
                _correct(layout, windows, field, scratch, history, y, step.end, wide_of(newest, 0.0))
                _differentiate(layout, windows, field, scratch, history, y, step.end, wide_of(newest, 0.0))
            if turnover.leak_span:
                _measure_leak(layout, windows, field, history.response, y, turnover.leak_span)
            if turnover.born >= 0:
                _renew_memory(layout, windows, history.memory, newest, y, turnover, step.end)
                _give_birth(layout, windows, history, field, y, turnover)
        _extrapolate(layout, windows, history.response, newest, older, scratch.guess, y, following)
        _correlate(layout, windows, history.response, scratch.guess, field, next_bubble, y, move)


@inner
def _deposit(layout: Layout, windows: Windows, history: History, y: int, step: Step) -> None:
    """Add the two known shares of the step's dG to dW."""
    memory, stride, rows = history.memory, layout.stride, layout.species + layout.responsive
    last, before = wide_of(memory, step.last), wide_of(memory, step.before)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.responsive):
            source = (place * rows + layout.species + q) * stride
            first = ((place * layout.responsive + q) * layout.nodes + step.last_lane) * stride
            second = first + (step.before_lane - step.last_lane) * stride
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
def _recall_local(layout: Layout, windows: Windows, memory: Array, bubble: Array, scratch: Scratch, y: int) -> None:
    stride, terms, rows = layout.stride, layout.responsive * layout.nodes, layout.species + layout.feeding
    for slot in range(windows.count[y]):
        site, offset = (at(windows.sites, y * memory.shape[1] + slot), (y * memory.shape[1] + slot) * terms * stride)
        if terms > _MANY_TERMS:
            _recall_by_rows(layout, memory, offset, bubble, site * layout.feeding * terms, scratch, slot)
            continue
        for v in range(0, stride, WIDE):
            for p in range(layout.feeding):
                value = _contract(bubble, (site * layout.feeding + p) * terms, memory, offset + v, terms, stride)
                put(scratch.guess, (slot * rows + layout.species + p) * stride + v, value)
                put(scratch.better, (slot * rows + layout.species + p) * stride + v, value)


@inner
def _recall_by_rows(
    layout: Layout, memory: Array, offset: int, bubble: Array, start: int, scratch: Scratch, slot: int
) -> None:
    """The same sum for a long history, which must be read in order and once. Many of its chi are zero."""
    stride, terms, guess = layout.stride, layout.responsive * layout.nodes, scratch.guess
    first = (slot * (layout.species + layout.feeding) + layout.species) * stride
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
def _recall_full(layout: Layout, windows: Windows, memory: Array, field: Field, scratch: Scratch, y: int) -> None:
    stride, terms, rows = layout.stride, layout.responsive * layout.nodes, layout.species + layout.feeding
    guess, count, width = scratch.guess, windows.count[y], field.reach.shape[1]
    for slot in range(count):
        scratch.slot_of[windows.sites[y, slot]] = slot
        for v in range((slot * rows + layout.species) * stride, (slot + 1) * rows * stride, WIDE):
            put(guess, v, wide_of(guess, 0.0))
    for slot in range(count):
        site, offset = windows.sites[y, slot], (y * memory.shape[1] + slot) * terms * stride
        for hop in range(width):
            if field.reach[site, hop] < 0 or scratch.slot_of[field.reach[site, hop]] < 0:
                continue
            target = scratch.slot_of[field.reach[site, hop]]
            for p in range(layout.feeding):
                start = ((site * width + hop) * layout.feeding + p) * terms
                row = (target * rows + layout.species + p) * stride
                for v in range(0, stride, WIDE):
                    value = _contract(field.bubble, start, memory, offset + v, terms, stride)
                    put(guess, row + v, wide(guess, row + v) + value)
    for slot in range(count):
        scratch.slot_of[windows.sites[y, slot]] = -1
        for v in range((slot * rows + layout.species) * stride, (slot + 1) * rows * stride, WIDE):
            put(scratch.better, v, wide(guess, v))


@inner
def _begin(layout: Layout, windows: Windows, history: History, scratch: Scratch, y: int, step: Step) -> None:
    """The predictor, and the part of the corrector that is already known."""
    response, stride, length = history.response, layout.stride, layout.species * layout.stride
    first, second = wide_of(response, step.predict[0]), wide_of(response, step.predict[1])
    last, before = wide_of(response, step.last), wide_of(response, step.before)
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        slopes, row = place * (length + layout.responsive * stride), slot * (length + layout.feeding * stride)
        for v in range(0, length, WIDE):
            value = wide(response, place * length + v)
            slope, old = wide(history.slope, slopes + v), wide(history.old_slope, slopes + v)
            put(scratch.guess, row + v, value + (first * slope + second * old))
            put(scratch.base, slot * length + v, value + (last * slope + before * old))


@inner
def _rate(
    layout: Layout, windows: Windows, field: Field, state: Array, place: int, slot: int, row: int, v: int, zero: Any
) -> Any:
    """One vector like `zero` of one row of the slope, given R and the history's dc in `state`."""
    stride, inputs, site = layout.stride, layout.species + layout.feeding, at(windows.sites, place)
    variants, links = field.coefficients.shape[1], field.inflow.shape[1]
    variant = site if variants == 1 else site * variants + v // layout.nodes
    start, own = (variant * (layout.species + layout.responsive) + row) * inputs, slot * inputs * stride + v
    local = arriving = zero
    for term in range(inputs):
        local += fill_like(zero, at(field.coefficients, start + term)) * load_like(zero, state, own + term * stride)
    if row < layout.species and at(layout.mobile, row):
        for link in range(at(field.degree, site)):
            hop = at(field.inflow, (site * links + link) * layout.species + row)
            origin = at(windows.links, place * links + link)
            arriving += fill_like(zero, hop) * load_like(zero, state, (origin * inputs + row) * stride + v)
    return local + arriving


@inner
def _fetch(array: Array, start: int, length: int) -> None:
    """Start loading one part of the next source, so that memory works while this one is computed."""
    for offset in range(start, start + length, WIDE):
        prefetch(array, offset)


@inner
def _correct(
    layout: Layout, windows: Windows, field: Field, scratch: Scratch, history: History, y: int, end: float, zero: Any
) -> None:
    response, species, stride = history.response, layout.species, layout.stride
    weight, width, remembered = (fill_like(zero, end), response.shape[1], layout.responsive * layout.nodes * stride)
    part = remembered // species
    for slot in range(windows.count[y]):
        place = y * width + slot
        for a in range(species):
            _fetch(history.memory, (place + width) * remembered + a * part, part if y + 1 < len(response) else 0)
            for v in range(0, stride, lanes(zero)):
                slope = _rate(layout, windows, field, scratch.guess, place, slot, a, v, zero)
                value = load_like(zero, scratch.base, (slot * species + a) * stride + v) + weight * slope
                put(scratch.better, (slot * (species + layout.feeding) + a) * stride + v, value)


@inner
def _differentiate(
    layout: Layout, windows: Windows, field: Field, scratch: Scratch, history: History, y: int, end: float, zero: Any
) -> None:
    """Evaluate the slopes at the corrected responses, and with them correct those once more."""
    state, weight = scratch.better, fill_like(zero, end)
    rows, slope, stride = layout.species + layout.responsive, history.old_slope, layout.stride
    for slot in range(windows.count[y]):
        place, ahead = y * slope.shape[1] + slot, (y + 1) * slope.shape[1] + slot
        for row in range(rows):
            for v in range(0, stride, lanes(zero)):
                for line in range(v, v + lanes(zero), WIDE):
                    prefetch(history.response, (ahead * layout.species + row) * stride + line)
                    prefetch(history.slope, (ahead * rows + row) * stride + line)
                    prefetch(slope, (ahead * rows + row) * stride + line)
                value = _rate(layout, windows, field, state, place, slot, row, v, zero)
                put(slope, (place * rows + row) * stride + v, value)
                if row < layout.species:
                    known = load_like(zero, scratch.base, (slot * layout.species + row) * stride + v)
                    put(history.response, (place * layout.species + row) * stride + v, known + weight * value)


@inner
def _measure_leak(layout: Layout, windows: Windows, field: Field, response: Array, y: int, size: float) -> None:
    width, links, source = response.shape[1], field.inflow.shape[1], windows.sites[y, 0]
    for lane in range(0, layout.nodes, NARROW):
        lost, mass = narrow_of(response, 0.0), narrow_of(response, 1e-30)
        for slot in range(windows.count[y]):
            place = y * width + slot
            site = at(windows.sites, place)
            for a in range(layout.species):
                leaving = 0.0
                for link in range(at(field.degree, site)):
                    if at(windows.links, place * links + link) == width:
                        leaving += at(field.inflow, (site * links + link) * layout.species + a)
                amount, start = narrow_of(response, 0.0), (place * layout.species + a) * layout.stride + lane
                for j in range(len(layout.columns)):
                    amount += magnitude(narrow(response, start + j * layout.nodes))
                mass += amount
                lost += narrow_of(response, leaving * size) * amount
        offset = source * layout.nodes + lane
        put(field.leak, offset, narrow(field.leak, offset) + lost / mass)
        put(field.mass, offset, mass)


@inner
def _renew_memory(
    layout: Layout, windows: Windows, memory: Array, slope: Array, y: int, turnover: Turnover, end: float
) -> None:
    """Hand the dropped node's dW to its heirs, start the new node's, and clear the new column."""
    stride, nodes, weight = layout.stride, layout.nodes, wide_of(memory, end)
    for slot in range(windows.count[y]):
        place = y * memory.shape[1] + slot
        for q in range(layout.responsive):
            start = (place * layout.responsive + q) * nodes * stride
            source = (place * (layout.species + layout.responsive) + layout.species + q) * stride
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


@inner
def _give_birth(layout: Layout, windows: Windows, history: History, field: Field, y: int, turnover: Turnover) -> None:
    """Start columns at the identity.

    A new column has no earlier slope. It borrows the change in slope that its elder had over its
    own first step, so that all columns share the third-order weights.
    """
    newest, older, source = history.old_slope, history.slope, windows.sites[y, 0]
    stride, rows, links = layout.stride, layout.species + layout.responsive, field.inflow.shape[1]
    field.leak[source, turnover.born] = 0.0
    for slot in range(windows.count[y]):
        place = y * newest.shape[1] + slot
        site = at(windows.sites, place)
        for j in range(len(layout.columns)):
            added, hop = at(layout.columns, j), 0.0
            for link in range(at(field.degree, site)):
                if at(windows.links, place * links + link) == 0:
                    hop += at(field.inflow, (site * links + link) * layout.species + added)
            column = j * layout.nodes + turnover.born
            for a in range(layout.species):
                put(history.response, (place * layout.species + a) * stride + column, slot == 0 and a == added)
            for row in range(rows):
                value = field.newborn[source, j, row] if slot == 0 else hop if row == added else 0.0
                offset, bend = (place * rows + row) * stride + column, 0.0
                if turnover.waiting:
                    value = 0.0
                elif turnover.elder >= 0:
                    elder = offset + turnover.elder - turnover.born
                    bend = at(newest, elder) - at(older, elder)
                put(newest, offset, value)
                put(older, offset, value - bend)


@inner
def _extrapolate(
    layout: Layout, windows: Windows, response: Array, newest: Array, older: Array, guess: Array, y: int, step: Step
) -> None:
    stride, length = layout.stride, layout.species * layout.stride
    first, second = wide_of(response, step.predict[0]), wide_of(response, step.predict[1])
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        slopes, row = place * (length + layout.responsive * stride), slot * (length + layout.feeding * stride)
        for v in range(0, length, WIDE):
            change = first * wide(newest, slopes + v) + second * wide(older, slopes + v)
            put(guess, row + v, wide(response, place * length + v) + change)


@inner
def _chi(response: Array, a: int, b: int, i: int, j: int) -> Array:
    """R_ai R_bj, summed over both orders of a mixed source; the arguments are offsets."""
    value = narrow(response, a + i) * narrow(response, b + j)
    if i != j:
        value += narrow(response, a + j) * narrow(response, b + i)
    return value


@inner
def _correlate(
    layout: Layout, windows: Windows, response: Array, guess: Array, field: Field, bubble: Array, y: int, settle: bool
) -> None:
    """Add this source's part of c = sum of chi W to its window, now and as predicted; and store the predicted chi."""
    stride, nodes, pairs, sources = layout.stride, layout.nodes, len(layout.pairs), len(layout.sources)
    source, overlap = windows.sites[y, 0], field.overlap
    for v in range(source * pairs * sources * nodes, (source + 1) * pairs * sources * nodes, NARROW):
        put(overlap, v, narrow_of(overlap, 0.0))
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        site = at(windows.sites, place)
        now, soon = place * layout.species * stride, slot * (layout.species + layout.feeding) * stride
        for p in range(pairs):
            a, b = at(layout.pairs, 2 * p) * stride, at(layout.pairs, 2 * p + 1) * stride
            settled, predicted = narrow_of(response, 0.0), narrow_of(response, 0.0)
            for q in range(sources):
                i, j = at(layout.sources, 2 * q) * nodes, at(layout.sources, 2 * q + 1) * nodes
                weights, summed = (source * sources + q) * nodes, ((source * pairs + p) * sources + q) * nodes
                spread = layout.full and p < layout.feeding and q < layout.responsive
                for m in range(0, nodes, NARROW):
                    settled += _chi(response, now + a + m, now + b + m, i, j) * narrow(field.weight, weights + m)
                    chi = _chi(guess, soon + a + m, soon + b + m, i, j)
                    predicted += chi * narrow(field.next_weight, weights + m)
                    put(overlap, summed + m, narrow(overlap, summed + m) + chi)
                    if spread:
                        row = ((source * bubble.shape[1] + slot) * layout.feeding + p) * layout.responsive + q
                        put(bubble, row * nodes + m, chi)
            if settle:
                put(field.settled, site * pairs + p, at(field.settled, site * pairs + p) + total(settled))
            put(field.predicted, site * pairs + p, at(field.predicted, site * pairs + p) + total(predicted))
    for p in range(0 if layout.full else layout.feeding):
        start, terms = (source * pairs + p) * sources * nodes, layout.responsive * nodes
        for m in range(0, terms, NARROW):
            put(bubble, (source * layout.feeding + p) * terms + m, narrow(overlap, start + m))
