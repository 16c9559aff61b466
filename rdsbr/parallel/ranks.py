"""This module coordinates the workers of one run, which are numbered as ranks, as in MPI.

The root rank broadcasts commands down a tree, and gathers the results up the same tree. Halos go straight from rank
to rank. Only the root decides, so machines that round differently cannot disagree.
"""

import gc
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import memory
from ..base.errors import InputError, RunError
from .dask_client import WorkerInfo
from .executor import DomainExecutor
from .group import Halos, RegionGroup
from .region import CommunicatingRegionFactory, RegionCall, RegionFactory
from .resources import Resources
from .transport import ROOT, MessageTransport, PeerFailure, RunEnded

_BRANCHES = 8  # Each rank has up to this many children in the tree.


class _Command(NamedTuple):
    """A command calls a method of `Rank` on every rank, and that returns a dictionary of results.

    If it `is_scattered`, each rank gets one more argument of its own, straight from the root.
    """

    method: Callable[..., dict[int, Any]]
    arguments: tuple[Any, ...] = ()
    is_scattered: bool = False


def assign_ranks(regions: int, threads: Sequence[int]) -> list[int]:
    """Return the rank of each region. Neighbours share a rank, which gets regions in proportion to its threads."""
    return np.cumsum(threads).searchsorted((np.arange(regions) + 0.5) * sum(threads) / regions).tolist()


def portable_error(error: Exception) -> Exception:
    """Return an error that the client can unpickle and explain. An unexpected one goes to this worker's log."""
    if isinstance(error, InputError | RunError | MemoryError | OSError | ImportError | PeerFailure):
        return error
    logging.getLogger("distributed.worker").exception("A region of rdsbr failed")
    return RuntimeError(f"{type(error).__name__}: {error!s:.200}")


class Rank:
    """A rank is one worker's part of a run. It is also the `Communicator` of a region that needs one."""

    def __init__(self, transport: MessageTransport, threads: int) -> None:
        self.transport = transport
        self.rank, self.size = transport.rank, len(transport.addresses)
        self.group = RegionGroup(threads)
        self.parent = (self.rank - 1) // _BRANCHES
        self.children = range(self.rank * _BRANCHES + 1, min((self.rank + 1) * _BRANCHES + 1, self.size))
        self.rank_of_region: list[int] = []
        self.halo_senders: list[int] = []  # The halos of these ranks are under way.
        self.halo_bytes = 0

    def serve(self) -> None:
        """Execute the root's commands until the run ends."""
        try:
            while True:
                results = self.execute(self.transport.receive(self.parent, "commands"), {})
                self.transport.send(self.parent, "results", results)
        except RunEnded:
            pass
        except Exception as error:
            self.transport.report(portable_error(error))
        finally:
            self.release()

    def release(self) -> None:
        """Free the regions now, for the next run. They may refer to themselves, so that takes a garbage collection."""
        self.group.close()
        gc.collect()

    def execute(self, commands: list[_Command], scattered: Mapping[int, Any]) -> dict[int, Any]:
        """Execute commands on this rank and on those below it, and return their results of the last one.

        On the root, `scattered` has each rank's argument for a scattered command. It is empty elsewhere.
        """
        for child in self.children:
            self.transport.send(child, "commands", commands)
        for rank in scattered.keys() - {ROOT}:
            self.transport.send(rank, "scatter", scattered[rank])
        for method, arguments, is_scattered in commands:
            if is_scattered:
                arguments += (scattered[ROOT] if self.rank == ROOT else self.transport.receive(ROOT, "scatter"),)
            results = method(self, *arguments)
        for child in self.children:
            results |= self.transport.receive(child, "results")
        return results

    def _receive_halos(self) -> Halos:
        """Wait for the halos of the last call. Neighbours are mutual, so each rank that was sent some sends some."""
        halos = Halos()
        for rank in self.halo_senders:
            halos |= self.transport.receive(rank, "halo")
        self.halo_senders = []
        return halos

    def build_group(self, rank_of_region: list[int], factories: dict[int, RegionFactory]) -> dict[int, Any]:
        """Replace this rank's regions, and discard any halos that were meant for the old ones."""
        self._receive_halos()
        self.rank_of_region = rank_of_region
        self.group.build(factories)
        return {}

    def build_single_region(self, factory: CommunicatingRegionFactory) -> dict[int, Any]:
        """Build one region, which has this rank's number and uses it as its communicator."""
        return self.build_group(list(range(self.size)), {self.rank: lambda: factory(self, self.group.thread_pool)})

    def call(self, task: RegionCall, *arguments: Any) -> dict[int, Any]:
        """Call this rank's regions, send their halos in one message for each rank, and return results by region."""
        results, outgoing = self.group.call(task, arguments, self._receive_halos())
        halos_for_rank: dict[int, Halos] = defaultdict(dict)
        for (sender, receiver), message in outgoing.items():
            halos_for_rank[self.rank_of_region[receiver]][sender, receiver] = message
        for rank, halos in halos_for_rank.items():
            self.halo_bytes += self.transport.send(rank, "halo", halos)
        self.halo_senders = list(halos_for_rank)
        return results

    def bytes_sent(self) -> dict[int, Any]:
        return {self.rank: self.halo_bytes}

    def send(self, messages: Mapping[int, Any]) -> None:
        for rank, message in messages.items():
            self.halo_bytes += self.transport.send(rank, "exchange", message)

    def receive(self, sender: int) -> Any:
        return self.transport.receive(sender, "exchange")

    def allreduce(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Reduce the values of all ranks up the tree, and broadcast the result down it."""
        for child in self.children:
            value = combine(value, self.transport.receive(child, "reduce"))
        if self.rank != ROOT:
            self.transport.send(self.parent, "reduce", value)
            value = self.transport.receive(self.parent, "broadcast")
        for child in self.children:
            self.transport.send(child, "broadcast", value)
        return value


class ClusterExecutor(DomainExecutor):
    """This domain executor lives on the root rank, and spreads the regions over all ranks."""

    def __init__(self, root: Rank, workers: Sequence[WorkerInfo], resources: Resources) -> None:
        self.root, self.worker_infos, self.resources = root, workers, resources
        self.thread_pool = root.group.thread_pool
        self.threads = sum(worker.threads for worker in workers)
        self.workers = len(workers)
        self.deferred: list[_Command] = []

    def _assign_ranks(self, regions: int) -> list[int]:
        return assign_ranks(regions, [worker.threads for worker in self.worker_infos])

    def _execute(self, command: _Command, scattered: Mapping[int, Any] | None = None) -> list[Any]:
        """Execute the deferred commands and then this one on every rank, and return its results in order."""
        commands = [*self.deferred, command]
        self.deferred = []
        results = self.root.execute(commands, scattered or {})
        return [results[key] for key in sorted(results)]

    def require_memory(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        memory.require(sum(sizes), self.resources.max_memory or np.inf, what, remedies, error)
        for worker, size in zip(self.worker_infos, np.bincount(self._assign_ranks(len(sizes)), sizes), strict=False):
            memory.require(size, worker.usable_memory, f"on the worker {worker.address}, {what}", remedies, error)

    def build_regions(self, factories: list[RegionFactory]) -> None:
        ranks = self._assign_ranks(len(factories))
        factories_of_rank: dict[int, dict[int, RegionFactory]] = {rank: {} for rank in range(self.workers)}
        for region, factory in enumerate(factories):
            factories_of_rank[ranks[region]][region] = factory
        self._execute(_Command(Rank.build_group, (ranks,), is_scattered=True), factories_of_rank)

    def build_one_per_worker(self, factories: list[CommunicatingRegionFactory]) -> None:
        self._execute(_Command(Rank.build_single_region, is_scattered=True), dict(enumerate(factories)))

    def call_deferred(self, task: RegionCall, *args: Any) -> None:
        self.deferred.append(_Command(Rank.call, (task, *args)))

    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        return self._execute(_Command(Rank.call, (task, *args)))

    def halo_bytes(self) -> int:
        return sum(self._execute(_Command(Rank.bytes_sent)))
