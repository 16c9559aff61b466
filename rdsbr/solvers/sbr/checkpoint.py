"""What an SBR run saves in its checkpoints, and how it goes on from them."""

from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import numpy as np

from ...base.errors import WriteError, announce
from ...parallel.checkpoint import Store, open_store
from ...parallel.team import Team
from ..identity import model_digest
from ..job import Job, Sample
from . import archive
from .stepping import Position


class Checkpoints:
    def __init__(self, job: Job, store: Store) -> None:
        self.job, self.store = job, store
        self.failure: WriteError | None = None

    def position(self) -> Position | None:
        """A copy of the saved position, to run on from."""
        return msgspec.convert(self.store.manifest.position, Position) if self.store.manifest else None

    def earlier_samples(self) -> Iterator[Sample]:
        """The saved samples at the times that this run asks for; or all of them, if some of those are missing."""
        position = self.position()
        if not position:
            return
        announce(f"Resuming from the checkpoint in '{self.store.folder}', at t = {position.time:g}.")
        saved = np.array(self.store.times)
        gap = self.job.schedule.gap
        wanted = self.job.times[self.job.times <= max(position.time, saved[-1]) + gap]
        reached = max(position.step.time, saved[-1])
        skipped = self.job.times[len(wanted) :] < position.step.time - gap
        nearest = np.minimum(saved.searchsorted(wanted - gap), len(saved) - 1)
        if skipped.any() or (abs(saved[nearest] - wanted) > gap).any():
            self.job.warnings.append(
                f"The checkpoint lacks some of the times asked for, so up to t = {reached:g} "
                "the result has the sample times of the earlier run."
            )
            nearest = np.arange(len(saved))
            wanted = saved
        for index, at in zip(nearest, wanted.tolist(), strict=True):
            yield archive.read_sample(self.store.sample_path(index), at)

    def restore(self, team: Team) -> None:
        with self.store.in_use():
            team.call(archive.read_region, self.store.state_paths())

    def keep(self, sample: Sample) -> None:
        """A failure is raised at the next `offer`, so that the sample still reaches the result."""
        try:
            with self.store.in_use():
                archive.write_sample(self.store.sample_path(len(self.store.times)), sample)
            self.store.times.append(sample.time)
        except WriteError as error:
            self.failure = error

    def offer(self, team: Team, position: Position, finished: bool) -> None:
        """Save if it is time to, and stop if that was asked for."""
        store = self.store
        stopping = store.interruption.happened
        try:
            if self.failure:
                raise self.failure
            if finished or stopping or store.due:
                store.save(position, lambda folder: team.call(archive.write_region, folder))
        except WriteError as error:
            if not finished:
                raise
            self.job.warnings.append(f"No final checkpoint: {error}")
            return
        if stopping:
            stop = KeyboardInterrupt()
            stop.add_note(f"A checkpoint at t = {position.time:g} is in '{store.folder}'; the same command resumes.")
            raise stop


@contextmanager
def open_checkpoints(job: Job) -> Iterator[Checkpoints | None]:
    if job.options.checkpoint is None:
        yield None
        return
    with open_store(job.options.checkpoint, job.options, identify(job)) as store:
        yield Checkpoints(job, store)


def identify(job: Job) -> dict[str, str]:
    """All that the saved state depends on. The end time, threads, workers and regions are free to change."""
    keys = ("method", "tol", "radius", "self_energy", "dt", "response_from")
    return {"model": model_digest(job.system)} | {key: str(getattr(job.options, key)) for key in keys}
