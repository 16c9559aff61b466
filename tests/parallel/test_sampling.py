"""These tests run sampling on a cluster, and stop and resume it."""

import signal

import pytest
from support import BINDING_FILE, assert_same, ring

from rdsbr import InputError, Model, RunError, open_result, simulate
from rdsbr.solvers.sampling.tally import Tally

pytestmark = pytest.mark.slow

OPTIONS = {"runs": 640, "trajectories": 15, "budget": 1e6}
ENDLESS = Model({"A": {}}, ["0 <-> A @ 1e10, 1"], run={"t_end": 1, "samples": 2, "accuracy": 0.01})


@pytest.fixture
def after_batch(after):
    """Return a function that arranges for `action` to be called once, when that many batches are in."""
    return lambda number, action: after(Tally, "add", action, when=lambda tally: tally.batches == number)


@pytest.mark.parametrize("method", ["ssa", "guided"])
def test_a_seed_gives_the_same_result_on_dask(cluster, method):
    options = {"method": method, "runs": 24, "seed": 1}
    assert_same(simulate(ring(), client=cluster.client, **options), simulate(ring(), **options), 0)


def test_batches_stop_on_the_workers_when_the_budget_ends(cluster, wait_until):
    """One of these runs would take half an hour."""

    def idle():
        return not any(cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    simulate(Model({"A": {}}, ["0 <-> A @ 1, 1"]), t_end=1, method="ssa", runs=6, client=cluster.client)  # compiles
    with pytest.raises(RunError, match="Raise --budget"):
        simulate(ENDLESS, method="ssa", budget=1, client=cluster.client)
    wait_until(idle)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_finished_runs(cli, write, tmp_path, after_batch, number):
    after_batch(5, lambda: signal.raise_signal(number))
    status, _, said = cli("run", write(BINDING_FILE), "--method", "ssa", "--runs", 640, "-o", tmp_path / "r.nc")
    result = open_result(tmp_path / "r.nc")
    assert (status, result.complete, result.runs, result.sizes["time"]) == (130, 0, 50, 3)
    assert "The 50 finished runs are saved" in said


@pytest.mark.parametrize("method", ["ssa", "guided", "auto"])
def test_resuming_gives_the_uninterrupted_result(tmp_path, after_batch, method):
    after_batch(1, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as stop:
        simulate(ring(), method=method, checkpoint=tmp_path, **OPTIONS)
    assert "the same command resumes" in stop.value.__notes__[0]
    resumed = simulate(ring(), method=method, checkpoint=tmp_path, threads=1, **OPTIONS)
    whole = simulate(ring(), method=method, seed=resumed.seed, **OPTIONS)
    assert 0 < resumed.resumed_runs < resumed.runs == 640
    assert_same(resumed, whole, 0)
    assert resumed.trajectory.equals(whole.trajectory)


def test_a_crash_loses_only_what_came_after_the_last_checkpoint(tmp_path, after_batch):
    options = {"method": "ssa", "runs": 640, "checkpoint": tmp_path}
    after_batch(4, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulate(ring(), checkpoint_every=0, **options)
    assert simulate(ring(), **options).resumed_runs == 30


def test_more_runs_can_be_added_but_nothing_else_may_change(tmp_path):
    options = {"method": "guided", "checkpoint": tmp_path}
    first = simulate(ring(), runs=100, seed=1, **options)
    assert_same(simulate(ring(), runs=100, **options), first, 0)
    more = simulate(ring(), runs=900, **options)
    assert (more.resumed_runs, more.runs) == (100, 900)
    assert more.standard_error[1:].mean() < 0.45 * first.standard_error[1:].mean()
    for change in ({"seed": 2}, {"t_end": 2}, {"set": {"k": 1}}, {"method": "ssa"}, {"method": "sbr-m"}):
        with pytest.raises(InputError, match="different run"):
            simulate(ring(), **options | change)
