"""In these tests dask starts, closes or pauses workers. They live in this process, so a test decides when."""

import threading

import dask
import pytest
from distributed.core import Status
from support import assert_same, ring

import rdsbr
from rdsbr import InputError, RunError, simulate, sweep
from rdsbr.parallel.actors import RootProxy
from rdsbr.parallel.cluster_tasks import ClusterTasks
from rdsbr.parallel.tasks import map_in_order
from rdsbr.solvers.sampling.tally import Tally

pytestmark = pytest.mark.slow

RUNS = {
    "closure": lambda **where: simulate(ring(), method="sbr-m", regions=2, **where),
    "sampling": lambda **where: simulate(ring(), method="ssa", runs=12, seed=1, **where),
    "sweep": lambda **where: sweep(ring(), {"k": [1, 2, 3, 4, 5, 6]}, method="mak", **where),
}
every_kind_of_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


@pytest.fixture(autouse=True)
def no_work_stealing():
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        yield


@pytest.fixture
def client(local_client):
    with local_client(2, memory_limit=0) as client:  # Without a memory limit, dask leaves a worker paused.
        yield client


def workers_of(client):
    """Return the workers in the order of their ranks."""
    return sorted(client.cluster.workers.values(), key=lambda worker: worker.address)


@pytest.fixture
def pause(client, wait_until):
    def pause_workers(*ranks):
        for rank in ranks:
            worker = workers_of(client)[rank]
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
            known = client.cluster.scheduler.workers[worker.address]
            wait_until(lambda known=known: known.status == Status.paused)

    return pause_workers


def adapt_once(cluster):
    """Let dask close at once every worker that it takes for idle."""
    adaptive = cluster.adapt(minimum=0, maximum=2, interval="1h", wait_count=1)
    cluster.sync(adaptive.adapt)
    return len(cluster.scheduler.workers)


def test_an_adaptive_cluster_keeps_the_workers_of_a_closure_until_it_ends(client, after, wait_until):
    left = []
    after(RootProxy, "start_solver", lambda: left.append(adapt_once(client.cluster)))
    result = RUNS["closure"](client=client)
    assert left == [2]
    assert result.halo_bytes > 0
    assert_same(result, RUNS["closure"]())
    wait_until(lambda: not client.cluster.scheduler.tasks)
    assert adapt_once(client.cluster) == 0


def test_an_idle_worker_on_the_same_host_is_kept_too(client, after, wait_until):
    """dask-jobqueue cancels a whole job to close one of its workers."""
    left = []

    def adapt():
        wait_until(lambda: all(worker.long_running for worker in client.cluster.scheduler.workers.values()))
        left.append(adapt_once(client.cluster))

    after(RootProxy, "start_solver", adapt)
    simulate(ring(), method="sbr-m", regions=1, client=client)
    assert left == [2]


@every_kind_of_run
def test_an_adaptive_cluster_starts_from_no_workers_and_returns_to_none(run, local_client, wait_until):
    with local_client(0, memory_limit=0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms")
        assert_same(run(client=client), run())
        wait_until(lambda: not client.cluster.scheduler.workers and not client.cluster.scheduler.tasks)


@every_kind_of_run
@pytest.mark.parametrize("rank", [0, 1], ids=["root", "other rank"])
def test_a_worker_that_is_already_paused_is_left_out(client, pause, run, rank):
    pause(rank)
    assert_same(run(client=client), run())


@pytest.mark.parametrize("rank", [0, 1], ids=["root", "other rank"])
def test_a_closure_starts_without_a_worker_that_pauses_just_before(client, pause, after, rank):
    after(RootProxy, "_choose_workers", lambda: pause(rank))
    assert_same(RUNS["closure"](client=client), RUNS["closure"]())


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood"])
def test_a_closure_goes_on_when_its_workers_pause(client, pause, after, method, tmp_path):
    after(RootProxy, "start_solver", lambda: pause(0, 1))
    result = simulate(ring(60), method=method, regions=2, client=client, checkpoint=tmp_path)
    assert result.halo_bytes > 0
    assert_same(result, simulate(ring(60), method=method))


def test_the_solve_for_sbrs_totals_moves_to_the_client_when_every_worker_pauses(client, pause, after, monkeypatch):
    monkeypatch.setattr("rdsbr.workflows.quick_solve._WORTH_SENDING", 0)
    after(RootProxy, "start_solver", lambda: pause(0, 1))
    options = {"method": "sbr-m", "radius": 1, "regions": 2}
    with dask.config.set({"rdsbr.wait-for-workers": "0s"}):
        result = simulate(ring(), client=client, **options)
    assert result.total_variance_method == "kirkwood"
    assert_same(result, simulate(ring(), **options))


@pytest.mark.parametrize("kind", ["sampling", "sweep"])
@pytest.mark.parametrize("ranks", [[0], [1], [0, 1]], ids=str)
def test_tasks_move_away_from_a_worker_that_pauses(client, pause, after, wait_until, monkeypatch, kind, ranks):
    """If both workers pause, the shared value is stuck too. Then the one without it resumes."""
    workers = workers_of(client)

    def pause_with_tasks(tasks, task, poll):
        monkeypatch.setattr(ClusterTasks, "wait", wait)
        wait_until(lambda: any(workers[rank].state.ready for rank in ranks))
        pause(*ranks)
        if len(ranks) == 2:
            wait_until(lambda: any(tasks.shared.key in worker.state.tasks for worker in workers))
            other = next(worker for worker in workers if tasks.shared.key not in worker.state.tasks)
            other.loop.add_callback(setattr, other, "status", Status.running)
        return wait(tasks, task, poll)

    wait = ClusterTasks.wait
    expected = RUNS[kind]()
    monkeypatch.setattr(ClusterTasks, "wait", pause_with_tasks)
    for rank in ranks:
        # The worker starts no more tasks but is still given some, as happens just when it pauses.
        workers[rank].state.running = False
    assert_same(RUNS[kind](client=client), expected)


def test_a_task_that_has_begun_on_a_paused_worker_is_left_to_finish(client, pause, monkeypatch):
    look = ClusterTasks._check_workers
    begun, may_finish = threading.Event(), threading.Event()

    def pause_look_and_finish(tasks):
        assert begun.wait(60)
        pause(0, 1)
        tasks.monitor.longest_wait = 0
        look(tasks)
        may_finish.set()
        monkeypatch.setattr(ClusterTasks, "_check_workers", lambda tasks: None)

    monkeypatch.setattr(ClusterTasks, "_check_workers", pause_look_and_finish)
    monkeypatch.setattr("rdsbr.parallel.cluster_tasks._CHECK_SECONDS", 0)
    monkeypatch.setattr("rdsbr.parallel.dask_client._BRIEF_CALL_SECONDS", 60)
    monkeypatch.setattr(rdsbr, "test_events", (begun, may_finish), raising=False)  # They cannot be pickled.

    def add(shared, number):
        import rdsbr

        begun, may_finish = rdsbr.test_events
        begun.set()
        may_finish.wait(60)
        return shared + number

    assert list(map_in_order(add, 1, [(2,)], 1, client)) == [3]


@every_kind_of_run
def test_a_cluster_that_is_paused_throughout_is_reported(client, pause, run):
    pause(0, 1)
    with dask.config.set({"rdsbr.wait-for-workers": "0s"}), pytest.raises(RunError, match="paused.*--memory-limit"):
        run(client=client)


def test_sampling_keeps_its_finished_runs_when_every_worker_pauses(client, pause, after):
    after(Tally, "add", lambda: pause(0, 1))
    with dask.config.set({"rdsbr.wait-for-workers": "0s"}), pytest.raises(RunError, match="paused") as stop:
        simulate(ring(), method="ssa", runs=640, seed=1, client=client)
    assert 10 <= stop.value.partial.runs < 640


@every_kind_of_run
def test_workers_with_another_release_are_refused(client, monkeypatch, run):
    """The client has read its own version by now, and the workers read it anew."""
    monkeypatch.setattr("rdsbr.parallel.dask_client._BRIEF_CALL_SECONDS", 60)
    monkeypatch.setattr(rdsbr, "__version__", "0.0.1")
    with pytest.raises(InputError, match=r"tcp://127.0.0.1:\d+.* has rdsbr 0.0.1.*Install rdsbr"):
        run(client=client)


def test_another_release_that_appears_later_adds_no_runs(client, monkeypatch, after):
    after(Tally, "add", lambda: monkeypatch.setattr(rdsbr, "__version__", "0.0.1"))
    with pytest.raises(RunError, match="has rdsbr 0.0.1") as stop:
        simulate(ring(), method="ssa", runs=640, seed=1, client=client)
    assert 10 <= stop.value.partial.runs < 640
