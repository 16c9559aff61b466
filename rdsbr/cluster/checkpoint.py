"""Checkpoints of an SBR run.

    DIR/checkpoint.json     names the run, the saved position and its files; replaced in one step
    DIR/state-<id>/         one file for each region
    DIR/samples/            one file for each finished output time

A new state is written in full before the manifest points to it, so a write that is cut short
leaves the last checkpoint whole.
"""

import secrets
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path

import numpy as np

from ..errors import InputError, RunError
from ..job import Job, Sample
from ..sbr.stepping import Position
from . import archive
from .manifest import Manifest, identify, read_manifest, write_manifest
from .team import Team


class Checkpoints:
    def __init__(self, job: Job, folder: Path) -> None:
        self.job, self.folder, self.run = job, folder, identify(job)
        self.path = folder / "checkpoint.json"
        if not (folder / "samples").exists() and not self.path.exists():
            write_manifest(self.path, None)
        try:
            self.manifest = read_manifest(self.path)
            if self.manifest:
                self._verify(self.manifest)
        except InputError as error:
            raise InputError(
                f"the checkpoint in '{folder}' {error}. It was left as it is. "
                "Give another --checkpoint folder, or delete this one to start afresh."
            ) from None
        (folder / "samples").mkdir(exist_ok=True)
        self.times = list(self.manifest.times) if self.manifest else []
        self.saved_at, self.interrupted = time.monotonic(), False

    def _verify(self, manifest: Manifest) -> None:
        options = self.job.options
        differing = [key for key, value in self.run.items() if manifest.run.get(key) != value]
        if options.t_end <= manifest.t_end and (options.t_end, options.samples) != (manifest.t_end, manifest.samples):
            differing.append(f"t_end and samples, which were {manifest.t_end:g} and {manifest.samples}")
        if differing:
            raise InputError(f"belongs to a different run (it differs in: {', '.join(differing)})")
        states = [self.folder / manifest.folder / name for name in manifest.files]
        for path in states + [self._sample_path(index) for index in range(len(manifest.times))]:
            if problem := archive.damage(path):
                raise InputError(f"is damaged ({path.relative_to(self.folder)}: {problem})")

    def _sample_path(self, index: int) -> Path:
        return self.folder / "samples" / f"{index:07d}.npz"

    def position(self) -> Position | None:
        """A copy of the saved position, to run on from."""
        return deepcopy(self.manifest.position) if self.manifest else None

    def earlier_samples(self) -> Iterator[Sample]:
        """The saved samples at the times that this run asks for; or all of them, if some of those are missing."""
        if not self.manifest:
            return
        saved, gap = np.array(self.times), self.job.schedule.gap
        wanted = self.job.times[self.job.times <= max(self.manifest.position.time, saved[-1]) + gap]
        reached = max(self.manifest.position.step.time, saved[-1])
        skipped = self.job.times[len(wanted) :] < self.manifest.position.step.time - gap
        nearest = np.minimum(saved.searchsorted(wanted - gap), len(saved) - 1)
        if skipped.any() or (abs(saved[nearest] - wanted) > gap).any():
            self.job.warnings.append(
                f"The checkpoint lacks some of the times asked for, so up to t = {reached:g} "
                "the result has the sample times of the earlier run."
            )
            nearest, wanted = np.arange(len(saved)), saved
        for index, at in zip(nearest, wanted.tolist(), strict=True):
            yield archive.read_sample(self._sample_path(index), at)

    def restore(self, team: Team) -> None:
        assert self.manifest
        with self._writing():
            team.call(archive.read_region, [self.folder / self.manifest.folder / name for name in self.manifest.files])

    def keep(self, sample: Sample) -> None:
        with self._writing():
            archive.write_sample(self._sample_path(len(self.times)), sample)
        self.times.append(sample.time)

    def offer(self, team: Team, position: Position, finished: bool) -> None:
        """Save if it is time to, and stop if that was asked for."""
        options, stopping = self.job.options, self.interrupted
        if not (finished or stopping or time.monotonic() - self.saved_at >= options.checkpoint_every):
            return
        state = self.folder / f"state-{secrets.token_hex(6)}"
        with self._writing():
            state.mkdir()
            files = team.call(archive.write_region, state)
            manifest = Manifest(
                self.run, options.t_end, options.samples, deepcopy(position), state.name, files, list(self.times)
            )
            write_manifest(self.path, manifest)
        self.manifest, self.saved_at = manifest, time.monotonic()
        for old in self.folder.glob("state-" + "?" * 12):
            if old != state:
                shutil.rmtree(old, ignore_errors=True)
        if stopping:
            stop = KeyboardInterrupt()
            stop.add_note(f"A checkpoint at t = {position.time:g} is in '{self.folder}'; the same command resumes.")
            raise stop

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM stops the run after it has saved. The second stops it at once."""

        def handle(number: int, frame: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot use the checkpoint folder '{self.folder}' ({error.strerror or error}). It needs free space, "
                "and every worker must see it at this path. The last checkpoint is whole."
            ) from None


@contextmanager
def open_checkpoints(job: Job) -> Iterator[Checkpoints | None]:
    """Only one run at a time may use a folder."""
    if job.options.checkpoint is None:
        yield None
        return
    from filelock import FileLock, Timeout

    folder = Path(job.options.checkpoint).resolve()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = {path.name for path in folder.iterdir()}
            strays = sorted(name for name in names if not name.startswith((".", "lock", "samples", "state-")))
            if strays and "checkpoint.json" not in names:
                raise InputError(
                    f"the checkpoint folder '{folder}' holds other files ({strays[0]}). Give an empty or new one."
                )
            stack.enter_context(FileLock(folder / "lock", timeout=0))
            checkpoints = Checkpoints(job, folder)
        except Timeout:
            raise InputError(
                f"another run is using the checkpoint folder '{folder}'. Wait for it, or give another."
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write to the checkpoint folder '{folder}' ({error.strerror}). Give another."
            ) from None
        stack.enter_context(checkpoints.deferring_signals())
        yield checkpoints
