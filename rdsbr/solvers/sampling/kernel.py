"""This module is the event loop, which samples exact runs by uniformisation.

Draws arrive as a Poisson process at a fixed rate. A draw goes to the rejection table or to the walkers, and may do
nothing. Since the rate is fixed, the number of draws in an interval is sampled at once: no event needs its own time,
unless its rate depends on time. When the table or the walkers outgrow their rate, the time of that draw is sampled,
and the run goes on from there with a new table.

Walkers, formulas and the record are optional. They are separate arguments of each function, because numba compiles
away the code of an argument that is None, but not that of a field. All the functions are inlined into `advance_runs`.
"""

import math
from typing import Any

import numba

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...base.simd import load_at, store_at
from . import record as recording
from .channels import Channels, chebyshev_value, idle_event
from .direct_method import apply_change, choose_event
from .formulas import FormulaState, acceptance_probability, any_trigger_fires, choose_law, has_fault, update_laws
from .random_numbers import beta, next_uniform, poisson
from .record import ChangeRecord
from .rejection_table import RejectionTable, build_table, list_slot_owners, next_draw, raise_bound, total_propensity
from .run_state import RunState
from .walkers import NO_EVENT, WalkerLists, fill_lists, update_lists, walk, walker_draw_rate

MAX_EVENTS = 1e11  # One run may have this many events between two output times.
STOPPED = -1
_DRAWS_PER_SLOT = 8.0  # The table is built anew when each slot has been drawn about this often.
_NO_LAW = -1

# numba splices these functions into their caller before it compiles that. Compiled by themselves, each would optimise
# all the code of the general laws again, which made a first run with such laws take over twice as long.
_spliced = numba.njit(inline="always")


@kernel
def advance_runs(
    channels: Channels,
    table: RejectionTable,
    walkers: WalkerLists | None,
    formulas: FormulaState | None,
    record: ChangeRecord | None,
    runs: Array,
    clocks: Array,
    edges: Array,
    random: Any,
    stream: Array,
    cursor: Any,
    stop: Array,
) -> int:
    """Advance each of runs[run, site, entry] from clocks[run] to the last of the bins' `edges`.

    Return the number of events, or STOPPED. It returns before the clocks are there if the walkers need more room, or
    if a law has a fault. A run also stops where it sets off one of the model's events, for the caller to apply.
    """
    length = edges[-1]
    cursor.events = 0
    for number in range(len(runs)):
        if clocks[number] >= length:
            continue
        run = RunState(channels, table, runs[number], number, edges, random, stream, cursor)
        _begin_run(run, formulas, record, clocks[number])
        while cursor.time < length and not cursor.triggered and _prepare_walkers(run, walkers):
            active, rate = total_propensity(table)
            if not (active or cursor.walker_rate):
                cursor.time = length
            elif formulas is not None and has_fault(formulas):
                return cursor.events
            elif stop[0] or not (rate + cursor.walker_rate) * (length - cursor.time) < MAX_EVENTS:
                return STOPPED
            else:
                build_table(table, active, rate, cursor.walker_rate)
                _use_table(run, walkers, formulas, record)
        clocks[number] = cursor.time
        if cursor.time < length and not cursor.triggered:
            break
    return cursor.events


@_spliced
def _begin_run(run: RunState, formulas: FormulaState | None, record: ChangeRecord | None, time: float) -> None:
    """Compute the propensities of all sites from the run's counts, and put the cursor at `time`."""
    idle = idle_event(run.channels)
    for site in range(len(run.counts)):
        propensity = apply_change(run.channels, run.counts, site, idle, 0)
        if formulas is not None:
            propensity += update_laws(formulas, run.counts, site, idle, 0)
        store_at(run.table.propensities, site, propensity)
        store_at(run.table.slot_counts, site, 0)
        store_at(run.table.listed_sites, site, site)
        if record is not None:
            recording.set_combinations(record, run.channels, run.counts, site)
            if formulas is not None:
                recording.set_laws(record, formulas.values, site)
    run.table.state.listed = len(run.counts)
    run.cursor.time = time
    run.cursor.bin = 0
    run.cursor.walker_rate = 0.0
    run.cursor.lists_fit = run.cursor.triggered = False


@inline_kernel
def _prepare_walkers(run: RunState, walkers: WalkerLists | None) -> bool:
    """Bring the walkers' lists and their rate up to date for a new table. Return False if the lists need more room."""
    if walkers is not None:
        if not (run.cursor.lists_fit or fill_lists(walkers, run.counts)):
            return False
        run.cursor.lists_fit = True
        run.cursor.walker_rate = walker_draw_rate(walkers)
    return True


@_spliced
def _use_table(
    run: RunState, walkers: WalkerLists | None, formulas: FormulaState | None, record: ChangeRecord | None
) -> None:
    """Make draws, bin by bin, until the slab ends or the newly built table expires."""
    cursor = run.cursor
    state = run.table.state
    expiry = min(cursor.time + _DRAWS_PER_SLOT * state.per_unit, run.edges[-1])
    if cursor.walker_rate:
        cursor.walk_scale = -1 / math.log1p(state.capacity * state.unit / cursor.walker_rate)
    cursor.site = cursor.target = 0
    cursor.table_expired = False
    while cursor.time < expiry and not cursor.table_expired:
        _begin_interval(run, walkers, record, expiry)
        while cursor.draw < cursor.draws:
            if walkers is not None and cursor.walks:
                event, law = walk(run, walkers, record), _NO_LAW
            else:
                event, law = _draw_from_table(run, walkers, formulas)
            if event == NO_EVENT or not _survives_thinning(run, formulas, record, event, law):
                continue
            if not _fire(run, walkers, formulas, record, event):
                cursor.table_expired = True
                cursor.end = _time_of_draw(run)
                break
        cursor.time = cursor.end
    list_slot_owners(run.table, cursor.site, cursor.target)


@inline_kernel
def _begin_interval(run: RunState, walkers: WalkerLists | None, record: ChangeRecord | None, expiry: float) -> None:
    """Sample the number of draws from now to the end of the present bin, or to `expiry` if that comes first."""
    cursor = run.cursor
    while run.edges[cursor.bin + 1] <= cursor.time:
        cursor.bin += 1
    cursor.per_bin = 1 / (run.edges[cursor.bin + 1] - run.edges[cursor.bin])
    cursor.end = min(expiry, run.edges[cursor.bin + 1])
    rate = run.table.state.capacity * run.table.state.unit + cursor.walker_rate
    _restart_draws(run, record, poisson(run.random, rate * (cursor.end - cursor.time)))
    _sample_walks(run, walkers)


@inline_kernel
def _restart_draws(run: RunState, record: ChangeRecord | None, draws: int) -> None:
    """Count draws from the cursor's time on, with this many left before the interval's end."""
    cursor = run.cursor
    cursor.draw = 0
    cursor.draws = draws
    if record is not None:
        start = (cursor.time - run.edges[cursor.bin]) * cursor.per_bin
        recording.set_draw_interval(record, start, (cursor.end - cursor.time) * cursor.per_bin, draws)


@inline_kernel
def _sample_walks(run: RunState, walkers: WalkerLists | None) -> None:
    """Sample how many draws in a row go to the walkers, which is a geometric number."""
    if walkers is not None:
        run.cursor.walks = int(run.cursor.walk_scale * math.log(1 - next_uniform(run.stream)))


@inline_kernel
def _time_of_draw(run: RunState) -> float:
    """Sample the time of the last draw. The draws' times are sorted uniform numbers, so it has a beta distribution."""
    cursor = run.cursor
    share = beta(run.random, float(cursor.draw), cursor.draws - cursor.draw + 1.0) if cursor.draw else 0.0
    return cursor.time + (cursor.end - cursor.time) * share


@inline_kernel
def _draw_from_table(run: RunState, walkers: WalkerLists | None, formulas: FormulaState | None) -> tuple[int, int]:
    """Make one draw from the table, and set the cursor's site and target.

    Return the event, or NO_EVENT if the draw is rejected; and the event's law, or a negative number.
    """
    channels = run.channels
    run.cursor.draw += 1
    _sample_walks(run, walkers)
    site, point = next_draw(channels, run.table, run.counts, run.stream)
    run.cursor.site = site
    if point >= load_at(run.table.propensities, site):
        return NO_EVENT, _NO_LAW
    law = _NO_LAW
    if formulas is not None and point < formulas.totals[site]:
        law = choose_law(formulas, site, point)
        event = formulas.event[law] if law >= 0 else idle_event(channels)
    else:
        if formulas is not None:
            point -= formulas.totals[site]
        event = choose_event(channels, run.counts, run.table.sums, site, point)
    link = load_at(channels.events, 2 * event)
    run.cursor.target = load_at(channels.targets, site * channels.targets.shape[1] + link)
    return event, law


@inline_kernel
def _survives_thinning(
    run: RunState, formulas: FormulaState | None, record: ChangeRecord | None, event: int, law: int
) -> bool:
    """Return whether a drawn event fires. If its rate depends on time, sample its time and accept it at random."""
    cursor = run.cursor
    row = load_at(run.channels.events, 2 * event + 1)
    if formulas is not None and law >= 0 and formulas.thinning_row[law] >= 0:
        row = len(run.channels.rate_series) + formulas.thinning_row[law]
    if row < 0:
        return True
    cursor.time = _time_of_draw(run)
    _restart_draws(run, record, cursor.draws - cursor.draw)
    x = 2 * cursor.time / run.edges[-1] - 1
    if formulas is not None and law >= 0:
        probability = acceptance_probability(formulas, law, run.counts, cursor.site, x)
        typical = 1.0
    else:
        probability = chebyshev_value(run.channels.rate_series[row, cursor.site], x)
        typical = run.channels.rate_series[row, cursor.site, 0]
    if record is not None:
        recording.record_thinning(record, cursor.bin, cursor.site, row, probability - typical)
    return next_uniform(run.stream) < probability


@_spliced
def _fire(
    run: RunState, walkers: WalkerLists | None, formulas: FormulaState | None, record: ChangeRecord | None, event: int
) -> bool:
    """Apply an event at the cursor's site and target. Return whether the run can go on with the present table."""
    cursor = run.cursor
    site, target = cursor.site, cursor.target
    if record is not None:
        recording.prefetch_sites(record, cursor.bin, site, target)
    here = apply_change(run.channels, run.counts, site, event, 0)
    there = apply_change(run.channels, run.counts, target, event, 1)
    if formulas is not None:
        here += update_laws(formulas, run.counts, site, event, 0)
        there += update_laws(formulas, run.counts, target, event, 1) if target != site else formulas.totals[site]
        cursor.triggered = formulas.truths.shape[1] > 0 and any_trigger_fires(formulas, run.counts, run.number)
    store_at(run.table.propensities, site, here)
    store_at(run.table.propensities, target, there)
    if record is not None:
        powers = recording.time_powers(record, cursor.draw)
        recording.record_event(record, run.channels, run.counts, cursor.bin, site, target, event, powers)
        if formulas is not None:
            recording.record_laws(record, formulas.values, cursor.bin, site, target, powers)
    if event != idle_event(run.channels):
        cursor.events += 1
        if walkers is not None and not update_lists(run, walkers, event):
            return False
    return not cursor.triggered and raise_bound(run.table, site, here) and raise_bound(run.table, target, there)
