"""A fast path for species that mostly hop: their molecules are kept in lists, as *walkers*.

Every walker of a species is drawn at the same rate, the highest of any compartment, so picking one
takes no search. It then hops, reacts by itself, or does nothing. Only a hop to or from a partner in
some reaction changes a propensity that the tickets cover.

A reaction does not look for the walker that it takes. It leaves a *ghost*, which stays in the list
until it is drawn. Molecules of a kind are alike, so any of a compartment's walkers may be the ghost.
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
from .record import Record, note, powers_of, prefetch_quantity

MOST_WALKERS = 2 * 10**7  # places in the lists
NO_EVENT = -1
_BITS = 63
_AHEAD = 16
_CACHED = 2**15  # counts; so few stay in the cache
_SPECIES, _SLOT, _SITE, _CHANNEL, _TARGET, _FIELDS = range(6)
_ROOM = 1.25  # the least places for each walker
_SLACK = 1.03  # of the walkers' rate, for it to grow into
_TICKET_SECONDS = 1.3e-7  # for an event
_WALK_SECONDS = 3.2e-8  # for a draw
_MEETING_SECONDS = 8e-8  # more for a hop to or from a partner
_GHOST_SECONDS = 2e-7  # more for a walker's reaction
_LIST_SECONDS = 1e-8  # for a walker or a compartment, at each stop
_WORTHWHILE = 0.8  # the time with walkers over that without
_FEW_EVENTS = 2e4  # in a run; with fewer, the setting up takes most of the time


class Walkers(NamedTuple):
    """The lists of one run.

    Attributes:
        rates, per_rate: [entry] at which a walker is drawn, and its inverse. The rate is 0 for other species.
        bit, partners: [entry] its bit in `present`, and those of the species that it reacts with.
        start, number: [entry (+ 1)] where its list begins in `sites`, and its length.
        sums: A zero, then the running sums of rates * number.
        ghosts: [site, species]
        present: [site] a bit for each species that is there and takes part in a reaction of order 2 or 3.
        drawn, points: [draw, field] and [draw] the draws that were made ahead, and their points in their groups.
        taken: [1] how many of those are used, or out of date.
    """

    rates: Array
    per_rate: Array
    bit: Array
    partners: Array
    start: Array
    number: Array
    sums: Array
    sites: Array
    ghosts: Array
    present: Array
    drawn: Array
    points: Array
    taken: Array


class Walking(NamedTuple):
    """Which species walk, [entry]; and the estimated seconds of a run's events."""

    species: Array
    seconds: float


def choose_walkers(system: System, outlook: Outlook, t_end: float, stops: int) -> Walking:
    """Those that save time, by the rate equations."""
    means = np.array([moment.mean for moment in outlook.moments]) * outlook.weights[:, None]
    decay = np.array([moment.decay for moment in outlook.moments])
    hops = t_end * (means * outlook.loss).sum(axis=1).mean(axis=0)
    draws = t_end * means.sum(axis=1).mean(axis=0) * system.hops.loss.max(axis=0)
    reactions = t_end * (means * decay).sum(axis=1).mean(axis=0)
    molecules = means.sum(axis=1)
    saved = hops * (_TICKET_SECONDS - _MEETING_SECONDS * _crowding(system, means, outlook))
    saved -= _WALK_SECONDS * draws + _GHOST_SECONDS * reactions + _LIST_SECONDS * stops * molecules.mean(axis=0)
    walks = (saved > 0) & (molecules.max(axis=0) < MOST_WALKERS / 4)
    walks &= ~system.network.sensed[system.network.general].any(axis=0)  # every hop of theirs changes a law
    events = outlook.event_rate * t_end
    without = _TICKET_SECONDS * events
    seconds = max(without - saved[walks].sum(), _WALK_SECONDS * events) + _LIST_SECONDS * stops * system.size
    species = np.zeros(row_width(system), bool)
    if seconds < _WORTHWHILE * without and events > _FEW_EVENTS and len(_reactive(system)) <= _BITS:
        species[: system.species] = walks
        return Walking(species, seconds)
    return Walking(species, without)


def _reactive(system: System) -> Array:
    reactants = system.network.reactants[system.network.order > 1]
    return np.unique(reactants[reactants >= 0])


def _meets(system: System) -> Array:
    """[species, species] whether they are reactants of one reaction."""
    meets = np.zeros((system.species, system.species), bool)
    for pairs in system.network.meeting:
        for a, b in pairs:
            meets[a, b] = meets[b, a] = True
    return meets


def _crowding(system: System, means: Array, outlook: Outlook) -> Array:
    """[species] the share of its hops that leave or find a partner."""
    partners = (means / outlook.weights[:, None]) @ _meets(system)
    return (means * -np.expm1(-2 * partners)).sum(axis=(0, 1)) / np.maximum(means.sum(axis=(0, 1)), 1e-300)


def empty_walkers(system: System) -> Walkers:
    width = row_width(system)
    bit = np.zeros(width, np.int64)
    reactive = _reactive(system)
    bit[reactive] = 1 << np.arange(len(reactive))
    partners = np.zeros(width, np.int64)
    partners[: system.species] = _meets(system) @ bit[: system.species]
    return Walkers(
        rates=np.zeros(width),
        per_rate=np.zeros(width),
        bit=bit,
        partners=partners,
        start=np.zeros(width + 1, np.int64),
        number=np.zeros(width, np.int64),
        sums=np.zeros(width + 1),
        sites=np.zeros(0, np.int32),
        ghosts=np.zeros((system.size, system.species), np.int32),
        present=np.zeros(system.size, np.int64),
        drawn=np.zeros((_AHEAD, _FIELDS), np.int64),
        points=np.zeros(_AHEAD),
        taken=np.zeros(1, np.int64),
    )


def share_out(walkers: Walkers, channels: Channels, walks: Array) -> tuple[Walkers, Channels]:
    """The walkers take over the groups of their species, and the tickets keep the rest."""
    rates = channels.rates.max(axis=0) * walks
    per_rate = 1 / np.where(rates > 0, rates, np.inf)
    return walkers._replace(rates=rates, per_rate=per_rate), channels._replace(rates=channels.rates * ~walks)


@inner
def _add_up(walkers: Walkers) -> float:
    """After the lengths of the lists have changed."""
    put(walkers.taken, 0, _AHEAD)
    rate = 0.0
    for a in range(len(walkers.rates)):
        rate += at(walkers.rates, a) * at(walkers.number, a)
        put(walkers.sums, a + 1, rate)
    return rate


@inner
def table_rate(walkers: Walkers) -> float:
    """The rate of the draws, with room for more walkers."""
    highest = 0.0
    for a in range(len(walkers.rates)):
        highest = max(highest, at(walkers.rates, a))
    return _SLACK * _add_up(walkers) + 2 * highest


@inner
def list_walkers(walkers: Walkers, counts: Array) -> bool:
    """Start the lists afresh. False if they have too little room."""
    sites, species = walkers.ghosts.shape
    width = counts.shape[1]
    molecules = 0.0
    kinds = 0
    for a in range(species):
        number = 0.0
        for site in range(sites if at(walkers.rates, a) else 0):
            number += at(counts, site * width + a)
        molecules += number
        kinds += at(walkers.rates, a) > 0
        put(walkers.number, a, np.int64(min(number, MOST_WALKERS)))
    if _ROOM * molecules + 16 * kinds > len(walkers.sites):
        return False
    spare = np.int64((len(walkers.sites) - molecules) / max(kinds, 1))
    for a in range(species):
        put(walkers.start, a + 1, at(walkers.start, a) + at(walkers.number, a) + spare * (at(walkers.rates, a) > 0))
        put(walkers.number, a, 0)
    for site in range(sites):
        present = 0
        for a in range(species):
            put(walkers.ghosts, site * species + a, 0)
            if at(counts, site * width + a):
                present |= at(walkers.bit, a)
                _append(walkers, a, site, int(at(counts, site * width + a)) if at(walkers.rates, a) else 0)
        put(walkers.present, site, present)
    return True


@inner
def _append(walkers: Walkers, a: int, site: int, molecules: int) -> bool:
    end = at(walkers.start, a) + at(walkers.number, a)
    if end + molecules > at(walkers.start, a + 1):
        return False
    for slot in range(end, end + molecules):
        put(walkers.sites, slot, site)
    put(walkers.number, a, at(walkers.number, a) + molecules)
    return True


@inner
def follow_event(
    walkers: Walkers, channels: Channels, counts: Array, site: int, target: int, event: int
) -> tuple[bool, float]:
    """Bring the lists up to date after an event that was no walker's hop. Return whether they fit, and their rate."""
    changed = channels.changed
    slots = changed.shape[1]
    fits = True
    for slot in range(3 * event * slots, 3 * (event + 1) * slots, 3):
        place = site + at(changed, slot) * (target - site)
        a = at(changed, slot + 1)
        bit = at(walkers.bit, a)
        is_there = at(counts, place * counts.shape[1] + a) > 0
        put(walkers.present, place, at(walkers.present, place) & ~bit | bit * is_there)
        if at(walkers.rates, a):
            ghosts = at(walkers.ghosts, place * walkers.ghosts.shape[1] + a) - at(changed, slot + 2)
            put(walkers.ghosts, place * walkers.ghosts.shape[1] + a, max(ghosts, 0))
            fits &= _append(walkers, a, place, max(-ghosts, 0))
    return fits, _add_up(walkers)


@inner
def _bury(walkers: Walkers, a: int, slot: int) -> None:
    place = at(walkers.sites, slot) * walkers.ghosts.shape[1] + a
    put(walkers.ghosts, place, at(walkers.ghosts, place) - 1)
    put(walkers.number, a, at(walkers.number, a) - 1)
    put(walkers.sites, slot, at(walkers.sites, at(walkers.start, a) + at(walkers.number, a)))
    _add_up(walkers)


@inner
def _aim(channels: Channels, site: int, a: int, point: float) -> tuple[int, int]:
    """A walker's channel, and where it leads."""
    links = channels.targets.shape[1] - 1
    channel = channel_at(channels, site, a, 1.0, point)
    return channel, int(at(channels.targets, site * (links + 1) + min(channel, links)))


@inner
def _draw_ahead(
    walkers: Walkers, channels: Channels, record: Record | None, counts: Array, stream: Stream, rate: float, bin: int
) -> Stream:
    """Make the next draws together, as if no walker moved meanwhile. So they do not wait for each other."""
    zero = zeros_for(channels.row_lanes)
    width = width_of(channels)
    for queued in range(_AHEAD):
        point, stream = uniform(stream)
        point *= rate
        passed = 0
        for v in range(0, width, lanes(zero)):
            passed += count_up_to(load_like(zero, walkers.sums, 1 + v), fill_like(zero, point))
        a = min(passed, width - 1)
        point = (point - at(walkers.sums, a)) * at(walkers.per_rate, a)
        index = min(int(point), at(walkers.number, a) - 1)
        put(walkers.drawn, _FIELDS * queued + _SPECIES, passed)
        put(walkers.drawn, _FIELDS * queued + _SLOT, (at(walkers.start, a) + index) * (passed < width))
        put(walkers.points, queued, (point - index) * at(walkers.rates, a))
    for queued in range(_AHEAD):
        a = min(at(walkers.drawn, _FIELDS * queued + _SPECIES), width - 1)
        site = int(at(walkers.sites, at(walkers.drawn, _FIELDS * queued + _SLOT)))
        channel, target = _aim(channels, site, a, at(walkers.points, queued))
        put(walkers.drawn, _FIELDS * queued + _SITE, site)
        put(walkers.drawn, _FIELDS * queued + _CHANNEL, channel)
        put(walkers.drawn, _FIELDS * queued + _TARGET, target)
        if counts.size < _CACHED:
            continue
        prefetch(counts, site * width + a)
        prefetch(counts, target * width + a)
        prefetch(walkers.ghosts, site * walkers.ghosts.shape[1] + a)
        prefetch(walkers.present, target)
        if record is not None:
            prefetch_quantity(record, bin, site, a)
            prefetch_quantity(record, bin, target, a)
    return stream


@inner
def walk(
    walkers: Walkers,
    channels: Channels,
    record: Record | None,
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
    options = NARROW * len(channels.group_vectors)
    links = channels.targets.shape[1] - 1
    species = walkers.ghosts.shape[1]
    hops = 0
    for draw in range(done + 1, draws + 1):
        queued = at(walkers.taken, 0)
        if queued == _AHEAD:
            stream = _draw_ahead(walkers, channels, record, counts, stream, rate, bin)
            queued = 0
        put(walkers.taken, 0, queued + 1)
        a = at(walkers.drawn, _FIELDS * queued + _SPECIES)
        if a == width:
            continue
        slot = at(walkers.drawn, _FIELDS * queued + _SLOT)
        site = at(walkers.drawn, _FIELDS * queued + _SITE)
        channel = at(walkers.drawn, _FIELDS * queued + _CHANNEL)
        target = at(walkers.drawn, _FIELDS * queued + _TARGET)
        if site != at(walkers.sites, slot):
            site = int(at(walkers.sites, slot))
            channel, target = _aim(channels, site, a, at(walkers.points, queued))
        here = at(counts, site * width + a)
        ghosts = at(walkers.ghosts, site * species + a)
        if ghosts:
            share, stream = uniform(stream)
            if share * (ghosts + here) >= here:
                _bury(walkers, a, slot)
                continue
        if channel >= links:
            if channel == options:
                continue
            return draw, hops, site, site, a * options + channel, stream
        bit = at(walkers.bit, a)
        left = at(walkers.present, site) ^ bit * (here == 1)
        put(walkers.sites, slot, target)
        put(counts, site * width + a, here - 1)
        put(counts, target * width + a, at(counts, target * width + a) + 1)
        put(walkers.present, site, left)
        found = at(walkers.present, target)
        put(walkers.present, target, found | bit)
        hops += 1
        if record is not None:
            powers = powers_of(record, draw)
            note(record, bin, site, a, -1.0, powers)
            note(record, bin, target, a, 1.0, powers)
        if (left | found) & at(walkers.partners, a):
            return draw, hops, site, target, len(channels.events) - 1, stream
    return draws, hops, 0, 0, NO_EVENT, stream
