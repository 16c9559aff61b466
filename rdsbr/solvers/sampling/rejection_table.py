"""Picks a compartment and one of its events by rejection, at a cost that does not grow with the grid.

Each compartment holds enough *tickets*, each worth the rate `unit`, to cover its total
propensity. A draw picks a ticket, spare ones included, and a point within it. If that point lies
below the compartment's propensity it also picks the event, and otherwise nothing happens. A
compartment whose propensity rises takes spare tickets. So the table's rate stays fixed.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import (
    NARROW,
    at,
    count_up_to,
    fill_like,
    lanes,
    load_like,
    prefetch,
    put,
    running_sum,
    total,
    zeros_for,
)
from ...kinetics.propensities import meetings
from .chance import Stream, uniform
from .channels import Channels, channel_at, width_of

_QUEUE_LENGTH = 32
_AT_ONCE = 3
_SLOTS_PER_SITE = 4.0  # for each occupied compartment
_CAPACITY_FACTOR = 1.4
_RESERVE = 256  # more spare tickets beside walkers, which meet in ever new compartments
_RESERVE_SHARE = 0.03  # the least rate of the table, over that of the walkers
_OUT_OF_REACH = 1e200


class RejectionTable(NamedTuple):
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
    def empty(cls, sites: int) -> "RejectionTable":
        tickets = int(_CAPACITY_FACTOR * ((_SLOTS_PER_SITE + 1) * sites + 16)) + 8 + _RESERVE + _AT_ONCE
        return cls(
            np.empty(sites),
            np.empty(sites, np.int32),
            np.empty(sites + 3, np.int32),
            np.empty((tickets, 2), np.int32),
            np.zeros(NARROW + 1),
            np.zeros((_QUEUE_LENGTH, 2), int),
            np.zeros((_QUEUE_LENGTH, 2)),
        )


@inner
def apply_change(channels: Channels, counts: Array, site: int, change: int) -> float:
    """Add the row at the offset `change` to the site's counts, and return its propensity."""
    zero = zeros_for(channels.row_lanes)
    width = width_of(channels)
    kind = at(channels.rate_row, site)
    reactions = len(channels.nonlinear)
    linear = zero
    nonlinear = 0.0
    for v in range(0, width, lanes(zero)):
        values = load_like(zero, counts, site * width + v) + load_like(zero, channels.change, change + v)
        put(counts, site * width + v, values)
        linear += values * load_like(zero, channels.rates, kind * width + v)
    for k in range(reactions):
        constant = at(channels.constants, kind * reactions + k)
        nonlinear += meetings(channels.nonlinear, k, counts, site * width) * constant
    return total(linear) + nonlinear


@inner
def choose_event(channels: Channels, counts: Array, sums: Array, site: int, point: float) -> int:
    """The event at `point` of the site's propensity. Round-off can give the idle one."""
    zero = zeros_for(channels.row_lanes)
    width = width_of(channels)
    options = NARROW * len(channels.group_vectors)
    kind = at(channels.rate_row, site)
    idle = len(channels.events) - 1
    for v in range(0, width, lanes(zero)):
        running = running_sum(
            load_like(zero, counts, site * width + v) * load_like(zero, channels.rates, kind * width + v)
        )
        passed = count_up_to(running, fill_like(zero, point))
        put(sums, 1, running)
        point -= at(sums, passed)
        if passed < lanes(zero):
            entry = v + passed
            channel = channel_at(channels, site, entry, at(counts, site * width + entry), point)
            return entry * options + channel if channel < options and point >= 0 else idle
    reactions = len(channels.nonlinear)
    for k in range(reactions):
        point -= meetings(channels.nonlinear, k, counts, site * width) * at(channels.constants, kind * reactions + k)
        if point < 0:
            return width * options + k
    return idle


@inner
def raise_bound(ledger: RejectionTable, site: int, need: float, used: int, capacity: int) -> int:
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
def total_propensity(ledger: RejectionTable, listed: int) -> tuple[int, float]:
    """Take back the tickets of the listed sites, and keep those that can fire. Return their number and rate."""
    rate = 0.0
    active = 0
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
def build_table(ledger: RejectionTable, active: int, rate: float, walking: float) -> tuple[float, int, int]:
    """Make a table after a survey. Return a ticket's rate, the tickets in use, and all that there are."""
    unit = max(
        rate / (_SLOTS_PER_SITE * active + 12), _RESERVE_SHARE * walking / (_RESERVE + _CAPACITY_FACTOR * active)
    )
    per_unit = 1 / unit
    used = 0
    for index in range(active):
        site = at(ledger.occupied, index)
        put(ledger.held, site, 0)
        used = raise_bound(ledger, site, at(ledger.totals, site) * per_unit, used, len(ledger.tickets))
    return unit, used, int(_CAPACITY_FACTOR * used) + (_RESERVE if walking else 4)


@inner
def list_slot_owners(ledger: RejectionTable, used: int, site: int, target: int) -> int:
    """For the next survey; with the two sites of the last event, which may have found no tickets."""
    put(ledger.occupied, 0, site)
    put(ledger.occupied, 1, target)
    listed = 2
    for ticket in range(used):
        put(ledger.occupied, listed, at(ledger.tickets, 2 * ticket))
        listed += at(ledger.tickets, 2 * ticket + 1) == 0
    return listed


@inner
def draw_ahead(
    channels: Channels, ledger: RejectionTable, counts: Array, stream: Stream, used: int, capacity: int, unit: float
) -> Stream:
    """Make the next draws together. They do not wait for each other, and their sites reach the cache early."""
    for queued in range(_QUEUE_LENGTH):
        share, stream = uniform(stream)
        ticket = int(share * capacity)
        share = share * capacity - ticket
        looked_up = max(min(ticket, used - 1), 0)
        site = at(ledger.tickets, 2 * looked_up) * (used > 0)
        level = at(ledger.tickets, 2 * looked_up + 1)
        put(ledger.drawn, 2 * queued, ticket)
        put(ledger.drawn, 2 * queued + 1, site)
        put(ledger.points, 2 * queued, (share + level) * unit + (ticket >= used) * _OUT_OF_REACH)
        put(ledger.points, 2 * queued + 1, share)
        prefetch(ledger.totals, site)
        prefetch(ledger.held, site)
        prefetch(counts, site * counts.shape[1])
        prefetch(channels.rate_row, site)
        prefetch(channels.targets, site * channels.targets.shape[1])
    return stream


@inner
def take_draw(ledger: RejectionTable, queued: int, known: int, used: int, unit: float) -> tuple[int, float]:
    """The site and the point of a draw that was made when `known` tickets were in use."""
    ticket = at(ledger.drawn, 2 * queued)
    if np.uint64(ticket - known) < np.uint64(used - known):  # one branch, which is rarely taken
        level = at(ledger.tickets, 2 * ticket + 1)
        return int(at(ledger.tickets, 2 * ticket)), (at(ledger.points, 2 * queued + 1) + level) * unit
    return at(ledger.drawn, 2 * queued + 1), at(ledger.points, 2 * queued)
