"""Runs SBR on threads or on dask, and carries on from a checkpoint when a worker is lost."""

from collections.abc import Iterator

from ..cluster.checkpoint import open_checkpoints
from ..cluster.team import start_team
from ..errors import WorkerLost
from ..job import Job, Sample
from .driver import Driver

_RECOVERIES = 10


def solve(job: Job) -> Iterator[Sample]:
    latest, lost = -1.0, list[str]()
    with open_checkpoints(job) as checkpoints:
        for sample in checkpoints.earlier_samples() if checkpoints else ():
            latest = sample.time
            yield sample
        while True:
            try:
                with start_team(job, lost) as team:
                    for sample in Driver(job, team, checkpoints).samples():
                        if sample.time > latest:
                            latest = sample.time
                            yield sample
                return
            except WorkerLost as error:
                if not checkpoints:
                    raise WorkerLost(
                        f"{error} Pass --checkpoint DIR to carry on after such a loss."
                    ) from None
                if len(lost) >= _RECOVERIES:
                    raise WorkerLost(
                        f"{error} That is loss number {len(lost)}. Run again to resume."
                    ) from None
                job.warnings.append(f"{error} The run carried on from its last checkpoint.")
