"""This module steps the response columns of one source. With chi held fixed, each column obeys

    dR/dt = H R + S df,      dG = g df,      df = (df/dmu) R + (df/dc) dc

The step is a second-order Adams-Bashforth predictor, and then the third-order Adams-Moulton corrector, applied twice.
"""

from typing import Any

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import (
    NARROW,
    WIDE,
    broadcast_narrow,
    broadcast_wide,
    load_at,
    load_narrow,
    load_wide,
    prefetch,
    store_at,
    vector_abs,
)
from ...space.windows import Windows
from .layout import HistoryLayout
from .storage import History, SiteFields, Stages, inflow_of, memory_at, response_at, rhs_at, stage_at
from .time_step import HistoryUpdate, TimeStep


@inline_kernel
def predict_responses(
    layout: HistoryLayout, windows: Windows, history: History, stages: Stages, y: int, step: TimeStep
) -> None:
    """Write the predictor to `stages`, and the part of the corrector that is already known."""
    response = history.response
    length = layout.species * layout.stride
    first, second = broadcast_wide(response, step.predictor[0]), broadcast_wide(response, step.predictor[1])
    last, before = broadcast_wide(response, step.w_last), broadcast_wide(response, step.w_before)
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        rhs_start = rhs_at(layout, place, 0)
        row = stage_at(layout, slot, 0)
        for v in range(0, length, WIDE):
            value = load_wide(response, response_at(layout, place, 0) + v)
            rhs, old = load_wide(history.rhs, rhs_start + v), load_wide(history.old_rhs, rhs_start + v)
            store_at(stages.predicted, row + v, value + (first * rhs + second * old))
            store_at(stages.explicit_part, response_at(layout, slot, 0) + v, value + (last * rhs + before * old))


@inline_kernel
def _rhs_vector(
    layout: HistoryLayout, windows: Windows, fields: SiteFields, state: Array, place: int, slot: int, row: int, v: int
) -> Any:
    """Return one vector of columns of one row of dR/dt or dG, given R and the history's part of dc in `state`."""
    inputs = layout.species + layout.n_flux_pairs
    site = load_at(windows.sites, place)
    variants, links = fields.coefficients.shape[1], fields.inflow.shape[1]
    variant = site if variants == 1 else site * variants + v // layout.nodes
    start = (variant * (layout.species + layout.n_memory_sources) + row) * inputs
    local = arriving = broadcast_wide(state, 0.0)
    for term in range(inputs):
        coefficient = broadcast_wide(state, load_at(fields.coefficients, start + term))
        local += coefficient * load_wide(state, stage_at(layout, slot, term) + v)
    if row < layout.species and load_at(layout.mobile, row):
        for link in range(load_at(fields.degree, site)):
            hop = inflow_of(layout, fields, site, link, row)
            origin = load_at(windows.links, place * links + link)
            arriving += broadcast_wide(state, hop) * load_wide(state, stage_at(layout, origin, row) + v)
    return local + arriving


@inline_kernel
def correct(
    layout: HistoryLayout, windows: Windows, fields: SiteFields, stages: Stages, history: History, y: int, w_new: float
) -> None:
    """Apply the corrector to the predicted responses, and write the result to `stages.corrected`."""
    response, species, stride = history.response, layout.species, layout.stride
    weight = broadcast_wide(response, w_new)
    width = response.shape[1]
    # The next source's dW is prefetched in equal parts, so that the memory works while this source is computed.
    part = memory_at(layout, 1, 0, 0) // species if y + 1 < len(response) else 0
    for slot in range(windows.count[y]):
        place = y * width + slot
        for a in range(species):
            ahead = memory_at(layout, place + width, 0, 0) + a * part
            for offset in range(ahead, ahead + part, WIDE):
                prefetch(history.memory, offset)
            for v in range(0, stride, WIDE):
                rhs = _rhs_vector(layout, windows, fields, stages.predicted, place, slot, a, v)
                value = load_wide(stages.explicit_part, response_at(layout, slot, a) + v) + weight * rhs
                store_at(stages.corrected, stage_at(layout, slot, a) + v, value)


@inline_kernel
def evaluate_rhs(
    layout: HistoryLayout, windows: Windows, fields: SiteFields, stages: Stages, history: History, y: int, w_new: float
) -> None:
    """Evaluate the derivatives at the corrected responses, and with them apply the corrector once more.

    The derivatives overwrite `history.old_rhs`, and the result overwrites `history.response`.
    """
    state, rhs = stages.corrected, history.old_rhs
    weight = broadcast_wide(history.response, w_new)
    rows = layout.species + layout.n_memory_sources
    for slot in range(windows.count[y]):
        place, ahead = y * rhs.shape[1] + slot, (y + 1) * rhs.shape[1] + slot
        for row in range(rows):
            for v in range(0, layout.stride, WIDE):
                prefetch(history.response, response_at(layout, ahead, row) + v)
                prefetch(history.rhs, rhs_at(layout, ahead, row) + v)
                prefetch(rhs, rhs_at(layout, ahead, row) + v)
                value = _rhs_vector(layout, windows, fields, state, place, slot, row, v)
                store_at(rhs, rhs_at(layout, place, row) + v, value)
                if row < layout.species:
                    known = load_wide(stages.explicit_part, response_at(layout, slot, row) + v)
                    store_at(history.response, response_at(layout, place, row) + v, known + weight * value)


@inline_kernel
def _hop_rate(layout: HistoryLayout, windows: Windows, fields: SiteFields, place: int, origin: int, a: int) -> float:
    """Return the rate at which species `a` hops to this place of a window from the slot `origin`."""
    site = load_at(windows.sites, place)
    rate = 0.0
    for link in range(load_at(fields.degree, site)):
        if load_at(windows.links, place * fields.inflow.shape[1] + link) == origin:
            rate += inflow_of(layout, fields, site, link, a)
    return rate


@inline_kernel
def measure_leak(
    layout: HistoryLayout, windows: Windows, fields: SiteFields, response: Array, y: int, size: float
) -> None:
    """Add to `fields.leak` the fraction of each node's columns that hops out of the window in the time `size`."""
    width, source = response.shape[1], windows.sites[y, 0]
    for lane in range(0, layout.nodes, NARROW):
        lost, mass = broadcast_narrow(response, 0.0), broadcast_narrow(response, 1e-30)
        for slot in range(windows.count[y]):
            place = y * width + slot
            for a in range(layout.species):
                leaving = _hop_rate(layout, windows, fields, place, width, a)  # That slot stands for the outside.
                amount = broadcast_narrow(response, 0.0)
                start = response_at(layout, place, a) + lane
                for j in range(len(layout.columns)):
                    amount += vector_abs(load_narrow(response, start + j * layout.nodes))
                mass += amount
                lost += broadcast_narrow(response, leaving * size) * amount
        offset = source * layout.nodes + lane
        store_at(fields.leak, offset, load_narrow(fields.leak, offset) + lost / mass)
        store_at(fields.mass, offset, mass)


@inline_kernel
def start_columns(
    layout: HistoryLayout, windows: Windows, history: History, fields: SiteFields, y: int, update: HistoryUpdate
) -> None:
    """Start the columns of the new node at the identity.

    A new column has no earlier derivative. It borrows the change in derivative that the previous node's column had over
    its own first step, so that all columns can share the third-order weights.
    """
    newest = history.old_rhs
    older = history.rhs
    source = windows.sites[y, 0]
    rows = layout.species + layout.n_memory_sources
    fields.leak[source, update.new_lane] = 0.0
    for slot in range(windows.count[y]):
        place = y * newest.shape[1] + slot
        for j in range(len(layout.columns)):
            added = load_at(layout.columns, j)
            hop = _hop_rate(layout, windows, fields, place, 0, added)
            column = j * layout.nodes + update.new_lane
            for a in range(layout.species):
                store_at(history.response, response_at(layout, place, a) + column, slot == 0 and a == added)
            for row in range(rows):
                arriving = hop if row == added else 0.0
                value = fields.initial_rhs[source, j, row] if slot == 0 else arriving
                offset = rhs_at(layout, place, row) + column
                rhs_change = 0.0
                if update.deferred:
                    value = 0.0
                elif update.previous_lane >= 0:
                    previous = offset + update.previous_lane - update.new_lane
                    rhs_change = load_at(newest, previous) - load_at(older, previous)
                store_at(newest, offset, value)
                store_at(older, offset, value - rhs_change)


@inline_kernel
def extrapolate(
    layout: HistoryLayout, windows: Windows, history: History, stages: Stages, y: int, step: TimeStep
) -> None:
    """Write the predictor of the responses at the end of `step` to `stages.predicted`."""
    response = history.response
    length = layout.species * layout.stride
    first, second = broadcast_wide(response, step.predictor[0]), broadcast_wide(response, step.predictor[1])
    for slot in range(windows.count[y]):
        place = y * response.shape[1] + slot
        rhs_start = rhs_at(layout, place, 0)
        row = stage_at(layout, slot, 0)
        for v in range(0, length, WIDE):
            change = first * load_wide(history.rhs, rhs_start + v) + second * load_wide(history.old_rhs, rhs_start + v)
            store_at(stages.predicted, row + v, load_wide(response, response_at(layout, place, 0) + v) + change)
