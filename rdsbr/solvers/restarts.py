"""Runs a course on threads or on dask, and carries on from a checkpoint when a worker is lost."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

from ..base.errors import WorkerLost
from ..parallel.executor import ThreadExecutor
from .catalogue import METHODS
from .checkpoints import Checkpoints, open_checkpoints
from .job import Job, Sample
from .resumable import ResumableSolver, SolverFactory, StepBoundary

_RECOVERIES = 10


def run_with_restarts(job: Job, start: SolverFactory, span: Callable[[Any], tuple[float, float]]) -> Iterator[Sample]:
    """`span` gives the time of a saved position, and the time that its next step is bound to reach."""
    latest = -1.0
    lost = list[str]()
    with open_checkpoints(job) as checkpoints:
        for sample in checkpoints.earlier_samples(span) if checkpoints else ():
            latest = sample.time
            yield sample
        while True:
            try:
                with _started(job, start, checkpoints, lost) as course:
                    job.ready()
                    for event in course.events():
                        if isinstance(event, StepBoundary):
                            if checkpoints:
                                checkpoints.save_if_due(course, event)
                        elif event.time > latest + job.schedule.resolution:
                            latest = event.time
                            if checkpoints:
                                checkpoints.keep(event)
                            yield event
                return
            except WorkerLost as error:
                if not checkpoints:
                    raise WorkerLost(f"{error} Pass --checkpoint DIR to carry on after such a loss.") from None
                if checkpoints.store.interruption.requested:  # the signal reached the workers too
                    raise KeyboardInterrupt from None
                if len(lost) >= _RECOVERIES:
                    raise WorkerLost(f"{error} That is loss number {len(lost)}. Run again to resume.") from None
                job.warnings.append(f"{error} The run carried on from its last checkpoint.")


@contextmanager
def _started(
    job: Job, start: SolverFactory, checkpoints: Checkpoints | None, lost: list[str]
) -> Iterator[ResumableSolver]:
    saved = checkpoints.saved() if checkpoints else None
    reading = checkpoints.store.guarded_access() if checkpoints and saved else nullcontext()
    if job.client is None or not METHODS[job.options.method].in_regions:
        with closing(ThreadExecutor(job.options)) as team:
            with reading:
                course = start(job, saved, team)
            yield course
        return
    from ..parallel.actors import RootProxy
    from .remote import RemoteSolver

    with closing(RootProxy(job.options, job.client, lost, job.system.size)) as lead:
        with reading:
            course = RemoteSolver(lead, start, job, saved, checkpoints.patience if checkpoints else lambda: math.inf)
        yield course
