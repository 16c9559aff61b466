"""This module defines the run loop of the closures without memory.

It asks a `Stepper` for one step after another, and takes the samples in between by interpolation. After each step it
applies the events, watches for a failure of the closure, and widens the windows if their error has grown. A stepper
lasts until a rate switches, the state is replaced, or it asks for a restart. The next one is then chosen: Euler if the
user has given a step size, LSODA for a small state, and otherwise Runge-Kutta-Chebyshev, on a cluster if there is one.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.errors import Breakdown, InputError, NoisyOscillator, TooCostly, TooLarge
from ...parallel.archive import write_arrays
from ...parallel.executor import DomainExecutor
from ..monitor import Attempt, Monitor
from ..problem import Problem
from ..restarts import run_with_restarts
from ..resumable import SavedState, StepBoundary
from ..sample import Sample
from ..settings import Settings
from ..watchdog import Watchdog
from .accuracy import WINDOW_SHARE, MomentErrorEstimator
from .cost_model import MomentCostModel
from .distributed_rkc import DistributedProbe, DistributedRKC
from .equations import MomentEquations
from .euler import Euler
from .event_handler import EventHandler
from .lsoda import Lsoda, LsodaWorkspace
from .normal import NormalClosure
from .oscillation import OscillationDetector
from .probe import StateProbe
from .response_windows import ResponseWindowControl
from .saved_state import MomentCheckpoint, StepCounts
from .stepper import Interval, Stepper, StepSizeState
from .two_time import TwoTimeWindows

_FILE = "cascade.npz"  # This name and the keys within the file are part of the stored format.
_STEPS_PER_COUNTED_STEP = 20  # These steps are cheap, so --max-steps counts this many as one.
_LOOK_AHEAD = 0.05  # The present error of the windows is assumed to last for this share of the run.


def solve(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Sample]:
    """Yield the samples of a closure without memory, from the start or from its checkpoint."""
    # The next step of a saved state is not yet bound to reach any time, so its span has no length.
    attempt = Attempt(problem, settings, monitor)
    return run_with_restarts(attempt, MomentSolver, lambda saved: (saved["time"], saved["time"]))


class MomentSolver:
    """This is the resumable solver of the closures without memory.

    Attributes:
        state: An array, or a `RemoteState` while it is on the workers of a cluster.
        probe: What answers questions about that state: `local_probe`, or else a `DistributedProbe`.
        stepper, interval: The present stepper, which is None between two of them, and the interval that it covers.
        controller, saved_derivative: What the next stepper starts with. Only a checkpoint gives a time derivative.
    """

    def __init__(self, attempt: Attempt, saved: SavedState | None, executor: DomainExecutor) -> None:
        self.problem, self.settings, self.monitor = problem, settings, _ = attempt
        self.executor = executor
        checkpoint = msgspec.convert(saved.position, MomentCheckpoint) if saved else None
        self.costs = MomentCostModel(problem, settings)
        self.first_radius = checkpoint.radii[0] if checkpoint else min(settings.radius, problem.system.size)
        self.radius = self.first_radius
        self.costs.require_memory(self.radius, 0, TooLarge)
        uses_rkc = not (settings.dt or self.costs.suits_lsoda(self.radius, 0))
        kind = NormalClosure if settings.method == "normal" else MomentEquations
        self.equations = kind(problem, settings, executor.thread_pool, self.radius, uses_rkc)
        self.estimator = MomentErrorEstimator(self.equations, uses_rkc or bool(problem.source_times))
        self.local_probe = StateProbe(self.estimator)
        self.probe: Any = self.local_probe
        self.response_windows = ResponseWindowControl(attempt, self.costs, self.equations)
        self.watchdog = Watchdog(problem.system, settings)
        self.event_handler = EventHandler(attempt, self.equations)
        self.lsoda_workspace = LsodaWorkspace(self.equations)
        self.stops = np.unique([*problem.schedule.breakpoints, *problem.schedule.pulse_times, *problem.source_times])
        self.state: Any = self.equations.initial_state()
        self.oscillation = OscillationDetector(problem.system.initial.mean.sum(axis=0))
        self.failure: Breakdown | None = None
        self.stepper: Stepper | None = None
        self.was_distributed = False
        self.time, self.n_sampled = 0.0, 0
        self.interval, self.controller = Interval(0.0, 0.0), StepSizeState()
        self.saved_derivative: Array | None = None
        self.counts = StepCounts()
        self.estimator.record_step(self.state, 0.0)
        if saved and checkpoint:
            self._restore(checkpoint, saved.paths[0])

    def run(self) -> Iterator[Sample | StepBoundary]:
        """Run to the end, and yield each sample and each step boundary."""
        if not self.n_sampled:
            yield from self._handle_stop()
        while self.time < self.problem.t_end:
            self.stepper = self.stepper or self._start_stepper()
            yield from self._step(self.stepper)
            yield from self._handle_stop()
            self._require_few_steps()
            state_was_replaced = self.state is not self.stepper.state
            if self.time >= self.interval.end or state_was_replaced or self.stepper.needs_restart:
                self._retire(self.stepper)
            yield StepBoundary(self._checkpoint() if self.settings.resources.checkpoint else None, self.time)
        self._summarise()

    def _step(self, stepper: Stepper) -> Iterator[Sample]:
        """Take one step, which ends early if a condition turns true, and yield the samples within it."""
        times, origin, end = self.problem.times, self.interval.origin, self.interval.end

        def state_at(time: float) -> Any:
            return stepper.interpolate(time - origin)

        with np.errstate(all="ignore"):  # The watchdog explains a failure.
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

    def _accept_step(self, time: float, state: Any) -> None:
        """Move on to this time and state, record the step's errors, and widen the windows if they need it."""
        window_error = self.probe.record_step(state, time - self.time)
        self.time, self.state = time, state
        self.counts.steps += 1
        self.monitor.statistics |= self.estimator.statistics
        self.monitor.progress(time / self.problem.t_end)
        self._watch_for_failure()
        self._keep_hierarchy_wide(window_error)
        self.state = self.response_windows.keep_wide(time, self.state, self.radius)

    def _handle_stop(self) -> Iterator[Sample]:
        """Apply the events, start the two-time functions, and yield the sample, if any of those is due now."""
        if self.event_handler.is_due(self.time):
            self._gather()
            self.state = self.event_handler.fire(self.time, self.state)
        if self.time in self.problem.source_times:
            self.state = self.response_windows.add_source(self.time, self.state, self.radius)
        if self.n_sampled < len(self.problem.times) and self.time == self.problem.times[self.n_sampled]:
            self.n_sampled += 1
            yield self.probe.sample(self.state, self.time)

    def _gather(self) -> None:
        """Bring the state back from the workers, if it is there."""
        self.state = self.probe.gather(self.state)
        self.probe = self.local_probe

    def _watch_for_failure(self) -> None:
        """Note the first sign that the closure fails. Unless the monitor is strict, it only gives a warning."""
        system = self.problem.system
        if self.failure or self.settings.dt or not self.equations.correlations:
            return

        def variances() -> Array:
            rows = [system.totals.names.index(name) for name in system.network.species]
            return self.probe.total_variance(self.state)[rows]

        is_driven = system.timed_rates or system.events
        if not is_driven and self.oscillation.is_noisy(self.probe.totals(self.state), variances):
            self.failure = NoisyOscillator(f"the model shows noisy oscillations by t = {self.time:.4g}")
        elif self.estimator.unstable:
            self.failure = Breakdown(f"small errors have grown large by t = {self.time:.4g}")
        if self.failure and self.monitor.is_strict:
            raise self.failure

    def _keep_hierarchy_wide(self, error: float) -> None:
        """Widen the block hierarchy if its present `error` is too large.

        The error of the result is an average over time, so a passing peak may exceed the tolerance.
        """
        done = self.time / self.problem.t_end
        ahead = min(done + _LOOK_AHEAD, 1 - done)
        average = (self.estimator.errors["window"] + error * ahead) / (done + ahead)
        for_sources = self.response_windows.needs_wider_hierarchy(self.state, self.radius, self.first_radius)
        if for_sources or (min(error, average) > WINDOW_SHARE * self.settings.tol and ahead > 0):
            wider = self.costs.wider(self.radius, self.equations.two_time.radius)
            if wider > self.radius:
                self._gather()
                self.radius = wider
                self.state = self.equations.with_radius(self.state, wider)

    def _require_few_steps(self) -> None:
        """Stop a run whose adaptive steps are too many. With --dt, the user has chosen their number."""
        if not self.settings.dt and self.counts.steps > _STEPS_PER_COUNTED_STEP * self.settings.max_steps:
            raise TooCostly(
                f"the method '{self.settings.method}' took {self.counts.steps} steps to reach t = {self.time:.6g}",
                "The solution changes very fast, or the closure is failing. Use --method guided, or raise --max-steps.",
            )

    def _start_stepper(self) -> Stepper:
        """Choose a stepper and its interval, and start it from the present state."""
        equations = self.equations
        if self.settings.dt:
            self.interval = Interval(0.0, math.inf)
            return Euler(equations, self.problem.schedule, self.state, self.time, self.settings.dt)
        interval = self.interval = self._next_interval()
        seconds = self.costs.evaluation_seconds(self.radius, equations.two_time.radius)
        derivative, self.saved_derivative = self.saved_derivative, None

        def count(time: float) -> None:
            self.counts.evaluations += 1
            self.monitor.add_work(seconds, interval.origin + time)

        if self.costs.suits_lsoda(self.radius, equations.two_time.radius):
            return Lsoda(self.lsoda_workspace, self.state, interval, count)
        if self.executor.workers == 1 or self.problem.source_times or not equations.correlations:
            return self.local_probe.start_rkc(self.state, derivative, interval, self.controller, count)
        if self.probe is self.local_probe:
            self.probe = DistributedProbe(self.executor, self.estimator, self.state, derivative)
            self.was_distributed = True
        return DistributedRKC(self.probe, interval, self.controller, count)

    def _next_interval(self) -> Interval:
        """Return the interval up to the next stop. A stepper whose saved clock is not 0 resumes, with its origin."""
        system = self.problem.system
        origin = self.interval.origin if self.controller.time else self.time
        end = float(self.stops[self.stops.searchsorted(self.time, side="right")])
        # Over a long quiet spell, the step could otherwise outgrow a smooth pulse that the schedule has found.
        max_step = (end - origin) / 8 if system.timed_rates or system.events.triggers else math.inf
        return Interval(origin, end, max_step, self.problem.schedule if system.timed_rates else None)

    def _retire(self, stepper: Stepper) -> None:
        """Drop a stepper. The next one starts with the same step size, unless a new interval begins."""
        self.counts.rejected += stepper.rejected
        self.counts.inner_steps += stepper.inner_steps
        self.controller = StepSizeState(stepper.controller.dt_next if self.time < self.interval.end else 0.0)
        self.stepper = None

    def _checkpoint(self) -> MomentCheckpoint:
        rejected = self.counts.rejected + (self.stepper.rejected if self.stepper else 0)
        return MomentCheckpoint(
            time=self.time,
            origin=self.interval.origin,
            controller=self.stepper.controller if self.stepper else self.controller,
            radii=(self.first_radius, self.radius, self.equations.two_time.radius),
            sources=self.equations.sources,
            counts=msgspec.structs.replace(self.counts, rejected=rejected),
            error_state=self.estimator.error_state,
            peak=self.watchdog.peak,
            oscillation={name: values.tolist() for name, values in vars(self.oscillation).items()},
            failure=self.failure.cause if self.failure else "",
        )

    def save(self, folder: Path) -> list[str]:
        """Write the arrays of a checkpoint at the present step boundary, and return the names of the files."""
        arrays = self.stepper.checkpoint_arrays() if self.stepper else {"state": self.probe.gather(self.state)}
        write_arrays(folder / _FILE, arrays | {"pair_flaws": self.equations.correlation_error})
        return [_FILE]

    def _restore(self, checkpoint: MomentCheckpoint, path: Path) -> None:
        """Go on from a checkpoint. Its arrays are named as in the first release that wrote them."""
        equations = self.equations
        _, self.radius, function_radius = checkpoint.radii
        self.costs.require_memory(self.radius, function_radius, InputError)
        if self.radius != self.first_radius:
            equations.with_radius(self.state, self.radius)  # Only its new layout is needed, for the saved state.
        equations.two_time = TwoTimeWindows(self.problem.system, function_radius)
        equations.sources = list(checkpoint.sources)
        with np.load(path) as arrays:
            self.state = self.response_windows.with_deficits(arrays["state"])
            if checkpoint.controller.time:
                self.saved_derivative = self.response_windows.with_deficits(arrays["slope"])
            equations.correlation_error[:] = arrays["pair_flaws"]
        self.time, self.controller, self.counts = checkpoint.time, checkpoint.controller, checkpoint.counts
        self.interval = Interval(checkpoint.origin, checkpoint.time)
        self.n_sampled = int(self.problem.times.searchsorted(self.time + self.problem.schedule.resolution))
        self.estimator.error_state = checkpoint.error_state
        self.watchdog.peak = checkpoint.peak
        vars(self.oscillation).update({name: np.array(values) for name, values in checkpoint.oscillation.items()})
        self.failure = Breakdown(checkpoint.failure) if checkpoint.failure else None
        self.event_handler.skip_to(self.time)
        self.monitor.statistics["resumed_from"] = self.time

    def _summarise(self) -> None:
        """Add the statistics and the warnings of the finished solve to the monitor."""
        statistics, correlations, counts = self.monitor.statistics, self.equations.correlations, self.counts
        statistics |= self.estimator.statistics
        statistics |= {"steps": counts.steps + counts.inner_steps, "rejected_steps": counts.rejected}
        statistics["evaluations"] = counts.evaluations
        statistics["radius"] = self.radius if correlations else self.equations.two_time.radius
        statistics["window_slots"] = self.costs.window_slots(statistics["radius"])
        if self.failure:
            self.monitor.warn(f"Unstable: {self.failure.cause}. Closures fail there; use --method guided.")
        if correlations:
            statistics["levels"] = correlations.hierarchy.n_levels
        if self.was_distributed:
            statistics |= {"regions": self.executor.workers, "halo_bytes": self.executor.halo_bytes()}
        elif self.executor.workers > 1 and (self.problem.source_times or self.settings.dt):
            self.monitor.warn(f"With responses or Euler steps, '{self.settings.method}' ran on one worker only.")
