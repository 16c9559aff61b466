"""This module manages the folder of a run's checkpoints, which has this layout.

    DIR/checkpoint.json     names the run, the saved position and its files; replaced in one step
    DIR/state-<id>/         one file for each region, or one for a block hierarchy or for the sums of sampling
    DIR/samples/            one file for each finished output time
    DIR/lock, lock.lease    keep a second run out; see `folder_lock.py`
    DIR/sampling/           a folder like this one, for sampling that follows a closure
    DIR/kirkwood/, pair/    the same for those closures, where `auto` chose them

A new state is written in full and synced before the manifest points to it, so a write that is cut short
leaves the last checkpoint whole.
"""

import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ..base.atomic import sync
from ..base.errors import InputError, WorkerError, WriteError
from ..base.signals import DeferredInterrupt
from ..model.options import Options
from .archive import find_damage
from .manifest import Manifest, read_manifest, write_manifest

if TYPE_CHECKING:
    from .folder_lock import FolderLock

SAMPLING_FOLDER = "sampling"
_OWN_NAMES = (".", "lock", "samples", "state-", SAMPLING_FOLDER, "kirkwood", "pair")

ExpectedRun = Callable[[Manifest], dict[str, str]]


class CheckpointStore:
    """A checkpoint store reads and writes the folder that `lock` holds.

    `run` says what the saved state depends on, and a folder that holds another run is refused. `expected` gives what
    a saved manifest must say of its run, where that may differ from `run`.
    """

    def __init__(self, lock: "FolderLock", options: Options, run: dict[str, str], expected: ExpectedRun | None) -> None:
        self.lock, self.options, self.run = lock, options, run
        self.folder = folder = lock.folder
        self.path = folder / "checkpoint.json"
        if not (folder / "samples").exists() and not self.path.exists():
            write_manifest(self.path, None)
        try:
            self.manifest = read_manifest(self.path)
            if self.manifest:
                self._verify(self.manifest, expected(self.manifest) if expected else run)
        except InputError as error:
            raise InputError(
                f"the checkpoint in '{folder}' {error}. It was left as it is. "
                "Give another --checkpoint folder, or delete this one to start afresh."
            ) from None
        (folder / "samples").mkdir(exist_ok=True)
        self.sample_times = list(self.manifest.times) if self.manifest else []
        self.saved_at = time.monotonic()
        self.interruption = DeferredInterrupt()

    def _verify(self, manifest: Manifest, expected: dict[str, str]) -> None:
        """Raise InputError if the checkpoint belongs to another run, or if any of its files is damaged."""
        options = self.options
        differing = [key for key, value in expected.items() if manifest.run.get(key) != value]
        if options.t_end <= manifest.t_end and (options.t_end, options.samples) != (manifest.t_end, manifest.samples):
            differing.append(f"t_end and samples, which were {manifest.t_end:g} and {manifest.samples}")
        if differing:
            raise InputError(f"belongs to a different run (it differs in: {', '.join(differing)})")
        for path in self.state_paths() + [self.sample_path(index) for index in range(len(manifest.times))]:
            if problem := find_damage(path):
                raise InputError(f"is damaged ({path.relative_to(self.folder)}: {problem})")

    def discard(self) -> None:
        """Give up the saved state and samples, for a run that will compute them anew."""
        with self.guarded_access():
            write_manifest(self.path, None)
        self.manifest = None
        self.sample_times = []

    def sample_path(self, index: int) -> Path:
        """Return the file for the sample of this output time."""
        return self.folder / "samples" / f"{index:07d}.npz"

    def state_paths(self) -> list[Path]:
        """Return the files of the saved state. There are none before the first checkpoint."""
        return [self.folder / self.manifest.folder / name for name in self.manifest.files] if self.manifest else []

    @property
    def seconds_left(self) -> float:
        """Return the seconds until the next checkpoint is due."""
        return max(self.saved_at + self.options.checkpoint_every - time.monotonic(), 0.0)

    @property
    def is_due(self) -> bool:
        return not self.seconds_left

    def save(self, position: Any, write_state: Callable[[Path], list[str]]) -> None:
        """Save a checkpoint, and delete the last one. `write_state` fills a folder, and returns its files' names."""
        state = self.folder / f"state-{secrets.token_hex(6)}"
        options = self.options
        plain = msgspec.to_builtins(position, enc_hook=float)
        with self.guarded_access():
            state.mkdir()
            try:
                files = write_state(state)
            except BaseException:
                shutil.rmtree(state, ignore_errors=True)  # A full disk needs the space.
                raise
            sync(self.folder)
            manifest = Manifest(
                self.run, options.t_end, options.samples, plain, state.name, files, list(self.sample_times)
            )
            self.lock.require_held()  # Writing the state may have taken long.
            write_manifest(self.path, manifest)
        self.manifest = manifest
        self.saved_at = time.monotonic()
        for old in self.folder.glob("state-" + "?" * 12):
            if old != state:
                shutil.rmtree(old, ignore_errors=True)

    @contextmanager
    def guarded_access(self) -> Iterator[None]:
        """Check the lock, and turn a failure to read or write within this context into a WriteError."""
        self.lock.require_held()
        try:
            yield
        except (OSError, WorkerError) as error:
            if isinstance(error, WorkerError) and not isinstance(error.error, OSError):
                raise
            cause = error.cause if isinstance(error, WorkerError) else error.strerror or error
            left = "The last checkpoint is whole." if self.manifest else "No checkpoint was saved yet."
            raise WriteError(
                f"cannot use the checkpoint folder '{self.folder}' ({cause})",
                f"It needs free space, and every worker must see it at this path. {left}",
            ) from None


def saved_run(folder: Path) -> dict[str, str]:
    """Return what the folder's checkpoint says of its run, which is nothing if it has none that can be read."""
    try:
        manifest = read_manifest(folder / "checkpoint.json")
    except InputError:
        return {}
    return manifest.run if manifest else {}


@contextmanager
def open_store(
    path: str, options: Options, run: dict[str, str], expected: ExpectedRun | None = None
) -> Iterator[CheckpointStore]:
    """Create and lock a checkpoint folder, and yield its store. Meanwhile an interrupt waits for a checkpoint."""
    from .folder_lock import FolderLock  # filelock is imported only by runs that need it.

    folder = Path(path).resolve()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = {entry.name for entry in folder.iterdir()}
            others = sorted(name for name in names if not name.startswith(_OWN_NAMES))
            if others and "checkpoint.json" not in names:
                remedy = "Give an empty or new one."
                raise InputError(f"the checkpoint folder '{folder}' holds other files ({others[0]}). {remedy}")
            lock = FolderLock(folder)
            stack.enter_context(lock.held())
            store = CheckpointStore(lock, options, run, expected)
        except OSError as error:
            message = f"cannot write to the checkpoint folder '{folder}' ({error.strerror}). Give another."
            raise InputError(message) from None
        stack.enter_context(store.interruption)
        yield store
