"""The checkpoints of a course: its samples so far, and its state at a rest."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import WriteError, announce
from ..model.options import Options
from ..parallel.archive import write_arrays
from ..parallel.checkpoint import CheckpointStore, open_store, saved_run
from ..parallel.manifest import Manifest
from ..system.system import System
from .catalogue import METHODS
from .identity import model_digest, state_layout, unrecorded_layout
from .job import Job, Sample, TwoTime
from .resumable import ResumableSolver, SavedState, StepBoundary


class Checkpoints:
    def __init__(self, job: Job, store: CheckpointStore) -> None:
        self.job, self.store = job, store
        self.failure: WriteError | None = None

    def saved(self) -> SavedState | None:
        return SavedState(self.store.manifest.position, self.store.state_paths()) if self.store.manifest else None

    def patience(self) -> float:
        """The seconds until the next is due."""
        return 0.0 if self.store.interruption.requested else self.store.seconds_left

    def earlier_samples(self, span: Callable[[Any], tuple[float, float]]) -> Iterator[Sample]:
        """The saved samples at the times that this run asks for; or all of them, if some of those are missing."""
        if not self.store.manifest:
            return
        time, ahead = span(self.store.manifest.position)
        announce(f"Resuming from the checkpoint in '{self.store.folder}', at t = {time:g}.")
        saved = np.array(self.store.sample_times)
        gap = self.job.schedule.resolution
        if any(jump.late for jump in self.job.system.events.jumps):
            # Whether an event just after a time has been applied depends on whether the first run sampled that time.
            self.job.schedule = self.job.schedule_for(np.append(saved, self.job.times[self.job.times > time + gap]))
        wanted = self.job.times[self.job.times <= max(time, saved[-1]) + gap]
        reached = max(ahead, saved[-1])
        skipped = self.job.times[len(wanted) :] < ahead - gap
        nearest = np.minimum(saved.searchsorted(wanted - gap), len(saved) - 1)
        if skipped.any() or (abs(saved[nearest] - wanted) > gap).any():
            self.job.warnings.append(
                f"The checkpoint lacks some of the times asked for, so up to t = {reached:g} "
                "the result has the sample times of the earlier run."
            )
            nearest = np.arange(len(saved))
            wanted = saved
        for index, at in zip(nearest, wanted.tolist(), strict=True):
            yield _read_sample(self.store.sample_path(index), at)

    def keep(self, sample: Sample) -> None:
        """A failure is raised at the next `offer`, so that the sample still reaches the result."""
        try:
            with self.store.guarded_access():
                _write_sample(self.store.sample_path(len(self.store.sample_times)), sample)
            self.store.sample_times.append(sample.time)
        except WriteError as error:
            self.failure = error

    def save_if_due(self, course: ResumableSolver, rest: StepBoundary) -> None:
        """Save if it is time to, and stop if that was asked for."""
        store = self.store
        finished = rest.time >= self.job.options.t_end
        stopping = store.interruption.requested
        try:
            if self.failure:
                raise self.failure
            if finished or stopping or store.is_due:
                store.save(rest.position, course.save)
        except WriteError as error:
            if not finished:
                raise
            self.job.warnings.append(f"No final checkpoint: {error}")
            return
        if stopping:
            stop = KeyboardInterrupt()
            stop.add_note(f"A checkpoint at t = {rest.time:g} is in '{store.folder}'; the same command resumes.")
            raise stop


def saved_closure(options: Options, method: str) -> tuple[Path, dict[str, str]] | None:
    """Return the folder of this method's checkpoint and what it says of its run, if there is one.

    It is found whether the method was named or `auto` chose it.
    """
    if options.checkpoint is None or not METHODS[method].in_regions:
        return None
    for folder in (Path(options.checkpoint), Path(options.checkpoint) / method):
        run = saved_run(folder)
        if run.get("method") == method:
            return folder, run
    return None


@contextmanager
def open_checkpoints(job: Job) -> Iterator[Checkpoints | None]:
    """Under `auto`, SBR may have had the user's folder first, so the other closures each take one within it."""
    options = job.options
    entry = METHODS[options.method]
    if options.checkpoint is None or not entry.in_regions:
        yield None
        return
    folder = Path(options.checkpoint)
    run = identify(job)
    if saved := saved_closure(options, options.method):
        folder, earlier = saved
        if _same_source_times(earlier["response_from"], job):
            run["response_from"] = earlier["response_from"]
    elif job.automatic and not entry.has_memory:
        folder /= options.method
    layout = state_layout(job.system)
    with open_store(str(folder), options, run | {"layout": layout}, partial(_expected_run, job, run)) as store:
        if store.manifest and _saved_layout(job, store.manifest) != layout:
            job.notes.append("The events of this run need more than the checkpoint holds, so it started from time 0.")
            store.discard()
        yield Checkpoints(job, store)


def _saved_system(job: Job, manifest: Manifest) -> System:
    """Return the system that the job's model gives for the end time of the saved run."""
    if job.system_until is None or manifest.t_end == job.options.t_end:
        return job.system
    return job.system_until(manifest.t_end)


def _expected_run(job: Job, run: dict[str, str], manifest: Manifest) -> dict[str, str]:
    """Return what the manifest must say of its run, which knew only the events up to its own end time."""
    system = _saved_system(job, manifest)
    return run if system is job.system else run | {"model": model_digest(system)}


def _saved_layout(job: Job, manifest: Manifest) -> str:
    """Return the layout of the saved state. The checkpoints of releases up to 0.2.0 do not record it."""
    return manifest.run.get("layout") or unrecorded_layout(_saved_system(job, manifest))


def _same_source_times(saved: str, job: Job) -> bool:
    """Return whether the job has the saved source times.

    A source time is moved onto a sample time that is very near, so its last digits depend on the end time.
    """
    earlier, present = ast.literal_eval(saved), job.options.response_from
    return len(earlier) == len(present) and np.allclose(earlier, present, rtol=1e-8, atol=0)


def identify(job: Job) -> dict[str, str]:
    """All that the saved state depends on. The end time, threads, workers and regions are free to change."""
    keys = ("method", "tol", "radius", "self_energy", "dt", "response_from")
    return {"model": model_digest(job.system)} | {key: str(getattr(job.options, key)) for key in keys}


def _write_sample(path: Path, sample: Sample) -> None:
    arrays = {"mean": sample.mean, "covariance": sample.covariance, "source_times": np.array(list(sample.two_time))}
    if sample.total_variance is not None:
        arrays["total_variance"] = sample.total_variance
    for index, functions in enumerate(sample.two_time.values()):
        for name, matrix in functions._asdict().items():
            entries = matrix.tocoo()
            arrays |= {f"{index}/{name}": entries.data, f"{index}/{name}_index": np.stack(entries.coords)}
    write_arrays(path, arrays)


def _read_sample(path: Path, time: float) -> Sample:
    from scipy.sparse import csr_array

    with np.load(path) as saved:
        mean = saved["mean"]
        two_time = {
            source: TwoTime(
                *(
                    csr_array((saved[f"{index}/{name}"], tuple(saved[f"{index}/{name}_index"])), (mean.size, mean.size))
                    for name in TwoTime._fields
                )
            )
            for index, source in enumerate(saved["source_times"].tolist())
        }
        return Sample(time, mean, saved["covariance"], saved.get("total_variance"), two_time)
