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

THREADS = ("1", "2")  # The two worker processes have these numbers of threads.


@contextmanager
def dask_commands(folder):
    """Start a scheduler and workers on loopback, with dask's own commands."""
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start(*arguments):
        call = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", str(file), *local]
        return subprocess.Popen(call, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=folder)

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--no-nanny", "--nthreads", threads, "--memory-limit", "2GB") for threads in THREADS]
    try:
        with Client(scheduler_file=str(file), timeout=90, set_as_default=False) as client:
            client.wait_for_workers(len(THREADS), timeout=90)
            yield SimpleNamespace(client=client, address=json.loads(file.read_text())["address"], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with dask_commands(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture
def doomed_cluster(tmp_path):
    with dask_commands(tmp_path) as running:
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
def after(monkeypatch):
    """Return a function that arranges an `action` after the first call of a method whose object satisfies `when`."""

    def arrange(owner, name, action, when=lambda instance: True):
        method = getattr(owner, name)

        def wrapped(instance, *arguments):
            result = method(instance, *arguments)
            if when(instance):
                monkeypatch.setattr(owner, name, method)
                action()
            return result

        monkeypatch.setattr(owner, name, wrapped)

    return arrange


@pytest.fixture
def at_step(monkeypatch):
    """Return a function that arranges for `action` to be called once, just before the given step of SBR."""
    from rdsbr.solvers.sbr.driver import Driver

    def arrange(step, action):
        advance, pending = Driver._advance, [action]

        def wrapped(driver):
            if driver.state.steps == step and pending:
                pending.pop()()
            advance(driver)

        monkeypatch.setattr(Driver, "_advance", wrapped)

    return arrange


@pytest.fixture
def at_batch(monkeypatch):
    """Make each request to the root rank one step long, and arrange an `action` just before the given request."""
    from rdsbr.parallel.actors import RootProxy
    from rdsbr.solvers import remote

    monkeypatch.setattr(remote, "_BATCH_SECONDS", 0)

    def arrange(batch, action):
        call, batches = RootProxy.call, itertools.count()

        def wrapped(root, method, *arguments):
            if method == "run_batch" and next(batches) == batch:
                action()
            return call(root, method, *arguments)

        monkeypatch.setattr(RootProxy, "call", wrapped)

    return arrange


@pytest.fixture(scope="session")
def local_client():
    """Return a context manager for the client of a cluster whose workers live in this process."""

    @contextmanager
    def start(workers, memory_limit="20GB"):
        local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory_limit, **local)
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client

    return start


@pytest.fixture(scope="module")
def crowd(local_client):
    """Start ten workers in this process, so that commands pass through a second level of the tree."""
    with local_client(10) as client:
        yield client
