"""Exact sampling by rejection, at a cost per event that does not grow with the grid.

Each compartment holds enough *tickets*, each worth the rate `unit`, to cover its total
propensity. Draws arrive as a Poisson process at the rate of the whole table, spare tickets
included. A draw picks a ticket and a point within it. If that point lies below the compartment's
propensity it also picks the event, and otherwise nothing happens. A compartment whose propensity
rises takes spare tickets. So the table's rate stays fixed, and the number of draws in an
interval is sampled at once: no event needs its own time, unless its rate depends on time.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import allocating_kernel, inner, kernel
from ...base.simd import NARROW, at, count_up_to, narrow, narrow_of, prefetch, put, running_sum, total
from ...kinetics.propensities import meetings

_AT_ONCE = 3
_TICKETS = 4.0  # for each occupied compartment
_SPARE = 1.4
_DRAWS = 8.0  # for each ticket, before the table is built anew
MOST_EVENTS = 1e11  # in one run between two output times
STOPPED = -1
_AHEAD = 32

Stream = tuple[Any, Any, Any, Any]


class Channels(NamedTuple):
    """The events of each compartment during one stretch of time.

    A compartment's row of counts is padded to whole vectors, and has an extra species that always has one
    molecule and stands for order zero. Each entry of the row has a group of channels: its hops and its
    first-order reactions. Event `entry * channels + channel` is one of those; the reactions of order 2
    and 3 follow.

    Attributes:
        kind: [site] its row in the next three tables; compartments with equal rates share a row.
        rates: [kind, entry] the rate of a group, for one molecule.
        thresholds: [kind, entry, channel] the running sums of its channels' rates.
        constants: [kind, k] the rate constants of order 2 and 3.
        nonlinear: Their `meeting_table`.
        targets: [site, link + 1] the neighbours, and last the site itself.
        change: [event, 2, entry] what is added to the counts of the site, and of the target.
        events: [event, 2] the target's link, and the row in `courses` or -1.
        courses: [row, site, term] the Chebyshev series of a rate that depends on time, over its bound.
        row_vectors, group_vectors: As long as a row and a group are, in vectors. A tuple's length is part
            of its type, so the compiler knows it and removes the loops.
    """

    kind: Array
    rates: Array
    thresholds: Array
    constants: Array
    nonlinear: Array
    targets: Array
    change: Array
    events: Array
    courses: Array
    row_vectors: tuple[int, ...]
    group_vectors: tuple[int, ...]


class Ledger(NamedTuple):
    """Scratch.

    Attributes:
        totals, held: [site] its propensity, and its number of tickets.
        occupied: A list of the sites that may hold tickets.
        tickets: [ticket, 2] the site, and how many of its tickets came before.
        sums: A zero, then room for one vector of running sums.
        drawn, points: [draw, 2] the ticket and its site; the point in the site's propensity, and in the ticket.
    """

    totals: Array
    held: Array
    occupied: Array
    tickets: Array
    sums: Array
    drawn: Array
    points: Array

    @classmethod
    def empty(cls, sites: int) -> "Ledger":
        tickets = np.empty((int(_SPARE * ((_TICKETS + 1) * sites + 16)) + 8 + _AT_ONCE, 2), np.int32)
        return cls(
            np.empty(sites),
            np.empty(sites, np.int32),
            np.empty(sites + 3, np.int32),
            tickets,
            np.zeros(NARROW + 1),
            np.zeros((_AHEAD, 2), int),
            np.zeros((_AHEAD, 2)),
        )


@allocating_kernel
def _poisson(random: Any, mean: float) -> int:
    return random.poisson(mean)


@allocating_kernel
def _beta(random: Any, a: float, b: float) -> float:
    return random.beta(a, b)


@inner
def _uniform(stream: Stream) -> tuple[float, Stream]:
    """One step of SFC64, NumPy's generator of that name. Calling NumPy's for each draw takes six times as long."""
    a, b, c, counter = stream
    bits = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    stream = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits, counter + np.uint64(1))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, stream


@inner
def _apply(channels: Channels, counts: Array, site: int, change: int) -> float:
    """Add the row at the offset `change` to the site's counts, and return its propensity."""
    width = NARROW * len(channels.row_vectors)
    kind = at(channels.kind, site)
    reactions = len(channels.nonlinear)
    linear = narrow_of(counts, 0.0)
    nonlinear = 0.0
    for v in range(0, width, NARROW):
        values = narrow(counts, site * width + v) + narrow(channels.change, change + v)
        put(counts, site * width + v, values)
        linear += values * narrow(channels.rates, kind * width + v)
    for k in range(reactions):
        nonlinear += meetings(channels.nonlinear, k, counts, site * width) * at(
            channels.constants, kind * reactions + k
        )
    return total(linear) + nonlinear


@inner
def _choose(channels: Channels, counts: Array, sums: Array, site: int, point: float) -> int:
    """The event at `point` of the site's propensity. Round-off can give the last event, which does nothing."""
    width, options = NARROW * len(channels.row_vectors), NARROW * len(channels.group_vectors)
    kind = at(channels.kind, site)
    for v in range(0, width, NARROW):
        running = running_sum(narrow(counts, site * width + v) * narrow(channels.rates, kind * width + v))
        passed = count_up_to(running, narrow_of(counts, point))
        put(sums, 1, running)
        point -= at(sums, passed)
        if passed < NARROW:
            entry = v + passed
            channel = 0
            molecules = narrow_of(counts, at(counts, site * width + entry))
            for option in range(0, options, NARROW):
                thresholds = narrow(channels.thresholds, (kind * width + entry) * options + option)
                channel += count_up_to(molecules * thresholds, narrow_of(counts, point))
            return entry * options + channel if channel < options and point >= 0 else len(channels.events) - 1
    reactions = len(channels.nonlinear)
    for k in range(reactions):
        point -= meetings(channels.nonlinear, k, counts, site * width) * at(channels.constants, kind * reactions + k)
        if point < 0:
            return width * options + k
    return len(channels.events) - 1


@inner
def _chebyshev(series: Array, x: float) -> float:
    later, last = 0.0, 0.0
    for term in range(len(series) - 1, 0, -1):
        later, last = series[term] + 2 * x * later - last, later
    return series[0] + x * later - last


@inner
def _cover(ledger: Ledger, site: int, need: float, used: int, capacity: int) -> int:
    """Hand out tickets until the site holds `need`. Return the number in use, or more than fit."""
    held = at(ledger.held, site)
    extra = max(np.int64(np.ceil(min(need, 1e15))) - held, 0)
    if used + extra > capacity:
        return capacity + 1
    # Writing a fixed number, needed or not, avoids a branch that could not be predicted.
    for level in range(_AT_ONCE):
        put(ledger.tickets, 2 * (used + level), site)
        put(ledger.tickets, 2 * (used + level) + 1, held + level)
    for level in range(_AT_ONCE, extra):
        put(ledger.tickets, 2 * (used + level), site)
        put(ledger.tickets, 2 * (used + level) + 1, held + level)
    put(ledger.held, site, held + extra)
    return used + extra


@inner
def _survey(ledger: Ledger, listed: int) -> tuple[int, float]:
    """Take back the tickets of the listed sites, and keep those that can fire. Return their number and rate."""
    rate, active = 0.0, 0
    for index in range(listed):
        site = at(ledger.occupied, index)
        if at(ledger.held, site) >= 0:
            fires = at(ledger.totals, site) > 0
            rate += at(ledger.totals, site)
            put(ledger.held, site, -1 if fires else 0)  # -1 keeps a site from being counted twice
            put(ledger.occupied, active, site)
            active += fires
    return active, rate


@inner
def _draw_ahead(
    channels: Channels, ledger: Ledger, counts: Array, stream: Stream, used: int, capacity: int, unit: float
) -> Stream:
    """Make the next draws together. They do not wait for each other, and their sites reach the cache early."""
    for queued in range(_AHEAD):
        share, stream = _uniform(stream)
        ticket = int(share * capacity)
        share = share * capacity - ticket
        looked_up = min(ticket, used - 1)
        site, level = at(ledger.tickets, 2 * looked_up), at(ledger.tickets, 2 * looked_up + 1)
        put(ledger.drawn, 2 * queued, ticket)
        put(ledger.drawn, 2 * queued + 1, site)
        put(
            ledger.points, 2 * queued, (share + level) * unit + (ticket - looked_up) * 1e200
        )  # a spare ticket is out of reach
        put(ledger.points, 2 * queued + 1, share)
        prefetch(ledger.totals, site)
        prefetch(counts, site * counts.shape[1])
        prefetch(channels.kind, site)
        prefetch(channels.targets, site * channels.targets.shape[1])
    return stream


@kernel
def advance_runs(
    channels: Channels, ledger: Ledger, runs: Array, length: float, random: Any, seed: Array, stop: Array
) -> int:
    """Move each of runs[run, site, entry] on by the time `length`. Return the events, or STOPPED."""
    sites = runs.shape[1]
    width = NARROW * len(channels.row_vectors)
    count = 0
    totals, held, occupied, tickets, sums, drawn, points = ledger
    events = channels.events
    links = channels.targets.shape[1]
    unchanged = channels.change.size - width
    stream = (seed[0], seed[1], seed[2], seed[3])
    known = 0
    for run in range(len(runs)):
        counts = runs[run]
        time = 0.0
        listed = sites
        for site in range(sites):
            totals[site] = _apply(channels, counts, site, unchanged)
            held[site] = 0
            occupied[site] = site
        while time < length:
            active, rate = _survey(ledger, listed)
            if not active:
                break
            if stop[0] or not rate * (length - time) < MOST_EVENTS:
                return STOPPED
            unit = rate / (_TICKETS * active + 12)
            used = 0
            per_unit = 1 / unit
            for index in range(active):
                site = at(occupied, index)
                put(held, site, 0)
                used = _cover(ledger, site, at(totals, site) * per_unit, used, len(tickets))
            capacity = int(_SPARE * used) + 4
            end = min(time + _DRAWS * per_unit, length)
            draws = _poisson(random, capacity * unit * (end - time))
            timed_draw = 0
            site = 0
            target = 0
            for draw in range(1, draws + 1):
                queued = (draw - 1) % _AHEAD
                if queued == 0:
                    stream = _draw_ahead(channels, ledger, counts, stream, used, capacity, unit)
                    known = used
                ticket, site, point = at(drawn, 2 * queued), at(drawn, 2 * queued + 1), at(points, 2 * queued)
                if (ticket >= known) & (ticket < used):  # it was handed out after it was drawn
                    site = at(tickets, 2 * ticket)
                    point = (at(points, 2 * queued + 1) + at(tickets, 2 * ticket + 1)) * unit
                if point >= at(totals, site):
                    continue
                event = _choose(channels, counts, sums, site, point)
                if at(events, 2 * event + 1) >= 0:  # the draws' times are sorted uniform numbers
                    time += (end - time) * _beta(random, draw - timed_draw + 0.0, draws - draw + 1.0)
                    timed_draw = draw
                    (point, stream) = _uniform(stream)
                    if point >= _chebyshev(channels.courses[at(events, 2 * event + 1), site], 2 * time / length - 1):
                        continue
                target = at(channels.targets, site * links + at(events, 2 * event))
                here = _apply(channels, counts, site, 2 * event * width)
                there = _apply(channels, counts, target, (2 * event + 1) * width)
                put(totals, site, here)
                put(totals, target, there)
                count += 1
                filled = _cover(ledger, site, here * per_unit, used, capacity)
                filled = _cover(ledger, target, there * per_unit, filled, capacity)
                if filled > capacity:
                    later = _beta(random, draw - timed_draw + 0.0, draws - draw + 1.0) if draw > timed_draw else 0.0
                    end = time + (end - time) * later
                    break
                used = filled
            time = end
            listed = 2
            occupied[0], occupied[1] = site, target
            for ticket in range(used):
                put(occupied, listed, at(tickets, 2 * ticket))
                listed += at(tickets, 2 * ticket + 1) == 0
    seed[0], seed[1], seed[2], seed[3] = stream
    return count
