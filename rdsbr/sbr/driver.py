"""The run loop of SBR-M and SBR-S. It holds no history: it decides, and the regions work."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..cluster.checkpoint import Checkpoints
from ..cluster.team import Team
from ..errors import InputError, RunError
from ..job import Job, Sample, Watchdog, count_covariance
from . import two_time
from .accuracy import DROP_SHARE, RESPONSE_SLACK, WINDOW_SHARE, Accuracy, Gauge, merge
from .plan import Turnover
from .pool import Pool
from .problem import REMEDIES, Problem
from .region import Report
from .stepping import EulerStepper, Position, Stepper


class Driver:
    def __init__(self, job: Job, team: Team, checkpoints: Checkpoints | None) -> None:
        self.job, self.options, self.team, self.checkpoints = job, job.options, team, checkpoints
        system, options = job.system, job.options
        self.problem = problem = Problem(job)
        self.stepper = (EulerStepper if options.dt else Stepper)(job)
        self.gauge = Gauge(problem.closure, system.species, system.size, options.t_end, options.tol)
        self.watchdog = Watchdog(job)
        self.reported = problem.closure.pair_places(system.readout.pairs)
        self.outputs = set(job.times.tolist())
        self.window_is_fixed = options.radius is not None or not problem.spreads
        saved = checkpoints.position() if checkpoints else None
        self.resumed = saved is not None
        self.position = position = saved or Position(
            Pool.empty(problem.first_nodes()),
            problem.first_radius(),
            self.stepper.first(),
            [0.0] * problem.closure.species,
        )
        problem.require_few_steps()
        problem.split(team.regions(system.size, options.regions), position.radius)
        self._require_memory(position.radius, position.pool.nodes, InputError)
        team.install(problem.pieces(position.radius, position.pool.nodes))

    def samples(self) -> Iterator[Sample]:
        position, checkpoints = self.position, self.checkpoints
        if checkpoints and self.resumed:
            checkpoints.restore(self.team)
            self.watchdog.peak = np.array(position.peak)
            self.job.statistics["resumed_from"] = position.time
        else:
            yield from self._attempt(fresh=False)
        while position.time < self.options.t_end:
            self._advance()
            yield from self._attempt(fresh=True)
            finished = position.time == self.options.t_end
            # Near the end, Euler's step reaches past the last rates that were checked.
            if checkpoints and not (self.options.dt and position.step.time >= self.options.t_end):
                position.peak = self.watchdog.peak.tolist()
                checkpoints.offer(self.team, position, finished)
        self._summarise()

    def _advance(self) -> None:
        position, step = self.position, self.position.step
        position.time = step.time
        position.earlier = [step.size, *position.earlier[:1]] if step.size else []
        position.steps += bool(step.size)
        position.step = self.stepper.after(position, step.rate_time)
        self.rate_time, self.arrived = (
            step.rate_time,
            bool(step.size) or len(position.pool.order) == 1 and position.turnover.born == 0,
        )
        self.team.call("advance", step, position.turnover, position.step)
        self.job.progress(position.time / self.options.t_end)
        if step.size:
            self.stepper.review(position)

    def _attempt(self, fresh: bool) -> Iterator[Sample]:
        """Judge ever shorter steps until one stands. The first judgement also finishes the last step."""
        position = self.position
        while True:
            heirs, shares = position.pool.stencils()
            report = merge(self.team.call("judge", position.step, heirs, shares))
            if fresh and self.arrived:
                yield from self._record()
            fresh = False
            with np.errstate(all="ignore"):
                accuracy = self.gauge.assess(
                    report, position.step.size, np.array(position.average), len(position.earlier) < 2
                )
            if self.stepper.accepts(position, accuracy, report.fastest):
                break
            position.rejected += 1
            if position.wish < 1e-13 * position.time or position.wish < 1e-60 * self.options.t_end:
                raise self.watchdog.diverged(position.time)
            position.step = self.stepper.after(position, self.rate_time)
            self.team.call("propose", position.step)
        if position.step.time <= self.options.t_end:
            real = self.job.system.species
            self.watchdog.inspect(
                position.step.time,
                -report.extremes[0, :real] + 0 * report.sums[0, :real],
                report.extremes[1, :real],
            )
        self._account(report, accuracy)
        self._reshape(report, accuracy, heirs, shares)

    def _record(self) -> Iterator[Sample]:
        position, system = self.position, self.job.system
        if position.time in self.options.response_from:
            lane = position.step.last_lane - bool(self.options.dt and position.time)
            self.team.call("freeze", len(position.source_lanes), lane)
            position.source_lanes.append(lane)
            position.pool.pinned = len(position.pool.order)
        if position.time not in self.outputs:
            return
        mean, correlation = (
            np.empty((system.size, system.species)),
            np.empty((system.size, len(self.reported))),
        )
        parts = self.team.call("sample", position.source_lanes)
        for sites, part in zip(self.problem.regions, parts, strict=True):
            mean[sites], correlation[sites] = part[0], part[1][:, self.reported]
        if not np.isfinite(correlation).all():
            raise self.watchdog.diverged(position.time)
        functions = map(two_time.combine, zip(*(part[2] for part in parts), strict=True))
        by_source = dict(zip(self.options.response_from, functions, strict=False))
        sample = Sample(position.time, mean, count_covariance(system, mean, correlation), by_source)
        if self.checkpoints:
            self.checkpoints.keep(sample)
        yield sample

    def _account(self, report: Report, accuracy: Accuracy) -> None:
        """Standing errors are averaged over the run; the means' local errors add up."""
        position = self.position
        share = position.step.size / self.options.t_end
        position.average = (position.average + share * report.sums[0]).tolist()
        additions = {
            "steps": accuracy.local + share * max(accuracy.memory, accuracy.lag),
            "thinning": share * float(accuracy.size @ position.pool.flaws),
            "window": share * accuracy.window,
        }
        for name, addition in additions.items():
            position.errors[name] = position.errors.get(name, 0.0) + addition

    def _reshape(self, report: Report, accuracy: Accuracy, heirs: Array, shares: Array) -> None:
        """Make room for the step's new node, and widen the window if it leaks."""
        position, pool, step, tol = self.position, self.position.pool, self.position.step, self.options.tol
        before, turnover = (position.radius, pool.nodes), Turnover()
        if step.size or len(pool.order) < (2 if self.options.dt else 1):
            if pool.full:
                lane, error = pool.cheapest(accuracy.thinning, shares)
                if error <= DROP_SHARE * tol:
                    turnover = pool.drop(lane, heirs, shares, error, accuracy.size)
                else:
                    pool.grow(self.problem.growth * max(1, pool.nodes // (4 * self.problem.growth)))
            turnover = pool.add(step.time, turnover)._replace(
                waiting=bool(self.options.dt and len(pool.order) > 1)
            )
        position.turnover = turnover
        escaped = report.escaped[position.source_lanes].sum() / (
            self.job.system.size * self.job.system.species
        )
        if not self.window_is_fixed and (
            accuracy.window > WINDOW_SHARE * tol or escaped > RESPONSE_SLACK * tol
        ):
            position.radius += 1 + position.radius // 4
        if (position.radius, pool.nodes) != before:
            self._require_memory(position.radius, pool.nodes, RunError)
            self.team.regrow(self.problem.pieces(position.radius, pool.nodes))

    def _require_memory(self, radius: int, nodes: int, error: type[Exception]) -> None:
        what = f"the history ({self.problem.width(radius)} window slots, {nodes} nodes, at t = {self.position.time:.4g})"
        remedies = "Use a larger --dt, or the adaptive scheme." if self.options.dt else REMEDIES
        self.team.require(self.problem.memory(radius, nodes), what, remedies, error)

    def _summarise(self) -> None:
        position, problem = self.position, self.problem
        self.job.statistics |= {
            "steps": position.steps,
            "rejected_steps": position.rejected,
            "nodes": len(position.pool.order),
            "radius": position.radius,
            "window_slots": problem.width(position.radius),
            "regions": len(problem.regions),
            "history_bytes": problem.bytes_per_compartment(position.radius, position.pool.nodes)
            * self.job.system.size,
            "halo_bytes": self.team.relayed,
        }
        errors = {"window": position.errors["window"]} if self.options.dt else position.errors
        self.job.statistics |= {f"error_{name}": value for name, value in errors.items()}
