"""This module is a fast path for species that mostly hop: their molecules are kept in particle lists, as *walkers*.

It uses uniformisation. Every walker of a species is drawn at the same rate, the highest of any compartment, so picking
one takes no search. It then hops, reacts by itself, or does nothing. Only a hop to or from a partner in some reaction
changes a propensity that the rejection table covers.

Deletion is lazy: a reaction does not look for the walker that it consumes. It leaves a *tombstone*, which stays in the
list until it is drawn. Molecules of a species are alike, so any of a compartment's walkers may be the tombstone.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inner
from ...base.simd import NARROW, at, count_up_to, fill_like, lanes, load_like, prefetch, put, zeros_for
from ...system.system import System
from ..outlook import Outlook
from .chance import Stream, uniform
from .channels import Channels, channel_at, row_width, width_of
from .record import ChangeRecord, prefetch_quantity, record_change, time_powers

MAX_WALKERS = 2 * 10**7  # The lists have at most this many places.
NO_EVENT = -1
_BITS = 63  # `present` has room for this many species.
_QUEUE_LENGTH = 16
_CACHED_COUNTS = 2**15  # Fewer counts than this stay in the cache, and need no prefetching.
_SPECIES, _POSITION, _SITE, _CHANNEL, _TARGET, _FIELDS = range(6)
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
    points: Array
    taken: Array


class WalkerChoice(NamedTuple):
    """Which species walk, as a mask [entry], and the estimated seconds of a run's events with that choice."""

    species: Array
    seconds: float


def choose_walkers(system: System, outlook: Outlook, t_end: float, stops: int) -> WalkerChoice:
    """Choose as walkers the species for which that saves time, judging by the rate equations."""
    means = np.array([moment.mean for moment in outlook.moments]) * outlook.weights[:, None]
    decay = np.array([moment.decay for moment in outlook.moments])
    hops = t_end * (means * outlook.loss).sum(axis=1).mean(axis=0)
    draws = t_end * means.sum(axis=1).mean(axis=0) * system.hops.loss.max(axis=0)
    reactions = t_end * (means * decay).sum(axis=1).mean(axis=0)
    molecules = means.sum(axis=1)
    saved = hops * (_TABLE_SECONDS - _MEETING_SECONDS * _crowding(system, means, outlook))
    saved -= _WALK_SECONDS * draws + _REACTION_SECONDS * reactions + _LIST_SECONDS * stops * molecules.mean(axis=0)
    walks = (saved > 0) & (molecules.max(axis=0) < MAX_WALKERS / 4)
    walks &= ~system.network.sensed[system.network.general].any(axis=0)  # Each of their hops would change a law.
    events = outlook.event_rate * t_end
    without = _TABLE_SECONDS * events
    seconds = max(without - saved[walks].sum(), _WALK_SECONDS * events) + _LIST_SECONDS * stops * system.size
    species = np.zeros(row_width(system), bool)
    if seconds < _WORTHWHILE * without and events > _FEW_EVENTS and len(_nonlinear_reactants(system)) <= _BITS:
        species[: system.species] = walks
        return WalkerChoice(species, seconds)
    return WalkerChoice(species, without)


def _nonlinear_reactants(system: System) -> Array:
    """Return the species that are reactants of a reaction of order 2 or 3."""
    reactants = system.network.reactants[system.network.order > 1]
    return np.unique(reactants[reactants >= 0])


def _partner_matrix(system: System) -> Array:
    """Return whether [species, species] are reactants of one reaction."""
    meets = np.zeros((system.species, system.species), bool)
    for pairs in system.network.meeting:
        for a, b in pairs:
            meets[a, b] = meets[b, a] = True
    return meets


def _crowding(system: System, means: Array, outlook: Outlook) -> Array:
    """Return the share of each species' hops that leave or find a partner."""
    partners = (means / outlook.weights[:, None]) @ _partner_matrix(system)
    return (means * -np.expm1(-2 * partners)).sum(axis=(0, 1)) / np.maximum(means.sum(axis=(0, 1)), 1e-300)


def empty_walkers(system: System) -> WalkerLists:
    width = row_width(system)
    bit = np.zeros(width, np.int64)
    reactive = _nonlinear_reactants(system)
    bit[reactive] = 1 << np.arange(len(reactive))
    partners = np.zeros(width, np.int64)
    partners[: system.species] = _partner_matrix(system) @ bit[: system.species]
    return WalkerLists(
        rates=np.zeros(width),
        inverse_rates=np.zeros(width),
        bit=bit,
        partners=partners,
        start=np.zeros(width + 1, np.int64),
        length=np.zeros(width, np.int64),
        sums=np.zeros(width + 1),
        sites=np.zeros(0, np.int32),
        tombstones=np.zeros((system.size, system.species), np.int32),
        present=np.zeros(system.size, np.int64),
        queue=np.zeros((_QUEUE_LENGTH, _FIELDS), np.int64),
        points=np.zeros(_QUEUE_LENGTH),
        taken=np.zeros(1, np.int64),
    )


def split_rates(walkers: WalkerLists, channels: Channels, walks: Array) -> tuple[WalkerLists, Channels]:
    """Give the walkers the channel groups of their species, and return the channels left for the rejection table."""
    rates = channels.rates.max(axis=0) * walks
    inverse = 1 / np.where(rates > 0, rates, np.inf)
    return walkers._replace(rates=rates, inverse_rates=inverse), channels._replace(rates=channels.rates * ~walks)


@inner
def _update_sums(walkers: WalkerLists) -> float:
    """Return the walkers' total rate after the lists' lengths have changed, and discard the queued draws."""
    put(walkers.taken, 0, _QUEUE_LENGTH)
    rate = 0.0
    for a in range(len(walkers.rates)):
        rate += at(walkers.rates, a) * at(walkers.length, a)
        put(walkers.sums, a + 1, rate)
    return rate


@inner
def walker_draw_rate(walkers: WalkerLists) -> float:
    """Return the rate at which to draw walkers, with room for their number to grow."""
    highest = 0.0
    for a in range(len(walkers.rates)):
        highest = max(highest, at(walkers.rates, a))
    return _SLACK * _update_sums(walkers) + 2 * highest


@inner
def fill_lists(walkers: WalkerLists, counts: Array) -> bool:
    """Fill the lists afresh from the counts. Return False if they have too little room."""
    sites, species = walkers.tombstones.shape
    width = counts.shape[1]
    molecules = 0.0
    lists = 0
    for a in range(species):
        number = 0.0
        for site in range(sites if at(walkers.rates, a) else 0):
            number += at(counts, site * width + a)
        molecules += number
        lists += at(walkers.rates, a) > 0
        put(walkers.length, a, np.int64(min(number, MAX_WALKERS)))
    if _ROOM * molecules + 16 * lists > len(walkers.sites):
        return False
    spare = np.int64((len(walkers.sites) - molecules) / max(lists, 1))
    for a in range(species):
        put(walkers.start, a + 1, at(walkers.start, a) + at(walkers.length, a) + spare * (at(walkers.rates, a) > 0))
        put(walkers.length, a, 0)
    for site in range(sites):
        present = 0
        for a in range(species):
            put(walkers.tombstones, site * species + a, 0)
            if at(counts, site * width + a):
                present |= at(walkers.bit, a)
                _append(walkers, a, site, int(at(counts, site * width + a)) if at(walkers.rates, a) else 0)
        put(walkers.present, site, present)
    return True


@inner
def _append(walkers: WalkerLists, a: int, site: int, molecules: int) -> bool:
    """Add molecules at a site to the list of species `a`. Return False if they do not fit."""
    end = at(walkers.start, a) + at(walkers.length, a)
    if end + molecules > at(walkers.start, a + 1):
        return False
    for position in range(end, end + molecules):
        put(walkers.sites, position, site)
    put(walkers.length, a, at(walkers.length, a) + molecules)
    return True


@inner
def update_lists(
    walkers: WalkerLists, channels: Channels, counts: Array, site: int, target: int, event: int
) -> tuple[bool, float]:
    """Bring the lists up to date after an event that was no walker's hop.

    Return whether they still have room, and the walkers' total rate.
    """
    changed = channels.change_list
    items = changed.shape[1]
    fits = True
    for item in range(3 * event * items, 3 * (event + 1) * items, 3):
        place = site + at(changed, item) * (target - site)
        a = at(changed, item + 1)
        bit = at(walkers.bit, a)
        is_there = at(counts, place * counts.shape[1] + a) > 0
        put(walkers.present, place, at(walkers.present, place) & ~bit | bit * is_there)
        if at(walkers.rates, a):
            tombstones = at(walkers.tombstones, place * walkers.tombstones.shape[1] + a) - at(changed, item + 2)
            put(walkers.tombstones, place * walkers.tombstones.shape[1] + a, max(tombstones, 0))
            fits &= _append(walkers, a, place, max(-tombstones, 0))
    return fits, _update_sums(walkers)


@inner
def _remove_tombstone(walkers: WalkerLists, a: int, position: int) -> None:
    """Remove the walker at this position from its list, by moving the last one into its place."""
    place = at(walkers.sites, position) * walkers.tombstones.shape[1] + a
    put(walkers.tombstones, place, at(walkers.tombstones, place) - 1)
    put(walkers.length, a, at(walkers.length, a) - 1)
    put(walkers.sites, position, at(walkers.sites, at(walkers.start, a) + at(walkers.length, a)))
    _update_sums(walkers)


@inner
def _channel_and_target(channels: Channels, site: int, a: int, point: float) -> tuple[int, int]:
    """Return the channel at `point` of a walker's rate, and the site to which it leads."""
    links = channels.targets.shape[1] - 1
    channel = channel_at(channels, site, a, 1.0, point)
    return channel, int(at(channels.targets, site * (links + 1) + min(channel, links)))


@inner
def _draw_ahead(
    walkers: WalkerLists,
    channels: Channels,
    record: ChangeRecord | None,
    counts: Array,
    stream: Stream,
    rate: float,
    bin: int,
) -> Stream:
    """Queue the next draws together, as if no walker moved meanwhile, so that they do not wait for each other."""
    zero = zeros_for(channels.row_lanes)
    width = width_of(channels)
    for queued in range(_QUEUE_LENGTH):
        point, stream = uniform(stream)
        point *= rate
        passed = 0
        for v in range(0, width, lanes(zero)):
            passed += count_up_to(load_like(zero, walkers.sums, 1 + v), fill_like(zero, point))
        a = min(passed, width - 1)
        point = (point - at(walkers.sums, a)) * at(walkers.inverse_rates, a)
        index = min(int(point), at(walkers.length, a) - 1)
        put(walkers.queue, _FIELDS * queued + _SPECIES, passed)
        put(walkers.queue, _FIELDS * queued + _POSITION, (at(walkers.start, a) + index) * (passed < width))
        put(walkers.points, queued, (point - index) * at(walkers.rates, a))
    for queued in range(_QUEUE_LENGTH):
        a = min(at(walkers.queue, _FIELDS * queued + _SPECIES), width - 1)
        site = int(at(walkers.sites, at(walkers.queue, _FIELDS * queued + _POSITION)))
        channel, target = _channel_and_target(channels, site, a, at(walkers.points, queued))
        put(walkers.queue, _FIELDS * queued + _SITE, site)
        put(walkers.queue, _FIELDS * queued + _CHANNEL, channel)
        put(walkers.queue, _FIELDS * queued + _TARGET, target)
        if counts.size < _CACHED_COUNTS:
            continue
        prefetch(counts, site * width + a)
        prefetch(counts, target * width + a)
        prefetch(walkers.tombstones, site * walkers.tombstones.shape[1] + a)
        prefetch(walkers.present, target)
        if record is not None:
            prefetch_quantity(record, bin, site, a)
            prefetch_quantity(record, bin, target, a)
    return stream


@inner
def walk(
    walkers: WalkerLists,
    channels: Channels,
    record: ChangeRecord | None,
    counts: Array,
    stream: Stream,
    rate: float,
    bin: int,
    draws: int,
    done: int,
) -> tuple[int, int, int, int, int, Stream]:
    """Go on from the draw `done` up to `draws`, or until one needs the tickets.

    Return the last draw, the number of hops, and that draw's site, target and event. The event is the
    idle one after a hop to or from a partner, and NO_EVENT if nothing is left to do.
    """
    width = width_of(channels)
    group_size = NARROW * len(channels.group_vectors)
    links = channels.targets.shape[1] - 1
    species = walkers.tombstones.shape[1]
    hops = 0
    for draw in range(done + 1, draws + 1):
        queued = at(walkers.taken, 0)
        if queued == _QUEUE_LENGTH:
            stream = _draw_ahead(walkers, channels, record, counts, stream, rate, bin)
            queued = 0
        put(walkers.taken, 0, queued + 1)
        a = at(walkers.queue, _FIELDS * queued + _SPECIES)
        if a == width:
            continue
        position = at(walkers.queue, _FIELDS * queued + _POSITION)
        site = at(walkers.queue, _FIELDS * queued + _SITE)
        channel = at(walkers.queue, _FIELDS * queued + _CHANNEL)
        target = at(walkers.queue, _FIELDS * queued + _TARGET)
        if site != at(walkers.sites, position):
            site = int(at(walkers.sites, position))
            channel, target = _channel_and_target(channels, site, a, at(walkers.points, queued))
        here = at(counts, site * width + a)
        tombstones = at(walkers.tombstones, site * species + a)
        if tombstones:
            share, stream = uniform(stream)
            if share * (tombstones + here) >= here:
                _remove_tombstone(walkers, a, position)
                continue
        if channel >= links:
            if channel == group_size:
                continue
            return draw, hops, site, site, a * group_size + channel, stream
        bit = at(walkers.bit, a)
        left = at(walkers.present, site) ^ bit * (here == 1)
        put(walkers.sites, position, target)
        put(counts, site * width + a, here - 1)
        put(counts, target * width + a, at(counts, target * width + a) + 1)
        put(walkers.present, site, left)
        found = at(walkers.present, target)
        put(walkers.present, target, found | bit)
        hops += 1
        if record is not None:
            powers = time_powers(record, draw)
            record_change(record, bin, site, a, -1.0, powers)
            record_change(record, bin, target, a, 1.0, powers)
        if (left | found) & at(walkers.partners, a):
            return draw, hops, site, target, len(channels.events) - 1, stream
    return draws, hops, 0, 0, NO_EVENT, stream
