"""Runs SBR on threads or on dask, and carries on from a checkpoint when a worker is lost."""

from collections.abc import Iterator

from ...base.errors import WorkerLost
from ...parallel.team import start_team
from ..job import Job, Sample
from .checkpoint import open_checkpoints
from .driver import Driver, WindowTooNarrow

_RECOVERIES = 10


def solve(job: Job) -> Iterator[Sample]:
    latest = -1.0
    radius = 0
    lost = list[str]()
    with open_checkpoints(job) as checkpoints:
        for sample in checkpoints.earlier_samples() if checkpoints else ():
            latest = sample.time
            yield sample
        while True:
            try:
                with start_team(job.options, job.client, lost) as team:
                    for sample in Driver(job, team, checkpoints, radius).samples():
                        if sample.time > latest + job.schedule.gap:
                            latest = sample.time
                            if checkpoints:
                                checkpoints.keep(sample)
                            yield sample
                return
            except WindowTooNarrow as need:  # the samples so far were within the tolerance, and stand
                radius = need.radius
            except WorkerLost as error:
                if not checkpoints:
                    raise WorkerLost(f"{error} Pass --checkpoint DIR to carry on after such a loss.") from None
                if checkpoints.store.interruption.happened:  # the signal reached the workers too
                    raise KeyboardInterrupt from None
                if len(lost) >= _RECOVERIES:
                    raise WorkerLost(f"{error} That is loss number {len(lost)}. Run again to resume.") from None
                job.warnings.append(f"{error} The run carried on from its last checkpoint.")
