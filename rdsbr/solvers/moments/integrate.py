"""The run loop of the closures without memory: a stiff integrator, or the paper's Euler steps."""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import Breakdown, InputError, NoisyOscillator, TooCostly
from ...base.machine import cores
from ...parallel.crew import Crew
from ..job import Job, Sample, Watchdog
from . import lsoda
from .accuracy import WINDOW_SHARE, Gauge
from .chebyshev import Chebyshev, Problem
from .equations import Equations
from .firing import Firing
from .lsoda import Lsoda, Means
from .normal import Normal
from .oscillation import Oscillation
from .rate_equations import RateEquations
from .sizing import Sizing

_STEP_ALLOWANCE = 20  # these steps are cheap, so --max-steps counts this many as one
_LOOK_AHEAD = 0.05  # of the run
_RESPONSE_SLACK = 3  # the part of an added molecule that may lie at the edge of its window, in tolerances


def solve(job: Job) -> Iterator[Sample]:
    with closing(Crew(job.options.threads or cores())) as crew:
        run = _Run(job, crew)
        yield from run.arrive()
        while run.time < job.options.t_end:
            yield from run.euler_step() if job.options.dt else run.stretch()
        run.summarise()


class _Run:
    def __init__(self, job: Job, crew: Crew) -> None:
        self.job, self.options, self.crew = job, job.options, crew
        self.sizing = Sizing(job)
        self.radius = self.sizing.first_radius()
        self.sizing.require(self.radius, 0, InputError)
        follows_steps = not (job.options.dt or lsoda.suits(job.system.size, self.sizing.length(self.radius, 0)))
        self.equations = (Normal if job.options.method == "normal" else Equations)(
            job, crew, self.radius, follows_steps
        )
        self.gauge = Gauge(self.equations, follows_steps or bool(job.options.response_from))
        self.watchdog = Watchdog(job)
        self.firing = Firing(job, self.equations)
        self.sizes = lsoda.Sizes(job.system.species)
        self.bounds = np.unique([*job.schedule.edges, *job.schedule.peaks, *job.options.response_from])
        self.state = self.equations.initial()
        self.oscillation = Oscillation(job.system.start.mean.sum(axis=0))
        self.failure: Breakdown | None = None
        self.time = self.wish = 0.0
        self.steps = self.unseen = self.rejected = self.evaluations = self.sampled = 0
        self.gauge.account(self.state, 0.0)

    def arrive(self) -> Iterator[Sample]:
        if self.job.system.events:
            self.state = self.firing.fire(self.time, self.state)
        if self.time in self.options.response_from:
            self._add_source()
        if self.sampled < len(self.job.times) and self.time == self.job.times[self.sampled]:
            self.sampled += 1
            yield self.equations.sample(self.time, self.state)

    def _add_source(self) -> None:
        """The two-time covariance starts as the present one, which its windows must hold."""
        equations, tol = self.equations, self.options.tol
        while self._may_widen_functions():
            covariance = equations.equal_time(self.state)
            if equations.windowed.radius and equations.windowed.at_edge(covariance) <= tol * abs(covariance).sum():
                break
            self._widen_functions()
        self.state = equations.with_source(self.time, self.state)

    def _may_widen_functions(self) -> bool:
        windowed, fixed = self.equations.windowed, self.options.radius
        return self.sizing.spreads and windowed.edge.any() and (fixed is None or windowed.radius < fixed)

    def _widen_functions(self) -> None:
        radius = self.options.radius or max(2, self.equations.windowed.radius * 5 // 4 + 1)
        self.sizing.require(self.radius, radius, TooCostly if self.sampled else InputError)
        self.state = self.equations.with_function_radius(self.state, radius)

    def _inspect(self, time: float, state: Array) -> None:
        means = self.equations.means(state)
        self.watchdog.inspect(time, means.min(axis=0), means.max(axis=0), state.sum(keepdims=True))

    def _move(self, time: float, state: Array) -> None:
        """Accept a step."""
        window_error = self.gauge.account(state, time - self.time)
        self.time, self.state = time, state
        self.steps += 1
        self.job.statistics |= {f"error_{name}": float(value) for name, value in self.gauge.errors.items()}
        self.job.progress(time / self.options.t_end)
        self._watch_for_failure()
        self._keep_windows_wide(window_error)

    def _watch_for_failure(self) -> None:
        """Unless the job is strict, the run goes on, and warns at its end."""
        equations = self.equations
        if self.failure or self.options.dt or not equations.correlations:
            return

        def variances() -> Array:
            totals = self.job.system.totals
            rows = [totals.names.index(name) for name in self.job.system.network.species]
            return equations.total_variance(self.state)[rows]

        totals = equations.means(self.state).sum(axis=0)
        driven = self.job.system.timed or self.job.system.events
        if not driven and self.oscillation.is_noisy(totals, variances):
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
        if min(error, average) > WINDOW_SHARE * tol and ahead > 0:
            wider = self.sizing.wider(self.radius, equations.windowed.radius)
            if wider > self.radius:
                self.radius = wider
                self.state = equations.with_radius(self.state, wider)
        if equations.sources and self._may_widen_functions():
            cut_off = max(map(equations.windowed.at_edge, equations.parts(self.state).functions[::2]))
            if cut_off > _RESPONSE_SLACK * tol * self.job.system.size * self.job.system.species:
                self._widen_functions()

    def euler_step(self) -> Iterator[Sample]:
        schedule = self.job.schedule
        dt = self.options.dt or 0.0
        time = schedule.euler_time(self.time, dt)
        with np.errstate(all="ignore"):
            state = self.equations.euler_step(schedule.inside(self.time, self.time), self.state, dt)
            self._inspect(time, state)
        self._move(time, state)
        yield from self.arrive()

    def stretch(self) -> Iterator[Sample]:
        """Integrate until a rate switches, an event fires, the windows widen, or LSODA's tolerances are stale."""
        times = self.job.times
        start = self.time
        end = float(self.bounds[self.bounds.searchsorted(start, side="right")])
        stepper = self._stepper(end)

        def state_at(time: float) -> Array:
            return stepper.at(time - start)

        while self.time < end and self.state is stepper.state and not (isinstance(stepper, Lsoda) and stepper.stale):
            with np.errstate(all="ignore"):  # a failure is explained below
                if not stepper.step(times[self.sampled] - start):
                    raise self.watchdog.stalled(self.time)
                time = end if stepper.time >= end - start else min(start + stepper.time, end)
                self._inspect(time, stepper.state)
            rise = self.firing.first_rise(self.time, time, state_at)
            time = rise or time
            while times[self.sampled] < time:
                yield self.equations.sample(float(times[self.sampled]), state_at(times[self.sampled]))
                self.sampled += 1
            self._move(time, state_at(time).copy() if rise else stepper.state)
            yield from self.arrive()
            self._require_few_steps()
        self.rejected += stepper.rejected
        self.unseen += stepper.unseen
        self.wish = stepper.wish if self.time < end else 0.0

    def _require_few_steps(self) -> None:
        if self.steps > _STEP_ALLOWANCE * self.options.max_steps:
            raise TooCostly(
                f"the method '{self.options.method}' took {self.steps} steps to reach t = {self.time:.6g}",
                "The solution changes very fast, or the closure is failing. Use --method guided, or raise --max-steps.",
            )

    @cached_property
    def rate_equations(self) -> RateEquations:
        return RateEquations(self.equations)

    def _stepper(self, end: float) -> Chebyshev | Lsoda:
        """Its clock starts at 0, so that it can take tiny steps just after a switch."""
        start, equations, schedule = self.time, self.equations, self.job.schedule

        seconds = self.sizing.evaluation_seconds(self.radius, equations.windowed.radius)
        is_small = lsoda.suits(self.job.system.size, self.sizing.length(self.radius, equations.windowed.radius))
        only_means = is_small and not (equations.variant.correlated or equations.sources)
        evaluate = self.rate_equations.slope if only_means else equations.slope
        is_timed = bool(self.job.system.timed)

        def clock(time: float) -> float:
            return schedule.inside(start + time, start) if is_timed else start + time

        def slope(time: float, state: Array, result: Array) -> None:
            self.evaluations += 1
            self.job.spend(seconds, start + time)
            evaluate(clock(time), state, result)

        def fastest(time: float, state: Array) -> float:
            return equations.fastest(clock(time), state)

        def jacobian(time: float, state: Array, dense: bool) -> Any:
            return self.rate_equations.jacobian(clock(time), state, dense)

        def sides(time: float, state: Array) -> Array:
            return self.rate_equations.sides(clock(time), state)

        problem = Problem(slope, fastest, self.gauge.excess, equations.add_step_error)
        # Over a long quiet spell the step could otherwise outgrow a smooth pulse that the scan found.
        longest = (end - start) / 8 if self.job.system.timed or self.job.system.events.triggers else np.inf
        if is_small:
            means = Means(jacobian, sides) if only_means else None
            return Lsoda(problem, means, equations, self.sizes, self.state, end - start, longest)
        return Chebyshev(problem, self.crew, self.state, end - start, longest, self.wish)

    def summarise(self) -> None:
        statistics, correlations = self.job.statistics, self.equations.correlations
        statistics |= {"steps": self.steps + self.unseen, "rejected_steps": self.rejected}
        statistics["evaluations"] = self.evaluations
        statistics["radius"] = self.radius if correlations else self.equations.windowed.radius
        statistics["window_slots"] = self.sizing.width(statistics["radius"])
        if self.failure:
            self.job.warnings.append(f"Unstable: {self.failure.cause}. Closures fail there; use --method guided.")
        if correlations:
            statistics["levels"] = correlations.cascade.levels
