"""The run loop of the closures without memory: a stiff integrator, or the paper's Euler steps."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.errors import Breakdown, InputError, NoisyOscillator, TooCostly
from ...parallel.archive import write_arrays
from ...parallel.team import Team
from ...system.rates import Schedule
from ..conduct import conduct
from ..course import Rest, Saved
from ..job import Job, Sample, Watchdog
from . import lsoda
from .accuracy import WINDOW_SHARE, MomentErrorEstimator
from .chebyshev import RKC, StepSizeState
from .distributed_rkc import DistributedRKC, RemoteState
from .equations import MomentEquations
from .event_handler import EventHandler
from .lsoda import Lsoda, Means
from .normal import NormalClosure
from .oscillation import OscillationDetector
from .probe import Clock, StateProbe
from .rate_equations import RateEquations
from .response_windows import ResponseWindowControl
from .saved_state import MomentCheckpoint, StepCounts
from .sizing import Sizing
from .two_time import TwoTimeWindows

_FILE = "cascade.npz"
_STEPS_PER_COUNTED_STEP = 20  # these steps are cheap, so --max-steps counts this many as one
_LOOK_AHEAD = 0.05  # of the run


def solve(job: Job) -> Iterator[Sample]:
    return conduct(job, MomentSolver, lambda saved: (saved["time"],) * 2)


def _clock(schedule: Schedule | None, origin: float, time: float) -> float:
    return schedule.inside(origin + time, origin) if schedule else origin + time


class MomentSolver:
    """Its `state` is an array, or `Held` while it is on the workers of a cluster.

    A *stretch* lasts until a rate switches, an event fires, the windows widen, or LSODA's tolerances are stale.
    Each has a stepper, whose clock starts at 0 so that it can take tiny steps just after a switch.
    """

    def __init__(self, job: Job, saved: Saved | None, executor: Team) -> None:
        self.job, self.options, self.executor = job, job.options, executor
        position = msgspec.convert(saved.position, MomentCheckpoint) if saved else None
        self.costs = Sizing(job)
        self.radius = self.first_radius = position.radii[0] if position else self.costs.first_radius()
        self.costs.require(self.radius, 0, InputError)
        tracks_step_error = not (
            job.options.dt or lsoda.suits(job.system.size, self.costs.state_length(self.radius, 0))
        )
        kind = NormalClosure if job.options.method == "normal" else MomentEquations
        self.equations = kind(
            job.system, job.options, executor.crew, self.radius, tracks_step_error, self.costs.tailors()
        )
        self.estimator = MomentErrorEstimator(self.equations, tracks_step_error or bool(job.options.response_from))
        self.local_probe = StateProbe(self.estimator)
        self.response_windows = ResponseWindowControl(job, self.costs, self.equations)
        self.watchdog = Watchdog(job)
        self.event_handler = EventHandler(job, self.equations)
        self.scales = lsoda.SpeciesScales(job.system.species)
        self.bounds = np.unique([*job.schedule.edges, *job.schedule.peaks, *job.options.response_from])
        self.state: Any = self.equations.initial_state()
        self.oscillation = OscillationDetector(job.system.start.mean.sum(axis=0))
        self.failure: Breakdown | None = None
        self.stepper: RKC | Lsoda | DistributedRKC | None = None
        self.distributed: DistributedRKC | None = None
        self.time = self.origin = self.end = 0.0
        self.controller = StepSizeState()
        self.saved_derivative: Array | None = None  # from a checkpoint within a stretch
        self.counts = StepCounts()
        self.n_sampled = 0
        self.estimator.record_step(self.state, 0.0)
        if saved and position:
            self._restore(position, saved.paths[0])

    @property
    def probe(self) -> Any:
        return self.distributed if isinstance(self.state, RemoteState) else self.local_probe

    def events(self) -> Iterator[Sample | Rest]:
        if not self.n_sampled:
            yield from self._handle_stop()
        while self.time < self.options.t_end:
            yield from self._euler_step() if self.options.dt else self._step()
            yield Rest(self._position() if self.options.checkpoint else None, self.time)
        self._summarise()

    def _position(self) -> MomentCheckpoint:
        counts = msgspec.structs.replace(self.counts)
        counts.rejected += self.stepper.rejected if self.stepper else 0
        return MomentCheckpoint(
            time=self.time,
            origin=self.origin,
            controller=self.stepper.controller if self.stepper else self.controller,
            radii=(self.first_radius, self.radius, self.equations.two_time.radius),
            sources=self.equations.sources,
            counts=counts,
            spent=self.job.spent,
            error_state=self.estimator.error_state,
            peak=self.watchdog.peak,
            oscillation={name: values.tolist() for name, values in vars(self.oscillation).items()},
            failure=self.failure.cause if self.failure else "",
        )

    def save(self, folder: Path) -> list[str]:
        arrays = {"state": self.state}
        if self.distributed and isinstance(self.state, RemoteState):
            arrays = dict(zip(("state", "slope"), self.distributed.gathered(), strict=True))
        elif isinstance(self.stepper, RKC):
            arrays["slope"] = self.stepper.derivative
        write_arrays(folder / _FILE, arrays | {"pair_flaws": self.equations.correlation_error})
        return [_FILE]

    def _restore(self, position: MomentCheckpoint, path: Path) -> None:
        equations = self.equations
        _, self.radius, function_radius = position.radii
        self.costs.require(self.radius, function_radius, InputError)
        if self.radius != self.first_radius:
            equations.with_radius(self.state, self.radius)
        equations.two_time = TwoTimeWindows(self.job.system, function_radius)
        equations.sources = list(position.sources)
        with np.load(path) as arrays:
            self.state = self.response_windows.with_deficits(arrays["state"])
            self.saved_derivative = (
                self.response_windows.with_deficits(arrays["slope"]) if position.controller.time else None
            )
            equations.correlation_error[:] = arrays["pair_flaws"]
        self.time, self.origin, self.controller, self.counts = (
            position.time,
            position.origin,
            position.controller,
            position.counts,
        )
        self.n_sampled = int(self.job.times.searchsorted(self.time + self.job.schedule.gap))
        self.job.spent = position.spent
        self.estimator.error_state = position.error_state
        self.watchdog.peak = position.peak
        vars(self.oscillation).update({name: np.array(values) for name, values in position.oscillation.items()})
        self.failure = Breakdown(position.failure) if position.failure else None
        self.event_handler.skip_to(self.time)
        self.job.statistics["resumed_from"] = self.time

    def _gathered_state(self) -> Array:
        """The state as an array."""
        return (
            self.distributed.gathered()[0] if self.distributed and isinstance(self.state, RemoteState) else self.state
        )

    def _handle_stop(self) -> Iterator[Sample]:
        if self.event_handler.is_due(self.time):
            self.state = self.event_handler.fire(self.time, self._gathered_state())
        if self.time in self.options.response_from:
            self.state = self.response_windows.add_source(self.time, self.state, self.radius)
        if self.n_sampled < len(self.job.times) and self.time == self.job.times[self.n_sampled]:
            self.n_sampled += 1
            yield self.probe.sample(self.state, self.time)

    def _accept_step(self, time: float, state: Any) -> None:
        """Accept a step."""
        window_error = self.probe.record_step(state, time - self.time)
        self.time, self.state = time, state
        self.counts.steps += 1
        self.job.statistics |= self.estimator.statistics
        self.job.progress(time / self.options.t_end)
        self._watch_for_failure()
        self._keep_windows_wide(window_error)
        self.state = self.response_windows.keep_wide(time, self.state, self.radius)

    def _watch_for_failure(self) -> None:
        """Unless the job is strict, the run goes on, and warns at its end."""
        equations = self.equations
        if self.failure or self.options.dt or not equations.correlations:
            return

        def variances() -> Array:
            totals = self.job.system.totals
            rows = [totals.names.index(name) for name in self.job.system.network.species]
            return self.probe.total_variance(self.state)[rows]

        driven = self.job.system.timed or self.job.system.events
        if not driven and self.oscillation.is_noisy(self.probe.totals(self.state), variances):
            self.failure = NoisyOscillator(f"the model shows noisy oscillations by t = {self.time:.4g}")
        elif self.estimator.unstable:
            self.failure = Breakdown(f"small errors have grown large by t = {self.time:.4g}")
        if self.failure and self.job.strict:
            raise self.failure

    def _keep_windows_wide(self, error: float) -> None:
        """`error` is that of the cascade now. The result's is an average over time, so a passing peak may be larger."""
        equations = self.equations
        tol = self.options.tol
        done = self.time / self.options.t_end
        ahead = min(done + _LOOK_AHEAD, 1 - done)
        average = (self.estimator.errors["window"] + error * ahead) / (done + ahead)
        for_sources = self.response_windows.needs_wider_hierarchy(self.state, self.radius, self.first_radius)
        if for_sources or (min(error, average) > WINDOW_SHARE * tol and ahead > 0):
            wider = self.costs.wider(self.radius, equations.two_time.radius)
            if wider > self.radius:
                self.radius = wider
                self.state = equations.with_radius(self._gathered_state(), wider)

    def _euler_step(self) -> Iterator[Sample]:
        schedule = self.job.schedule
        dt = self.options.dt or 0.0
        time = schedule.euler_time(self.time, dt)
        with np.errstate(all="ignore"):
            state = self.equations.euler_step(schedule.inside(self.time, self.time), self.state, dt)
            self.watchdog.inspect(time, *self.local_probe.extremes(state))
        self._accept_step(time, state)
        yield from self._handle_stop()

    def _step(self) -> Iterator[Sample]:
        stepper = self.stepper = self.stepper or self._start_stepper()
        times, origin, end = self.job.times, self.origin, self.end

        def state_at(time: float) -> Any:
            return stepper.interpolate(time - origin)

        with np.errstate(all="ignore"):  # a failure is explained below
            if not stepper.step(times[self.n_sampled] - origin):
                raise self.watchdog.stalled(self.time)
            time = end if stepper.time >= end - origin else min(origin + stepper.time, end)
            self.watchdog.inspect(time, *self.probe.extremes(stepper.state))
        rise = self.event_handler.first_rise(self.time, time, state_at)
        time = rise or time
        while times[self.n_sampled] < time:
            yield self.probe.sample(state_at(times[self.n_sampled]), float(times[self.n_sampled]))
            self.n_sampled += 1
        self._accept_step(time, state_at(time).copy() if rise else stepper.state)
        yield from self._handle_stop()
        self._require_few_steps()
        if time >= end or self.state is not stepper.state or (isinstance(stepper, Lsoda) and stepper.needs_restart):
            self.counts.rejected += stepper.rejected
            self.counts.inner_steps += stepper.inner_steps
            self.controller = StepSizeState(stepper.controller.dt_next if time < end else 0.0)
            self.stepper = None

    def _require_few_steps(self) -> None:
        if self.counts.steps > _STEPS_PER_COUNTED_STEP * self.options.max_steps:
            raise TooCostly(
                f"the method '{self.options.method}' took {self.counts.steps} steps to reach t = {self.time:.6g}",
                "The solution changes very fast, or the closure is failing. Use --method guided, or raise --max-steps.",
            )

    @cached_property
    def rate_equations(self) -> RateEquations:
        return RateEquations(self.equations)

    def _start_stepper(self) -> RKC | Lsoda | DistributedRKC:
        job, equations = self.job, self.equations
        origin = self.origin = self.origin if self.controller.time else self.time
        self.end = float(self.bounds[self.bounds.searchsorted(self.time, side="right")])
        span = self.end - origin
        # Over a long quiet spell the step could otherwise outgrow a smooth pulse that the scan found.
        max_step = span / 8 if job.system.timed or job.system.events.triggers else np.inf
        clock = partial(_clock, job.schedule if job.system.timed else None, origin)
        seconds = self.costs.evaluation_seconds(self.radius, equations.two_time.radius)
        derivative, self.saved_derivative = self.saved_derivative, None

        def count(time: float) -> None:
            self.counts.evaluations += 1
            job.spend(seconds, origin + time)

        if lsoda.suits(job.system.size, self.costs.state_length(self.radius, equations.two_time.radius)):
            return self._lsoda(clock, count, span, max_step)
        if self.executor.workers == 1 or self.options.response_from or not equations.correlations:
            problem = self.local_probe.problem(clock, count, equations.rhs)
            return RKC(problem, self.executor.crew, self.state, span, max_step, self.controller, derivative)
        if not (self.distributed and isinstance(self.state, RemoteState)):
            self.distributed = DistributedRKC(self.executor, self.estimator, self.state, derivative)
            self.state = self.distributed.state
        self.distributed.begin(clock, count, span, max_step, self.controller)
        return self.distributed

    def _lsoda(self, clock: Clock, count: Callable[[float], None], span: float, max_step: float) -> Lsoda:
        equations = self.equations

        def jacobian(time: float, state: Array, dense: bool) -> Any:
            return self.rate_equations.jacobian(clock(time), state, dense)

        def pole_sides(time: float, state: Array) -> Array:
            return self.rate_equations.pole_sides(clock(time), state)

        means = None if equations.variant.correlated or equations.sources else Means(jacobian, pole_sides)
        problem = self.local_probe.problem(clock, count, self.rate_equations.rhs if means else equations.rhs)
        return Lsoda(problem, means, equations, self.scales, self.state, span, max_step)

    def _summarise(self) -> None:
        statistics, correlations, counts = self.job.statistics, self.equations.correlations, self.counts
        statistics |= self.estimator.statistics
        statistics |= {"steps": counts.steps + counts.inner_steps, "rejected_steps": counts.rejected}
        statistics["evaluations"] = counts.evaluations
        statistics["radius"] = self.radius if correlations else self.equations.two_time.radius
        statistics["window_slots"] = self.costs.window_slots(statistics["radius"])
        if self.failure:
            self.job.warnings.append(f"Unstable: {self.failure.cause}. Closures fail there; use --method guided.")
        if correlations:
            statistics["levels"] = correlations.hierarchy.n_levels
        if self.distributed:
            statistics |= {"regions": self.executor.workers, "halo_bytes": self.executor.halo_bytes()}
        elif self.executor.workers > 1 and (self.options.response_from or self.options.dt):
            self.job.warnings.append(f"With responses or Euler steps, '{self.options.method}' ran on one worker only.")
