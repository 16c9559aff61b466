"""A course on the lead worker of a cluster. The client asks for it in legs of many steps."""

import time
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..parallel.actors import RootProxy
from ..parallel.executor import DomainExecutor
from ..parallel.ranks import portable_error
from .job import Job, Sample
from .resumable import SavedState, SolverFactory, StepBoundary

_LEG = 1.0  # seconds
_MOST_BYTES = 50e6  # of the samples of a leg


class _StepBatch(NamedTuple):
    """Its samples, with any rest last; and what the job has gained."""

    events: list[Sample | StepBoundary]
    is_last: bool
    error: Exception | None
    progress: float
    spent: float
    statistics: dict[str, Any]
    warnings: list[str]


class _HostedSolver:
    def __init__(self, start: SolverFactory, job: Job, saved: SavedState | None, team: DomainExecutor) -> None:
        self.job = job
        self.progress = progress = [0.0]
        job.progress = partial(progress.__setitem__, 0)
        self.course = start(job, saved, team)
        self.events = self.course.events()

    def leg(self, seconds: float) -> _StepBatch:
        job = self.job
        events: list[Sample | StepBoundary] = []
        is_last, error = True, None
        try:
            is_last = self._run(time.monotonic() + seconds, events)
        except Exception as failure:  # the samples before it still count
            error = portable_error(failure)
        warnings, job.warnings = job.warnings, []
        return _StepBatch(events, is_last, error, self.progress[0], job.spent, job.statistics, warnings)

    def _run(self, deadline: float, events: list[Sample | StepBoundary]) -> bool:
        size = 0
        for event in self.events:
            if isinstance(event, Sample):
                events.append(event)
                size += event.mean.nbytes + event.covariance.nbytes
                size += sum(2 * matrix.data.nbytes for both in event.two_time.values() for matrix in both)
            elif time.monotonic() >= deadline or size > _MOST_BYTES or event.time >= self.job.options.t_end:
                events.append(event)
                return False
        return True

    def save(self, folder: Path) -> list[str]:
        return self.course.save(folder)


class RemoteSolver:
    """`patience` gives the seconds until a rest is wanted."""

    def __init__(
        self, lead: RootProxy, start: SolverFactory, job: Job, saved: SavedState | None, patience: Callable[[], float]
    ) -> None:
        self.lead, self.job, self.patience = lead, job, patience
        sent = copy(job)
        sent.client = sent.system_until = None
        sent.statistics, sent.warnings = {}, []
        sent.progress, sent.ready = Job.progress, Job.ready
        lead.start_solver(partial(_HostedSolver, start, sent, saved))

    def events(self) -> Iterator[Sample | StepBoundary]:
        job = self.job
        while True:
            leg: _StepBatch = self.lead.call("leg", min(_LEG, self.patience()))
            job.spent = leg.spent
            job.statistics |= leg.statistics
            job.warnings += leg.warnings
            job.progress(leg.progress)
            yield from leg.events
            if leg.error:
                raise self.lead.translate_error(leg.error)
            if leg.is_last:
                return

    def save(self, folder: Path) -> list[str]:
        return self.lead.call("save", folder)
