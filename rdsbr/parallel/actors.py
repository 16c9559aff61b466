"""This is the client's side of a run on dask. It places one actor on each worker, and calls only the root rank's.

Actors never call each other, since a call to a dead peer hangs. They use `transport.py` instead. The state is not
kept in futures, since dask would silently compute it again after a loss.
"""

import pickle
import secrets
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from distributed import get_worker

from ..base.dask_internals import actor_handle, dumps
from ..base.errors import InputError, RunError, WorkerError, WorkerLost
from .dask_client import SCHEDULER_ERRORS, WorkerInfo, WorkerMonitor, finishes_soon
from .executor import DomainExecutor, region_count
from .keep_alive import keeping_alive
from .ranks import ClusterExecutor, Rank, assign_ranks, portable_error
from .releases import on_same_release, wrong_release_error
from .resources import Resources
from .transport import ROOT, MessageTransport, PeerFailure

_PLACEMENT_ATTEMPTS = 4


class RankActor:
    """This dask actor holds one rank of a run. That of the root rank also holds the solver.

    Requests and replies are pickled whole, since dask's own serialiser takes longer over many small arrays than a
    step does.
    """

    def __init__(self, key: str, run: str, rank: int, workers: list[WorkerInfo]) -> None:
        self.workers = workers
        self.transport = MessageTransport(get_worker(), key, run, rank, [worker.address for worker in workers])
        self.rank = Rank(self.transport, workers[rank].threads)
        self.solver: Any = None

    def start(self) -> None:
        """Let a rank serve the root's commands. It needs its own thread, since all the actors of a worker share one."""
        if self.transport.rank != ROOT:
            threading.Thread(target=self.rank.serve, name="rdsbr-rank", daemon=True).start()

    def run(self, request: bytes) -> bytes:
        """Call a method by name. An error is returned as a value, so any that dask raises means a lost worker."""
        try:
            method, args = pickle.loads(request)
            return pickle.dumps(getattr(self.solver or self, method)(*args), protocol=5)
        except Exception as error:
            return pickle.dumps(portable_error(error))

    def build_solver(self, build: Callable[[DomainExecutor], Any], resources: Resources) -> None:
        """Build the solver. This is the first request, and all later ones go to the solver."""
        self.solver = build(ClusterExecutor(self.rank, self.workers, resources))

    def __del__(self) -> None:
        self.transport.close()
        if self.transport.rank == ROOT:
            self.solver = None
            self.rank.release()


class RootProxy:
    """This is the client's proxy for a solver on the root rank, which drives the other workers.

    `lost` lists the addresses of workers to avoid. A worker that is lost during the run is appended to it.
    """

    def __init__(self, resources: Resources, lost: list[str], compartments: int) -> None:
        self.resources = replace(resources, client=None)  # These are sent to the root rank.
        self.client, self.lost, self.compartments = resources.client, lost, compartments
        self.monitor = WorkerMonitor(self.client)
        self.holds = ExitStack()
        self.workers: list[WorkerInfo] = []
        self.futures: list[Any] = []
        self.actors: list[Any] = []

    def start_solver(self, build: Callable[[DomainExecutor], Any]) -> None:
        """Place the actors and build the solver. A worker that drops out before the run has begun is left out."""
        for attempt in range(1, _PLACEMENT_ATTEMPTS + 1):
            self._choose_workers()
            try:
                self._place_actors()
                break
            except WorkerLost as error:
                if attempt == _PLACEMENT_ATTEMPTS:
                    raise RunError(f"the run could not start in {attempt} attempts. {error}") from None
                self.close()
        self.call("build_solver", build, self.resources)

    def _choose_workers(self) -> None:
        """Choose those usable workers that would get at least one region."""
        usable = self.monitor.wait_for_workers(avoid=self.lost)
        threads = [self.resources.threads or worker.threads for worker in usable]
        ranks = assign_ranks(region_count(self.compartments, sum(threads), self.resources.regions), threads)
        self.workers = [usable[index]._replace(threads=threads[index]) for index in sorted(set(ranks))]

    def _place_actors(self) -> None:
        """Create an actor on each chosen worker, and start them once they all exist."""
        self.holds.enter_context(keeping_alive(self.client, [worker.address for worker in self.workers]))
        run = secrets.token_hex(8)
        for rank, worker in enumerate(self.workers):
            key = f"rdsbr-regions-{run}{rank:x}"
            create = on_same_release(RankActor, key, run, rank, self.workers)
            self.futures.append(self.client.submit(create, actor=True, workers=[worker.address], key=key))
        for rank, future in enumerate(self.futures):
            self._wait(rank, future, partial(self._require_usable, self.workers[rank].address))
            self.actors.append(actor_handle(self.client, RankActor, self.workers[rank].address, future.key))
        for rank, call in enumerate([actor.start() for actor in self.actors]):
            self._wait(rank, call)

    def _require_usable(self, address: str) -> None:
        """Give up a paused worker, which would never create its actor. A pause does not hold up an existing actor."""
        if address not in [one.address for one in self.monitor.query_workers() if self.monitor.is_usable(one)]:
            raise WorkerLost(f"The dask worker {address} was paused or closed. Check its log and its memory limit.")

    def call(self, method: str, *args: Any) -> Any:
        """Call the solver's method of this name on the root rank, and return its result."""
        try:
            call = self.actors[ROOT].run(dumps((method, args)))
        except (ValueError, RuntimeError) as error:  # dask already knows that the actor is gone.
            raise self._record_loss(ROOT, error) from None
        reply = pickle.loads(self._wait(ROOT, call))
        if isinstance(reply, Exception):
            raise self.translate_error(reply)
        return reply

    def translate_error(self, error: Exception, rank: int = ROOT) -> Exception:
        """Return the error that the user should see for one that this rank raised."""
        if isinstance(error, PeerFailure) and error.error:
            return self.translate_error(error.error, error.rank)
        if isinstance(error, PeerFailure):
            return self._record_loss(error.rank, OSError("another worker lost its connection to it"))
        if isinstance(error, ImportError):
            return wrong_release_error(error)
        if isinstance(error, InputError | RunError | MemoryError):
            return error
        return WorkerError(self.workers[rank].address, error)

    def _wait(self, rank: int, future: Any, poll: Callable[[], None] = lambda: None) -> Any:
        """Return the result of a future on this rank, and meanwhile check that all the run's workers are alive."""
        try:
            with self.monitor.awaiting(lambda: future) as reply:
                while not finishes_soon(reply):
                    self.monitor.require_alive([worker.address for worker in self.workers], self.lost)
                    poll()
                return reply.result()
        except RunError:
            raise
        except ImportError as error:
            raise wrong_release_error(f"{self.workers[rank].address}: {error}") from None
        except Exception as error:
            raise self._record_loss(rank, error) from None

    def _record_loss(self, rank: int, error: BaseException) -> WorkerLost:
        """Add this rank's worker to `lost`, and return the error to raise."""
        self.lost.append(self.workers[rank].address)
        cause = f"{type(error).__name__}: {error!s:.200}"
        return WorkerLost(f"The dask worker {self.lost[-1]} died or cannot be reached ({cause}).")

    def close(self) -> None:
        """Free the actors now by cancelling them. Merely dropping them would wait for Python's garbage collector."""
        cancel = partial(self.client.cancel, self.futures, asynchronous=True)
        self.futures, self.actors = [], []
        with self.holds, suppress(*SCHEDULER_ERRORS), self.monitor.awaiting(cancel) as reply:
            reply.result(5)
