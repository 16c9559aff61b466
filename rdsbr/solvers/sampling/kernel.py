"""Exact runs, from draws that arrive as a Poisson process at a fixed rate.

A draw goes to the tickets or to the walkers, and may do nothing. Since the rate is fixed, the
number of draws in an interval is sampled at once: no event needs its own time, unless its rate
depends on time. When the tickets or the walkers outgrow their rate, the time of that draw is
sampled, and the run goes on from there with a new table.
"""

import math
from typing import Any

from ...base.arrays import Array
from ...base.jit import inner, kernel
from ...base.simd import at, put
from .chance import Stream, beta, poisson, uniform
from .channels import Channels, chebyshev_value, width_of
from .formulas import NO_FAULT, FormulaState, acceptance_probability, any_trigger_fires, choose_law, update_laws
from .record import (
    ChangeRecord,
    prefetch_sites,
    record_event,
    record_laws,
    record_thinning,
    set_combinations,
    set_draw_interval,
    set_laws,
    time_powers,
)
from .rejection_table import (
    _QUEUE_LENGTH,
    RejectionTable,
    apply_change,
    build_table,
    choose_event,
    draw_ahead,
    list_slot_owners,
    raise_bound,
    take_draw,
    total_propensity,
)
from .walkers import NO_EVENT, WalkerLists, fill_lists, update_lists, walk, walker_draw_rate

_DRAWS = 8.0  # for each ticket, before the table is built anew
MAX_EVENTS = 1e11  # in one run between two output times
STOPPED = -1


@inner
def _time_of(random: Any, start: float, end: float, draw: int, draws: int) -> float:
    """The draws' times are sorted uniform numbers."""
    return start + (end - start) * beta(random, draw + 0.0, draws - draw + 1.0) if draw else start


@inner
def _walks_in_a_row(stream: Stream, scale: float) -> tuple[int, Stream]:
    share, stream = uniform(stream)
    return int(scale * math.log(1 - share)), stream


@kernel
def advance_runs(
    channels: Channels,
    ledger: RejectionTable,
    walkers: WalkerLists | None,
    formulas: FormulaState | None,
    record: ChangeRecord | None,
    runs: Array,
    clocks: Array,
    edges: Array,
    random: Any,
    seed: Array,
    stop: Array,
) -> int:
    """Move each of runs[run, site, entry] from clocks[run] to the last of the bins' `edges`.

    Return the events, or STOPPED. It returns before the clocks are there if the walkers need more room.
    A run also stops where it sets off an event, for the caller to apply.
    Without walkers, formulas or a record, their code is compiled away.
    """
    width = width_of(channels)
    links = channels.targets.shape[1]
    idle = len(channels.events) - 1
    length = edges[-1]
    stream = (seed[0], seed[1], seed[2], seed[3])
    count = 0
    for run in range(len(runs)):
        counts = runs[run]
        time = clocks[run]
        if time >= length:
            continue
        listed = len(counts)
        for site in range(listed):
            here = apply_change(channels, counts, site, 2 * idle * width)
            if formulas is not None:
                here += update_laws(formulas, counts, site, idle, 0)
            put(ledger.totals, site, here)
            put(ledger.held, site, 0)
            put(ledger.occupied, site, site)
            if record is not None:
                set_combinations(record, channels, counts, site)
                if formulas is not None:
                    set_laws(record, formulas.values, site)
        bin = 0
        lists_fit = False
        triggered = False
        while time < length and not triggered:
            walking = 0.0
            if walkers is not None:
                if not (lists_fit or fill_lists(walkers, counts)):
                    break
                lists_fit = True
                walking = walker_draw_rate(walkers)
            active, rate = total_propensity(ledger, listed)
            if not (active or walking):
                time = length
                break
            if formulas is not None and formulas.fault[0] != NO_FAULT:
                return count
            if stop[0] or not (rate + walking) * (length - time) < MAX_EVENTS:
                return STOPPED
            unit, used, capacity = build_table(ledger, active, rate, walking)
            per_unit = 1 / unit
            expiry = min(time + _DRAWS * per_unit, length)
            scale = -1 / math.log1p(capacity * unit / walking) if walking else 0.0
            queued = _QUEUE_LENGTH
            known = site = target = 0
            outgrown = False
            while time < expiry and not outgrown:
                while edges[bin + 1] <= time:
                    bin += 1
                per_bin = 1 / (edges[bin + 1] - edges[bin])
                end = min(expiry, edges[bin + 1])
                draws = poisson(random, (capacity * unit + walking) * (end - time))
                if record is not None:
                    set_draw_interval(record, (time - edges[bin]) * per_bin, (end - time) * per_bin, draws)
                draw = 0  # counted from `time`
                walks = 0  # before the next draw of a ticket
                if walkers is not None:
                    walks, stream = _walks_in_a_row(stream, scale)
                while draw < draws:
                    law = -1
                    if walkers is not None and walks:
                        last = min(draw + walks, draws)
                        walks += draw
                        draw, hops, site, target, event, stream = walk(
                            walkers, channels, record, counts, stream, walking, bin, last, draw
                        )
                        walks -= draw
                        count += hops
                        if event == NO_EVENT:
                            continue
                    else:
                        draw += 1
                        if walkers is not None:
                            walks, stream = _walks_in_a_row(stream, scale)
                        if queued == _QUEUE_LENGTH:
                            stream = draw_ahead(channels, ledger, counts, stream, used, capacity, unit)
                            known = used
                            queued = 0
                        site, point = take_draw(ledger, queued, known, used, unit)
                        queued += 1
                        if point >= at(ledger.totals, site):
                            continue
                        if formulas is not None and point < formulas.totals[site]:
                            law = choose_law(formulas, site, point)
                            event = formulas.event[law] if law >= 0 else idle
                        else:
                            if formulas is not None:
                                point -= formulas.totals[site]
                            event = choose_event(channels, counts, ledger.sums, site, point)
                        target = at(channels.targets, site * links + at(channels.events, 2 * event))
                    row = at(channels.events, 2 * event + 1)
                    if formulas is not None and law >= 0 and formulas.thinning_row[law] >= 0:
                        row = len(channels.rate_series) + formulas.thinning_row[law]
                    if row >= 0:
                        time = _time_of(random, time, end, draw, draws)
                        draws -= draw
                        draw = 0
                        if formulas is not None and law >= 0:
                            chance = acceptance_probability(formulas, law, counts, site, 2 * time / length - 1)
                            typical = 1.0
                        else:
                            chance = chebyshev_value(channels.rate_series[row, site], 2 * time / length - 1)
                            typical = channels.rate_series[row, site, 0]
                        if record is not None:
                            set_draw_interval(record, (time - edges[bin]) * per_bin, (end - time) * per_bin, draws)
                            record_thinning(record, bin, site, row, chance - typical, time_powers(record, 0))
                        point, stream = uniform(stream)
                        if point >= chance:
                            continue
                    if record is not None:
                        prefetch_sites(record, bin, site, target)
                    here = apply_change(channels, counts, site, 2 * event * width)
                    there = apply_change(channels, counts, target, (2 * event + 1) * width)
                    if formulas is not None:
                        here += update_laws(formulas, counts, site, event, 0)
                        there += (
                            update_laws(formulas, counts, target, event, 1) if target != site else formulas.totals[site]
                        )
                        triggered = outgrown = formulas.truths.shape[1] > 0 and any_trigger_fires(formulas, counts, run)
                    put(ledger.totals, site, here)
                    put(ledger.totals, target, there)
                    count += event != idle
                    if record is not None:
                        record_event(record, channels, counts, bin, site, target, event, time_powers(record, draw))
                        if formulas is not None:
                            record_laws(record, formulas.values, bin, site, target, time_powers(record, draw))
                    if walkers is not None and event != idle:
                        lists_fit, needed = update_lists(walkers, channels, counts, site, target, event)
                        outgrown = needed > walking or not lists_fit
                    filled = raise_bound(ledger, site, here * per_unit, used, capacity)
                    filled = raise_bound(ledger, target, there * per_unit, filled, capacity)
                    if outgrown or filled > capacity:
                        outgrown = True
                        end = _time_of(random, time, end, draw, draws)
                        break
                    used = filled
                time = end
            listed = list_slot_owners(ledger, used, site, target)
        clocks[run] = time
        if time < length and not triggered:
            break
    seed[0], seed[1], seed[2], seed[3] = stream
    return count
