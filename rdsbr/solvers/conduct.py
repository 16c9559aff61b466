"""Runs a course on threads or on dask, and carries on from a checkpoint when a worker is lost."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

from ..base.errors import WorkerLost
from ..parallel.team import ThreadTeam
from .catalogue import METHODS
from .checkpoints import Checkpoints, open_checkpoints
from .course import Course, Rest, Start
from .job import Job, Sample

_RECOVERIES = 10


def conduct(job: Job, start: Start, span: Callable[[Any], tuple[float, float]]) -> Iterator[Sample]:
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
                        if isinstance(event, Rest):
                            if checkpoints:
                                checkpoints.offer(course, event)
                        elif event.time > latest + job.schedule.gap:
                            latest = event.time
                            if checkpoints:
                                checkpoints.keep(event)
                            yield event
                return
            except WorkerLost as error:
                if not checkpoints:
                    raise WorkerLost(f"{error} Pass --checkpoint DIR to carry on after such a loss.") from None
                if checkpoints.store.interruption.happened:  # the signal reached the workers too
                    raise KeyboardInterrupt from None
                if len(lost) >= _RECOVERIES:
                    raise WorkerLost(f"{error} That is loss number {len(lost)}. Run again to resume.") from None
                job.warnings.append(f"{error} The run carried on from its last checkpoint.")


@contextmanager
def _started(job: Job, start: Start, checkpoints: Checkpoints | None, lost: list[str]) -> Iterator[Course]:
    saved = checkpoints.saved() if checkpoints else None
    reading = checkpoints.store.in_use() if checkpoints and saved else nullcontext()
    if job.client is None or not METHODS[job.options.method].in_regions:
        with closing(ThreadTeam(job.options)) as team:
            with reading:
                course = start(job, saved, team)
            yield course
        return
    from ..parallel.actors import Lead
    from .remote import RemoteCourse

    with closing(Lead(job.options, job.client, lost, job.system.size)) as lead:
        with reading:
            course = RemoteCourse(lead, start, job, saved, checkpoints.patience if checkpoints else lambda: math.inf)
        yield course
