"""These fixtures start clusters on loopback, and let a test act at a chosen point of a run."""

import itertools
import json
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster


@contextmanager
def dask_commands(folder, workers):
    """Start a scheduler and workers on loopback, with dask's own commands."""
    file, local = (
        folder / "scheduler.json",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )

    def start(*arguments):
        call = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", str(file), *local]
        return subprocess.Popen(call, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=folder)

    processes = [start("scheduler", "--port", "0")]
    processes += [
        start("worker", "--no-nanny", "--nthreads", str(1 + n % 2), "--memory-limit", "2GB") for n in range(workers)
    ]
    try:
        with Client(scheduler_file=str(file), timeout=90, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)
            yield SimpleNamespace(client=client, address=json.loads(file.read_text())["address"], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with dask_commands(tmp_path_factory.mktemp("cluster"), 2) as running:
        yield running


@pytest.fixture
def doomed_cluster(tmp_path):
    with dask_commands(tmp_path, 2) as running:
        yield running


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 300  # This only ends a test that hangs.
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait


@pytest.fixture
def at_step(monkeypatch):
    """Return a function that arranges for `action` to be called once, just before the given step of SBR."""
    from rdsbr.solvers.sbr.driver import Driver

    def arrange(step, action):
        advance, pending = Driver._advance, [action]

        def wrapped(driver):
            if driver.position.steps == step and pending:
                pending.pop()()
            advance(driver)

        monkeypatch.setattr(Driver, "_advance", wrapped)

    return arrange


@pytest.fixture
def at_leg(monkeypatch):
    """Make each request to the root rank one step long, and arrange an `action` just before the given request."""
    from rdsbr.parallel.actors import Lead
    from rdsbr.solvers import remote

    monkeypatch.setattr(remote, "_LEG", 0)

    def arrange(leg, action):
        call, legs = Lead.call, itertools.count()

        def wrapped(lead, method, *arguments):
            if method == "leg" and next(legs) == leg:
                action()
            return call(lead, method, *arguments)

        monkeypatch.setattr(Lead, "call", wrapped)

    return arrange


@pytest.fixture(scope="module")
def crowd():
    """Start ten workers in this process, so that commands pass through a second level of the tree."""
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "memory_limit": "20GB"}
    with (
        LocalCluster(n_workers=10, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
