"""This module lays out the reaction and hop channels of each compartment, with their rates, as tables for the kernel.

A rate that depends on time is sampled by thinning. Time is cut into intervals on which each such rate matches a
Chebyshev series. The tables hold an upper bound, the sum of the magnitudes of the terms, and the kernel accepts a draw
with the probability rate / bound.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...base.arrays import Array, distinct_rows
from ...base.jit import inline_kernel
from ...base.simd import NARROW, SHORT, aligned_zeros, load_at, pad_to_vectors
from ...kinetics.propensities import reactant_table
from ...model.intervals import enclose
from ...system.rates import Schedule, TimedRate, checked_rate
from ...system.system import System

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_ENDS = np.array([-1.0, 1.0])
_SERIES_TO_ENDS = chebyshev.chebvander(_ENDS, _TERMS - 1)
_FIT_ERROR = 1e-9
_END_ERROR = 1e-5  # This is looser, since a rate is evaluated a little inside an end at which it switches.
_MAX_HALVINGS = 30
_MAX_NARROWINGS = 6  # At most this many halvings serve only to tighten the bounds of the laws' coefficients.


class Channels(NamedTuple):
    """The events that can occur in each compartment during one interval of time, and their rates.

    A compartment's row of counts is padded to whole vectors, and has an extra species that always has one molecule and
    stands for order zero. Each entry of the row has a group of channels: its hops and its first-order reactions. Event
    `entry * group_size + channel` is one of those; the reactions of order 2 and 3 follow. The last event is idle: it
    changes no count.

    Attributes:
        nonlinear: The `reactant_table` of the reactions of order 2 and 3.
        targets: [site, link + 1] the neighbours of a site, and last the site itself.
        change: [event, end, entry] what an event adds to the counts of its site (end 0) and of its target (end 1).
        change_list: [event, item, 3] the same changes as a list, whose items are the end, the species and the amount.
        events: [event, 2] the link to an event's target, and the event's row in `rate_series` or -1.
        row_lanes, row_vectors, group_vectors: Tuples whose lengths are the short vectors in one vector of a row, the
            vectors in a row, and the vectors in a group. A tuple's length is part of its type, so the compiler removes
            the loops.
        rate_row: [site] a site's row in the next three tables. Compartments with equal rates share a row.
        rates: [rate row, entry] the rate of a group, for one molecule.
        thresholds: [rate row, entry, channel] the running sums of the rates of a group's channels.
        constants: [rate row, k] the rate constants of the reactions of order 2 and 3.
        rate_series: [row, site, term] the Chebyshev series of a rate that depends on time, divided by its bound.
    """

    nonlinear: Array
    targets: Array
    change: Array
    change_list: Array
    events: Array
    row_lanes: tuple[int, ...]
    row_vectors: tuple[int, ...]
    group_vectors: tuple[int, ...]
    rate_row: Array = np.zeros(0)
    rates: Array = np.zeros(0)
    thresholds: Array = np.zeros(0)
    constants: Array = np.zeros(0)
    rate_series: Array = np.zeros((0, 0, 0))


class IntervalRates(NamedTuple):
    """The rates during one interval of time.

    Attributes:
        typical: [site, reaction] the rate constants, and for those that vary, the first term of their series. For a law
            it is 1.
        coefficients: The fields of `FormulaState` that belong to the interval.
    """

    channels: Channels
    typical: Array
    coefficients: dict[str, Any]


@inline_kernel
def width_of(channels: Channels) -> int:
    """Return the length of a row of counts, as a compile-time constant."""
    return SHORT * len(channels.row_lanes) * len(channels.row_vectors)


@inline_kernel
def group_size_of(channels: Channels) -> int:
    """Return the number of channels in a group, as a compile-time constant."""
    return NARROW * len(channels.group_vectors)


@inline_kernel
def idle_event(channels: Channels) -> int:
    return len(channels.events) - 1


@inline_kernel
def listed_change(channels: Channels, event: int, item: int, site: int, target: int) -> tuple[int, int, int]:
    """Return the site, the species and the amount of one item in an event's `change_list`."""
    changes = channels.change_list
    first = 3 * (event * changes.shape[1] + item)
    return site + load_at(changes, first) * (target - site), load_at(changes, first + 1), load_at(changes, first + 2)


@inline_kernel
def chebyshev_value(series: Array, x: float) -> float:
    """Evaluate a Chebyshev series at x, from -1 to 1, by Clenshaw's recurrence."""
    later = 0.0
    last = 0.0
    for term in range(len(series) - 1, 0, -1):
        later, last = series[term] + 2 * x * later - last, later
    return series[0] + x * later - last


def row_width(system: System) -> int:
    """Return the length of a compartment's row of counts, with the species for order zero and the padding."""
    return pad_to_vectors(system.n_species + 1, SHORT if system.n_species < SHORT else NARROW)


class ChannelBuilder:
    """A builder of the channels of any interval of time. `event_of` holds the event of each reaction."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.system, self.schedule = system, schedule
        network = system.network
        self.width = row_width(system)
        self.links = system.hops.neighbours.shape[1]
        first_order = [(network.order <= 1) & (network.reactants[:, 0] == a) for a in (*range(system.n_species), -1)]
        self.groups = list(map(np.flatnonzero, first_order))
        self.group_size = pad_to_vectors(self.links + max(map(len, self.groups)), NARROW)
        self.steady_channels = self._with_rates(self._structure(), system.rates.constant, share_rows=True)

    def _structure(self) -> Channels:
        """Return the tables that do not depend on rates. In a species' group, its hops come before its reactions."""
        system = self.system
        network = system.network
        links = self.links
        nonlinear = np.flatnonzero(network.order > 1)
        self.event_of = event_of = np.empty(len(network.labels), int)
        event_of[nonlinear] = self.width * self.group_size + np.arange(len(nonlinear))
        for entry, reactions in enumerate(self.groups):
            event_of[reactions] = entry * self.group_size + links + np.arange(len(reactions))
        events = np.tile(np.array([links, -1], np.int32), (self.width * self.group_size + len(nonlinear) + 1, 1))
        events[event_of[[rate.reaction for rate in system.rates.timed]], 1] = np.arange(len(system.rates.timed))
        change = aligned_zeros((len(events), 2, self.width), float)
        change[event_of, 0, : system.n_species] = network.change
        for a in range(system.n_species):
            hops = slice(a * self.group_size, a * self.group_size + links)
            events[hops, 0] = np.arange(links)
            change[hops, :, a] = (-1, 1)
        return Channels(
            nonlinear=reactant_table(network),
            targets=np.column_stack([system.hops.neighbours, np.arange(system.size)]).astype(np.int32, "C"),
            change=change,
            change_list=_as_lists(change),
            events=events,
            row_lanes=(0,) * (min(self.width, NARROW) // SHORT),
            row_vectors=(0,) * max(self.width // NARROW, 1),
            group_vectors=(0,) * (self.group_size // NARROW),
        )

    def _with_rates(self, channels: Channels, rates: Array, share_rows: bool = False) -> Channels:
        """Return the channels with these rates[site, reaction]. With `share_rows`, equal rows are stored once."""
        outflow = self.system.outflow
        rows = np.arange(len(rates))
        if share_rows:
            first, rows = distinct_rows(outflow, rates)
            outflow = outflow[first]
            rates = rates[first]
        thresholds = aligned_zeros((len(rates), self.width, self.group_size), float)
        thresholds[:, : self.system.n_species, : self.links] = outflow.swapaxes(1, 2)
        for entry, reactions in enumerate(self.groups):
            thresholds[:, entry, self.links : self.links + len(reactions)] = rates[:, reactions]
        thresholds[:] = thresholds.cumsum(axis=2)
        group_rates = thresholds[..., -1].copy()
        constants = rates[:, self.system.network.order > 1].copy("C")
        rate_row = rows.astype(np.int32)
        return channels._replace(rate_row=rate_row, rates=group_rates, thresholds=thresholds, constants=constants)

    def _values(self, timed: Sequence[TimedRate], start: float, end: float, points: Array) -> Array:
        """Return the rates [row, site, point] at points from -1 to 1 of the interval."""
        times = np.array([self.schedule.clamp_to_interval(start + (end - start) * (1 + x) / 2, start) for x in points])
        return np.nan_to_num([checked_rate(rate, times[:, None]).T for rate in timed])

    def _series(self, timed: Sequence[TimedRate], start: float, end: float) -> Array:
        """Return the rates' Chebyshev series [row, site, term] on the interval."""
        return self._values(timed, start, end, _NODES) @ _VALUES_TO_SERIES.T

    def _fits(self, start: float, end: float, halvings: int) -> bool:
        """Return whether every rate matches its series on the interval, and the coefficients vary little there.

        The ends are checked too, since the nodes keep clear of them and the flank of a narrow pulse may lie there.
        """
        timed = self.system.timed_rates
        is_coefficient = np.array([rate.signed for rate in timed])
        series = self._series(timed, start, end)
        size = abs(series).sum(axis=2).max(axis=1)
        tail = abs(series[..., -2:]).sum(axis=2).max(axis=1)
        end_error = abs(series @ _SERIES_TO_ENDS.T - self._values(timed, start, end, _ENDS)).max(axis=(1, 2))
        allowed = np.maximum(size, np.where(is_coefficient, 1e-6 * self._peak_values, 1e-3 / (end - start)))
        swing = abs(series[..., 1:]).sum(axis=2).max(axis=1)
        narrow = ~is_coefficient | (swing <= allowed / 4) | (halvings >= _MAX_NARROWINGS)
        return bool(((tail <= _FIT_ERROR * allowed) & (end_error <= _END_ERROR * allowed) & narrow).all())

    @cached_property
    def _peak_values(self) -> Array:
        """Return the largest magnitude that each time-dependent rate or coefficient takes in the run."""
        stops = self.schedule.stops
        sampled = stops[:: 1 + len(stops) // 200].tolist()
        times = np.array([self.schedule.clamp_to_interval(time, time) for time in sampled])[:, None]
        return np.array([np.nan_to_num(abs(rate.at(times)), posinf=0).max() for rate in self.system.timed_rates])

    def smooth_pieces(self, start: float, end: float, halvings: int = 0) -> Iterator[float]:
        """Yield the ends of intervals in which every rate matches a Chebyshev series, which also bounds it."""
        if not self.system.timed_rates or halvings == _MAX_HALVINGS or self._fits(start, end, halvings):
            yield end
            return
        yield from self.smooth_pieces(start, (start + end) / 2, halvings + 1)
        yield from self.smooth_pieces((start + end) / 2, end, halvings + 1)

    def rates_between(self, start: float, end: float) -> IntervalRates:
        """Return the rates during an interval that lies within one of the `smooth_pieces`."""
        return self._interval_rates(start, end) if self.system.timed_rates else self._steady_rates

    @cached_property
    def _steady_rates(self) -> IntervalRates:
        return self._interval_rates(0.0, self.schedule.end)

    def _interval_rates(self, start: float, end: float) -> IntervalRates:
        rates = self.system.rates
        channels = self.steady_channels
        typical = rates.constant.copy()
        typical[:, self.system.network.law_reactions] = 1
        if rates.timed:
            varying = [rate.reaction for rate in rates.timed]
            series = self._series(rates.timed, start, end)
            bounds = abs(series).sum(axis=2)
            highest = rates.constant.copy()
            highest[:, varying] = bounds.T
            typical[:, varying] = series[..., 0].T
            scaled = np.ascontiguousarray(series / np.maximum(bounds, 1e-300)[..., None])
            channels = self._with_rates(channels, highest)._replace(rate_series=scaled)
        return IntervalRates(channels, typical, self._coefficients(start, end))

    def _coefficients(self, start: float, end: float) -> dict[str, Array]:
        """Return the mid-interval values, the bounds and the series of the laws' coefficients."""
        coefficients = self.system.law_coefficients
        middle = coefficients.at((start + end) / 2)
        ranges = np.stack([middle, middle], axis=2)
        series = np.zeros((*middle.shape, _TERMS if coefficients.timed else 1))
        series[..., 0] = middle
        for rate in coefficients.timed:
            series[:, rate.reaction] = own = self._series([rate], start, end)[0]
            swing = abs(own[:, 1:]).sum(axis=1)
            interval = (self.schedule.clamp_to_interval(start, start), self.schedule.clamp_to_interval(end, start))
            with np.errstate(all="ignore"):
                low, high = enclose(rate.tree, interval)
            ranges[:, rate.reaction, 0] = np.fmin(np.fmax(own[:, 0] - swing, low), high)
            ranges[:, rate.reaction, 1] = np.fmax(np.fmin(own[:, 0] + swing, high), low)
        return {"coefficients": middle, "ranges": ranges, "series": series}


def _as_lists(change: Array) -> Array:
    """Return the nonzero changes of each event as lists of equal length, padded with amounts of 0."""
    event, end, species = np.nonzero(change)
    item = np.arange(len(event)) - event.searchsorted(event)
    lists = np.zeros((len(change), item.max(initial=0) + 1, 3), np.int64)
    lists[event, item] = np.column_stack([end, species, change[event, end, species]])
    return lists
