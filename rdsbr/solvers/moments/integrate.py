"""The run loop of the closures without memory: a stiff integrator, or the paper's Euler steps."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import RunError
from ..job import Job, Sample, Watchdog

if TYPE_CHECKING:
    from .moments import Moments

_DENSE_WELL_MIXED, _DENSE_SPATIAL = 2600, 500  # the longest states for which a dense Jacobian pays
_RESCALE = 30  # a change in a species' size that calls for new absolute tolerances
_STEP_ALLOWANCE = 20  # these steps are cheap, so --max-steps counts this many as one


def integrate(job: Job, moments: "Moments") -> Iterator[Sample]:
    run = _Run(job, moments)
    yield from run.arrive()
    while run.time < job.options.t_end:
        yield from run.euler_step() if job.options.dt else run.stretch()
    job.statistics |= moments.statistics() | {"steps": run.steps}


class _Run:
    def __init__(self, job: Job, moments: "Moments") -> None:
        self.job, self.moments, self.schedule, self.watchdog = job, moments, job.schedule, Watchdog(job)
        self.time, self.state, self.steps, self.done = 0.0, moments.initial(), 0, 0
        self.bounds = np.unique([*self.schedule.edges, *self.schedule.peaks, *job.options.response_from])
        self.peak = np.zeros(job.system.species)

    def arrive(self) -> Iterator[Sample]:
        if self.time in self.job.options.response_from:
            self.state = self.moments.with_source(self.time, self.state)
        if self.done < len(self.job.times) and self.time == self.job.times[self.done]:
            self.done += 1
            yield self.moments.sample(self.time, self.state)

    def _inspect(self, time: float, state: Array) -> Array:
        means = self.moments.means(state)
        self.watchdog.inspect(time, means.min(axis=0), means.max(axis=0), state)
        return means

    def _move(self, time: float, state: Array) -> None:
        self.state = self.moments.widened(state, (time - self.time) / self.job.options.t_end)
        self.time, self.steps = time, self.steps + 1
        self.job.progress(time / self.job.options.t_end)

    def euler_step(self) -> Iterator[Sample]:
        dt = self.job.options.dt or 0.0
        time = self.schedule.euler_time(self.time, dt)
        with np.errstate(all="ignore"):
            state = self.state + dt * self.moments.slope(self.schedule.inside(self.time, self.time), self.state, dt)
            self._inspect(time, state)
        self._move(time, state)
        yield from self.arrive()

    def _scale(self, means: Array) -> Array:
        size = np.sqrt((means**2).mean(axis=0))  # the integrators' own norm
        self.peak = np.maximum(self.peak, size)
        return np.maximum(size, 1e-3 * self.peak) + 1e-4 * (min(self.peak.max(), 1.0) or 1e-4)

    def stretch(self) -> Iterator[Sample]:
        """Integrate until a rate switches, the windows widen, or the absolute tolerances are out of date."""
        scale, times, start = self._scale(self.moments.means(self.state)), self.job.times, self.time
        end = float(self.bounds[self.bounds.searchsorted(start, side="right")])
        solver, length = self._solver(scale, end), len(self.state)
        while solver.status == "running" and len(self.state) == length:
            with np.errstate(all="ignore"):  # a failure is explained below
                solver.step()
                if solver.status == "failed" or solver.t - solver.t_old <= 1e-15 * solver.t:
                    raise self.watchdog.diverged(self.time)
                time = end if solver.status == "finished" else min(start + solver.t, end)
                means = self._inspect(time, solver.y)
            while times[self.done] < time:
                yield self.moments.sample(float(times[self.done]), solver.dense_output()(times[self.done] - start))
                self.done += 1
            self._move(time, solver.y)
            yield from self.arrive()
            if self.steps > _STEP_ALLOWANCE * self.job.options.max_steps:
                raise RunError(
                    f"the method '{self.job.options.method}' took {self.steps} steps to reach t = {self.time:.6g}. The "
                    "solution changes very fast, or the closure is breaking down. "
                    "Try --method mak or ssa, or raise --max-steps."
                )
            if time == end or abs(np.log(self._scale(means) / scale)).max() > np.log(_RESCALE):
                return

    def _solver(self, scale: Array, end: float) -> Any:
        """LSODA for small systems. For large ones, Runge-Kutta-Chebyshev, which needs no linear solves.

        Its clock starts at 0, so that it can take tiny steps just after a switch.
        """
        from scipy.integrate import LSODA

        start, moments, system, tol = self.time, self.moments, self.job.system, self.job.options.tol
        floors = moments.floors(scale, len(self.state))

        def slope(time: float, state: Array) -> Array:
            return moments.slope(self.schedule.inside(start + time, start), state)

        # Over a long quiet spell the step could otherwise outgrow a smooth pulse that the scan found.
        longest = (end - start) / 8 if system.rates.timed else np.inf
        if len(self.state) <= (_DENSE_WELL_MIXED if system.size == 1 else _DENSE_SPATIAL):
            rtol = max(tol / 300, 1e-13)
            return LSODA(slope, 0, self.state, end - start, rtol=rtol, atol=rtol * floors, max_step=longest)
        from extensisq import SSV2stab

        def spectral_radius(time: float, state: Array) -> float:
            return (2.4 if moments.correlated else 1.2) * moments.fastest + 1 / (end - start)

        # The method is of second order, and its norm averages the means with the many small entries of C.
        rtol = max(tol**1.5 * np.sqrt(system.size * system.species / len(self.state)), 1e-10)
        slope(0, self.state)
        return SSV2stab(slope, 0, self.state, end - start, longest, rtol, rtol * floors, rho_jac=spectral_radius)
