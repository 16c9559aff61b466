"""This module picks a compartment and one of its events by rejection sampling, at a cost independent of the grid.

Each compartment owns enough *slots* of a table, each worth the rate `unit`, to bound its total propensity. A draw picks
a slot, spare ones included, and a point within it. If that point lies below the compartment's propensity it also picks
the event, and otherwise it is rejected. A compartment whose propensity rises takes spare slots. So the table's total
rate stays fixed, as uniformisation needs.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import NARROW, load_at, prefetch, store_at
from .channels import Channels
from .random_numbers import load_stream, store_stream, uniform

_QUEUE_LENGTH = 32
_AT_ONCE = 3  # `raise_bound` always writes this many slots.
_SLOTS_PER_SITE = 4.0  # A site that can fire gets about this many slots on average.
_CAPACITY_FACTOR = 1.4  # A new table has this many slots for each one that is in use.
_RESERVE = 256  # Beside walkers, which meet in ever new compartments, the table has this many more spare slots.
_RESERVE_SHARE = 0.03  # The table's rate is at least this share of the walkers' rate.
_OUT_OF_REACH = 1e200  # This point exceeds every propensity.
_SITE, _RANK, _FIELDS = range(3)
_DRAW = np.dtype([("slot", int), ("site", int), ("point", float), ("share", float)])
_COUNTERS = [(name, int) for name in ("listed", "capacity", "used", "used_before")]
# As an unsigned index, `taken` needs no test for negative values.
_STATE = np.dtype([("unit", float), ("per_unit", float), *_COUNTERS, ("taken", np.uint32)])


class RejectionTable(NamedTuple):
    """The rejection table of the present run.

    Attributes:
        propensities, slot_counts: [site] a site's total propensity, and the number of its slots.
        listed_sites: A list of the sites that may own slots.
        slots: [slot, field] the site that owns a slot, and the slot's rank among those of that site.
        sums: A zero, then room for one vector of running sums.
        queue: The draws that were made ahead. Each has a slot, the slot's site, a point in that site's propensity, and
            the share of the slot below that point.
        state: A record of the numbers that change. `unit` is the rate of a slot, and `per_unit` its inverse. `used` of
            the `capacity` slots have an owner, and `used_before` had one when the queue was filled. `taken` counts the
            queued draws that are used up, and `listed` the `listed_sites`.
    """

    propensities: Array
    slot_counts: Array
    listed_sites: Array
    slots: Array
    sums: Array
    queue: Array
    state: Any

    @classmethod
    def empty(cls, sites: int) -> "RejectionTable":
        slots = int(_CAPACITY_FACTOR * ((_SLOTS_PER_SITE + 1) * sites + 16)) + 8 + _RESERVE + _AT_ONCE
        return cls(
            propensities=np.empty(sites),
            slot_counts=np.empty(sites, np.int32),
            listed_sites=np.empty(sites + 3, np.int32),
            slots=np.empty((slots, _FIELDS), np.int32),
            sums=np.zeros(NARROW + 1),
            queue=np.zeros(_QUEUE_LENGTH, _DRAW),
            state=np.zeros(1, _STATE)[0],
        )


@inline_kernel
def raise_bound(table: RejectionTable, site: int, propensity: float) -> bool:
    """Give a site spare slots until they bound its propensity. Return False if too few are left."""
    used = table.state.used
    owned = load_at(table.slot_counts, site)
    extra = max(np.int64(np.ceil(min(propensity * table.state.per_unit, 1e15))) - owned, 0)
    if used + extra > table.state.capacity:
        return False
    # Writing a fixed number, needed or not, avoids a branch that could not be predicted.
    for k in range(_AT_ONCE):
        store_at(table.slots, _FIELDS * (used + k) + _SITE, site)
        store_at(table.slots, _FIELDS * (used + k) + _RANK, owned + k)
    for k in range(_AT_ONCE, extra):
        store_at(table.slots, _FIELDS * (used + k) + _SITE, site)
        store_at(table.slots, _FIELDS * (used + k) + _RANK, owned + k)
    store_at(table.slot_counts, site, owned + extra)
    table.state.used = used + extra
    return True


@inline_kernel
def total_propensity(table: RejectionTable) -> tuple[int, float]:
    """Take back the slots of the listed sites, and keep only those sites in the list that can fire.

    Return their number and their total propensity.
    """
    rate = 0.0
    active = 0
    for index in range(table.state.listed):
        site = load_at(table.listed_sites, index)
        if load_at(table.slot_counts, site) >= 0:
            fires = load_at(table.propensities, site) > 0
            rate += load_at(table.propensities, site)
            store_at(table.slot_counts, site, -1 if fires else 0)  # The -1 keeps a site from being counted twice.
            store_at(table.listed_sites, active, site)
            active += fires
    return active, rate


@inline_kernel
def build_table(table: RejectionTable, active: int, rate: float, walker_rate: float) -> None:
    """Share out the slots anew, with the number of sites and the rate that `total_propensity` returned."""
    state = table.state
    least_unit = _RESERVE_SHARE * walker_rate / (_RESERVE + _CAPACITY_FACTOR * active)
    state.unit = max(rate / (_SLOTS_PER_SITE * active + 12), least_unit)
    state.per_unit = 1 / state.unit
    state.used = 0
    state.capacity = len(table.slots)
    for index in range(active):
        site = load_at(table.listed_sites, index)
        store_at(table.slot_counts, site, 0)
        raise_bound(table, site, load_at(table.propensities, site))
    state.capacity = int(_CAPACITY_FACTOR * state.used) + (_RESERVE if walker_rate else 4)
    state.taken = _QUEUE_LENGTH


@inline_kernel
def list_slot_owners(table: RejectionTable, site: int, target: int) -> None:
    """List the sites that own slots, and the two sites of the last event, which may have found none."""
    store_at(table.listed_sites, 0, site)
    store_at(table.listed_sites, 1, target)
    listed = 2
    for slot in range(table.state.used):
        store_at(table.listed_sites, listed, load_at(table.slots, _FIELDS * slot + _SITE))
        listed += load_at(table.slots, _FIELDS * slot + _RANK) == 0  # This counts each site once, without a branch.
    table.state.listed = listed


@inline_kernel
def _draw_ahead(channels: Channels, table: RejectionTable, counts: Array, stream: Array) -> None:
    """Queue the next draws together, so that they do not wait for each other and their sites reach the cache early."""
    used = table.state.used
    capacity = table.state.capacity
    words = load_stream(stream)
    for queued in range(_QUEUE_LENGTH):
        draw = table.queue[queued]
        share, words = uniform(words)
        draw.slot = slot = int(share * capacity)
        draw.share = share = share * capacity - slot
        # A spare slot reads the last one in use, and is put out of reach, to avoid a branch that cannot be predicted.
        place = _FIELDS * max(min(slot, used - 1), 0)
        draw.site = site = load_at(table.slots, place + _SITE) * (used > 0)
        draw.point = (share + load_at(table.slots, place + _RANK)) * table.state.unit + (slot >= used) * _OUT_OF_REACH
        prefetch(table.propensities, site)
        prefetch(table.slot_counts, site)
        prefetch(counts, site * counts.shape[1])
        prefetch(channels.rate_row, site)
        prefetch(channels.targets, site * channels.targets.shape[1])
    store_stream(stream, words)
    table.state.used_before = used
    table.state.taken = 0


@inline_kernel
def next_draw(channels: Channels, table: RejectionTable, counts: Array, stream: Array) -> tuple[int, float]:
    """Return the site of the next draw, and its point in that site's propensity."""
    state = table.state
    if state.taken == _QUEUE_LENGTH:
        _draw_ahead(channels, table, counts, stream)
    draw = table.queue[state.taken]
    state.taken += 1
    # The slot may have got an owner since the draw was queued. Unsigned numbers test that with one rare branch.
    if np.uint64(draw.slot - state.used_before) < np.uint64(state.used - state.used_before):
        rank = load_at(table.slots, _FIELDS * draw.slot + _RANK)
        return int(load_at(table.slots, _FIELDS * draw.slot + _SITE)), (draw.share + rank) * state.unit
    return draw.site, draw.point
