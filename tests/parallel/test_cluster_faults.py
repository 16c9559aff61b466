"""These clusters are set up as people do, but with workers in this process so that a test can make them fail."""

import pytest
from support import assert_same, ring

from rdsbr import RunError, simulate, sweep
from rdsbr.base import machine
from rdsbr.solvers.sbr import archive
from rdsbr.solvers.sbr.region import SbrRegion


@pytest.fixture
def client(local_client):
    with local_client(1) as client:
        yield client


def test_a_scheduler_does_not_count_a_run_towards_its_idle_timeout(client, at_step):
    idle_since = []
    # It checks three times, since the first check only notes that something has happened since the last one.
    at_step(5, lambda: idle_since.extend(client.cluster.scheduler.check_idle() for _ in range(3)))
    assert_same(simulate(ring(), method="sbr-m", client=client), simulate(ring(), method="sbr-m"))
    assert idle_since == [None] * 3


def test_a_failed_write_is_no_lost_worker(client, monkeypatch, tmp_path):
    def full_disk(path, arrays):
        if "region" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(archive, "write_arrays", full_disk)
    with pytest.raises(RunError, match="No space left on device, on the dask worker.*No checkpoint was saved yet"):
        simulate(ring(), method="sbr-m", client=client, checkpoint=tmp_path, checkpoint_every=0)
    assert not list(tmp_path.glob("state-*"))


def test_another_error_in_a_worker_is_named(client, monkeypatch):
    monkeypatch.setattr(SbrRegion, "advance", lambda *arguments: [][0])
    with pytest.raises(RunError, match=r"the run failed \(IndexError: list index out of range, on the dask worker"):
        simulate(ring(), method="sbr-m", client=client)


def test_a_sweep_takes_the_workers_memory_limit(client, monkeypatch):
    monkeypatch.setattr(machine, "container_memory", lambda: 2 * 10**6)
    assert sweep(ring(40), {"k": [1, 2]}, method="sbr-m", client=client).complete.all()
    with pytest.raises((RunError, ValueError), match="of memory"):
        sweep(ring(40), {"k": [1, 2]}, method="sbr-m")
