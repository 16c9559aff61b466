"""This module tells dask that workers are in use, although they may have no task.

dask knows only of tasks, and calls to actors are none. So an adaptive cluster would close the workers of a run as
idle, and a scheduler with an `idle_timeout` would close itself. A *hold* prevents both. It is a task that leaves the
worker's thread pool and sleeps until it is cancelled, which dask also does if the client dies.
"""

import secrets
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed.comm import get_address_host

_CHECK_SECONDS = 0.5  # seconds between looks for new workers; by default, dask closes one after 3 s of idleness
_PRIORITY = 10**6  # A hold starts before the tasks that are waiting.
_LONGEST_JOIN = 3.0  # seconds


@contextmanager
def holding(client: Any, addresses: Collection[str] = ()) -> Iterator[None]:
    """Keep these workers alive, or else any one worker, which an adaptive cluster starts if it has none.

    The other workers on their hosts are held too. A batch job may run several, and ends if any of them is closed.
    """
    holds = _Holds(client, addresses)
    done = threading.Event()

    def follow_cluster() -> None:
        with suppress(Exception):  # A cluster that is gone is reported by those who wait on it.
            while not done.is_set():
                holds.update(client.nthreads())
                done.wait(_CHECK_SECONDS)
        with suppress(Exception):
            holds.keep_only([])

    with suppress(Exception):
        holds.keep_only(addresses)
    thread = threading.Thread(target=follow_cluster, name="rdsbr-holding", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_LONGEST_JOIN)


class _Holds:
    """The holds of one context, by the worker's address. The hold of `None` asks for any worker."""

    def __init__(self, client: Any, addresses: Collection[str]) -> None:
        self.client = client
        self.needed = set(addresses)
        self.futures: dict[str | None, Any] = {}

    def update(self, workers: Collection[str]) -> None:
        """Follow the workers that have joined or left."""
        if not workers:
            self.keep_only([None])
            return
        if self.needed.isdisjoint(workers):
            self.needed = {min(workers)}
        hosts = {get_address_host(address) for address in self.needed}
        self.keep_only([address for address in workers if get_address_host(address) in hosts])

    def keep_only(self, addresses: Collection[str | None]) -> None:
        for address in addresses:
            if address not in self.futures:
                key = f"rdsbr-hold-{secrets.token_hex(8)}"
                workers = None if address is None else [address]
                self.futures[address] = self.client.submit(_sleeper(), key=key, workers=workers, priority=_PRIORITY)
        for address in self.futures.keys() - set(addresses):
            self.futures.pop(address).release()


def _sleeper() -> Callable[[], None]:
    """Return the task of a hold. A nested function is sent by value, so it runs on a worker without rdsbr too."""

    def sleep_until_cancelled() -> None:
        import time

        from distributed import get_worker, secede

        worker = get_worker()
        task = worker.state.tasks[worker.get_current_task()]
        secede()
        while task.state in ("executing", "long-running") and worker.status.name != "closed":
            time.sleep(0.2)

    return sleep_until_cancelled
