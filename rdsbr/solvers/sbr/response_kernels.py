"""The step of one source's response columns. For each column, with chi held fixed:

dR/dt = H R + S df,      dG = g df,      df = (df/dmu) R + (df/dc) dc
"""

from typing import Any

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import NARROW, WIDE, at, magnitude, narrow, narrow_of, prefetch, put, wide, wide_of
from ...space.windows import Windows
from .layout import Layout
from .plan import Step, Turnover
from .storage import Field, History, Scratch, guess_at, inflow_of, memory_at, response_at, slope_at


@inner
def begin(layout: Layout, windows: Windows, history: History, scratch: Scratch, y: int, step: Step) -> None:
    """The predictor, and the part of the corrector that is already known."""
    response = history.response
    length = layout.species * layout.stride
    first, second = wide_of(response, step.predict[0]), wide_of(response, step.predict[1])
    last, before = wide_of(response, step.last), wide_of(response, step.before)
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        slopes = slope_at(layout, place, 0)
        row = guess_at(layout, slot, 0)
        for v in range(0, length, WIDE):
            value = wide(response, response_at(layout, place, 0) + v)
            slope, old = wide(history.slope, slopes + v), wide(history.old_slope, slopes + v)
            put(scratch.guess, row + v, value + (first * slope + second * old))
            put(scratch.base, response_at(layout, slot, 0) + v, value + (last * slope + before * old))


@inner
def _rate(layout: Layout, windows: Windows, field: Field, state: Array, place: int, slot: int, row: int, v: int) -> Any:
    """One vector of one row of the slope, given R and the history's dc in `state`."""
    inputs = layout.species + layout.feeding
    site = at(windows.sites, place)
    variants, links = field.coefficients.shape[1], field.inflow.shape[1]
    variant = site if variants == 1 else site * variants + v // layout.nodes
    start = (variant * (layout.species + layout.responsive) + row) * inputs
    local = arriving = wide_of(state, 0.0)
    for term in range(inputs):
        coefficient = wide_of(state, at(field.coefficients, start + term))
        local += coefficient * wide(state, guess_at(layout, slot, term) + v)
    if row < layout.species and at(layout.mobile, row):
        for link in range(at(field.degree, site)):
            hop = inflow_of(layout, field, site, link, row)
            origin = at(windows.links, place * links + link)
            arriving += wide_of(state, hop) * wide(state, guess_at(layout, origin, row) + v)
    return local + arriving


@inner
def _fetch(array: Array, start: int, length: int) -> None:
    """Start loading one part of the next source, so that memory works while this one is computed."""
    for offset in range(start, start + length, WIDE):
        prefetch(array, offset)


@inner
def correct(
    layout: Layout, windows: Windows, field: Field, scratch: Scratch, history: History, y: int, end: float
) -> None:
    response, species, stride = history.response, layout.species, layout.stride
    weight = wide_of(history.response, end)
    width = response.shape[1]
    part = memory_at(layout, 1, 0, 0) // species
    for slot in range(windows.count[y]):
        place = y * width + slot
        for a in range(species):
            _fetch(history.memory, memory_at(layout, place + width, 0, 0) + a * part, part * (y + 1 < len(response)))
            for v in range(0, stride, WIDE):
                slope = _rate(layout, windows, field, scratch.guess, place, slot, a, v)
                value = wide(scratch.base, response_at(layout, slot, a) + v) + weight * slope
                put(scratch.better, guess_at(layout, slot, a) + v, value)


@inner
def differentiate(
    layout: Layout, windows: Windows, field: Field, scratch: Scratch, history: History, y: int, end: float
) -> None:
    """Evaluate the slopes at the corrected responses, and with them correct those once more."""
    state, slope = scratch.better, history.old_slope
    weight = wide_of(history.response, end)
    rows = layout.species + layout.responsive
    for slot in range(windows.count[y]):
        place, ahead = y * slope.shape[1] + slot, (y + 1) * slope.shape[1] + slot
        for row in range(rows):
            for v in range(0, layout.stride, WIDE):
                prefetch(history.response, response_at(layout, ahead, row) + v)
                prefetch(history.slope, slope_at(layout, ahead, row) + v)
                prefetch(slope, slope_at(layout, ahead, row) + v)
                value = _rate(layout, windows, field, state, place, slot, row, v)
                put(slope, slope_at(layout, place, row) + v, value)
                if row < layout.species:
                    known = wide(scratch.base, response_at(layout, slot, row) + v)
                    put(history.response, response_at(layout, place, row) + v, known + weight * value)


@inner
def measure_leak(layout: Layout, windows: Windows, field: Field, response: Array, y: int, size: float) -> None:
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
                        leaving += inflow_of(layout, field, site, link, a)
                amount = narrow_of(response, 0.0)
                start = response_at(layout, place, a) + lane
                for j in range(len(layout.columns)):
                    amount += magnitude(narrow(response, start + j * layout.nodes))
                mass += amount
                lost += narrow_of(response, leaving * size) * amount
        offset = source * layout.nodes + lane
        put(field.leak, offset, narrow(field.leak, offset) + lost / mass)
        put(field.mass, offset, mass)


@inner
def give_birth(layout: Layout, windows: Windows, history: History, field: Field, y: int, turnover: Turnover) -> None:
    """Start columns at the identity.

    A new column has no earlier slope. It borrows the change in slope that its elder had over its
    own first step, so that all columns share the third-order weights.
    """
    newest = history.old_slope
    older = history.slope
    source = windows.sites[y, 0]
    rows = layout.species + layout.responsive
    links = field.inflow.shape[1]
    field.leak[source, turnover.born] = 0.0
    for slot in range(windows.count[y]):
        place = y * newest.shape[1] + slot
        site = at(windows.sites, place)
        for j in range(len(layout.columns)):
            added = at(layout.columns, j)
            hop = 0.0
            for link in range(at(field.degree, site)):
                if at(windows.links, place * links + link) == 0:
                    hop += inflow_of(layout, field, site, link, added)
            column = j * layout.nodes + turnover.born
            for a in range(layout.species):
                put(history.response, response_at(layout, place, a) + column, slot == 0 and a == added)
            for row in range(rows):
                value = field.newborn[source, j, row] if slot == 0 else hop if row == added else 0.0
                offset = slope_at(layout, place, row) + column
                bend = 0.0
                if turnover.waiting:
                    value = 0.0
                elif turnover.elder >= 0:
                    elder = offset + turnover.elder - turnover.born
                    bend = at(newest, elder) - at(older, elder)
                put(newest, offset, value)
                put(older, offset, value - bend)


@inner
def extrapolate(
    layout: Layout, windows: Windows, response: Array, newest: Array, older: Array, guess: Array, y: int, step: Step
) -> None:
    length = layout.species * layout.stride
    first, second = wide_of(response, step.predict[0]), wide_of(response, step.predict[1])
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        slopes = slope_at(layout, place, 0)
        row = guess_at(layout, slot, 0)
        for v in range(0, length, WIDE):
            change = first * wide(newest, slopes + v) + second * wide(older, slopes + v)
            put(guess, row + v, wide(response, response_at(layout, place, 0) + v) + change)
