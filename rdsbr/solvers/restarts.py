"""Runs a resumable solver on threads or on dask, and restarts it from its checkpoint when a worker is lost."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext

from ..base.errors import WorkerLost
from ..parallel.executor import ThreadExecutor
from .catalogue import METHODS
from .checkpoints import Checkpoints, open_checkpoints
from .monitor import Attempt
from .resumable import ResumableSolver, SolverFactory, StepBoundary, TimeSpan
from .sample import Sample

_MOST_RESTARTS = 10


def run_with_restarts(attempt: Attempt, factory: SolverFactory, span: TimeSpan) -> Iterator[Sample]:
    """Yield each sample once: first those of the checkpoint, and then those of the solver that `factory` makes."""
    latest = -1.0
    lost = list[str]()
    with open_checkpoints(attempt) as checkpoints:
        if checkpoints and checkpoints.store.saved:
            attempt, earlier_samples = checkpoints.resume(span)
            for sample in earlier_samples:
                latest = sample.time
                yield sample
        while True:
            try:
                with _started(attempt, factory, checkpoints, lost) as solver:
                    attempt.monitor.on_start()
                    for event in solver.run():
                        if isinstance(event, StepBoundary):
                            if checkpoints:
                                checkpoints.save_if_due(solver, event)
                        elif event.time > latest + attempt.problem.schedule.resolution:
                            latest = event.time
                            if checkpoints:
                                checkpoints.keep(event)
                            yield event
                return
            except WorkerLost as error:
                if not checkpoints:
                    raise WorkerLost(f"{error} Pass --checkpoint DIR to carry on after such a loss.") from None
                if checkpoints.store.interruption.requested:  # The signal has reached the workers too.
                    raise KeyboardInterrupt from None
                if len(lost) >= _MOST_RESTARTS:
                    raise WorkerLost(f"{error} That is loss number {len(lost)}. Run again to resume.") from None
                attempt.monitor.warn(f"{error} The run carried on from its last checkpoint.")


@contextmanager
def _started(
    attempt: Attempt, factory: SolverFactory, checkpoints: Checkpoints | None, lost: list[str]
) -> Iterator[ResumableSolver]:
    """Yield the solver, in this process or on the cluster, as it stands in the last checkpoint."""
    resources = attempt.settings.resources
    saved = checkpoints.saved_state() if checkpoints else None
    reading = checkpoints.store.guarded_access() if checkpoints and saved else nullcontext()
    if resources.client is None or not METHODS[attempt.settings.method].in_regions:
        with closing(ThreadExecutor(resources)) as executor:
            with reading:
                solver = factory(attempt, saved, executor)
            yield solver
        return
    from ..parallel.actors import RootProxy
    from .remote import RemoteSolver

    seconds_until_due = checkpoints.seconds_until_due if checkpoints else lambda: math.inf
    with closing(RootProxy(resources, lost, attempt.problem.system.size)) as root:
        with reading:
            solver = RemoteSolver(root, factory, attempt, saved, seconds_until_due)
        yield solver
