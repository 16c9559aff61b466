"""The events of a compartment and their rates, as tables for the kernel."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...base.arrays import Array, distinct_rows
from ...base.jit import inner
from ...base.simd import NARROW, SHORT, aligned_zeros, at, count_up_to, narrow, narrow_of, whole_vectors
from ...kinetics.propensities import meeting_table
from ...model.intervals import enclose
from ...system.rates import Schedule, TimedRate, checked
from ...system.system import System

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_ENDS = np.array([-1.0, 1.0])
_SERIES_TO_ENDS = chebyshev.chebvander(_ENDS, _TERMS - 1)
_FIT_ERROR = 1e-9
_END_ERROR = 1e-5  # looser, since an end at a switch is taken a little inside
_MAX_HALVINGS = 30
_MAX_NARROWINGS = 6  # halvings that only tighten the bounds of coefficients


class Channels(NamedTuple):
    """The events of each compartment during one stretch of time.

    A compartment's row of counts is padded to whole vectors, and has an extra species that always has one
    molecule and stands for order zero. Each entry of the row has a group of channels: its hops and its
    first-order reactions. Event `entry * channels + channel` is one of those; the reactions of order 2
    and 3 follow. The last event is idle.

    Attributes:
        kind: [site] its row in the next three tables; compartments with equal rates share a row.
        rates: [kind, entry] the rate of a group, for one molecule.
        thresholds: [kind, entry, channel] the running sums of its channels' rates.
        constants: [kind, k] the rate constants of order 2 and 3.
        nonlinear: Their `meeting_table`.
        targets: [site, link + 1] the neighbours, and last the site itself.
        change: [event, 2, entry] what is added to the counts of the site, and of the target.
        changed: [event, slot, 3] the same as a list: 0 for the site or 1 for the target, the species, and the amount.
        events: [event, 2] the target's link, and the row in `courses` or -1.
        courses: [row, site, term] the Chebyshev series of a rate that depends on time, over its bound.
        row_lanes, row_vectors, group_vectors: As long as a row's vector is, in short ones; and as a row and a
            group are, in vectors. A tuple's length is part of its type, so the compiler removes the loops.
    """

    rate_row: Array
    rates: Array
    thresholds: Array
    constants: Array
    nonlinear: Array
    targets: Array
    change: Array
    change_list: Array
    events: Array
    rate_series: Array
    row_lanes: tuple[int, ...]
    row_vectors: tuple[int, ...]
    group_vectors: tuple[int, ...]


class IntervalRates(NamedTuple):
    """`typical` is [site, reaction]: the rate constants, and for those that vary, the first term of their series.

    For a law it is 1. `coefficients` holds the fields of `Formulas` that belong to a stretch.
    """

    channels: Channels
    typical: Array
    coefficients: dict[str, Any]


@inner
def width_of(channels: Channels) -> int:
    return SHORT * len(channels.row_lanes) * len(channels.row_vectors)


@inner
def channel_at(channels: Channels, site: int, entry: int, molecules: float, point: float) -> int:
    """The channel at `point` of a group's propensity. Beyond that propensity, it is the number of channels."""
    width = width_of(channels)
    group_size = NARROW * len(channels.group_vectors)
    first = (at(channels.rate_row, site) * width + entry) * group_size
    channel = 0
    for option in range(0, group_size, NARROW):
        thresholds = narrow_of(channels.rates, molecules) * narrow(channels.thresholds, first + option)
        channel += count_up_to(thresholds, narrow_of(channels.rates, point))
    return channel


@inner
def chebyshev_value(series: Array, x: float) -> float:
    """A Chebyshev series, for x from -1 to 1."""
    later = 0.0
    last = 0.0
    for term in range(len(series) - 1, 0, -1):
        later, last = series[term] + 2 * x * later - last, later
    return series[0] + x * later - last


def row_width(system: System) -> int:
    return whole_vectors(system.species + 1, SHORT if system.species < SHORT else NARROW)


class ChannelBuilder:
    """Makes the channels of any stretch."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.system, self.schedule = system, schedule
        network = system.network
        self.width = row_width(system)
        self.links = system.hops.neighbours.shape[1]
        first_order = [(network.order <= 1) & (network.reactants[:, 0] == a) for a in (*range(system.species), -1)]
        self.groups = list(map(np.flatnonzero, first_order))
        self.group_size = whole_vectors(self.links + max(map(len, self.groups)), NARROW)
        self.steady_channels = self._with_rates(self._structure(), system.rates.steady, share_rows=True)

    def _structure(self) -> Channels:
        """The tables that do not depend on rates. In a species' group, its hops come before its reactions."""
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
        change[event_of, 0, : system.species] = network.change
        for a in range(system.species):
            hops = slice(a * self.group_size, a * self.group_size + links)
            events[hops, 0] = np.arange(links)
            change[hops, :, a] = (-1, 1)
        nothing = np.zeros((0, 0, 0))
        return Channels(
            rate_row=nothing,
            rates=nothing,
            thresholds=nothing,
            constants=nothing,
            nonlinear=meeting_table(network),
            targets=np.column_stack([system.hops.neighbours, np.arange(system.size)]).astype(np.int32, "C"),
            change=change,
            change_list=_as_lists(change),
            events=events,
            rate_series=nothing,
            row_lanes=(0,) * (min(self.width, NARROW) // SHORT),
            row_vectors=(0,) * max(self.width // NARROW, 1),
            group_vectors=(0,) * (self.group_size // NARROW),
        )

    def _with_rates(self, channels: Channels, rates: Array, share_rows: bool = False) -> Channels:
        outflow = self.system.outflow
        rate_row = np.arange(len(rates))
        if share_rows:
            first, rate_row = distinct_rows(outflow, rates)
            outflow = outflow[first]
            rates = rates[first]
        thresholds = aligned_zeros((len(rates), self.width, self.group_size), float)
        thresholds[:, : self.system.species, : self.links] = outflow.swapaxes(1, 2)
        for entry, reactions in enumerate(self.groups):
            thresholds[:, entry, self.links : self.links + len(reactions)] = rates[:, reactions]
        thresholds[:] = thresholds.cumsum(axis=2)
        constants = rates[:, self.system.network.order > 1].copy("C")
        return channels._replace(
            rate_row=rate_row.astype(np.int32),
            rates=thresholds[..., -1].copy(),
            thresholds=thresholds,
            constants=constants,
        )

    def _values(self, timed: Sequence[TimedRate], start: float, end: float, points: Array) -> Array:
        """[row, site, point] for points from -1 to 1."""
        times = np.array([self.schedule.inside(start + (end - start) * (1 + x) / 2, start) for x in points])
        return np.nan_to_num([checked(rate, times[:, None]).T for rate in timed])

    def _series(self, timed: Sequence[TimedRate], start: float, end: float) -> Array:
        """[row, site, term]"""
        return self._values(timed, start, end, _NODES) @ _VALUES_TO_SERIES.T

    def _fits(self, start: float, end: float, halvings: int) -> bool:
        """The nodes keep clear of the ends, where the flank of a narrow pulse may lie."""
        timed = self.system.timed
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
        """[row] the largest value in the run."""
        stops = self.schedule.stops
        times = np.array([self.schedule.inside(time, time) for time in stops[:: 1 + len(stops) // 200].tolist()])
        return np.array([np.nan_to_num(abs(rate.at(times[:, None])), posinf=0).max() for rate in self.system.timed])

    def smooth_pieces(self, start: float, end: float, halvings: int = 0) -> Iterator[float]:
        """The ends of pieces of time in which every rate matches a Chebyshev series, which also bounds it."""
        if not self.system.timed or halvings == _MAX_HALVINGS or self._fits(start, end, halvings):
            yield end
            return
        yield from self.smooth_pieces(start, (start + end) / 2, halvings + 1)
        yield from self.smooth_pieces((start + end) / 2, end, halvings + 1)

    def rates_between(self, start: float, end: float) -> IntervalRates:
        """For a time within one of the `smooth_pieces`."""
        if not self.system.timed:
            return self._steady_rates
        return self._interval_rates(start, end)

    @cached_property
    def _steady_rates(self) -> IntervalRates:
        return self._interval_rates(0.0, self.schedule.end)

    def _interval_rates(self, start: float, end: float) -> IntervalRates:
        rates = self.system.rates
        channels = self.steady_channels
        typical = rates.steady.copy()
        typical[:, self.system.network.general] = 1
        if rates.timed:
            varying = [rate.reaction for rate in rates.timed]
            series = self._series(rates.timed, start, end)
            bounds = abs(series).sum(axis=2)
            highest = rates.steady.copy()
            highest[:, varying] = bounds.T
            typical[:, varying] = series[..., 0].T
            scaled = np.ascontiguousarray(series / np.maximum(bounds, 1e-300)[..., None])
            channels = self._with_rates(channels, highest)._replace(rate_series=scaled)
        return IntervalRates(channels, typical, self._coefficients(start, end))

    def _coefficients(self, start: float, end: float) -> dict[str, Array]:
        coefficients = self.system.coefficients
        middle = coefficients.at((start + end) / 2)
        ranges = np.stack([middle, middle], axis=2)
        series = np.zeros((*middle.shape, _TERMS if coefficients.timed else 1))
        series[..., 0] = middle
        for rate in coefficients.timed:
            series[:, rate.reaction] = own = self._series([rate], start, end)[0]
            swing = abs(own[:, 1:]).sum(axis=1)
            with np.errstate(all="ignore"):
                low, high = enclose(rate.tree, (self.schedule.inside(start, start), self.schedule.inside(end, start)))
            ranges[:, rate.reaction, 0] = np.fmin(np.fmax(own[:, 0] - swing, low), high)
            ranges[:, rate.reaction, 1] = np.fmax(np.fmin(own[:, 0] + swing, high), low)
        return {"coefficients": middle, "ranges": ranges, "series": series}


def _as_lists(change: Array) -> Array:
    """Equally long, and padded with amounts of 0."""
    event, end, species = np.nonzero(change)
    item = np.arange(len(event)) - event.searchsorted(event)
    lists = np.zeros((len(change), item.max(initial=0) + 1, 3), np.int64)
    lists[event, item] = np.column_stack([end, species, change[event, end, species]])
    return lists
