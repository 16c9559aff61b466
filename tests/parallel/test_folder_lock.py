"""These tests lock a checkpoint folder, with and without flock, and with its holder on another node."""

import errno
import subprocess
import sys
from contextlib import contextmanager
from unittest.mock import Mock

import pytest
from support import assert_same, ring

from rdsbr import InputError, RunError, simulate
from rdsbr.parallel import folder_lock

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import errno, fcntl, pathlib, socket, sys

def no_flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock = no_flock
socket.gethostname = lambda: "another-node"

from rdsbr.parallel import folder_lock

folder_lock.LEASE_SECONDS = float(sys.argv[2])
folder_lock._RENEWALS = 10 * folder_lock.LEASE_SECONDS
with folder_lock.FolderLock(pathlib.Path(sys.argv[1])).held():
    print("locked", flush=True)
    sys.stdin.read()
"""


@contextmanager
def run_on_another_node(folder):
    """Start a process that holds the lock under another host name, and renews its lease ten times a second."""
    command = [sys.executable, "-c", HOLDER, folder, str(folder_lock.LEASE_SECONDS)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"locked\n"
        assert b"another-node" in (folder / "lock.lease").read_bytes()
        yield process


def remove_flock(monkeypatch, number=errno.ENOSYS):
    monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError(number, "No flock")))


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def test_a_run_that_was_killed_on_another_node_does_not_block_resuming(tmp_path, monkeypatch, number):
    remove_flock(monkeypatch, number)
    simulate(ring(), method="kirkwood", checkpoint=tmp_path)
    monkeypatch.setattr(folder_lock, "LEASE_SECONDS", 0.3)
    with run_on_another_node(tmp_path) as process:
        process.kill()
    assert (tmp_path / "lock.lease").exists()
    with monkeypatch.context() as patch:  # So short a lease could otherwise run out on a slow machine.
        patch.setattr(folder_lock, "_LEASES_TO_WAIT", 200)
        resumed = simulate(ring(), method="kirkwood", checkpoint=tmp_path, t_end=2, samples=5)
    assert resumed.resumed_from == 1
    assert not (tmp_path / "lock.lease").exists()


@pytest.mark.parametrize("has_flock", [False, True], ids=["no flock", "flock that sees one node"])
def test_a_living_run_on_another_node_keeps_others_out(tmp_path, monkeypatch, has_flock):
    if not has_flock:
        remove_flock(monkeypatch)
    with run_on_another_node(tmp_path), pytest.raises(InputError, match="another run is using"):
        simulate(ring(), method="kirkwood", checkpoint=tmp_path)
    assert not (tmp_path / "checkpoint.json").exists()


def test_a_living_run_on_this_node_keeps_others_out(tmp_path):
    with folder_lock.FolderLock(tmp_path).held(), pytest.raises(InputError, match="another run is using"):
        simulate(ring(), method="ssa", runs=2, checkpoint=tmp_path)


def test_a_run_whose_lease_was_taken_over_writes_no_more(tmp_path, at_step):
    """This happens to a run that is suspended for longer than the lease."""
    successor = folder_lock.FolderLock(tmp_path)
    files = {}

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def take_over():
        successor.lease.force_break()
        successor.lease.acquire(timeout=0)
        files.update(contents())

    at_step(10, take_over)
    with pytest.raises(RunError, match="lost its lock"):
        simulate(ring(), method="sbr-m", checkpoint=tmp_path, checkpoint_every=0)
    assert contents() == files
    successor.lease.release()
    assert_same(simulate(ring(), method="sbr-m", checkpoint=tmp_path), simulate(ring(), method="sbr-m"))
