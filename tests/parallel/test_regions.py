"""SBR must give the same result however its regions are spread over threads and workers."""

import gc
import os
import signal
from functools import partial

import numpy as np
import pytest
from scipy.sparse import random_array
from support import assert_same, binding, digestion, ring

from rdsbr import Graph, Grid, InputError, Model, RunError, simulate, sweep
from rdsbr.parallel import dask_client

simulate = partial(simulate, method="sbr-m")  # unless a test names another


def random_graph():
    half = random_array((30, 30), density=0.04, rng=3).tolil()
    half.setdiag(0)
    return Graph(half + half.T, np.linspace(0.5, 2, 30), positions=np.arange(30)[:, None])


MODELS = {
    "periodic": binding(Grid([8, 6], boundary="periodic")),
    "masked": binding(Grid([9, 9], mask="(x - 4)**2 + (y - 4)**2 < 17")),
    "three axes": binding(Grid([4, 3, 4], boundary=["periodic", "reflecting", "absorbing"]), t_end=0.4),
    "graph": binding(random_graph()),
    "full self-energy": ring(9, self_energy="full"),
    "features": Model(
        {
            "A": {"diffusion": [1, 0.5], "reservoir": 2, "permeability": {"inner": 1}},
            "B": {"initial": 2, "diffusion": 1, "confined_to": "inner"},
            "C": {"place": {"count": 3, "at": [1, 1]}, "diffusion": 1},
            "F": {"initial": 1, "constant": True},
        },
        ["A + B -> C @ 2 * (t < 0.1 * x)", "F -> F + B @ 1 + sin(t)"],
        grid=Grid([6, 4], boundary="reservoir"),
        zones={"inner": "x > 2"},
        run={"t_end": 0.5, "samples": 3},
    ),
    "laws and events": digestion(),
}


@pytest.mark.slow
@pytest.mark.parametrize("regions", [2, 5, 1000])
@pytest.mark.parametrize("name", MODELS)
def test_any_partition_agrees_with_one_region(name, regions):
    """With 1000, every region is one compartment, far thinner than the window."""
    model = MODELS[name]
    if regions == 1000 and name not in ("graph", "full self-energy"):
        regions = 17
    assert_same(simulate(model, regions=regions, threads=2), simulate(model, regions=1))


@pytest.fixture
def no_garbage_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.slow
def test_dask_agrees_with_the_serial_run_and_leaves_nothing(cluster, wait_until, no_garbage_collection):
    for name, model in MODELS.items():
        if name == "masked":
            result = simulate(model, scheduler=cluster.address, regions=3)
        else:
            result = simulate(model, client=cluster.client, regions=4)
        assert result.halo_bytes > 0
        assert_same(result, simulate(model, regions=1))
    assert simulate(binding(Grid([16, 16]), t_end=0.05), client=cluster.client).regions == 3  # one for each thread

    first = simulate(ring(), method="ssa", runs=300, seed=5, threads=1)
    assert_same(simulate(ring(), method="ssa", runs=300, seed=5, client=cluster.client), first, 0)
    swept = sweep(ring(), {"k": [3, 1]}, method="ssa", runs=300, seed=5, client=cluster.client)
    assert_same(swept.sel(k=3), first, 0)

    with pytest.raises(InputError, match="on the worker tcp://127.0.0.1.*needs about .* GB"):
        simulate(binding(Grid([400, 400])), client=cluster.client)

    wait_until(lambda: not cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    leftovers = partial(cluster.client.run, lambda dask_worker: len([*dask_worker.state.actors, *dask_worker.data]))
    wait_until(lambda: not any(leftovers().values()))
    assert all(worker.poll() is None for worker in cluster.workers)


@pytest.mark.slow
def test_a_local_cluster():
    assert_same(simulate(ring(12), workers=2, regions=2), simulate(ring(12)))


@pytest.mark.slow
def test_many_workers_exchange_halos_among_themselves(crowd):
    result = simulate(MODELS["periodic"], client=crowd, regions=13)
    assert_same(result, simulate(MODELS["periodic"], regions=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "victim", "method"),
    [(signal.SIGKILL, 0, "sbr-m"), (signal.SIGSTOP, 1, "sbr-m"), (signal.SIGKILL, 1, "kirkwood")],
    ids=["the root is killed", "another rank is silent", "another rank is killed"],
)
def test_losing_a_worker(doomed_cluster, at_batch, wait_until, monkeypatch, tmp_path, signal_number, victim, method):
    """With checkpoints the run carries on. Without, the loss of the other worker ends it."""
    client = doomed_cluster.client
    model, options = MODELS["periodic"], {"client": client, "regions": 3, "method": method}
    expected = simulate(model, regions=1, method=method)
    addresses, workers = zip(*sorted(client.run(os.getpid).items()), strict=True)
    struck = set()
    query = dask_client.WorkerMonitor.query_workers

    def query_with_scaled_silences(monitor):
        """A stopped worker is soon given up, and one that is only slow never is."""
        return [one._replace(silence=one.silence * (100 if one.address in struck else 0)) for one in query(monitor)]

    def strike(rank):
        os.kill(workers[rank], signal_number)
        struck.add(addresses[rank])

    monkeypatch.setattr(dask_client.WorkerMonitor, "query_workers", query_with_scaled_silences)
    monkeypatch.setattr(dask_client, "_CHECKS_PER_TIMEOUT", 60)
    at_batch(8, lambda: strike(victim))
    result = simulate(model, checkpoint=tmp_path / "saved", checkpoint_every=0, **options)
    assert_same(result, expected)
    assert result.warnings.count("carried on from its last checkpoint") == 1
    assert result.resumed_from > 0
    os.kill(workers[victim], signal.SIGKILL)
    wait_until(lambda: len(client.nthreads()) == 1)
    at_batch(5, lambda: strike(1 - victim))
    with pytest.raises(RunError, match="dask worker tcp://127.0.0.1.*(died|not answered).*--checkpoint"):
        simulate(model, **options)
