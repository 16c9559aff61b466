"""This module grows an ensemble of exact runs batch by batch, on threads or on dask.

Batches are added to the tally in the order of their numbers, so the result does not depend on who made them. An
ensemble that a signal, a lost worker or a budget cuts short still gives the estimates of its finished runs.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from ...base import memory
from ...base.budget import Budget
from ...base.errors import TooCostly, WorkerLost, WriteError, announce
from ...base.signals import DeferredInterrupt
from ...parallel.tasks import StopCondition, map_in_order
from ..monitor import Attempt, Monitor
from ..problem import Problem
from ..sample import Sample
from ..settings import Settings
from . import checkpoint
from .cost_model import BatchGrowth, SamplingCostModel
from .estimates import Estimates
from .guide import ClosureForecast
from .sampler import Sampler
from .tally import Tally


class Ensemble:
    """A growing set of runs, with its tally, its sampler and its checkpoint."""

    def __init__(self, attempt: Attempt, costs: SamplingCostModel, grouped: bool, stack: ExitStack) -> None:
        """Start from the runs of any checkpoint. Until `stack` closes, the checkpoint is open and signals wait."""
        self.problem, self.settings, self.monitor = problem, settings, monitor = attempt
        self.costs = costs
        self.tally = tally = Tally(problem.system, problem.times, grouped)
        self.store = stack.enter_context(checkpoint.open_checkpoint(attempt, tally))
        self.interruption = self.store.interruption if self.store else stack.enter_context(DeferredInterrupt())
        self.sampler = Sampler(problem, settings.seed, costs)
        self.saved_runs = tally.runs
        self.failure: WorkerLost | WriteError | None = None
        if tally.runs:
            monitor.statistics["resumed_runs"] = tally.runs
            announce(f"Resuming from the checkpoint in '{settings.resources.checkpoint}', with {tally.runs:,} runs.")

    @property
    def cut_short(self) -> bool:
        """Return whether a signal or a failure has stopped the ensemble."""
        return self.interruption.requested or self.failure is not None

    def _map(self, function: Any, arguments: Any, budget: Budget) -> closing[Generator[Any, None, None]]:
        """Call a method of the sampler with each tuple of arguments, in parallel, and give the results in order."""
        resources = self.settings.resources

        def is_over() -> bool:
            has_trajectories = self.tally.runs >= self.settings.trajectories
            return self.interruption.requested or (budget.fraction_spent > 1 and has_trajectories)

        stop = StopCondition(is_over, self.sampler.stop)
        return closing(map_in_order(function, self.sampler, arguments, resources.local_threads, resources.client, stop))

    def _tasks(self, budget: Budget) -> Iterator[tuple[int, int, int]]:
        """Yield the number, the size and the number of kept trajectories of each remaining batch."""
        limited = BatchGrowth.GROWING if math.isfinite(budget.seconds) else BatchGrowth.EVEN
        growth = BatchGrowth.TESTING if self.tally.grouped else limited
        runs = self.tally.runs
        for number, size in enumerate(self.costs.batch_sizes(self.tally.batches, runs, growth), self.tally.batches):
            yield number, size, min(max(self.settings.trajectories - runs, 0), size)
            runs += size

    def _find_guide(self, budget: Budget, forecast: ClosureForecast | None) -> bool:
        """Give the sampler its guide. Return False if the pilot runs were stopped first."""
        if forecast and self.costs.pilot_is_costly:
            self.sampler.set_guide([forecast.as_pilot(self.problem.times, self.sampler.span_edges)])
            return True
        sizes = self.costs.pilot_sizes
        with self._map(Sampler.pilot, enumerate(sizes), budget) as results:
            pilots = list(results)
        if len(pilots) < len(sizes):
            return False
        self.sampler.set_guide(pilots)
        self.monitor.statistics["pilot_runs"] = sum(sizes)
        return True

    def grow(self, budget: Budget, forecast: ClosureForecast | None = None) -> Generator[None, None, None]:
        """Yield after each batch, until all the runs are made or the budget is spent.

        A forecast stands in for the pilot runs, where those are costly.
        """
        if self.tally.runs >= self.settings.runs:
            return
        try:
            if self.costs.guided and not self._find_guide(budget, forecast):
                return
            with self._map(Sampler.batch, self._tasks(budget), budget) as batches:
                for batch in batches:
                    self.tally.add(batch)
                    if self.store and self.store.is_due:
                        self._checkpoint()
                    yield
        except (WorkerLost, WriteError) as failure:
            self.failure = failure

    def save(self) -> None:
        """Write the final checkpoint. A failure must not cost the runs, so it is only a warning."""
        try:
            self._checkpoint()
        except WriteError as error:
            self.store = None
            self.monitor.warn(f"No final checkpoint: {error}")

    def _checkpoint(self) -> None:
        if self.store and self.tally.runs > self.saved_runs:
            checkpoint.save(self.store, self.tally)
            self.saved_runs = self.tally.runs

    def estimates(self) -> Estimates:
        return Estimates(self.tally, self.sampler.origin)

    def samples(self) -> Iterator[Sample]:
        """Yield the samples of the runs so far. If those were cut short, raise the cause after the samples."""
        settings, statistics, tally = self.settings, self.monitor.statistics, self.tally
        self.save()
        if tally.runs >= min(2, settings.runs, settings.trajectories or 2):
            estimates = self.estimates()
            statistics |= {"runs": tally.runs, "events": int(tally.sums["events"][0]), "seed": settings.seed}
            if settings.method == "guided":
                statistics |= {"batches": tally.batches, "gain": estimates.gain}
            yield from estimates.samples(self.problem.times)
        elif not self.cut_short:
            raise self._too_slow()
        self.raise_if_cut_short()

    def raise_if_cut_short(self) -> None:
        """Save the runs and raise the cause, if the ensemble was cut short."""
        if not self.cut_short:
            return
        self.save()
        stop = self.failure or KeyboardInterrupt()
        if self.store and self.saved_runs:
            folder = self.settings.resources.checkpoint
            stop.add_note(f"A checkpoint of {self.saved_runs:,} runs is in '{folder}'; the same command resumes.")
        raise stop

    def _too_slow(self) -> TooCostly:
        budget = self.settings.budget or math.inf
        wanted = max(self.costs.seconds(100) / self.settings.resources.local_threads, 50 * budget)
        finished = f"sampling finished {self.tally.runs} of the 2 runs that it needs at least"
        remedy = f"Raise --budget: 100 runs need about {wanted:.2g} s or more."
        return TooCostly(f"{finished}, within the budget of {budget:g} s", remedy)


@contextmanager
def open_ensemble(attempt: Attempt, grouped: bool = False) -> Iterator[Ensemble]:
    """Yield an ensemble with the runs of its checkpoint. If it is `grouped`, it can give confidence intervals."""
    problem, settings, monitor = attempt
    costs = SamplingCostModel(problem, settings)
    remedy = f"Use fewer {'--samples, --trajectories' if settings.trajectories else '--samples'} or --threads."
    memory.require(costs.bytes(grouped), settings.resources.memory_limit, "sampling", remedy)
    if settings.method == "guided" and not costs.guided:
        monitor.notes.append("The rates are too stiff for a guide to repay its cost, so these are plain runs.")
    with ExitStack() as stack:
        yield Ensemble(attempt, costs, grouped, stack)


def solve(problem: Problem, settings: Settings, monitor: Monitor) -> Iterator[Sample]:
    """Make the runs, or as many as any budget allows, and yield the estimates at each output time."""
    budget = Budget(settings.budget or math.inf)
    with open_ensemble(Attempt(problem, settings, monitor)) as ensemble:
        with closing(ensemble.grow(budget)) as growth:
            for _ in growth:
                monitor.progress(max(ensemble.tally.runs / settings.runs, budget.fraction_spent))
        yield from ensemble.samples()
