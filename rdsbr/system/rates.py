"""This module holds the rate constants in space and time, and the schedule of times at which solvers must stop.

An adaptive step can pass over a discontinuity or a narrow pulse of a rate without seeing it. So those times are found
before the run, and every solver lands on them.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError, error_context
from ..model.intervals import TIME_RESOLUTION, distinct_sites, switch_times
from ..model.operations import at_sites, evaluate
from ..model.pulses import pulse_times
from ..model.scope import require_valid
from ..model.syntax import Node
from .events import Jump

_SCAN_TIMES = 2**12
_SCAN_CHUNK = 2**10
_SCAN_SITES = 32
_LATE_DELAY = 100  # A late jump follows an output time by this many times the schedule's resolution.


class TimedRate(NamedTuple):
    """A timed rate is a rate constant that depends on time, as factor[compartment] * tree(t).

    Attributes:
        is_well_mixed: Whether the rate is summed over the compartments.
        signed: Whether it is a coefficient of a general law, and so may have any value.
    """

    reaction: int
    label: str
    tree: Node
    factor: Array
    is_well_mixed: bool = False
    signed: bool = False

    def at(self, time: float | Array) -> Array:
        """Return the rate as [..., compartment], for a time that is a scalar or has the shape [..., 1]."""
        values = self.factor * evaluate(self.tree, time)
        return values.sum(axis=-1, keepdims=True) if self.is_well_mixed else values

    def restricted_to(self, sites: Array) -> "TimedRate":
        """Return the rate of these sites only."""
        return self if self.is_well_mixed else self._replace(tree=at_sites(self.tree, sites), factor=self.factor[sites])


@dataclass(frozen=True)
class Rates:
    """This class holds the rate constants k of the propensities.

    Attributes:
        constant: The rates that do not depend on time, as [compartment, reaction]. They are 0 where `timed` applies.
    """

    constant: Array
    timed: tuple[TimedRate, ...] = ()

    @property
    def can_fire(self) -> Array:
        """Return whether the rate of each reaction may be above 0 anywhere."""
        active = self.constant.max(axis=0) > 0
        active[[rate.reaction for rate in self.timed]] = True
        return active

    def at(self, time: float) -> Array:
        """Return all rates at this time, as [compartment, reaction]."""
        if not self.timed:
            return self.constant
        rates = self.constant.copy()
        for rate in self.timed:
            rates[:, rate.reaction] = checked_rate(rate, time)
        return rates

    def restricted_to(self, sites: Array) -> "Rates":
        """Return the rates of these sites only."""
        return Rates(self.constant[sites], tuple(rate.restricted_to(sites) for rate in self.timed))


def checked_rate(rate: TimedRate, time: float | Array) -> Array:
    """Return the values of a timed rate. Unless it is signed, refuse any that are negative or not finite."""
    values = rate.at(time)
    if rate.signed:
        return values
    if not (np.isfinite(values).all() and values.min() >= -1e-9 * max(1.0, values.max())):
        raise RunError(
            f"the rate of reaction '{rate.label}' is negative or not finite near t = {np.mean(time):g}. "
            "Bound it with max()."
        )
    return np.maximum(values, 0)


class Schedule:
    """A schedule holds the times that no solver may step over.

    Attributes:
        resolution: Times that differ by no more than this count as one.
        switches: The times at which a rate jumps or has a kink, or an event fires. Solvers restart there.
        breakpoints: Time 0, the switches and the end. An *interval* lies between two neighbouring breakpoints.
        jumps: The jumps at each breakpoint that has any, in order.
        pulse_times: The times at which a smooth rate swings. Landing on them keeps a narrow pulse from going unseen.
        stops: All times on which steps must land: the fixed times, the breakpoints and the pulse times.
    """

    def __init__(
        self, timed: Sequence[TimedRate], jumps: Sequence[Jump], fixed: Array, sampled: Array, end: float
    ) -> None:
        """Find the stops, which include the `fixed` times. A late jump at a `sampled` time is put just after it."""
        self.fixed_times, self.end = fixed, end
        self.resolution = TIME_RESOLUTION * end
        switches, peaks = [np.empty(0)], [np.empty(0)]
        for rate in timed:
            with error_context(f"rate of reaction '{rate.label}'"):
                switches.append(self._merge(switch_times(rate.tree, end), fixed))
                edges = np.union1d(switches[-1], [0, end])
                peaks.append(pulse_times(rate.tree, edges))
                if not rate.signed:
                    _require_valid_rate(rate, np.union1d(peaks[-1], (edges[1:] + edges[:-1]) / 2), end)
        times = [self._time_of(jump, sampled) for jump in jumps]
        self.switches = self._merge(np.concatenate([*switches, times]), fixed)
        self.breakpoints = np.concatenate([[0.0], self.switches, [end]])
        self.jumps: dict[float, list[Jump]] = {}
        for time, jump in zip(times, jumps, strict=True):
            if time <= end + self.resolution:
                self.jumps.setdefault(_nearest(self.breakpoints, time), []).append(jump)
        known = np.union1d(fixed, self.breakpoints)
        self.pulse_times = self._merge(np.concatenate(peaks), known)
        self.stops = np.union1d(known, self.pulse_times)
        # A list is quicker than an array to search at every step.
        self._breakpoints: list[float] = self.breakpoints.tolist()
        self._stops: list[float] = self.stops.tolist()

    def _time_of(self, jump: Jump, sampled: Array) -> float:
        """Return the time at which solvers apply a jump."""
        is_sampled = abs(_nearest(sampled, jump.time) - jump.time) <= self.resolution
        return jump.time + _LATE_DELAY * self.resolution if jump.late and is_sampled else jump.time

    def jumps_at(self, time: float) -> list[Jump]:
        """List the jumps at this time. A run that resumes to another end may differ in the time by round-off."""
        edge = self._breakpoints[max(bisect_right(self._breakpoints, time + self.resolution) - 1, 0)]
        return self.jumps.get(edge, []) if time - edge <= self.resolution else []

    def precedes_late_jump(self, start: float) -> bool:
        """Tell whether the interval that holds `start` only separates an output time from the events just after it."""
        interval = self.interval_index(start)
        low, high = self._breakpoints[interval - 1], self._breakpoints[interval]
        return high - low <= 2 * _LATE_DELAY * self.resolution and any(jump.late for jump in self.jumps.get(high, ()))

    def interval_index(self, time: float) -> int:
        """Return the index of the breakpoint that ends the interval which begins at or before `time`."""
        return min(bisect_right(self._breakpoints, time + self.resolution), len(self._breakpoints) - 1)

    def next_stop(self, time: float) -> float:
        """Return the first stop after this time, or the last stop if none is left."""
        return self._stops[min(bisect_right(self._stops, time + self.resolution), len(self._stops) - 1)]

    def euler_step_end(self, time: float, dt: float) -> float:
        """Return the end of the fixed step from `time`. It is exactly on an output time if it is very near one."""
        end = (round(time / dt) + 1) * dt
        fixed = self.fixed_times
        nearest = float(fixed[min(int(fixed.searchsorted(end - 1e-5 * dt)), len(fixed) - 1)])
        return nearest if abs(end - nearest) <= 1e-5 * dt else end

    def clamp_to_interval(self, time: float, start: float) -> float:
        """Return `time`, kept clear of the switches at either end of the interval that holds `start`."""
        interval = self.interval_index(start)
        low, high = self._breakpoints[interval - 1], self._breakpoints[interval]
        margin = min(2 * self.resolution, (high - low) / 2)
        return float(min(max(time, low + margin), high - margin))

    def _merge(self, times: Array, fixed: Array) -> Array:
        """Sort the times, drop near repeats and the run's ends, and move each onto any fixed time that is as near."""
        resolution = self.resolution
        times = np.sort(times[(times > resolution) & (times < self.end - resolution)])
        times = times[np.diff(times, prepend=-np.inf) > resolution]
        nearest = fixed.take(fixed.searchsorted(times - resolution), mode="clip")
        return np.unique(np.where(abs(nearest - times) <= resolution, nearest, times))


def _nearest(times: Array, time: float) -> float:
    """Return the entry of the sorted `times` that is nearest to `time`."""
    later = min(int(times.searchsorted(time)), len(times) - 1)
    return float(min(times[max(later - 1, 0)], times[later], key=lambda near: abs(near - time)))


def _require_valid_rate(rate: TimedRate, special: Array, end: float) -> None:
    """Refuse a negative or infinite rate before the run, from a sample of compartments and times.

    The sample includes the `special` times. During the run, `checked_rate` covers all compartments.
    """
    sites = distinct_sites(rate.tree)
    sample = sites[np.linspace(0, len(sites) - 1, min(len(sites), _SCAN_SITES)).astype(int)]
    times = np.union1d((np.arange(_SCAN_TIMES) + 0.5) * end / _SCAN_TIMES, special)
    tree = at_sites(rate.tree, sample)
    values = np.empty((len(times), len(sample)))
    for first in range(0, len(times), _SCAN_CHUNK):  # A chunk evaluates only the steps of a rate that lie within it.
        values[first : first + _SCAN_CHUNK] = evaluate(tree, times[first : first + _SCAN_CHUNK, None])
    require_valid(values, signed=True)
    negative = (values < -1e-9 * values.max()).any(axis=1)
    if negative.any():
        raise InputError(f"it is negative at t = {times[negative.argmax()]:.4g}. Bound it with max(0, ...).")
