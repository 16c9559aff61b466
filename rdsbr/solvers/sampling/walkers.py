"""This module is a fast path for species that mostly hop: their molecules are kept in particle lists, as *walkers*.

It uses uniformisation. Every walker of a species is drawn at the same rate, the highest of any compartment, so picking
one takes no search. It then hops, reacts by itself, or does nothing. Only a hop to or from a partner in some reaction
changes a propensity that the rejection table covers.

Deletion is lazy: a reaction does not look for the walker that it consumes. It leaves a *tombstone*, which stays in the
list until it is drawn. Molecules of a species are alike, so any of a compartment's walkers may be the tombstone.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base import simd
from ...base.arrays import Array
from ...base.jit import inline_kernel
from ...base.simd import load_at, prefetch, store_at
from ...system.system import System
from ..coarse_solve import CoarseSolve
from .channels import Channels, group_size_of, idle_event, listed_change, row_width, width_of
from .direct_method import channel_at
from .random_numbers import load_stream, next_uniform, store_stream, uniform
from .record import ChangeRecord, prefetch_quantity, record_change, time_powers
from .run_state import RunState

MAX_WALKERS = 2 * 10**7  # The lists have at most this many places.
NO_EVENT = -1
_BITS = 63  # `present` has room for this many species.
_QUEUE_LENGTH = 16
_CACHED_COUNTS = 2**15  # Fewer counts than this stay in the cache, and need no prefetching.
_DRAW = np.dtype([(name, int) for name in ("species", "position", "site", "channel", "target")] + [("point", float)])
_ROOM = 1.25  # The lists need at least this many places for each walker.
_SLACK = 1.03  # Draws come this much faster than the walkers need, so that their number can grow.
_WORTHWHILE = 0.8  # Walkers are used if they bring the time of a run below this share.
_FEW_EVENTS = 2e4  # In a run with fewer events, the setting up takes most of the time.

# These are the times of the basic operations.
_TABLE_SECONDS = 1.3e-7  # per event of the rejection table
_WALK_SECONDS = 3.2e-8  # per draw of a walker
_MEETING_SECONDS = 8e-8  # in addition, per hop to or from a partner
_REACTION_SECONDS = 2e-7  # in addition, per reaction of a walker
_LIST_SECONDS = 1e-8  # per walker or compartment, at each stop


class WalkerLists(NamedTuple):
    """The particle lists of one run, one for each species that walks.

    Attributes:
        rates, inverse_rates: [entry] the rate at which a walker is drawn, and its inverse. Both are 0 for other
            species.
        bit, partners: [entry] a species' bit in `present`, and the bits of the species that it reacts with.
        start, length: [entry + 1] where a species' list begins in `sites`, and [entry] its length.
        sums: A zero, then the running sums of rates * length.
        sites: The site of each walker.
        tombstones: [site, species] how many of the listed walkers no longer exist.
        present: [site] a bit for each species that is there and takes part in a reaction of order 2 or 3.
        queue: The draws that were made ahead. Each has a species, a position in `sites`, a point in the rate of the
            species' group of channels, and the site, the channel and the target that followed from those.
        taken: [1] how many of the queued draws are used, or out of date.
    """

    rates: Array
    inverse_rates: Array
    bit: Array
    partners: Array
    start: Array
    length: Array
    sums: Array
    sites: Array
    tombstones: Array
    present: Array
    queue: Array
    taken: Array


class WalkerChoice(NamedTuple):
    """Which species walk, as a mask [entry], and the estimated seconds of a run's events with that choice."""

    species: Array
    seconds: float


def choose_walkers(system: System, coarse: CoarseSolve, t_end: float, stops: int) -> WalkerChoice:
    """Choose as walkers the species for which that saves time, judging by the rate equations."""
    means = np.array([snapshot.mean for snapshot in coarse.snapshots]) * coarse.weights[:, None]
    decay = np.array([snapshot.decay for snapshot in coarse.snapshots])
    hops = t_end * (means * coarse.loss).sum(axis=1).mean(axis=0)
    molecules = means.sum(axis=1)
    draws = t_end * molecules.mean(axis=0) * system.hops.loss.max(axis=0)
    reactions = t_end * (means * decay).sum(axis=1).mean(axis=0)
    saved = hops * (_TABLE_SECONDS - _MEETING_SECONDS * _crowding(system, means, coarse))
    saved -= _WALK_SECONDS * draws + _REACTION_SECONDS * reactions + _LIST_SECONDS * stops * molecules.mean(axis=0)
    walks = (saved > 0) & (molecules.max(axis=0) < MAX_WALKERS / 4)
    # No species that a law reads may walk, since each of its hops would change that law.
    walks &= ~system.network.depends_on[system.network.law_reactions].any(axis=0)
    events = coarse.event_rate * t_end
    without = _TABLE_SECONDS * events
    seconds = max(without - saved[walks].sum(), _WALK_SECONDS * events) + _LIST_SECONDS * stops * system.size
    species = np.zeros(row_width(system), bool)
    if seconds < _WORTHWHILE * without and events > _FEW_EVENTS and len(_nonlinear_reactants(system)) <= _BITS:
        species[: system.n_species] = walks
        return WalkerChoice(species, seconds)
    return WalkerChoice(species, without)


def _nonlinear_reactants(system: System) -> Array:
    """Return the species that are reactants of a reaction of order 2 or 3."""
    reactants = system.network.reactants[system.network.order > 1]
    return np.unique(reactants[reactants >= 0])


def _partner_matrix(system: System) -> Array:
    """Return whether [species, species] are reactants of one reaction."""
    meets = np.zeros((system.n_species, system.n_species), bool)
    for pairs in system.network.reactant_pairs:
        for a, b in pairs:
            meets[a, b] = meets[b, a] = True
    return meets


def _crowding(system: System, means: Array, coarse: CoarseSolve) -> Array:
    """Return the share of each species' hops that leave or find a partner."""
    partners = (means / coarse.weights[:, None]) @ _partner_matrix(system)
    return (means * -np.expm1(-2 * partners)).sum(axis=(0, 1)) / np.maximum(means.sum(axis=(0, 1)), 1e-300)


def empty_walkers(system: System) -> WalkerLists:
    width = row_width(system)
    bit = np.zeros(width, np.int64)
    reactive = _nonlinear_reactants(system)
    bit[reactive] = 1 << np.arange(len(reactive))
    partners = np.zeros(width, np.int64)
    partners[: system.n_species] = _partner_matrix(system) @ bit[: system.n_species]
    return WalkerLists(
        rates=np.zeros(width),
        inverse_rates=np.zeros(width),
        bit=bit,
        partners=partners,
        start=np.zeros(width + 1, np.int64),
        length=np.zeros(width, np.int64),
        sums=np.zeros(width + 1),
        sites=np.zeros(0, np.int32),
        tombstones=np.zeros((system.size, system.n_species), np.int32),
        present=np.zeros(system.size, np.int64),
        queue=np.zeros(_QUEUE_LENGTH, _DRAW),
        taken=np.zeros(1, np.uint32),
    )


def split_rates(walkers: WalkerLists, channels: Channels, walks: Array) -> tuple[WalkerLists, Channels]:
    """Give the walkers the channel groups of their species, and return the channels left for the rejection table."""
    rates = channels.rates.max(axis=0) * walks
    inverse = 1 / np.where(rates > 0, rates, np.inf)
    return walkers._replace(rates=rates, inverse_rates=inverse), channels._replace(rates=channels.rates * ~walks)


@inline_kernel
def _update_sums(walkers: WalkerLists) -> float:
    """Return the walkers' total rate after the lists' lengths have changed, and discard the queued draws."""
    store_at(walkers.taken, 0, _QUEUE_LENGTH)
    rate = 0.0
    for a in range(len(walkers.rates)):
        rate += load_at(walkers.rates, a) * load_at(walkers.length, a)
        store_at(walkers.sums, a + 1, rate)
    return rate


@inline_kernel
def walker_draw_rate(walkers: WalkerLists) -> float:
    """Return the rate at which to draw walkers, with room for their number to grow."""
    return _SLACK * _update_sums(walkers) + 2 * max(walkers.rates)


@inline_kernel
def fill_lists(walkers: WalkerLists, counts: Array) -> bool:
    """Fill the lists afresh from the counts. Return False if they have too little room."""
    sites, species = walkers.tombstones.shape
    width = counts.shape[1]
    molecules = 0.0
    lists = 0
    for a in range(species):
        number = 0.0
        if load_at(walkers.rates, a):
            lists += 1
            for site in range(sites):
                number += load_at(counts, site * width + a)
        molecules += number
        store_at(walkers.length, a, np.int64(min(number, MAX_WALKERS)))
    if _ROOM * molecules + 16 * lists > len(walkers.sites):
        return False
    spare = np.int64((len(walkers.sites) - molecules) / max(lists, 1))
    for a in range(species):
        places = load_at(walkers.length, a) + spare if load_at(walkers.rates, a) else 0
        store_at(walkers.start, a + 1, load_at(walkers.start, a) + places)
        store_at(walkers.length, a, 0)
    for site in range(sites):
        present = 0
        for a in range(species):
            store_at(walkers.tombstones, site * species + a, 0)
            if load_at(counts, site * width + a):
                present |= load_at(walkers.bit, a)
                if load_at(walkers.rates, a):
                    _append(walkers, a, site, int(load_at(counts, site * width + a)))
        store_at(walkers.present, site, present)
    return True


@inline_kernel
def _append(walkers: WalkerLists, a: int, site: int, molecules: int) -> bool:
    """Add molecules at a site to the list of species `a`. Return False if they do not fit."""
    end = load_at(walkers.start, a) + load_at(walkers.length, a)
    if end + molecules > load_at(walkers.start, a + 1):
        return False
    for position in range(end, end + molecules):
        store_at(walkers.sites, position, site)
    store_at(walkers.length, a, load_at(walkers.length, a) + molecules)
    return True


@inline_kernel
def update_lists(run: RunState, walkers: WalkerLists, event: int) -> bool:
    """Bring the lists up to date after an event that was no walker's hop.

    Return False if the walkers have outgrown their lists, or the rate at which they are drawn.
    """
    cursor = run.cursor
    for item in range(run.channels.change_list.shape[1]):
        site, a, amount = listed_change(run.channels, event, item, cursor.site, cursor.target)
        bit = load_at(walkers.bit, a)
        others = load_at(walkers.present, site) & ~bit
        is_present = load_at(run.counts, site * run.counts.shape[1] + a) > 0
        store_at(walkers.present, site, others | bit if is_present else others)
        if load_at(walkers.rates, a):
            # New molecules revive tombstones before they lengthen the list.
            place = site * walkers.tombstones.shape[1] + a
            tombstones = load_at(walkers.tombstones, place) - amount
            store_at(walkers.tombstones, place, max(tombstones, 0))
            cursor.lists_fit &= _append(walkers, a, site, max(-tombstones, 0))
    return _update_sums(walkers) <= cursor.walker_rate and cursor.lists_fit


@inline_kernel
def _remove_tombstone(walkers: WalkerLists, a: int, position: int) -> None:
    """Remove the walker at this position from its list, by moving the last one into its place."""
    place = load_at(walkers.sites, position) * walkers.tombstones.shape[1] + a
    store_at(walkers.tombstones, place, load_at(walkers.tombstones, place) - 1)
    store_at(walkers.length, a, load_at(walkers.length, a) - 1)
    store_at(walkers.sites, position, load_at(walkers.sites, load_at(walkers.start, a) + load_at(walkers.length, a)))
    _update_sums(walkers)


@inline_kernel
def _channel_and_target(channels: Channels, site: int, a: int, point: float) -> tuple[int, int]:
    """Return the channel at `point` of a walker's rate, and the site to which it leads."""
    links = channels.targets.shape[1] - 1
    channel = channel_at(channels, site, a, 1.0, point)
    return channel, int(load_at(channels.targets, site * (links + 1) + min(channel, links)))


@inline_kernel
def _draw_ahead(run: RunState, walkers: WalkerLists, record: ChangeRecord | None) -> None:
    """Queue the next draws together, as if no walker moved meanwhile, so that they do not wait for each other."""
    zero = simd.zero_vector_for(run.channels.row_lanes)
    width = width_of(run.channels)
    words = load_stream(run.stream)
    for queued in range(_QUEUE_LENGTH):
        draw = walkers.queue[queued]
        point, words = uniform(words)
        point *= run.cursor.walker_rate
        passed = 0
        for v in range(0, width, simd.lane_count(zero)):
            passed += simd.count_at_most(simd.load_like(zero, walkers.sums, 1 + v), simd.broadcast_like(zero, point))
        a = min(passed, width - 1)
        point = (point - load_at(walkers.sums, a)) * load_at(walkers.inverse_rates, a)
        index = min(int(point), load_at(walkers.length, a) - 1)
        draw.species = passed  # It equals `width` if the draw fell beyond all the walkers.
        draw.position = (load_at(walkers.start, a) + index) * (passed < width)
        draw.point = (point - index) * load_at(walkers.rates, a)
    store_stream(run.stream, words)
    for queued in range(_QUEUE_LENGTH):
        draw = walkers.queue[queued]
        a = min(draw.species, width - 1)
        draw.site = site = int(load_at(walkers.sites, draw.position))
        draw.channel, draw.target = _channel_and_target(run.channels, site, a, draw.point)
        if run.counts.size < _CACHED_COUNTS:
            continue
        prefetch(run.counts, site * width + a)
        prefetch(run.counts, draw.target * width + a)
        prefetch(walkers.tombstones, site * walkers.tombstones.shape[1] + a)
        prefetch(walkers.present, draw.target)
        if record is not None:
            prefetch_quantity(record, run.cursor.bin, site, a)
            prefetch_quantity(record, run.cursor.bin, draw.target, a)


@inline_kernel
def walk(run: RunState, walkers: WalkerLists, record: ChangeRecord | None) -> int:
    """Make the cursor's `walks` draws of walkers, until the interval ends or a draw changes a propensity of the table.

    Return that draw's event, and set the cursor's site and target. The event is the idle one after a hop to or from
    a partner, and NO_EVENT if nothing is left to do.
    """
    cursor = run.cursor
    counts = run.counts
    width = width_of(run.channels)
    group_size = group_size_of(run.channels)
    last = min(cursor.draw + cursor.walks, cursor.draws)
    for number in range(cursor.draw + 1, last + 1):
        queued = load_at(walkers.taken, 0)
        if queued == _QUEUE_LENGTH:
            _draw_ahead(run, walkers, record)
            queued = 0
        store_at(walkers.taken, 0, queued + 1)
        draw = walkers.queue[queued]
        a, site, channel, target = draw.species, draw.site, draw.channel, draw.target
        if a == width:
            continue
        if site != load_at(walkers.sites, draw.position):  # The walker has moved since the draw was queued.
            site = int(load_at(walkers.sites, draw.position))
            channel, target = _channel_and_target(run.channels, site, a, draw.point)
        here = load_at(counts, site * width + a)
        tombstones = load_at(walkers.tombstones, site * walkers.tombstones.shape[1] + a)
        if tombstones and next_uniform(run.stream) * (tombstones + here) >= here:
            _remove_tombstone(walkers, a, draw.position)
            continue
        if channel >= run.channels.targets.shape[1] - 1:  # The channels after the hops are reactions.
            if channel == group_size:
                continue
            return _end_walk(cursor, number, site, site, a * group_size + channel)
        bit = load_at(walkers.bit, a)
        left = load_at(walkers.present, site) ^ bit * (here == 1)  # The last molecule clears its bit, without a branch.
        store_at(walkers.sites, draw.position, target)
        store_at(counts, site * width + a, here - 1)
        store_at(counts, target * width + a, load_at(counts, target * width + a) + 1)
        store_at(walkers.present, site, left)
        found = load_at(walkers.present, target)
        store_at(walkers.present, target, found | bit)
        cursor.events += 1
        if record is not None:
            powers = time_powers(record, number)
            record_change(record, cursor.bin, site, a, -1.0, powers)
            record_change(record, cursor.bin, target, a, 1.0, powers)
        if (left | found) & load_at(walkers.partners, a):
            return _end_walk(cursor, number, site, target, idle_event(run.channels))
    return _end_walk(cursor, last, 0, 0, NO_EVENT)


@inline_kernel
def _end_walk(cursor: Any, draw: int, site: int, target: int, event: int) -> int:
    """Move the cursor to the last draw of a walk, and return that draw's event."""
    cursor.walks -= draw - cursor.draw
    cursor.draw = draw
    cursor.site, cursor.target = site, target
    return event
