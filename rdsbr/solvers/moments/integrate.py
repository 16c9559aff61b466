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
from .accuracy import WINDOW_SHARE, Gauge
from .chebyshev import Chebyshev, Pace
from .equations import Equations
from .firing import Firing
from .lsoda import Lsoda, Means
from .normal import Normal
from .oscillation import Oscillation
from .position import Counts, Position
from .probe import Clock, Probe
from .rate_equations import RateEquations
from .response_windows import ResponseWindows
from .sizing import Sizing
from .spread import Held, Spread
from .two_time import Windowed

_FILE = "cascade.npz"
_STEP_ALLOWANCE = 20  # these steps are cheap, so --max-steps counts this many as one
_LOOK_AHEAD = 0.05  # of the run


def solve(job: Job) -> Iterator[Sample]:
    return conduct(job, _Run, lambda saved: (saved["time"],) * 2)


def _clock(schedule: Schedule | None, origin: float, time: float) -> float:
    return schedule.inside(origin + time, origin) if schedule else origin + time


class _Run:
    """Its `state` is an array, or `Held` while it is on the workers of a cluster.

    A *stretch* lasts until a rate switches, an event fires, the windows widen, or LSODA's tolerances are stale.
    Each has a stepper, whose clock starts at 0 so that it can take tiny steps just after a switch.
    """

    def __init__(self, job: Job, saved: Saved | None, team: Team) -> None:
        self.job, self.options, self.team = job, job.options, team
        position = msgspec.convert(saved.position, Position) if saved else None
        self.sizing = Sizing(job)
        self.radius = self.first_radius = position.radii[0] if position else self.sizing.first_radius()
        self.sizing.require(self.radius, 0, InputError)
        follows_steps = not (job.options.dt or lsoda.suits(job.system.size, self.sizing.length(self.radius, 0)))
        kind = Normal if job.options.method == "normal" else Equations
        self.equations = kind(job.system, job.options, team.crew, self.radius, follows_steps, self.sizing.tailors())
        self.gauge = Gauge(self.equations, follows_steps or bool(job.options.response_from))
        self.here = Probe(self.gauge)
        self.response_windows = ResponseWindows(job, self.sizing, self.equations)
        self.watchdog = Watchdog(job)
        self.firing = Firing(job, self.equations)
        self.sizes = lsoda.Sizes(job.system.species)
        self.bounds = np.unique([*job.schedule.edges, *job.schedule.peaks, *job.options.response_from])
        self.state: Any = self.equations.initial()
        self.oscillation = Oscillation(job.system.start.mean.sum(axis=0))
        self.failure: Breakdown | None = None
        self.stepper: Chebyshev | Lsoda | Spread | None = None
        self.spread: Spread | None = None
        self.time = self.origin = self.end = 0.0
        self.pace = Pace()
        self.slope: Array | None = None  # from a checkpoint within a stretch
        self.counts = Counts()
        self.sampled = 0
        self.gauge.account(self.state, 0.0)
        if saved and position:
            self._restore(position, saved.paths[0])

    @property
    def probe(self) -> Any:
        return self.spread if isinstance(self.state, Held) else self.here

    def events(self) -> Iterator[Sample | Rest]:
        if not self.sampled:
            yield from self._arrive()
        while self.time < self.options.t_end:
            yield from self._euler_step() if self.options.dt else self._step()
            yield Rest(self._position() if self.options.checkpoint else None, self.time)
        self._summarise()

    def _position(self) -> Position:
        counts = msgspec.structs.replace(self.counts)
        counts.rejected += self.stepper.rejected if self.stepper else 0
        return Position(
            time=self.time,
            origin=self.origin,
            pace=self.stepper.pace if self.stepper else self.pace,
            radii=(self.first_radius, self.radius, self.equations.windowed.radius),
            sources=self.equations.sources,
            counts=counts,
            spent=self.job.spent,
            ledger=self.gauge.ledger,
            peak=self.watchdog.peak,
            oscillation={name: values.tolist() for name, values in vars(self.oscillation).items()},
            failure=self.failure.cause if self.failure else "",
        )

    def save(self, folder: Path) -> list[str]:
        arrays = {"state": self.state}
        if self.spread and isinstance(self.state, Held):
            arrays = dict(zip(("state", "slope"), self.spread.gathered(), strict=True))
        elif isinstance(self.stepper, Chebyshev):
            arrays["slope"] = self.stepper.slope
        write_arrays(folder / _FILE, arrays | {"pair_flaws": self.equations.pair_flaws})
        return [_FILE]

    def _restore(self, position: Position, path: Path) -> None:
        equations = self.equations
        _, self.radius, function_radius = position.radii
        self.sizing.require(self.radius, function_radius, InputError)
        if self.radius != self.first_radius:
            equations.with_radius(self.state, self.radius)
        equations.windowed = Windowed(self.job.system, function_radius)
        equations.sources = list(position.sources)
        with np.load(path) as arrays:
            self.state = self.response_windows.with_deficits(arrays["state"])
            self.slope = self.response_windows.with_deficits(arrays["slope"]) if position.pace.time else None
            equations.pair_flaws[:] = arrays["pair_flaws"]
        self.time, self.origin, self.pace, self.counts = position.time, position.origin, position.pace, position.counts
        self.sampled = int(self.job.times.searchsorted(self.time + self.job.schedule.gap))
        self.job.spent = position.spent
        self.gauge.ledger = position.ledger
        self.watchdog.peak = position.peak
        vars(self.oscillation).update({name: np.array(values) for name, values in position.oscillation.items()})
        self.failure = Breakdown(position.failure) if position.failure else None
        self.firing.skip_to(self.time)
        self.job.statistics["resumed_from"] = self.time

    def _whole(self) -> Array:
        """The state as an array."""
        return self.spread.gathered()[0] if self.spread and isinstance(self.state, Held) else self.state

    def _arrive(self) -> Iterator[Sample]:
        if self.firing.is_due(self.time):
            self.state = self.firing.fire(self.time, self._whole())
        if self.time in self.options.response_from:
            self.state = self.response_windows.add_source(self.time, self.state, self.radius)
        if self.sampled < len(self.job.times) and self.time == self.job.times[self.sampled]:
            self.sampled += 1
            yield self.probe.sample(self.state, self.time)

    def _move(self, time: float, state: Any) -> None:
        """Accept a step."""
        window_error = self.probe.account(state, time - self.time)
        self.time, self.state = time, state
        self.counts.steps += 1
        self.job.statistics |= self.gauge.statistics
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
        elif self.gauge.unstable:
            self.failure = Breakdown(f"small errors have grown large by t = {self.time:.4g}")
        if self.failure and self.job.strict:
            raise self.failure

    def _keep_windows_wide(self, error: float) -> None:
        """`error` is that of the cascade now. The result's is an average over time, so a passing peak may be larger."""
        equations = self.equations
        tol = self.options.tol
        done = self.time / self.options.t_end
        ahead = min(done + _LOOK_AHEAD, 1 - done)
        average = (self.gauge.errors["window"] + error * ahead) / (done + ahead)
        for_sources = self.response_windows.needs_wider_cascade(self.state, self.radius, self.first_radius)
        if for_sources or (min(error, average) > WINDOW_SHARE * tol and ahead > 0):
            wider = self.sizing.wider(self.radius, equations.windowed.radius)
            if wider > self.radius:
                self.radius = wider
                self.state = equations.with_radius(self._whole(), wider)

    def _euler_step(self) -> Iterator[Sample]:
        schedule = self.job.schedule
        dt = self.options.dt or 0.0
        time = schedule.euler_time(self.time, dt)
        with np.errstate(all="ignore"):
            state = self.equations.euler_step(schedule.inside(self.time, self.time), self.state, dt)
            self.watchdog.inspect(time, *self.here.extremes(state))
        self._move(time, state)
        yield from self._arrive()

    def _step(self) -> Iterator[Sample]:
        stepper = self.stepper = self.stepper or self._begin_stretch()
        times, origin, end = self.job.times, self.origin, self.end

        def state_at(time: float) -> Any:
            return stepper.at(time - origin)

        with np.errstate(all="ignore"):  # a failure is explained below
            if not stepper.step(times[self.sampled] - origin):
                raise self.watchdog.stalled(self.time)
            time = end if stepper.time >= end - origin else min(origin + stepper.time, end)
            self.watchdog.inspect(time, *self.probe.extremes(stepper.state))
        rise = self.firing.first_rise(self.time, time, state_at)
        time = rise or time
        while times[self.sampled] < time:
            yield self.probe.sample(state_at(times[self.sampled]), float(times[self.sampled]))
            self.sampled += 1
        self._move(time, state_at(time).copy() if rise else stepper.state)
        yield from self._arrive()
        self._require_few_steps()
        if time >= end or self.state is not stepper.state or (isinstance(stepper, Lsoda) and stepper.stale):
            self.counts.rejected += stepper.rejected
            self.counts.unseen += stepper.unseen
            self.pace = Pace(stepper.pace.wish if time < end else 0.0)
            self.stepper = None

    def _require_few_steps(self) -> None:
        if self.counts.steps > _STEP_ALLOWANCE * self.options.max_steps:
            raise TooCostly(
                f"the method '{self.options.method}' took {self.counts.steps} steps to reach t = {self.time:.6g}",
                "The solution changes very fast, or the closure is failing. Use --method guided, or raise --max-steps.",
            )

    @cached_property
    def rate_equations(self) -> RateEquations:
        return RateEquations(self.equations)

    def _begin_stretch(self) -> Chebyshev | Lsoda | Spread:
        job, equations = self.job, self.equations
        origin = self.origin = self.origin if self.pace.time else self.time
        self.end = float(self.bounds[self.bounds.searchsorted(self.time, side="right")])
        span = self.end - origin
        # Over a long quiet spell the step could otherwise outgrow a smooth pulse that the scan found.
        longest = span / 8 if job.system.timed or job.system.events.triggers else np.inf
        clock = partial(_clock, job.schedule if job.system.timed else None, origin)
        seconds = self.sizing.evaluation_seconds(self.radius, equations.windowed.radius)
        slope, self.slope = self.slope, None

        def count(time: float) -> None:
            self.counts.evaluations += 1
            job.spend(seconds, origin + time)

        if lsoda.suits(job.system.size, self.sizing.length(self.radius, equations.windowed.radius)):
            return self._lsoda(clock, count, span, longest)
        if self.team.workers == 1 or self.options.response_from or not equations.correlations:
            problem = self.here.problem(clock, count, equations.slope)
            return Chebyshev(problem, self.team.crew, self.state, span, longest, self.pace, slope)
        if not (self.spread and isinstance(self.state, Held)):
            self.spread = Spread(self.team, self.gauge, self.state, slope)
            self.state = self.spread.state
        self.spread.begin(clock, count, span, longest, self.pace)
        return self.spread

    def _lsoda(self, clock: Clock, count: Callable[[float], None], span: float, longest: float) -> Lsoda:
        equations = self.equations

        def jacobian(time: float, state: Array, dense: bool) -> Any:
            return self.rate_equations.jacobian(clock(time), state, dense)

        def sides(time: float, state: Array) -> Array:
            return self.rate_equations.sides(clock(time), state)

        means = None if equations.variant.correlated or equations.sources else Means(jacobian, sides)
        problem = self.here.problem(clock, count, self.rate_equations.slope if means else equations.slope)
        return Lsoda(problem, means, equations, self.sizes, self.state, span, longest)

    def _summarise(self) -> None:
        statistics, correlations, counts = self.job.statistics, self.equations.correlations, self.counts
        statistics |= self.gauge.statistics
        statistics |= {"steps": counts.steps + counts.unseen, "rejected_steps": counts.rejected}
        statistics["evaluations"] = counts.evaluations
        statistics["radius"] = self.radius if correlations else self.equations.windowed.radius
        statistics["window_slots"] = self.sizing.width(statistics["radius"])
        if self.failure:
            self.job.warnings.append(f"Unstable: {self.failure.cause}. Closures fail there; use --method guided.")
        if correlations:
            statistics["levels"] = correlations.cascade.levels
        if self.spread:
            statistics |= {"regions": self.team.workers, "halo_bytes": self.team.halo_bytes()}
        elif self.team.workers > 1 and (self.options.response_from or self.options.dt):
            self.job.warnings.append(f"With responses or Euler steps, '{self.options.method}' ran on one worker only.")
