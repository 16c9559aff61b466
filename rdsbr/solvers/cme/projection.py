"""This module solves the chemical master equation by finite state projection (Munsky and Khammash, 2006).

Probability that crosses a bound of the state space collects in that bound's *sink*. When too much has, the last step is
taken again with wider bounds. Each source time adds columns that the same generator moves: the distribution with one
more molecule, for responses, and the distribution times n - <n>, for covariances.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, sparse

from ...base.arrays import Array
from ...base.errors import MethodFailure, RunError, TooCostly, TooLarge
from ...system.events import Jump
from ...system.flatten import flat_network
from ..monitor import Monitor
from ..problem import Problem
from ..sample import Sample, TwoTime
from ..settings import Settings
from .cost_model import MAX_COUNTS, MAX_STATES, STEP_ENTRY_SECONDS, bytes_per_state
from .event_maps import redirect_triggered, truths_before, whole_states
from .generator import GeneratorMatrix, flat_rates, timed_reactions
from .initial import initial_states
from .state_space import StateSpace, TooManyStates

_LOSS_SHARE = 1e-5  # The probability that may be lost is this share of --tol.
_SIGNIFICANT = 1e-7  # Above this probability, a law must be a valid propensity, and an event must find its molecules.
_MAX_WORK = 2e12  # This limits the matrix entries times the explicit steps.


class _Projection:
    """The master equation on a state space that grows as needed.

    `columns` is [sink + state, column]. Its columns are the distribution itself, then all the shifted distributions,
    and then all the weighted ones. Each source time has one of both kinds for each count.
    """

    def __init__(self, problem: Problem, settings: Settings, monitor: Monitor, max_states: int) -> None:
        self.problem, self.settings, self.monitor = problem, settings, monitor
        self.system = system = problem.system
        self.clamp = problem.schedule.clamp_to_interval
        self.n_counts = system.size * system.n_species
        network = flat_network(system)
        steady = np.flatnonzero(flat_rates(system, system.rates.constant))
        active = np.unique([*steady, *timed_reactions(system), *network.law_reactions]).astype(int)
        fitting = int(settings.resources.memory_limit / bytes_per_state(problem, len(active))) + 2
        self.space = StateSpace(network, system.n_species, active, min(max_states, fitting))
        if system.initial.whole.min() < 0 or (system.initial.whole % 1).any():
            cause = "cme needs whole counts, and a parameter that events change is none"
            raise MethodFailure(cause, "Use --method ssa.")
        self.allowed_loss = max(_LOSS_SHARE * settings.tol, 1e-13)
        states, probability = initial_states(system.initial, self.allowed_loss / 10, self.space.capacity)
        places = self.space.extend(states)
        self.sinks = len(self.space.bounds)
        self.columns = np.zeros((self.sinks + len(self.space.states), 1))
        self.columns[self.sinks + places, 0] = probability
        self.lost = max(1 - probability.sum(), 0.0)
        self.time = 0.0
        self.sources = list[float]()
        self.steps = 0
        self._rebuild()

    def _rebuild(self) -> None:
        """Bring the columns and the generator up to date after the state space has changed."""
        if self.system.events.triggers:
            self.space.extend(self.space.states[:0])  # This restores the targets that events had redirected.
            redirect_triggered(self.space, self.system.events, self.clamp(self.time, self.time))
        self.columns = np.pad(self.columns, ((0, self.sinks + len(self.space.states) - len(self.columns)), (0, 0)))
        self.generator = GeneratorMatrix(self.system, self.space, 1e-9 / self.problem.t_end)

    def apply_jump(self, jump: Jump) -> None:
        """Move the probability of each likely state to the states that a jump makes of it."""
        events = self.system.events
        old = self.columns[self.sinks :]
        likely = np.flatnonzero(abs(old).max(axis=1) > 1e-6 * self.allowed_loss / len(old))
        counts = self.space.states[likely].reshape(-1, *self.system.initial.mean.shape).astype(float)
        changed, truths = events.apply_jump(jump, counts, truths_before(events, jump, counts))
        valid = ~events.invalid_counts(counts, changed).any(axis=(1, 2))
        overdrawn = old[likely[~valid], 0].sum()
        if overdrawn > _SIGNIFICANT:
            events.require_valid(counts, changed, self.time, jump.changes)
        self.lost += overdrawn
        likely = likely[valid]
        moved, rows, shares = whole_states(events, jump, changed[valid], truths[valid], self.space.capacity)
        self.space.clear()
        places = self.space.extend(moved)
        self.columns = np.vstack([self.columns[: self.sinks], np.zeros((len(self.space.states), old.shape[1]))])
        np.add.at(self.columns, self.sinks + places, old[likely[rows]] * shares[:, None])
        self._rebuild()

    def _solver(self, end: float) -> Any:
        """Return an ODE solver up to `end`. Its clock starts at 0, so that it can take tiny steps after a switch."""
        start = self.time
        shape = self.columns.shape

        def rhs(time: float, flat: Array) -> Array:
            return self.generator.multiply(self.clamp(start + time, start), flat.reshape(shape)).ravel()

        def jacobian(time: float, flat: Array) -> Any:
            matrix = self.generator.matrix(self.clamp(start + time, start))
            return sparse.kron(matrix, sparse.eye_array(shape[1]), format="csc")

        middle = self.generator.matrix(self.clamp(start + (end - start) / 2, start))
        tolerance = max(self.settings.tol * 1e-4, 1e-12)
        events = -middle.diagonal().min() * self.problem.t_end
        controls = {"rtol": tolerance, "atol": tolerance / shape[0] / 100}
        controls["max_step"] = (end - start) / 8 if self.system.timed_rates else np.inf
        # Sparse factors stay small when the states lie along a line or a plane, or are few.
        if events > 5000 and (shape[0] < 5000 or np.linalg.matrix_rank(self.space.network.change) <= 2):
            return integrate.BDF(rhs, 0, self.columns.ravel(), end - start, jac=jacobian, **controls)
        if 4 * events * middle.nnz * shape[1] > _MAX_WORK:
            cause = f"the master equation has {shape[0]:.2g} states and fast reactions, and would take hours"
            raise TooCostly(cause, "Use --method guided, which is exact too.")
        return integrate.DOP853(rhs, 0, self.columns.ravel(), end - start, **controls)

    def _sink_contents(self, columns: Array) -> Array:
        """Return the most probability that each sink holds, in the distribution or in any shifted one."""
        return abs(columns[: self.sinks, : 1 + self.n_counts * len(self.sources)]).max(axis=1)

    def run_to(self, end: float) -> Iterator[Sample]:
        """Integrate towards `end`, and yield the samples before it. Return early if the bounds had to be widened."""
        times = self.problem.times
        solver = self._solver(end)
        start = self.time
        while self.time < end:
            solver.step()
            if solver.status == "failed":
                raise RunError(f"the master equation's integrator failed at t = {self.time:.6g}. Use --method guided.")
            now = end if solver.status == "finished" else min(start + solver.t, end)
            columns = solver.y.reshape(self.columns.shape)
            crossed = self._sink_contents(columns)
            if crossed.sum() > 0.9 * self.allowed_loss * (0.2 + 0.8 * now / self.problem.t_end):
                gained = crossed - self._sink_contents(self.columns)
                self.space.widen_bounds(gained >= 0.05 * gained.max())
                self._rebuild()
                return
            self.generator.require_valid(self.clamp(now, start), columns[self.sinks :, 0], _SIGNIFICANT)
            for time in times[(times > self.time) & (times <= now) & (times < end)].tolist():
                yield self.sample(time, solver.dense_output()(time - start).reshape(columns.shape))
            self.time = now
            self.columns = columns
            self.steps += 1
            self.monitor.add_work(STEP_ENTRY_SECONDS * self.generator.steady.nnz * columns.shape[1] + 3e-4, now)
            self.monitor.progress(self.time / self.problem.t_end)

    def add_source(self) -> None:
        """Make the present time a source time, by adding its shifted and its weighted distributions to the columns."""
        states = self.space.states
        probability = self.columns[self.sinks :, 0]
        likely = np.flatnonzero(probability > 1e-6 * self.allowed_loss / len(states))
        shifted = states[likely] + np.eye(self.n_counts, dtype=int)[:, None, :]
        places = self.space.extend(shifted.reshape(-1, self.n_counts)).reshape(self.n_counts, -1)
        self._rebuild()
        added = np.zeros((2, len(self.columns), self.n_counts))
        added[0, self.sinks + places, np.arange(self.n_counts)[:, None]] = probability[likely]
        mean = probability @ states / probability.sum()
        added[1, self.sinks : self.sinks + len(states)] = (states - mean) * probability[:, None]
        split = 1 + self.n_counts * len(self.sources)
        self.columns = np.hstack([self.columns[:, :split], added[0], self.columns[:, split:], added[1]])
        self.sources.append(self.time)

    def sample(self, time: float, columns: Array) -> Sample:
        """Return the moments and the marginal distributions that these columns give."""
        system, states = self.system, self.space.states
        columns = columns[self.sinks :] / columns[self.sinks :, 0].sum()
        probability = columns[:, 0]
        values = system.readout.with_tracked(states, time)
        mean = probability @ values
        centred = (values - mean).reshape(-1, system.size, system.n_species)
        pairs = system.readout.pairs
        covariance = np.column_stack([probability @ (centred[..., a] * centred[..., b]) for a, b in pairs])
        moments = (centred.reshape(len(states), -1).T @ columns[:, 1:]).reshape(self.n_counts, 2, -1, self.n_counts)
        by_source = zip(self.sources, moments.transpose(2, 1, 0, 3), strict=True)
        two_time = {source: TwoTime(*map(sparse.csr_array, matrices)) for source, matrices in by_source}
        total_variance = probability @ system.totals.at(time).evaluate(centred) ** 2
        marginals = None
        largest = int(states.max())
        if largest < MAX_STATES // self.n_counts:
            marginals = np.stack([np.bincount(column, probability, largest + 1) for column in states.T])
            marginals = marginals.reshape(system.size, system.n_species, -1)
        return Sample(time, mean.reshape(system.size, -1), covariance, total_variance, two_time, marginals)


def solve(problem: Problem, settings: Settings, monitor: Monitor, max_states: int = MAX_STATES) -> Iterator[Sample]:
    """Solve the master equation with at most `max_states` states, and yield a sample at each output time."""
    try:
        if problem.system.size * problem.system.n_species > MAX_COUNTS:
            raise TooManyStates(max_states)
        projection = _Projection(problem, settings, monitor, max_states)
    except TooManyStates as error:
        raise TooLarge(error.cause, error.remedy) from None
    schedule = problem.schedule
    for end in np.unique([*schedule.breakpoints, *schedule.pulse_times, *problem.source_times]).tolist():
        while projection.time < end:
            yield from projection.run_to(end)
        for jump in schedule.jumps_at(projection.time):
            projection.apply_jump(jump)
        if end in problem.source_times:
            projection.add_source()
        if end in problem.times:
            yield projection.sample(end, projection.columns)
    lost = projection.lost + abs(projection.columns[: projection.sinks, 0]).sum()
    monitor.statistics |= {"states": len(projection.space.states), "steps": projection.steps, "lost_probability": lost}
