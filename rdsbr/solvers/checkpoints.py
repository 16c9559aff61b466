"""Saves and resumes a resumable solver: its samples so far, and its state at a step boundary."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ..base.errors import WriteError, announce
from ..parallel.archive import write_arrays
from ..parallel.checkpoint import CheckpointStore, SolveIdentity, open_store
from ..parallel.manifest import SavedSolve
from ..system.system import System
from .catalogue import METHODS
from .identity import model_digest, state_layout, unrecorded_layout
from .monitor import Attempt
from .resumable import ResumableSolver, SavedState, StepBoundary, TimeSpan
from .sample import Sample, TwoTime


class Checkpoints:
    """The checkpoints of one attempt."""

    def __init__(self, attempt: Attempt, store: CheckpointStore) -> None:
        self.attempt, self.store = attempt, store
        self.failure: WriteError | None = None

    def saved_state(self) -> SavedState | None:
        return SavedState(self.store.saved.position, self.store.state_paths()) if self.store.saved else None

    def seconds_until_due(self) -> float:
        return 0.0 if self.store.interruption.requested else self.store.seconds_left

    def resume(self, span: TimeSpan) -> tuple[Attempt, Iterator[Sample]]:
        """Return the attempt that goes on from the checkpoint, and the samples that come before it.

        Those are the saved samples at the times that are asked for, or all of them if some of those are missing.
        """
        assert self.store.saved
        problem, _, monitor = self.attempt
        time, ahead = span(self.store.saved.position)
        announce(f"Resuming from the checkpoint in '{self.store.folder}', at t = {time:g}.")
        saved = np.array(self.store.sample_times)
        gap = problem.schedule.resolution
        if any(jump.late for jump in problem.system.events.jumps):
            # Whether an event just after a time has been applied depends on whether the first run sampled that time.
            problem = replace(problem, sampled_times=np.append(saved, problem.times[problem.times > time + gap]))
        wanted = problem.times[problem.times <= max(time, saved[-1]) + gap]
        skipped = problem.times[len(wanted) :] < ahead - gap
        nearest = np.minimum(saved.searchsorted(wanted - gap), len(saved) - 1)
        if skipped.any() or (abs(saved[nearest] - wanted) > gap).any():
            monitor.warn(
                f"The checkpoint lacks some of the times asked for, so up to t = {max(ahead, saved[-1]):g} "
                "the result has the sample times of the earlier run."
            )
            nearest = np.arange(len(saved))
            wanted = saved
        paths = [self.store.sample_path(index) for index in nearest]
        return self.attempt._replace(problem=problem), map(_read_sample, paths, wanted.tolist())

    def keep(self, sample: Sample) -> None:
        """Write a sample. A failure is raised at the next step boundary, so the sample still reaches the result."""
        try:
            with self.store.guarded_access():
                _write_sample(self.store.sample_path(len(self.store.sample_times)), sample)
            self.store.sample_times.append(sample.time)
        except WriteError as error:
            self.failure = error

    def save_if_due(self, solver: ResumableSolver, boundary: StepBoundary) -> None:
        """Save the solver if it is time to, and stop if that was asked for."""
        store = self.store
        is_finished = boundary.time >= self.attempt.problem.t_end
        is_stopping = store.interruption.requested
        try:
            if self.failure:
                raise self.failure
            if is_finished or is_stopping or store.is_due:
                store.save(boundary.position, solver.save)
        except WriteError as error:
            if not is_finished:
                raise
            self.attempt.monitor.warn(f"No final checkpoint: {error}")
            return
        if is_stopping:
            stop = KeyboardInterrupt()
            stop.add_note(f"A checkpoint at t = {boundary.time:g} is in '{store.folder}'; the same command resumes.")
            raise stop


@contextmanager
def open_checkpoints(attempt: Attempt) -> Iterator[Checkpoints | None]:
    """Yield the attempt's checkpoints, if it has a folder for them. The end time and the resources may change."""
    problem, settings, monitor = attempt
    if settings.resources.checkpoint is None or not METHODS[settings.method].in_regions:
        yield None
        return
    run = {key: str(getattr(settings, key)) for key in ("method", "tol", "self_energy", "dt")}
    run["radius"] = str(settings.radius if settings.fixed_windows else None)
    run["response_from"] = str(problem.source_times)
    run["model"] = model_digest(problem.system)
    layout = state_layout(problem.system)

    @cache
    def system_until(t_end: float) -> System:
        return problem.system_until(t_end) if problem.system_until and t_end != problem.t_end else problem.system

    def expected(saved: SavedSolve) -> dict[str, str]:
        """Return what the checkpoint must say of its run, which knew only the events up to its own end time."""
        result = run | {"model": model_digest(system_until(saved.t_end))}
        if _are_same_times(saved.run.get("response_from", "()"), problem.source_times):
            del result["response_from"]
        return result

    identity = SolveIdentity(run | {"layout": layout}, problem.t_end, len(problem.times), expected)
    with open_store(settings.resources, identity) as store:
        # The checkpoints of releases up to 0.2.0 do not record their layout.
        saved = store.saved
        if saved and layout != (saved.run.get("layout") or unrecorded_layout(system_until(saved.t_end))):
            monitor.notes.append(
                "The events of this run need more than the checkpoint holds, so it started from time 0."
            )
            store.discard()
        yield Checkpoints(attempt, store)


def _are_same_times(saved: str, source_times: tuple[float, ...]) -> bool:
    """Return whether these are the saved source times.

    A source time is moved onto a sample time that is very near, so its last digits depend on the end time.
    """
    earlier = ast.literal_eval(saved)
    return len(earlier) == len(source_times) and np.allclose(earlier, source_times, rtol=1e-8, atol=0)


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
