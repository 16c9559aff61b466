"""Manages a checkpoint folder, which has the same layout for every method.

    DIR/checkpoint.json     lists the saved solves, each with its method and its files; it is replaced in one step
    DIR/state-<id>/         the state of one solve: a file for each region, or one for the whole
    DIR/samples/            a file for each method and finished output time
    DIR/lock, lock.lease    these keep a second process out; see `folder_lock.py`

A folder holds several solves when sampling has tested a closure, or has taken over from one. A new state is written
in full and synced before the manifest points to it, so a write that is cut short leaves the last checkpoint whole.
"""

import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from ..base.atomic import sync
from ..base.errors import InputError, WorkerError, WriteError
from ..base.signals import DeferredInterrupt
from .archive import find_damage
from .manifest import FORMAT_1_SUBFOLDERS, MANIFEST, SavedSolve, read_manifest, write_manifest
from .resources import Resources

if TYPE_CHECKING:
    from .folder_lock import FolderLock

_OWN_NAMES = (".", "lock", "samples", "state-", *FORMAT_1_SUBFOLDERS)


class SolveIdentity(NamedTuple):
    """What tells one solve from another.

    Attributes:
        run: The method, and all else that the state depends on. It has "t_end" if the solve cannot be extended.
        expected: Returns what a saved solve must say of its run, where that may differ from `run`.
    """

    run: dict[str, str]
    t_end: float
    samples: int
    expected: Callable[[SavedSolve], dict[str, str]] | None = None


class CheckpointStore:
    """Reads and writes the checkpoints of one solve, in the folder that `lock` holds.

    Attributes:
        saved: The solve's last checkpoint, if it has one.
        others: The folder's other solves, which are left as they are.
        times: The times of the samples that have been written.
    """

    def __init__(self, lock: "FolderLock", resources: Resources, identity: SolveIdentity) -> None:
        self.lock, self.folder, self.identity = lock, lock.folder, identity
        self.interval = resources.checkpoint_every
        try:
            solves = read_manifest(self.folder)
            self.saved = self._find(solves, resources.shares_checkpoint)
            self.sample_prefix = self.saved.sample_prefix if self.saved else f"samples/{identity.run['method']}-"
            if self.saved:
                self._verify(self.saved)
        except InputError as error:
            raise InputError(
                f"the checkpoint in '{self.folder}' {error}. It was left as it is. "
                "Give another --checkpoint folder, or delete this one to start afresh."
            ) from None
        if not (self.folder / MANIFEST).exists():
            write_manifest(self.folder, solves)
        (self.folder / "samples").mkdir(exist_ok=True)
        self.others = [solve for solve in solves if solve is not self.saved]
        self.sample_times = list(self.saved.times) if self.saved else []
        self.saved_at = time.monotonic()
        self.interruption = DeferredInterrupt()

    def _find(self, solves: list[SavedSolve], may_add: bool) -> SavedSolve | None:
        """Return the saved solve that this one continues. Unless it may be added, it must continue one of them."""
        run = self.identity.run
        for solve in solves:
            if solve.method == run["method"] and solve.run.get("t_end") == run.get("t_end"):
                return solve
        return solves[-1] if solves and not may_add else None

    def _verify(self, saved: SavedSolve) -> None:
        """Raise InputError if the checkpoint belongs to another solve, or if any of its files is damaged."""
        run, t_end, samples, expected = self.identity
        differing = [
            key for key, value in (expected(saved) if expected else run).items() if saved.run.get(key) != value
        ]
        if t_end <= saved.t_end and (t_end, samples) != (saved.t_end, saved.samples):
            differing.append(f"t_end and samples, which were {saved.t_end:g} and {saved.samples}")
        if differing:
            raise InputError(f"belongs to a different run (it differs in: {', '.join(differing)})")
        for path in self.state_paths() + [self.sample_path(index) for index in range(len(saved.times))]:
            if problem := find_damage(path):
                raise InputError(f"is damaged ({path.relative_to(self.folder)}: {problem})")

    def discard(self) -> None:
        """Give up the saved state and samples, for a solve that will compute them anew."""
        with self.guarded_access():
            write_manifest(self.folder, self.others)
        self.saved = None
        self.sample_times = []

    def sample_path(self, index: int) -> Path:
        """Return the file for the sample of this output time."""
        return self.folder / f"{self.sample_prefix}{index:07d}.npz"

    def state_paths(self) -> list[Path]:
        """Return the files of the saved state. There are none before the first checkpoint."""
        return [self.folder / self.saved.folder / name for name in self.saved.files] if self.saved else []

    @property
    def seconds_left(self) -> float:
        """The seconds until the next checkpoint is due."""
        return max(self.saved_at + self.interval - time.monotonic(), 0.0)

    @property
    def is_due(self) -> bool:
        return not self.seconds_left

    def save(self, position: Any, write_state: Callable[[Path], list[str]]) -> None:
        """Save a checkpoint, and delete the last one. `write_state` fills a folder, and returns its files' names."""
        state = self.folder / f"state-{secrets.token_hex(6)}"
        run, t_end, samples, _ = self.identity
        position = msgspec.to_builtins(position, enc_hook=float)
        with self.guarded_access():
            state.mkdir()
            try:
                files = write_state(state)
            except BaseException:
                shutil.rmtree(state, ignore_errors=True)  # A full disk needs the space.
                raise
            sync(self.folder)
            saved = SavedSolve(
                run, t_end, samples, position, state.name, files, self.sample_times.copy(), self.sample_prefix
            )
            self.lock.require_held()  # Writing the state may have taken long.
            write_manifest(self.folder, [*self.others, saved])
        stale = set(self.folder.glob("state-" + "?" * 12)) | {path.parent for path in self.state_paths()}
        for folder in stale - {self.folder / solve.folder for solve in (*self.others, saved)}:
            shutil.rmtree(folder, ignore_errors=True)
        self.saved = saved
        self.saved_at = time.monotonic()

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
            left = "The last checkpoint is whole." if self.saved else "No checkpoint was saved yet."
            raise WriteError(
                f"cannot use the checkpoint folder '{self.folder}' ({cause})",
                f"It needs free space, and every worker must see it at this path. {left}",
            ) from None


@contextmanager
def open_store(resources: Resources, identity: SolveIdentity) -> Iterator[CheckpointStore]:
    """Create and lock the checkpoint folder, and yield its store. Meanwhile an interrupt waits for a checkpoint."""
    from .folder_lock import FolderLock  # filelock is imported only by the solves that need it.

    assert resources.checkpoint is not None
    folder = Path(resources.checkpoint).resolve()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = {entry.name for entry in folder.iterdir()}
            others = sorted(name for name in names if not name.startswith(_OWN_NAMES))
            if others and MANIFEST not in names:
                remedy = "Give an empty or new one."
                raise InputError(f"the checkpoint folder '{folder}' holds other files ({others[0]}). {remedy}")
            lock = FolderLock(folder)
            stack.enter_context(lock.held())
            store = CheckpointStore(lock, resources, identity)
        except OSError as error:
            message = f"cannot write to the checkpoint folder '{folder}' ({error.strerror}). Give another."
            raise InputError(message) from None
        stack.enter_context(store.interruption)
        yield store
