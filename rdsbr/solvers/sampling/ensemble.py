"""This module grows an ensemble of exact runs batch by batch, on threads or on dask.

Batches are added to the tally in the order of their numbers, so the result does not depend on who made them. An
ensemble that a signal, a lost worker or a budget cuts short still gives the estimates of its finished runs.
"""

import math
import secrets
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from msgspec import structs

from ...base import memory
from ...base.budget import Budget
from ...base.errors import TooCostly, WorkerLost, WriteError, announce
from ...base.machine import cores
from ...base.signals import DeferredInterrupt
from ...parallel.checkpoint import CheckpointStore
from ...parallel.tasks import StopCondition, map_in_order
from ..job import Job, Sample
from . import checkpoint
from .cost_model import BatchGrowth, SamplingCostModel
from .estimates import Estimates
from .guide import ClosureForecast
from .sampler import Sampler
from .tally import Tally


class Ensemble:
    """A growing set of runs, with its tally, its sampler and its checkpoint."""

    def __init__(
        self,
        job: Job,
        costs: SamplingCostModel,
        tally: Tally,
        store: CheckpointStore | None,
        interruption: DeferredInterrupt,
    ) -> None:
        self.job, self.costs, self.tally, self.store, self.interruption = job, costs, tally, store, interruption
        self.sampler = Sampler(job, costs)
        self.saved_runs = tally.runs
        self.failure: WorkerLost | WriteError | None = None
        if tally.runs:
            job.statistics["resumed_runs"] = tally.runs
            announce(f"Resuming from the checkpoint in '{job.options.checkpoint}', with {tally.runs:,} runs.")

    @property
    def cut_short(self) -> bool:
        """Return whether a signal or a failure has stopped the ensemble."""
        return self.interruption.requested or self.failure is not None

    def _map(self, function: Any, arguments: Any, budget: Budget) -> closing[Generator[Any, None, None]]:
        """Call a method of the sampler with each tuple of arguments, in parallel, and give the results in order."""
        options = self.job.options

        def is_over() -> bool:
            return self.interruption.requested or (
                budget.fraction_spent > 1 and self.tally.runs >= options.trajectories
            )

        halt = StopCondition(is_over, self.sampler.stop)
        threads = options.threads or cores()
        return closing(map_in_order(function, self.sampler, arguments, threads, self.job.client, halt))

    def _tasks(self, budget: Budget) -> Iterator[tuple[int, int, int]]:
        """Yield the number, the size and the number of kept trajectories of each remaining batch."""
        limited = BatchGrowth.GROWING if math.isfinite(budget.seconds) else BatchGrowth.EVEN
        growth = BatchGrowth.TESTING if self.tally.grouped else limited
        runs = self.tally.runs
        for number, size in enumerate(self.costs.batch_sizes(self.tally.batches, runs, growth), self.tally.batches):
            yield number, size, min(max(self.job.options.trajectories - runs, 0), size)
            runs += size

    def _find_guide(self, budget: Budget, forecast: ClosureForecast | None) -> bool:
        """Give the sampler its guide. Return False if the pilot runs were stopped first."""
        if forecast and self.costs.pilot_is_costly:
            self.sampler.set_guide([forecast.as_pilot(self.job.times, self.sampler.span_edges)])
            return True
        sizes = self.costs.pilot_sizes
        with self._map(Sampler.pilot, enumerate(sizes), budget) as results:
            pilots = list(results)
        if len(pilots) < len(sizes):
            return False
        self.sampler.set_guide(pilots)
        self.job.statistics["pilot_runs"] = sum(sizes)
        return True

    def grow(self, budget: Budget, forecast: ClosureForecast | None = None) -> Generator[None, None, None]:
        """Yield after each batch, until the job's runs are made or the budget is spent.

        A forecast stands in for the pilot runs, where those are costly.
        """
        if self.tally.runs >= self.job.options.runs:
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
            self.job.warnings.append(f"No final checkpoint: {error}")

    def _checkpoint(self) -> None:
        if self.store and self.tally.runs > self.saved_runs:
            checkpoint.save(self.store, self.tally)
            self.saved_runs = self.tally.runs

    def estimates(self) -> Estimates:
        return Estimates(self.tally, self.sampler.origin)

    def samples(self) -> Iterator[Sample]:
        """Yield the samples of the runs so far. If those were cut short, raise the cause after the samples."""
        job, tally = self.job, self.tally
        self.save()
        if tally.runs >= min(2, job.options.runs, job.options.trajectories or 2):
            estimates = self.estimates()
            job.statistics |= {"runs": tally.runs, "events": int(tally.sums["events"][0]), "seed": job.options.seed}
            if job.options.method == "guided":
                job.statistics |= {"batches": tally.batches, "gain": estimates.gain}
            yield from estimates.samples(job.times)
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
            folder = self.job.options.checkpoint
            stop.add_note(f"A checkpoint of {self.saved_runs:,} runs is in '{folder}'; the same command resumes.")
        raise stop

    def _too_slow(self) -> TooCostly:
        options = self.job.options
        wanted = max(self.costs.seconds(100) / (options.threads or cores()), 50 * options.budget)
        return TooCostly(
            f"sampling finished {self.tally.runs} of the 2 runs that it needs at least, "
            f"within the budget of {options.budget:g} s",
            f"Raise --budget: 100 runs need about {wanted:.2g} s or more.",
        )


@contextmanager
def open_ensemble(job: Job, grouped: bool = False) -> Iterator[Ensemble]:
    """Open the job's ensemble, and give the job a seed: the user's, or else the checkpoint's, or a new one."""
    seed = None if "seed" in job.given else checkpoint.saved_seed(job)
    if seed is None:
        seed = secrets.randbits(32) if job.options.seed is None else job.options.seed
    job.options = structs.replace(job.options, seed=seed)
    costs = SamplingCostModel(job)
    flags = "--samples, --trajectories" if job.options.trajectories else "--samples"
    memory.require(costs.bytes(grouped), job.options.memory_limit, "sampling", f"Use fewer {flags} or --threads.")
    if job.options.method == "guided" and not costs.guided:
        job.notes.append("The rates are too stiff for a guide to repay its cost, so these are plain runs.")
    tally = Tally(job.system, job.times, grouped)
    with ExitStack() as stack:
        store = stack.enter_context(checkpoint.open_checkpoint(job, tally))
        interruption = store.interruption if store else stack.enter_context(DeferredInterrupt())
        yield Ensemble(job, costs, tally, store, interruption)


def solve(job: Job) -> Iterator[Sample]:
    """Sample the job's runs and yield the estimates at each output time.

    As `auto`'s last resort, it makes as many of the runs as the budget allows.
    """
    options = job.options
    budget = Budget(options.budget if job.automatic else math.inf)
    with open_ensemble(job) as ensemble:
        with closing(ensemble.grow(budget)) as growth:
            for _ in growth:
                job.progress(max(ensemble.tally.runs / options.runs, budget.fraction_spent))
        yield from ensemble.samples()
