"""This module keeps a second run out of a checkpoint folder, whichever node it is on.

The lock is a lease: a file that its holder keeps renewing, and that another run may take over once the renewals
stop. That works on any shared file system, whereas `flock` is missing on some, and sees only one node on others.
Where `flock` does work it is held as well, since it also protects a run that is suspended.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout, lock_descriptor

from ..base.errors import InputError, WriteError, announce

LEASE_SECONDS = 30.0  # Every release must use the same value, or filelock refuses to compare their leases.
_RENEWALS = 10  # A lease is renewed this many times within its duration.
_LEASES_TO_WAIT = 2  # A locked folder is watched for this many durations of a lease.


class FolderLock:
    """This is the lock on one checkpoint folder, which consists of a lease and, where possible, an `flock`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path, interval = folder / "lock.lease", LEASE_SECONDS / _RENEWALS
        self.lease = SoftFileLease(path, lease_duration=LEASE_SECONDS, heartbeat_interval=interval, thread_local=False)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock within this context, or raise InputError if a living run has it."""
        with open(self.folder / "lock", "ab") as file:
            with suppress(OSError):  # The file system has no flock.
                if not lock_descriptor(file.fileno(), blocking=False):
                    raise self._in_use()
            self._take_lease()
            try:
                yield
            finally:
                with suppress(OSError):  # A lease that is left behind expires.
                    self.lease.release()

    def require_held(self) -> None:
        """Raise WriteError if the lease is gone, as it may be after this run was suspended."""
        owner = self.lease.owner
        if owner is None or owner.token != self.lease.token:
            remedy = "Another run took it over, or it was deleted. Run again once no other run uses the folder."
            raise WriteError(f"this run lost its lock on the checkpoint folder '{self.folder}'", remedy)

    def _take_lease(self) -> None:
        """Take the lease: at once from a dead process on this node, and from any other only if it is not renewed."""
        with suppress(Timeout):
            self.lease.acquire(timeout=0)
            return
        announce(f"The folder '{self.folder}' is locked. Waiting up to {LEASE_SECONDS:g} s to see if its run is alive.")
        first_seen = self._last_renewal()

        def was_renewed() -> bool:
            return self._last_renewal() not in (first_seen, None)

        try:
            self.lease.acquire(timeout=_LEASES_TO_WAIT * LEASE_SECONDS, poll_interval=0.2, cancel_check=was_renewed)
        except Timeout:
            raise self._in_use() from None

    def _last_renewal(self) -> int | None:
        """Return the lease's time stamp. Only changes in it count, so the nodes' clocks need not agree."""
        # On NFS, opening a file refreshes its cached stamp.
        with suppress(FileNotFoundError), open(self.lease.lock_file, "rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
        return None

    def _in_use(self) -> InputError:
        return InputError(f"another run is using the checkpoint folder '{self.folder}'. Wait for it, or give another.")
