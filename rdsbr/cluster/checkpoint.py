"""Checkpoints of an SBR run.

    DIR/checkpoint.json     names the run, the saved position and its files; replaced in one step
    DIR/state-<id>/         one file for each region
    DIR/samples/            one file for each finished output time

A new state is written in full before the manifest points to it, so a write that is cut short
leaves the last checkpoint whole.
"""

import hashlib
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np

from ..errors import InputError, RunError
from ..formats.atomic import replacing
from ..job import Job, Sample
from ..model.operations import walk
from ..sbr.stepping import Position
from . import archive
from .team import Team

FORMAT_VERSION = 1
_REMEDY = "It was left as it is. Give another --checkpoint folder, or delete this one to start afresh."


class Manifest(msgspec.Struct):
    format_version: int
    run: dict[str, str]
    t_end: float
    samples: int
    position: Position
    folder: str
    files: list[str]
    times: list[float]
    checksum: str = ""

    def digest(self) -> str:
        return hashlib.sha256(msgspec.json.encode(msgspec.structs.replace(self, checksum=""))).hexdigest()


def identify(job: Job) -> dict[str, str]:
    """All that the saved state depends on. The end time, threads, workers and regions are free to change."""
    system, digest = job.system, hashlib.sha256()
    arrays = [
        system.network.reactants,
        system.network.change,
        system.rates.steady,
        *system.hops,
        system.readout.weights,
    ]
    arrays += [system.start.poisson, system.start.whole, system.start.fraction, system.mesh.selection]
    for rate in system.rates.timed:
        digest.update(" ".join(node.op for node in walk(rate.tree)).encode())
        arrays += [rate.factor, *(node.value for node in walk(rate.tree) if node.op == "value")]
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").tobytes() + str(np.shape(array)).encode())
    keys = ("method", "tol", "radius", "self_energy", "dt", "response_from")
    return {"model": digest.hexdigest()} | {key: str(getattr(job.options, key)) for key in keys}


class Checkpoints:
    def __init__(self, job: Job, folder: Path) -> None:
        self.job, self.folder, self.run = job, folder, identify(job)
        self.path = folder / "checkpoint.json"
        self.manifest = self._read() if self.path.exists() else None
        self.times = list(self.manifest.times) if self.manifest else []
        self.saved_at = time.monotonic()

    def _read(self) -> Manifest:
        options = self.job.options
        try:
            content = self.path.read_bytes()
            version = msgspec.json.decode(content)["format_version"]
            manifest = msgspec.json.decode(content, type=Manifest) if version == FORMAT_VERSION else None
        except (OSError, msgspec.DecodeError, KeyError, TypeError) as error:
            raise self._refusal(f"is damaged ({self.path.name}: {error})") from None
        if manifest is None:
            raise self._refusal(f"has format version {version}, which this release of rdsbr does not know")
        if manifest.checksum != manifest.digest():
            raise self._refusal(f"is damaged ({self.path.name} fails its checksum)")
        differing = [key for key, value in self.run.items() if manifest.run.get(key) != value]
        if options.t_end < manifest.t_end or (
            options.t_end == manifest.t_end and options.samples != manifest.samples
        ):
            differing.append(f"t_end and samples, which were {manifest.t_end:g} and {manifest.samples}")
        if differing:
            raise self._refusal(f"belongs to a different run (it differs in: {', '.join(differing)})")
        states = [self.folder / manifest.folder / name for name in manifest.files]
        for path in states + [self._sample_path(index) for index in range(len(manifest.times))]:
            if problem := archive.damage(path):
                raise self._refusal(f"is damaged ({path.relative_to(self.folder)}: {problem})")
        return manifest

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the checkpoint in '{self.folder}' {cause}. {_REMEDY}")

    def _sample_path(self, index: int) -> Path:
        return self.folder / "samples" / f"{index:07d}.npz"

    def position(self) -> Position | None:
        """A copy of the saved position, to run on from."""
        return (
            msgspec.json.decode(msgspec.json.encode(self.manifest.position), type=Position)
            if self.manifest
            else None
        )

    def earlier_samples(self) -> Iterator[Sample]:
        """The saved samples at the times that this run asks for; or all of them, if some of those are missing."""
        if not self.manifest:
            return
        saved, gap = np.array(self.times), self.job.schedule.gap
        wanted = self.job.times[self.job.times <= max(self.manifest.position.time, saved[-1]) + gap]
        skipped = self.job.times[len(wanted) :] < self.manifest.position.step.time - gap
        nearest = np.minimum(saved.searchsorted(wanted - gap), len(saved) - 1)
        if skipped.any() or (abs(saved[nearest] - wanted) > gap).any():
            self.job.warnings.append(
                f"The checkpoint lacks some of the times asked for, so up to t = {max(self.manifest.position.step.time, saved[-1]):g} "
                "the result has the sample times of the earlier run."
            )
            nearest, wanted = np.arange(len(saved)), saved
        for index, at in zip(nearest, wanted.tolist(), strict=True):
            yield archive.read_sample(self._sample_path(index), at)

    def restore(self, team: Team) -> None:
        assert self.manifest
        with self._writing():
            team.call(
                archive.read_region,
                [self.folder / self.manifest.folder / name for name in self.manifest.files],
            )

    def keep(self, sample: Sample) -> None:
        with self._writing():
            archive.write_sample(self._sample_path(len(self.times)), sample)
        self.times.append(sample.time)

    def offer(self, team: Team, position: Position, finished: bool) -> None:
        """Save if it is time to."""
        options = self.job.options
        if not finished and time.monotonic() - self.saved_at < options.checkpoint_every:
            return
        state = self.folder / f"state-{secrets.token_hex(6)}"
        with self._writing():
            state.mkdir()
            files = team.call(archive.write_region, state)
            saved = msgspec.json.decode(msgspec.json.encode(position, enc_hook=float), type=Position)
            manifest = Manifest(
                FORMAT_VERSION,
                self.run,
                options.t_end,
                options.samples,
                saved,
                state.name,
                files,
                list(self.times),
            )
            manifest.checksum = manifest.digest()
            with replacing(self.path) as temporary:
                temporary.write_bytes(msgspec.json.encode(manifest))
        self.manifest, self.saved_at = manifest, time.monotonic()
        for old in self.folder.glob("state-" + "?" * 12):
            if old != state:
                shutil.rmtree(old, ignore_errors=True)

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
    lock = FileLock(folder / "lock", timeout=0)
    try:
        known = ("checkpoint.json", ".checkpoint.json", "lock", "samples", "state-")
        if folder.is_dir() and (strays := [p.name for p in folder.iterdir() if not p.name.startswith(known)]):
            if not (folder / "checkpoint.json").exists():
                raise InputError(
                    f"the checkpoint folder '{folder}' holds other files ({strays[0]}). Give an empty or new one."
                )
        (folder / "samples").mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is using the checkpoint folder '{folder}'. Wait for it, or give another."
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write to the checkpoint folder '{folder}' ({error.strerror}). Give another."
        ) from None
    try:
        yield Checkpoints(job, folder)
    finally:
        lock.release()
