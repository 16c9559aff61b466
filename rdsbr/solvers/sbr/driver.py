"""This module runs the time loop of SBR-M and SBR-S, an adaptive predictor-corrector method.

The driver holds no history. From sums over all regions it accepts or rejects each step, chooses the node to drop, and
checks that the windows are wide enough. The regions do the arithmetic.

A node is a past time at which the history is kept. Each node has a lane, which is its index along the vectors of the
kernels, and `WIDE` lanes fill one vector. The nodes of source times are pinned, so they are never dropped. The leak is
the part of a response that has hopped out of its window.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial, reduce
from operator import add

import msgspec
import numpy as np

from ...base.arrays import Array
from ...base.errors import TooCostly, TooLarge
from ...base.simd import WIDE
from ...parallel.executor import DomainExecutor, region_count
from ...space.partition import partition
from ...space.windows import window_sizes
from ...system.events import ResetMap
from .. import responses
from ..monitor import Attempt
from ..removals import inspect_removals
from ..resumable import SavedState, StepBoundary
from ..sample import Sample, count_covariance
from ..watchdog import Watchdog
from . import archive, two_time
from .cost_model import SbrSetup
from .error_estimates import RESPONSE_TOL_FACTOR, THINNING_SHARE, WINDOW_SHARE, StepErrorEstimator, StepErrors
from .measurements import StepMeasurements, merge
from .node_pool import NodePool
from .region import SbrRegion, region_inputs
from .stepping import AdamsController, EulerController, SbrState
from .time_step import HistoryUpdate, Stencils
from .window_radius import radius_for_responses

_LEAK_INTERVAL = 4  # The leak is measured once in so many steps. It changes slowly, and costs a tenth of a step.
_NO_UPDATE = HistoryUpdate()


class WindowTooNarrow(Exception):
    """A signal that the run must start again with a larger window radius.

    Widening the windows on the way would not do: what a column has already lost is harmless while it lies far out, but
    becomes a first-order error once it would have diffused back.
    """

    def __init__(self, radius: int) -> None:
        self.radius = radius


class Driver:
    """The time loop of one attempt at a run, with a fixed window radius."""

    def __init__(self, attempt: Attempt, executor: DomainExecutor, saved: SavedState | None, radius: int) -> None:
        """Prepare a new or a saved run. `radius` is one that an earlier attempt found to be needed, or 0."""
        self.problem, self.settings, self.monitor = problem, settings, monitor = attempt
        self.attempt, self.executor, system = attempt, executor, problem.system
        self.setup = setup = SbrSetup(problem, settings)
        self.controller = (EulerController if settings.dt else AdamsController)(problem, settings)
        self.estimator = StepErrorEstimator(system, setup.tables, problem.t_end, settings.tol)
        self.watchdog = Watchdog(system, settings)
        self.reported = setup.tables.pair_indices(system.readout.pairs)
        self.times: list[float] = problem.times.tolist()
        self.resumed = saved is not None
        # This holds an event that has been applied, while its step of zero length is under way.
        self.pending_reset: ResetMap | None = None
        if saved:
            state = msgspec.convert(saved.position, SbrState)
        else:
            pool, step = NodePool([0.0] * WIDE, [0.0] * WIDE), self.controller.initial_step()
            state = SbrState(pool, radius or setup.first_radius(), step, [0.0] * setup.tables.n_species)
        self.state = state
        state.errors = dict.fromkeys(AdamsController.estimated_errors, 0.0) | state.errors
        self.windows_cover_grid = setup.windows_cover_grid(state.radius)
        setup.require_few_steps()
        n_regions = region_count(system.size, executor.threads, settings.resources.regions)
        work = window_sizes(system.hops.neighbours, np.arange(system.size), state.radius if n_regions > 1 else 0)
        self.regions = partition(system.mesh, system.hops.neighbours, work, n_regions)  # They get about equal work.
        error = TooCostly if radius else TooLarge  # A restart with wider windows has already given samples.
        self._require_memory(max(state.pool.nodes, setup.fewest_nodes()), error)
        self.step_seconds = setup.step_seconds(state.radius, state.pool.nodes)
        if saved:
            self._install()
            executor.call(archive.read_region, saved.paths)
            self.watchdog.peak = state.peak
            monitor.statistics["resumed_from"] = state.time

    def _install(self) -> None:
        """Build the regions, which allocates the history."""
        inputs = region_inputs(self.setup, self.regions, self.state.radius)
        self.executor.build_regions([partial(SbrRegion, each, self.state.pool.nodes) for each in inputs])

    def run(self) -> Iterator[Sample | StepBoundary]:
        """Run to the end, and yield each sample and each step boundary at which the run can be saved."""
        state, end = self.state, self.problem.t_end
        if not self.resumed:
            self._install()
            yield from self._find_step(state.step.rate_time, arrived=False)
        while state.time < end or self.pending_reset:
            rate_time = state.step.rate_time
            arrived = not state.is_restarting or self.pending_reset is not None
            self._advance()
            yield from self._find_step(rate_time, arrived)
            if not self.pending_reset and self.controller.resumable(state):
                state.peak = self.watchdog.peak
                yield StepBoundary(state, state.time)
        self._summarise()

    def _advance(self) -> None:
        """Take the accepted step in every region, and have them predict the next one."""
        state, step = self.state, self.state.step
        update = state.update
        state.time = step.time
        state.previous_sizes = [step.size, *state.previous_sizes[:1]] if step.size else []
        if step.size:
            state.steps += 1
        state.step = self.controller.next_step(state, step.rate_time)
        if self.setup.responses_spread and (state.source_lanes or state.steps % _LEAK_INTERVAL == 0):
            update = update._replace(leak_span=step.time - state.leak_time)
            state.leak_time = step.time
        self.executor.call_deferred("advance", step, update, state.step)
        self.monitor.add_work(self.step_seconds, state.time)
        self.monitor.progress(state.time / self.problem.t_end)

    def _find_step(self, rate_time: float, arrived: bool) -> Iterator[Sample]:
        """Try ever shorter steps until one is accepted. The first try also finishes the last step's means.

        If the run has just `arrived` at its present time, this applies that time's events and yields its sample.
        `rate_time` is the time of the rates with which the derivatives were last evaluated.
        """
        state = self.state
        stencils = state.pool.stencils()
        while True:
            measured = merge(self.executor.call("try_step", state.step, stencils))
            if arrived:
                arrived = False
                if self._apply_events():
                    continue
                yield from self._record()
            starting = len(state.previous_sizes) < 2
            errors = self.estimator.estimate(measured, state.step.size, state.average_totals, starting)
            is_accepted = self.controller.accepts(state, errors, measured.fastest_rate)
            # A step that is lost in the round-off of the time would be taken for ever.
            if not self.settings.dt and state.dt_next < max(1e-13 * state.time, 1e-60 * self.problem.t_end):
                raise self.watchdog.diverged(state.time)
            if is_accepted:
                break
            state.rejected += 1
            state.step = self.controller.next_step(state, rate_time)
            self.executor.call_deferred("predict_step", state.step)
        accumulated = state.pool.accumulated_error(errors.contribution)
        if state.step.time <= self.problem.t_end:
            most_negative, largest = measured.extremes[:, : self.problem.system.n_species].tolist()
            check = sum(map(sum, map(np.ndarray.tolist, measured.norms)))  # It is finite if all the norms are.
            self.watchdog.inspect(state.step.time, most_negative, largest, check)
            self._accumulate_errors(measured.norms.mean.tolist(), errors, accumulated)
            self._check_windows(measured, errors)
        if state.step.size and state.previous_sizes:
            self.controller.check_progress(state, measured.fastest_rate)
        self._update_nodes(errors, accumulated, stencils)

    def _apply_events(self) -> bool:
        """Apply the events of the present time, unless that is done, and return whether there were any.

        They are followed by a step of zero length, which evaluates the derivatives again.
        """
        state, system = self.state, self.problem.system
        jumps = [] if self.pending_reset else self.problem.schedule.jumps_at(state.time)
        self.pending_reset = None
        if not jumps:
            return False
        self.pending_reset = system.events.reset_map(jumps, system.initial.mean.shape)
        inspect_removals(self.attempt, jumps, self.pending_reset, partial(self._sample, state.time))
        state.step = self.controller.restart_step(state)
        self.executor.call_deferred("reset", self.pending_reset, state.step)
        return True

    def _record(self) -> Iterator[Sample]:
        """Start the two-time functions if this is a source time, and yield the sample if it is an output time."""
        state = self.state
        if state.time in self.problem.source_times:
            lane = state.pool.lane_at(state.time)
            self.executor.call_deferred("add_source_time", len(state.source_lanes), lane)
            state.source_lanes.append(lane)
            state.pool.pinned = len(state.pool.order)
        times, gap = self.times, self.problem.schedule.resolution  # A resumed run's times may differ by round-off.
        time = times[bisect_left(times, state.time - gap)]
        if abs(time - state.time) <= gap:
            yield self._sample(time)

    def _sample(self, time: float) -> Sample:
        """Gather the regions' results at the present time."""
        state, system = self.state, self.problem.system
        mean, correlation = np.empty((system.size, system.n_species)), np.empty((system.size, len(self.reported)))
        means, correlations, functions = zip(*self.executor.call("sample", state.source_lanes), strict=True)
        for sites, own_mean, own_correlation in zip(self.regions, means, correlations, strict=True):
            mean[sites], correlation[sites] = own_mean, own_correlation.take(self.reported, axis=1)
        if not np.isfinite(correlation).all():
            raise self.watchdog.diverged(state.time)
        if state.source_lanes and not self.windows_cover_grid:
            self._check_two_time_windows(mean)
        combined = map(two_time.combine, zip(*functions, strict=True))
        by_source = dict(zip(self.problem.source_times, combined, strict=False))
        total_variance = None
        if self.windows_cover_grid:
            total_variance = system.totals.at(time).variance(mean, reduce(add, self.executor.call("zone_correlation")))
        return Sample(time, mean, count_covariance(system, mean, correlation), total_variance, by_source)

    def _check_two_time_windows(self, mean: Array) -> None:
        """Measure what the windows have cost the two-time functions, and ask for wider ones if it is too much."""
        state, statistics = self.state, self.monitor.statistics
        error = two_time.window_error(self.executor.call("two_time_losses", state.source_lanes), mean)
        allowed = responses.WINDOW_SHARE * self.settings.tol
        if error > allowed and not self.settings.fixed_windows:
            growth = self.problem.t_end / state.time
            raise WindowTooNarrow(radius_for_responses(state.radius, error, allowed, growth))
        # The statistics outlast a restart, whose earlier samples are kept. The state outlasts a checkpoint.
        worst = max(error, state.errors.get("responses", 0.0), statistics.get("error_window", 0.0))
        state.errors["responses"] = statistics["error_window"] = worst

    def _accumulate_errors(self, totals: list[float], errors: StepErrors, accumulated: float) -> None:
        """Add a step to the run's error estimates. Local errors add up, and the others are averaged over time."""
        state = self.state
        share = state.step.size / self.problem.t_end
        state.average_totals = [old + share * new for old, new in zip(state.average_totals, totals, strict=True)]
        state.errors["steps"] += errors.local + share * max(errors.quadrature, errors.response_lag)
        state.errors["thinning"] += share * accumulated
        state.errors["window"] += share * sum(errors.window)

    def _check_windows(self, measured: StepMeasurements, errors: StepErrors) -> None:
        """Raise `WindowTooNarrow` if too much of the responses leaks out, unless the user fixed the radius."""
        state, system, tol = self.state, self.problem.system, self.settings.tol
        if self.settings.fixed_windows or not self.setup.responses_spread:
            return
        now = sum(errors.window)
        done = state.step.time / self.problem.t_end
        escaped = measured.errors.escaped[state.source_lanes].sum() / (system.size * system.n_species)
        ahead = min(done, 1 - done)  # The error is an average over time, so a passing peak may exceed its share.
        average = (state.errors["window"] + now * ahead) / (done + ahead or 1)
        if escaped > RESPONSE_TOL_FACTOR * tol:
            relative_age = 1.0
        elif now > tol or average > WINDOW_SHARE * tol:
            relative_age = 1 - float(np.dot(errors.window, state.pool.times)) / (now * state.step.time)
        else:
            return
        # If the oldest columns are the ones that leak, the radius needed will go on growing like the root of the time.
        growth = state.radius * relative_age * (min(done**-0.5, 2.0) - 1)
        raise WindowTooNarrow(state.radius + max(1, math.ceil(growth - 0.7)))  # It rounds down unless nearly whole.

    def _update_nodes(self, errors: StepErrors, accumulated: float, stencils: Stencils) -> None:
        """Plan the accepted step's new node, and make room for it by dropping another or by growing the pool."""
        state, pool = self.state, self.state.pool
        state.update = update = _NO_UPDATE
        # An event that empties compartments cuts off the last node's responses too, so it needs a new node.
        emptied = self.pending_reset and not self.pending_reset.kept.all()
        if not (state.step.size or emptied) and len(pool.order) >= self.controller.initial_nodes:
            return
        if pool.full and self.controller.thins:
            update = pool.thin(errors, stencils, accumulated, THINNING_SHARE * self.settings.tol)
        if pool.full:  # It grows by about a sixth, in whole vectors.
            pool.grow(self.setup.node_increment * max(1, pool.nodes // (6 * self.setup.node_increment)))
            self._require_memory(pool.nodes, TooCostly)
            self.step_seconds = self.setup.step_seconds(state.radius, pool.nodes)
            self.executor.call_deferred("grow", pool.nodes)
        node_offset = self.controller.node_offset if pool.order else 0.0
        state.update = pool.add(state.step.time + node_offset, update, deferred=node_offset > 0)

    def _require_memory(self, nodes: int, error: type[Exception]) -> None:
        """Raise `error` if a history with this many nodes does not fit in memory."""
        radius = self.state.radius
        sizes = self.setup.memory(self.regions, radius, nodes)
        what = f"the history ({self.setup.width(radius)} window slots, {nodes} nodes, at t = {self.state.time:.4g})"
        self.executor.require_memory(sizes, what, self.controller.memory_remedies, error)
        self.setup.require_room_for_responses(sum(sizes), radius, nodes, error)

    def _summarise(self) -> None:
        """Add the statistics of the finished solve to the monitor."""
        state, setup, statistics = self.state, self.setup, self.monitor.statistics
        statistics |= {
            "steps": state.steps,
            "rejected_steps": state.rejected,
            "nodes": len(state.pool.order),
            "radius": state.radius,
            "window_slots": setup.width(state.radius),
            "regions": len(self.regions),
            "history_bytes": setup.bytes_per_compartment(state.radius, state.pool.nodes) * self.problem.system.size,
            "halo_bytes": self.executor.halo_bytes(),
        }
        of_responses = max(state.errors.get("responses", 0.0), statistics.get("error_window", 0.0))
        statistics |= {f"error_{name}": state.errors[name] for name in self.controller.estimated_errors}
        statistics["error_window"] = max(state.errors["window"], of_responses)
