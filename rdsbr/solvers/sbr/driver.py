"""The run loop of SBR-M and SBR-S. It holds no history: it decides, and the regions work."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial, reduce
from operator import add

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, TooCostly
from ...base.simd import WIDE
from ...parallel.team import Team, useful_regions
from ...system.events import Reset
from .. import responses
from ..course import Rest, Saved
from ..job import Job, Sample, Watchdog, count_covariance
from ..removals import inspect_removals
from . import archive, two_time
from .accuracy import RESPONSE_SLACK, THINNING_SHARE, WINDOW_SHARE, Accuracy, Gauge
from .plan import Turnover
from .pool import Pool
from .problem import Problem
from .reach import radius_for_responses
from .region import Region
from .report import Report, merge
from .stepping import EulerStepper, Phase, Position, Stepper

_LEAK_EVERY = 4  # steps; the leak changes slowly, and measuring it costs a tenth of a step
_NO_TURNOVER = Turnover()


class WindowTooNarrow(Exception):
    """The run must start again with this radius.

    Widening the windows on the way would not do: what a column has already lost is harmless while it lies
    far out, but becomes a first-order error once it would have diffused back.
    """

    def __init__(self, radius: int) -> None:
        self.radius = radius


class Driver:
    def __init__(self, job: Job, team: Team, saved: Saved | None, radius: int) -> None:
        """`radius` is one that an earlier attempt found to be needed, or 0."""
        self.job, self.options, self.team = job, job.options, team
        system, options = job.system, job.options
        self.problem = problem = Problem(job)
        self.stepper = (EulerStepper if options.dt else Stepper)(job)
        self.gauge = Gauge(system, problem.closure, options.t_end, options.tol)
        self.watchdog = Watchdog(job)
        self.species = system.species
        self.reported = problem.closure.pair_places(system.readout.pairs)
        self.times: list[float] = job.times.tolist()
        self.resumed = saved is not None
        self.landing: Reset | None = None  # an event that is applied, while its step of no length is under way
        self.position = position = (
            msgspec.convert(saved.position, Position)
            if saved
            else Position(
                Pool.empty(WIDE),
                radius or problem.first_radius(),
                self.stepper.first(),
                [0.0] * problem.closure.species,
            )
        )
        position.errors = dict.fromkeys(Stepper.estimated_errors, 0.0) | position.errors
        self.watertight = problem.watertight(position.radius)
        problem.require_few_steps()
        problem.split(useful_regions(system.size, team.threads, options.regions), position.radius)
        self._require_memory(
            max(position.pool.nodes, problem.fewest_nodes()), TooCostly if radius or job.automatic else InputError
        )
        self.step_seconds = problem.step_seconds(position.radius, position.pool.nodes)
        if saved:
            self._install()
            team.call(archive.read_region, saved.paths)
            self.watchdog.peak = position.peak
            job.statistics["resumed_from"] = position.time

    def _install(self) -> None:
        """This fills the memory."""
        pieces = self.problem.pieces(self.position.radius, self.position.pool.nodes)
        self.team.install([partial(Region, piece) for piece in pieces])

    def events(self) -> Iterator[Sample | Rest]:
        position, end = self.position, self.options.t_end
        if not self.resumed:
            self._install()
            yield from self._attempt(position.step.rate_time, arrived=False)
        while position.time < end or self.landing:
            rate_time = position.step.rate_time
            arrived = position.phase is not Phase.REFRESHING or self.landing is not None
            self._advance()
            yield from self._attempt(rate_time, arrived)
            if not self.landing and self.stepper.resumable(position):
                position.peak = self.watchdog.peak
                yield Rest(position, position.time)
        self._summarise()

    def _advance(self) -> None:
        position, step = self.position, self.position.step
        turnover = position.turnover
        position.time = step.time
        position.earlier = [step.size, *position.earlier[:1]] if step.size else []
        position.steps += bool(step.size)
        position.step = self.stepper.after(position, step.rate_time)
        if self.problem.spreads and (position.source_lanes or position.steps % _LEAK_EVERY == 0):
            turnover = turnover._replace(leak_span=step.time - position.leak_time)
            position.leak_time = step.time
        self.team.tell("advance", step, turnover, position.step)
        self.job.spend(self.step_seconds, position.time)
        self.job.progress(position.time / self.options.t_end)

    def _attempt(self, rate_time: float, arrived: bool) -> Iterator[Sample]:
        """Judge ever shorter steps until one stands. The first judgement also finishes the last step."""
        position = self.position
        while True:
            heirs, shares = position.pool.stencils()
            report = merge(self.team.call("judge", position.step, heirs, shares))
            if arrived and self._fire():
                arrived = False
                continue
            if arrived and (sample := self._record()):
                yield sample
            arrived = False
            starting = len(position.earlier) < 2
            accuracy = self.gauge.assess(report, position.step.size, position.average, starting)
            is_accepted = self.stepper.accepts(position, accuracy, report.fastest)
            # A step that is lost in the round-off of the time would be taken for ever.
            if not self.options.dt and position.wish < max(1e-13 * position.time, 1e-60 * self.options.t_end):
                raise self.watchdog.diverged(position.time)
            if is_accepted:
                break
            position.rejected += 1
            position.step = self.stepper.after(position, rate_time)
            self.team.tell("propose", position.step)
        standing = position.pool.standing_error(accuracy.size)
        if position.step.time <= self.options.t_end:
            sums, (deepest, highest) = report.sums.tolist(), report.extremes[:, : self.species].tolist()
            self.watchdog.inspect(position.step.time, deepest, highest, sum(map(sum, sums)))
            self._account(sums[0], accuracy, standing)
            self._require_wide_windows(report, accuracy)
        if position.step.size and position.earlier:
            self.stepper.review(position, report.fastest)
        self._renew_nodes(accuracy, standing, heirs, shares)

    def _fire(self) -> bool:
        """Apply the events of the time that was just reached, unless that is done. A step of no length follows."""
        position, system = self.position, self.job.system
        jumps = [] if self.landing else self.job.schedule.jumps_at(position.time)
        self.landing = None
        if not jumps:
            return False
        self.landing = system.events.reset(jumps, system.start.mean.shape)
        inspect_removals(self.job, jumps, self.landing, partial(self._sample, position.time))
        position.step = self.stepper.fresh(position)
        self.team.tell("reset", self.landing, position.step)
        return True

    def _record(self) -> Sample | None:
        position = self.position
        if position.time in self.options.response_from:
            lane = position.pool.lane_at(position.time)
            self.team.tell("freeze", len(position.source_lanes), lane)
            position.source_lanes.append(lane)
            position.pool.pinned = len(position.pool.order)
        times, gap = self.times, self.job.schedule.gap  # a resumed run's times may differ by round-off
        time = times[bisect_left(times, position.time - gap)]
        return self._sample(time) if abs(time - position.time) <= gap else None

    def _sample(self, time: float) -> Sample:
        position, system = self.position, self.job.system
        mean, correlation = (np.empty((system.size, system.species)), np.empty((system.size, len(self.reported))))
        parts = self.team.call("sample", position.source_lanes)
        for sites, part in zip(self.problem.regions, parts, strict=True):
            mean[sites], correlation[sites] = part[0], part[1].take(self.reported, axis=1)
        if not np.isfinite(correlation).all():
            raise self.watchdog.diverged(position.time)
        if position.source_lanes and not self.watertight:
            self._require_whole_responses(mean)
        functions = map(two_time.combine, zip(*(part[2] for part in parts), strict=True))
        by_source = dict(zip(self.options.response_from, functions, strict=False))
        total_variance = None
        if self.watertight:
            total_variance = system.totals.at(time).variance(mean, reduce(add, self.team.call("zone_correlation")))
        return Sample(time, mean, count_covariance(system, mean, correlation), total_variance, by_source)

    def _require_whole_responses(self, mean: Array) -> None:
        """Measure what the windows have cost the two-time functions, before those are handed on."""
        position, options, statistics = self.position, self.options, self.job.statistics
        error = two_time.window_error(self.team.call(two_time.losses, position.source_lanes), mean)
        allowed = responses.WINDOW_SHARE * options.tol
        if error > allowed and options.radius is None:
            growth = options.t_end / position.time
            raise WindowTooNarrow(radius_for_responses(position.radius, error, allowed, growth))
        # The statistics outlast a restart, whose earlier samples stand. The position outlasts a checkpoint.
        worst = max(error, position.errors.get("responses", 0.0), statistics.get("error_window", 0.0))
        position.errors["responses"] = statistics["error_window"] = worst

    def _account(self, totals: list[float], accuracy: Accuracy, standing: float) -> None:
        """Standing errors, like that of thinning, are averaged over the run; the means' local errors add up."""
        position = self.position
        share = position.step.size / self.options.t_end
        position.average = [old + share * new for old, new in zip(position.average, totals, strict=True)]
        position.errors["steps"] += accuracy.local + share * max(accuracy.memory, accuracy.lag)
        position.errors["thinning"] += share * standing
        position.errors["window"] += share * sum(accuracy.window)

    def _require_wide_windows(self, report: Report, accuracy: Accuracy) -> None:
        position, system, tol = self.position, self.job.system, self.options.tol
        if self.options.radius is not None or not self.problem.spreads:
            return
        now = sum(accuracy.window)
        done = position.step.time / self.options.t_end
        escaped = report.escaped[position.source_lanes].sum() / (system.size * system.species)
        ahead = min(done, 1 - done)  # the error is an average over time, so a passing peak may exceed its share
        average = (position.errors["window"] + now * ahead) / (done + ahead or 1)
        if escaped > RESPONSE_SLACK * tol:
            memory = 1.0
        elif now > tol or average > WINDOW_SHARE * tol:
            memory = 1 - float(np.dot(accuracy.window, position.pool.times)) / (now * position.step.time)
        else:
            return
        # If the oldest columns are the ones that leak, the need will go on growing like the root of the time.
        growth = position.radius * memory * (min(done**-0.5, 2.0) - 1)
        raise WindowTooNarrow(position.radius + max(1, math.ceil(growth - 0.7)))

    def _renew_nodes(self, accuracy: Accuracy, standing: float, heirs: Array, shares: Array) -> None:
        """Make room for the step's new node."""
        position, pool, options = self.position, self.position.pool, self.options
        position.turnover = turnover = _NO_TURNOVER
        emptied = self.landing and not self.landing.kept.all()  # then the last node's responses are cut off too
        if not (position.step.size or emptied) and len(pool.order) >= self.stepper.opening_nodes:
            return
        if pool.full and self.stepper.thins:
            turnover = pool.thin(
                accuracy.thinning, accuracy.size, heirs, shares, standing, THINNING_SHARE * options.tol
            )
        if pool.full:
            pool.grow(self.problem.growth * max(1, pool.nodes // (6 * self.problem.growth)))
            self._require_memory(pool.nodes, TooCostly)
            self.step_seconds = self.problem.step_seconds(position.radius, pool.nodes)
            self.team.tell("grow", pool.nodes)
        lead = self.stepper.lead if pool.order else 0.0
        position.turnover = pool.add(position.step.time + lead, turnover, waiting=lead > 0)

    def _require_memory(self, nodes: int, error: type[Exception]) -> None:
        radius = self.position.radius
        what = (
            f"the history ({self.problem.width(radius)} window slots, {nodes} nodes, at t = {self.position.time:.4g})"
        )
        self.team.require(self.problem.memory(radius, nodes), what, self.stepper.memory_remedies, error)
        self.problem.require_room_for_responses(radius, nodes, error)

    def _summarise(self) -> None:
        position, problem = self.position, self.problem
        self.job.statistics |= {
            "steps": position.steps,
            "rejected_steps": position.rejected,
            "nodes": len(position.pool.order),
            "radius": position.radius,
            "window_slots": problem.width(position.radius),
            "regions": len(problem.regions),
            "history_bytes": problem.bytes_per_compartment(position.radius, position.pool.nodes) * self.job.system.size,
            "halo_bytes": self.team.halo_bytes(),
        }
        of_responses = max(position.errors.get("responses", 0.0), self.job.statistics.get("error_window", 0.0))
        self.job.statistics |= {f"error_{name}": position.errors[name] for name in self.stepper.estimated_errors}
        self.job.statistics["error_window"] = max(position.errors["window"], of_responses)
