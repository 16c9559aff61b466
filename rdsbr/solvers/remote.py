"""Runs a resumable solver on the root rank of a dask cluster. The client asks it for batches of many steps."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..parallel.actors import RootProxy
from ..parallel.executor import DomainExecutor
from ..parallel.ranks import portable_error
from .monitor import Attempt, Monitor
from .resumable import SavedState, SolverFactory, StepBoundary
from .sample import Sample

_BATCH_SECONDS = 1.0
_MOST_BATCH_BYTES = 50e6


class _StepBatch(NamedTuple):
    """The samples of some steps, followed by a step boundary if there is one, and what the monitor was told."""

    events: list[Sample | StepBoundary]
    is_last: bool
    error: Exception | None
    progress: float
    work: float
    statistics: dict[str, Any]
    warnings: list[str]


class _HostedSolver:
    """Holds the solver on the root rank, and runs it one batch at a time."""

    def __init__(
        self, factory: SolverFactory, attempt: Attempt, saved: SavedState | None, executor: DomainExecutor
    ) -> None:
        self.monitor, self.t_end = attempt.monitor, attempt.problem.t_end
        # The monitor must not refer back to this object, or the solver's memory would outlive it.
        self.progress = [0.0]
        self.monitor.progress = partial(self.progress.__setitem__, 0)
        self.solver = factory(attempt, saved, executor)
        self.events = self.solver.run()

    def run_batch(self, seconds: float) -> _StepBatch:
        monitor = self.monitor
        events: list[Sample | StepBoundary] = []
        is_last, error = True, None
        try:
            is_last = self._run(time.monotonic() + seconds, events)
        except Exception as failure:  # The samples before it still count.
            error = portable_error(failure)
        return _StepBatch(events, is_last, error, self.progress[0], monitor.work, monitor.statistics, monitor.warnings)

    def _run(self, deadline: float, events: list[Sample | StepBoundary]) -> bool:
        """Add events up to the first step boundary after the deadline. Return whether the solver has finished."""
        size = 0
        for event in self.events:
            if isinstance(event, Sample):
                events.append(event)
                size += event.mean.nbytes + event.covariance.nbytes
                size += sum(2 * matrix.data.nbytes for both in event.two_time.values() for matrix in both)
            elif time.monotonic() >= deadline or size > _MOST_BATCH_BYTES or event.time >= self.t_end:
                events.append(event)
                return False
        return True

    def save(self, folder: Path) -> list[str]:
        return self.solver.save(folder)


class RemoteSolver:
    """Stands in on the client for the solver on the root rank. A batch ends when the next checkpoint is due."""

    def __init__(
        self,
        root: RootProxy,
        factory: SolverFactory,
        attempt: Attempt,
        saved: SavedState | None,
        seconds_until_due: Callable[[], float],
    ) -> None:
        problem, settings, monitor = attempt
        self.root, self.monitor, self.seconds_until_due = root, monitor, seconds_until_due
        sent = Attempt(
            replace(problem, system_until=None),
            replace(settings, resources=replace(settings.resources, client=None)),
            Monitor(monitor.work_limit, monitor.is_strict, work=monitor.work),
        )
        root.start_solver(partial(_HostedSolver, factory, sent, saved))

    def run(self) -> Iterator[Sample | StepBoundary]:
        monitor = self.monitor
        while True:
            batch: _StepBatch = self.root.call("run_batch", min(_BATCH_SECONDS, self.seconds_until_due()))
            monitor.work = batch.work
            monitor.statistics |= batch.statistics
            for warning in batch.warnings:
                monitor.warn(warning)
            monitor.progress(batch.progress)
            yield from batch.events
            if batch.error:
                raise self.root.translate_error(batch.error)
            if batch.is_last:
                return

    def save(self, folder: Path) -> list[str]:
        return self.root.call("save", folder)
