"""This module starts or joins a dask cluster, and watches its workers' heartbeats so that no wait can hang."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import dask
import distributed
from dask.utils import parse_timedelta

from ..base.dask_internals import event_loop, worker_records
from ..base.errors import InputError, RunError, WorkerLost
from ..base.machine import cores
from .releases import on_same_release, wrong_release_error
from .resources import Resources

SCHEDULER_ERRORS = (OSError, AttributeError, RuntimeError, CancelledError)  # A client raises these once it is cut off.
_POLL_SECONDS = 0.5
_CHECKS_PER_TIMEOUT = 6  # Heartbeats are checked so many times within the silence that loses a worker.
_BRIEF_CALL_SECONDS = 3.0
_USABLE_FRACTION = 0.75  # dask pauses a worker at 80% of its limit.
_PROCESS_BYTES = 300e6  # A worker takes about this much before it holds any data.
_MEMORY_RESOURCE = "rdsbr-room"  # By this dask resource, a worker of our own states the bytes that a run may take.
# Our own cluster has no dashboard, and its monitors would take time from workers that fill every core.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.memory.monitor-interval": "1s",
}
# dask has glibc return memory at once. Each halo would then fault in new pages several times on its way.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 2**22, "MALLOC_TRIM_THRESHOLD_": 2**26}
_SPAWN = "distributed.nanny.pre-spawn-environ"
_RESERVED_FRACTION = 0.03  # So much of the memory is left unused on our own cluster.


def _setting(name: str, default: str) -> float:
    """Return a duration in seconds from the section `rdsbr` of dask's configuration."""
    return parse_timedelta(dask.config.get(f"rdsbr.{name}", default))


def finishes_soon(future: Future[Any]) -> bool:
    """Wait for one polling interval at most, and tell whether the future has ended, in any way."""
    with suppress(TimeoutError, CancelledError):
        future.exception(_POLL_SECONDS)
    return future.done()


class WorkerInfo(NamedTuple):
    """This is what the client knows of one dask worker."""

    address: str
    threads: int
    usable_memory: float  # A run may take so many bytes there.
    silence: float  # The scheduler last heard from it so many seconds ago.
    status: str  # This is dask's word for its state, such as "running".

    @property
    def is_paused(self) -> bool:
        """Tell whether it is short of memory. It then starts no task, but goes on with those that it has begun."""
        return self.status == "paused"


def _local_worker_memory(resources: Resources) -> float:
    """Return the bytes that a run may take on each worker of a local cluster that rdsbr starts.

    Such a worker holds nothing that dask could spill, so dask's margins would only be lost.
    """
    share = (1 - _RESERVED_FRACTION) * resources.memory_limit / (resources.workers or 1)
    return max(share - _PROCESS_BYTES, 0.1 * share, _PROCESS_BYTES)


def _usable_memory(limit: float, resources: dict[str, float]) -> float:
    """Return the bytes that a run may take on a worker with this memory limit and these dask resources."""
    return resources.get(_MEMORY_RESOURCE) or max(_USABLE_FRACTION * limit - _PROCESS_BYTES, 0.1 * limit)


@contextmanager
def connect(resources: Resources) -> Iterator[Any]:
    """Yield a client of a new local cluster, or of the one at `resources.scheduler`, which is left running."""
    settings = {"set_as_default": False, "direct_to_workers": dask.config.get("rdsbr.direct-to-workers", True)}
    with ExitStack() as stack:
        if resources.workers:
            stack.enter_context(dask.config.set(_QUIET | {_SPAWN: dask.config.get(_SPAWN) | _ALLOCATOR}))
            cluster = distributed.LocalCluster(
                n_workers=resources.workers,
                threads_per_worker=resources.threads or max(1, cores() // resources.workers),
                memory_limit=0,
                resources={_MEMORY_RESOURCE: _local_worker_memory(resources)},
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                # Ctrl-C reaches the whole process group. The client must outlive it to save, and then stops them.
                preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"],
                silence_logs=logging.CRITICAL,
            )
            yield stack.enter_context(distributed.Client(stack.enter_context(cluster), **settings))
            return
        try:
            client = distributed.Client(resources.scheduler, **settings)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            remedy = "Check the address, which looks like tcp://host:8786, and dask's TLS settings."
            raise InputError(f"cannot reach a dask scheduler at '{resources.scheduler}' ({error}). {remedy}") from None
        yield stack.enter_context(client)


class WorkerMonitor:
    """A worker monitor knows which workers are alive, from the heartbeats that the scheduler gets."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.timeout = _setting("worker-timeout", "30s")
        self.longest_wait = _setting("wait-for-workers", "60s")
        self.stamps: dict[str, float] = {}  # The scheduler's clock gives the time of each worker's last heartbeat.
        self.heard_at: dict[str, float] = {}  # Our clock gives the time at which each stamp last changed.
        self.queried_at = -math.inf

    @contextmanager
    def awaiting(self, start: Callable[[], Any]) -> Iterator[Future[Any]]:
        """Await `start()` on the client's loop, as a plain future that can be polled.

        dask's own time-outs cancel the wait, and now and then fail inside dask while doing so.
        """

        async def outcome() -> Any:
            return await start()

        future = asyncio.run_coroutine_threadsafe(outcome(), event_loop(self.client))
        try:
            yield future
        finally:
            future.cancel()

    def query_workers(self) -> list[WorkerInfo]:
        """Return all the workers that the scheduler knows."""
        try:
            with self.awaiting(lambda: worker_records(self.client)) as answer:
                records = answer.result(self.timeout)
        except SCHEDULER_ERRORS as error:
            remedy = "Restart the cluster, and run again."
            raise RunError(f"the dask scheduler stopped answering ({type(error).__name__}). {remedy}") from None
        now = self.queried_at = time.monotonic()
        workers = []
        for address, (threads, limit, resources, stamp, status) in sorted(records.items()):
            # Only changes in the scheduler's stamp count, so the two clocks need not agree.
            if self.stamps.get(address) != stamp:
                self.stamps[address], self.heard_at[address] = stamp, now
            usable_memory = _usable_memory(limit or math.inf, resources)
            workers.append(WorkerInfo(address, threads, usable_memory, now - self.heard_at[address], status))
        return workers

    def is_usable(self, worker: WorkerInfo) -> bool:
        """Tell whether a worker can start new work."""
        return worker.status == "running" and worker.silence < self.timeout

    def wait_for_workers(self, avoid: Collection[str] = ()) -> list[WorkerInfo]:
        """Return the usable workers whose addresses are not in `avoid`, after waiting for there to be one."""
        deadline = time.monotonic() + self.longest_wait
        while True:
            workers = [worker for worker in self.query_workers() if worker.address not in avoid]
            if usable := list(filter(self.is_usable, workers)):
                return usable
            if time.monotonic() > deadline:
                raise RunError(no_usable_worker(workers))
            time.sleep(_POLL_SECONDS)

    def require_alive(self, addresses: Collection[str], lost: list[str]) -> None:
        """Raise WorkerLost if one of these workers is dead or silent, and append its address to `lost`.

        The scheduler is asked only now and then. A worker that dies also breaks its connections, which is noticed
        at once.
        """
        if time.monotonic() < self.queried_at + self.timeout / _CHECKS_PER_TIMEOUT:
            return
        silence = {worker.address: worker.silence for worker in self.query_workers()}
        for address in addresses:
            if silence.get(address, math.inf) > self.timeout:
                lost.append(address)
                what = f"has not answered for {silence[address]:.0f} s" if address in silence else "died"
                raise WorkerLost(f"The dask worker {address} {what}.")

    def run_briefly(self, function: Callable[..., Any], addresses: list[str] | None = None) -> dict[str, Any]:
        """Call a function on these workers, or on all, beside any tasks that are running there.

        Return each worker's answer or error, or nothing if they do not all answer soon.
        """
        start = partial(self.client.run, function, workers=addresses, on_error="return", asynchronous=True)
        with suppress(*SCHEDULER_ERRORS), self.awaiting(start) as answers:
            return answers.result(_BRIEF_CALL_SECONDS)
        return {}

    def require_same_release(self, addresses: list[str]) -> None:
        """Refuse a worker with another release of rdsbr. One that is slow to answer is caught by its first task."""
        for address, answer in self.run_briefly(on_same_release(int), addresses).items():
            if isinstance(answer, ImportError):
                raise wrong_release_error(f"{address}: {answer}")


def no_usable_worker(workers: list[WorkerInfo]) -> str:
    """Return the message for a cluster on which none of these workers can start any work."""
    if paused := [worker.address for worker in workers if worker.is_paused]:
        remedy = "Free its memory or raise its --memory-limit, and run again."
        return f"dask has paused the worker {paused[0]}, which is short of memory, and no other can work. {remedy}"
    hint = "If they are waiting in a batch queue, raise the dask setting rdsbr.wait-for-workers."
    return f"the dask cluster has no working worker. Start some with 'dask worker', and run again. {hint}"
