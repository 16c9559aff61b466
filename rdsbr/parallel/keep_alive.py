"""This module tells dask that workers are in use, although they may have no task.

dask knows only of tasks, and calls to actors are none. So an adaptive cluster would close the workers of a run as
idle, and a scheduler with an `idle_timeout` would close itself. A *hold* prevents both. It is a task that leaves the
worker's thread pool and sleeps until it is cancelled, which dask also does if the client dies.
"""

import secrets
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed.comm import get_address_host

from ..base.dask_internals import sleeping_task

_CHECK_SECONDS = 0.5  # New workers are looked for this often. By default, dask closes one after 3 s of idleness.
_PRIORITY = 10**6  # A hold starts before the tasks that are waiting.
_JOIN_SECONDS = 3.0


@contextmanager
def keeping_alive(client: Any, addresses: Collection[str] = ()) -> Iterator[None]:
    """Keep these workers alive, or else any one worker, which an adaptive cluster starts if it has none.

    The other workers on their hosts are held too. A batch job may run several, and ends if any of them is closed.
    """
    holds: dict[str | None, Any] = {}  # The keys are addresses, and the hold of None asks for any worker.
    done = threading.Event()

    def hold_only(wanted: Collection[str | None]) -> None:
        for address in set(wanted) - holds.keys():
            key = f"rdsbr-hold-{secrets.token_hex(8)}"
            workers = None if address is None else [address]
            holds[address] = client.submit(sleeping_task(), key=key, workers=workers, priority=_PRIORITY)
        for address in holds.keys() - set(wanted):
            holds.pop(address).release()

    def follow_cluster() -> None:
        needed = set(addresses)
        with suppress(Exception):  # A cluster that is gone is reported by those who wait on it.
            while not done.is_set():
                workers = client.nthreads()
                if workers and needed.isdisjoint(workers):
                    needed = {min(workers)}
                hosts = set(map(get_address_host, needed))
                hold_only([address for address in workers if get_address_host(address) in hosts] or [None])
                done.wait(_CHECK_SECONDS)
        with suppress(Exception):
            hold_only([])

    with suppress(Exception):
        hold_only(addresses)
    thread = threading.Thread(target=follow_cluster, name="rdsbr-keep-alive", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_JOIN_SECONDS)
