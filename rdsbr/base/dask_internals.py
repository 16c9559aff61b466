"""This module holds every use of the private or undocumented API of dask and `distributed`.

If a release changes that API, `test_dask_internals.py` fails, and points to this module. It lies in
`base/` because every run asks for the limits of its container. Each function imports what it needs, since importing
`distributed` would add a fifth to the time of a small run.

A nested function that is returned from here is pickled by value, so it also runs on a worker without rdsbr. It must
not use the globals of this module.
"""

import runpy
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_OPERATION = "rdsbr_post"  # Under this name a worker accepts our streams.


@cache  # Asking for a container's limits takes a tenth of the time of a small run.
def container_cores() -> int:
    """Return the number of cores that the machine, the process's affinity and its container allow."""
    from dask.system import cpu_count

    return cpu_count()


@cache
def container_memory() -> int:
    """Return the bytes that the machine and the container allow. If it can, it loads only one file of `distributed`."""
    if "distributed" not in sys.modules:
        with suppress(AttributeError, ImportError, KeyError, OSError, TypeError):
            package: Any = find_spec("distributed")
            return runpy.run_path(str(Path(package.origin).with_name("system.py")))["memory_limit"]()
    from distributed.system import memory_limit

    return memory_limit()


def dumps(value: Any) -> bytes:
    """Pickle a value as dask does, so that lambdas, nested functions and those of `__main__` go by value."""
    from distributed.protocol import pickle

    return pickle.dumps(value, protocol=5)


def event_loop(client_or_worker: Any) -> Any:
    """Return the asyncio loop on which a client or a worker communicates."""
    return client_or_worker.loop.asyncio_loop


async def worker_records(client: Any) -> dict[str, tuple[int, int, dict[str, float], float, str]]:
    """Return each worker's threads, memory limit, resources, time of last heartbeat and status, by its address."""
    workers = (await client.scheduler.identity(n_workers=-1))["workers"]
    fields = ("nthreads", "memory_limit", "resources", "last_seen", "status")
    return {address: tuple(worker[field] for field in fields) for address, worker in workers.items()}


def actor_handle(client: Any, actor_class: type, address: str, key: str) -> Any:
    """Return a handle that calls an actor through this client. The one in its future would use the default client."""
    from distributed import Actor

    with client.as_current():
        return Actor(actor_class, address, key)


def has_actor(worker: Any, key: str) -> bool:
    return key in worker.state.actors


def task_state_reader(keys: Collection[str]) -> Callable[[Any], dict[str, str]]:
    """Return a function for `Client.run`, which gives the state of each of these tasks that a worker has."""

    def task_states(dask_worker: Any) -> dict[str, str]:
        tasks = dask_worker.state.tasks
        return {key: tasks[key].state for key in keys if key in tasks}

    return task_states


def sleeping_task() -> Callable[[], None]:
    """Return a task that leaves the worker's thread pool, and sleeps until it is cancelled or the worker closes."""

    def sleep_until_cancelled() -> None:
        import time

        from distributed import get_worker, secede

        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        secede()
        while task.state in ("executing", "long-running") and worker.status.name != "closed":
            time.sleep(0.2)

    return sleep_until_cancelled


def accept_streams(worker: Any, read: Callable[..., Awaitable[None]]) -> None:
    """Make a worker await `read(comm, *header)` for each stream that is opened to it, and then close the stream."""
    from distributed.core import Status

    async def handle(comm: Any, header: tuple[Any, ...]) -> Any:
        await read(comm, *header)
        comm.abort()
        return Status.dont_reply

    worker.handlers[_OPERATION] = handle


def refuse_streams(worker: Any) -> None:
    """Undo `accept_streams`."""
    worker.handlers.pop(_OPERATION, None)


@asynccontextmanager
async def open_stream(worker: Any, address: str, *header: Any) -> AsyncIterator[Any]:
    """Yield a dask `Comm` for writing from this worker to another. It has the worker's TLS settings."""
    from distributed.comm import connect

    comm = await connect(address, **worker.connection_args)
    try:
        await comm.write({"op": _OPERATION, "header": header, "reply": False})
        yield comm
    finally:
        comm.abort()


def frame_content(received: Any) -> Any:
    """Return the bytes that were sent. Within one process, dask leaves the wrapper of `to_serialize` around them."""
    return getattr(received, "data", received)
