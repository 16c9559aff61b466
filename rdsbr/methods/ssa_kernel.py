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

from ..arrays import Array
from ..jit import inner, kernel

_TICKETS = 3.0  # for each occupied compartment
_SPARE = 1.4
_DRAWS = 8.0  # for each ticket, before the table is built anew
MOST_EVENTS = 1e11  # in one run between two output times
STOPPED = -1


class Channels(NamedTuple):
    """The events of each compartment during one stretch of time.

    Attributes:
        thresholds: [site, species + 1, channel] running sums of the rates per molecule: first hops along each
            link, then first-order reactions. The extra species has one molecule, and stands for order zero.
        reaction_of: [species + 1, channel] the reaction, or -1 for a hop.
        nonlinear: [k, 7] a reaction of order 2 or 3; its reactants; and how many like each came before.
        rates: [site, k] their constants.
        changed, change: [reaction, entry] the species that a reaction changes, and by how much.
        course_of: [reaction] its row in `courses`, or -1 if it is steady.
        courses: [row, site, term] the Chebyshev series of a rate over its bound.
    """

    neighbours: Array
    thresholds: Array
    reaction_of: Array
    nonlinear: Array
    rates: Array
    changed: Array
    change: Array
    course_of: Array
    courses: Array


@inner
def _propensity(channels: Channels, counts: Array, site: int, k: int) -> float:
    row = channels.nonlinear[k]
    return (
        channels.rates[site, k]
        * counts[site, row[1]]
        * (counts[site, row[2]] - row[5])
        * (counts[site, row[3]] - row[6])
    )


@inner
def _total(channels: Channels, counts: Array, site: int) -> float:
    total, last = 0.0, channels.thresholds.shape[2] - 1
    for a in range(counts.shape[1]):
        total += counts[site, a] * channels.thresholds[site, a, last]
    for k in range(len(channels.nonlinear)):
        total += _propensity(channels, counts, site, k)
    return total


@inner
def _choose(channels: Channels, counts: Array, site: int, point: float) -> tuple[int, int, int]:
    """The reaction; or -1, the species that hops and its link. Round-off can give -1, -1, -1: nothing."""
    last = channels.thresholds.shape[2] - 1
    for a in range(counts.shape[1]):
        part = counts[site, a] * channels.thresholds[site, a, last]
        if point < part:
            channel = 0
            for earlier in range(last):
                channel += point >= counts[site, a] * channels.thresholds[site, a, earlier]
            return channels.reaction_of[a, channel], a, channel
        point -= part
    for k in range(len(channels.nonlinear)):
        point -= _propensity(channels, counts, site, k)
        if point < 0:
            return channels.nonlinear[k, 0], -1, -1
    return -1, -1, -1


@inner
def _chebyshev(series: Array, x: float) -> float:
    later, last = 0.0, 0.0
    for term in range(len(series) - 1, 0, -1):
        later, last = series[term] + 2 * x * later - last, later
    return series[0] + x * later - last


@inner
def _cover(site: int, need: float, held: Array, tickets: Array, used: int, capacity: int) -> int:
    """Hand out tickets until the site holds `need`. Return the number in use, or more than fit."""
    while held[site] < need:
        if used >= capacity:
            return capacity + 1
        tickets[used, 0], tickets[used, 1] = site, held[site]
        held[site] += 1
        used += 1
    return used


@kernel
def advance_runs(channels: Channels, runs: Array, length: float, random: Any, stop: Array) -> int:
    """Move each of runs[run, site, species + 1] on by the time `length`. Return the number of events, or STOPPED."""
    sites, events = runs.shape[1], 0
    totals, held, occupied = np.empty(sites), np.zeros(sites, np.int32), np.empty(sites + 3, np.int32)
    tickets = np.empty((int(_SPARE * ((_TICKETS + 1) * sites + 16)) + 8, 2), np.int32)
    for run in range(len(runs)):
        counts, time, listed = runs[run], 0.0, sites
        for site in range(sites):
            totals[site], held[site], occupied[site] = _total(channels, counts, site), 0, site
        while time < length:
            rate, active = 0.0, 0
            for index in range(listed):
                site = occupied[index]
                if held[site] >= 0 and totals[site] > 0:
                    rate += totals[site]
                    held[site], occupied[active] = -1, site  # -1 keeps a site from being listed twice
                    active += 1
                elif held[site] > 0:
                    held[site] = 0
            if not active:
                break
            if stop[0] or not rate * (length - time) < MOST_EVENTS:
                return STOPPED
            unit, used = rate / (_TICKETS * active + 12), 0
            per_unit = 1 / unit
            for index in range(active):
                held[occupied[index]] = 0
                used = _cover(
                    occupied[index], totals[occupied[index]] * per_unit, held, tickets, used, len(tickets)
                )
            capacity, end = int(_SPARE * used) + 4, min(time + _DRAWS * per_unit, length)
            draws, timed_draw = random.poisson(capacity * unit * (end - time)), 0
            site = target = 0
            for draw in range(1, draws + 1):
                point = random.random() * capacity
                ticket = int(point)
                if ticket >= used:
                    continue
                site = target = tickets[ticket, 0]
                point = (point - ticket + tickets[ticket, 1]) * unit
                if point >= totals[site]:
                    continue
                reaction, a, link = _choose(channels, counts, site, point)
                if reaction >= 0:
                    if channels.course_of[reaction] >= 0:  # the draws' times are sorted uniform numbers
                        time += (end - time) * random.beta(draw - timed_draw, draws - draw + 1)
                        timed_draw, course = draw, channels.courses[channels.course_of[reaction], site]
                        if random.random() >= _chebyshev(course, 2 * time / length - 1):
                            continue
                    for entry in range(channels.changed.shape[1]):
                        counts[site, channels.changed[reaction, entry]] += channels.change[reaction, entry]
                elif a >= 0:
                    target = channels.neighbours[site, link]
                    counts[site, a] -= 1
                    counts[target, a] += 1
                else:
                    continue
                events += 1
                totals[site], totals[target] = (
                    _total(channels, counts, site),
                    _total(channels, counts, target),
                )
                filled = _cover(site, totals[site] * per_unit, held, tickets, used, capacity)
                filled = _cover(target, totals[target] * per_unit, held, tickets, filled, capacity)
                if filled > capacity:
                    end = (
                        time + (end - time) * random.beta(draw - timed_draw, draws - draw + 1)
                        if draw > timed_draw
                        else time
                    )
                    break
                used = filled
            time, listed = end, 2
            occupied[0], occupied[1] = site, target
            for ticket in range(used):
                occupied[listed] = tickets[ticket, 0]
                listed += tickets[ticket, 1] == 0
    return events
