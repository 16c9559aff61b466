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
from ..model.options import Options
from .group import Halos, RegionGroup
from .post import ROOT, MessageTransport, PeerFailure, RunEnded
from .region import CommunicatingRegionFactory, RegionCall, RegionFactory
from .team import Team

_BRANCHES = 8


class Seat(NamedTuple):
    """A worker's place in a run. `room` is the bytes that the run may take there."""

    address: str
    threads: int
    room: float


class _Command(NamedTuple):
    """A command calls a method of `Rank` on every rank, and that returns a dictionary of results.

    If it `is_scattered`, each rank gets one more argument of its own, straight from the root.
    """

    method: str
    arguments: tuple[Any, ...] = ()
    is_scattered: bool = False


def assign_ranks(regions: int, threads: Sequence[int]) -> list[int]:
    """Return the rank of each region. Neighbours share a rank, which gets regions in proportion to its threads."""
    return np.cumsum(threads).searchsorted((np.arange(regions) + 0.5) * sum(threads) / regions).tolist()


def portable(error: Exception) -> Exception:
    """Return an error that the client can unpickle and explain. An unexpected one goes to this worker's log."""
    if isinstance(error, InputError | RunError | MemoryError | OSError | ImportError | PeerFailure):
        return error
    logging.getLogger("distributed.worker").exception("A region of rdsbr failed")
    return RuntimeError(f"{type(error).__name__}: {error!s:.200}")


class Rank:
    """A rank is one worker's part of a run. It is also the `Communicator` of a region that needs one."""

    def __init__(self, post: MessageTransport, threads: int) -> None:
        self.transport, self.rank, self.size = post, post.rank, len(post.addresses)
        self.group = RegionGroup(threads)
        self.parent = (self.rank - 1) // _BRANCHES
        self.children = range(self.rank * _BRANCHES + 1, min((self.rank + 1) * _BRANCHES + 1, self.size))
        self.rank_of_region: list[int] = []
        self.halo_senders: list[int] = []  # the workers whose halos are under way
        self.halo_bytes = 0

    def serve(self) -> None:
        """Execute the root's commands until the run ends."""
        try:
            while True:
                answers = self.execute(self.transport.receive(self.parent, "order"), {})
                self.transport.send(self.parent, "answer", answers)
        except RunEnded:
            pass
        except Exception as error:
            self.transport.report(error if isinstance(error, PeerFailure) else PeerFailure(self.rank, portable(error)))
        finally:
            self.release()

    def release(self) -> None:
        """Free the regions now, for the next run. They may refer to themselves, so that takes a garbage collection."""
        self.group.close()
        gc.collect()

    def execute(self, orders: list[_Command], parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Execute commands on this rank and on those below it, and return their results of the last one.

        On the root, `scattered` has each rank's argument for a scattered command. It is empty elsewhere.
        """
        for child in self.children:
            self.transport.send(child, "order", orders)
        for rank in parcels.keys() - {ROOT}:
            self.transport.send(rank, "parcel", parcels[rank])
        for method, arguments, personal in orders:
            if personal:
                arguments += (parcels[ROOT] if self.rank == ROOT else self.transport.receive(ROOT, "parcel"),)
            answers = getattr(self, method)(*arguments)
        for child in self.children:
            answers |= self.transport.receive(child, "answer")
        return answers

    def _receive_halos(self) -> Halos:
        """Wait for the halos of the last call. Neighbours are mutual, so each rank that was sent some sends some."""
        mail = Halos()
        for rank in self.halo_senders:
            mail |= self.transport.receive(rank, "halo")
        self.halo_senders = []
        return mail

    def install(self, homes: list[int], blueprints: dict[int, RegionFactory]) -> dict[int, Any]:
        self._receive_halos()
        self.rank_of_region = homes
        self.group.build(blueprints)
        return {}

    def join(self, partner: CommunicatingRegionFactory) -> dict[int, Any]:
        return self.install(list(range(self.size)), {self.rank: lambda: partner(self, self.group.crew)})

    def call(self, task: RegionCall, *arguments: Any) -> dict[int, Any]:
        """Call this rank's regions, send their halos in one message for each rank, and return results by region."""
        results, leaving = self.group.call(task, arguments, self._receive_halos())
        letters: dict[int, Halos] = defaultdict(dict)
        for route, message in leaving.items():
            letters[self.rank_of_region[route[1]]][route] = message
        for rank, letter in letters.items():
            self.halo_bytes += self.transport.send(rank, "halo", letter)
        self.halo_senders = list(letters)
        return results

    def traffic(self) -> dict[int, Any]:
        return {self.rank: self.halo_bytes}

    def send(self, messages: Mapping[int, Any]) -> None:
        for rank, message in messages.items():
            self.halo_bytes += self.transport.send(rank, "exchange", message)

    def receive(self, sender: int) -> Any:
        return self.transport.receive(sender, "exchange")

    def agreed(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """Reduce the values of all ranks up the tree, and broadcast the result down it."""
        for child in self.children:
            value = combine(value, self.transport.receive(child, "part"))
        if self.rank != ROOT:
            self.transport.send(self.parent, "part", value)
            value = self.transport.receive(self.parent, "whole")
        for child in self.children:
            self.transport.send(child, "whole", value)
        return value


class ClusterExecutor(Team):
    """This domain executor lives on the root rank, and spreads the regions over all ranks."""

    def __init__(self, member: Rank, seats: Sequence[Seat], options: Options) -> None:
        self.root, self.seats, self.options = member, seats, options
        self.crew = member.group.crew
        self.threads = sum(seat.threads for seat in seats)
        self.workers = len(seats)
        self.pending: list[_Command] = []

    def _assign_ranks(self, regions: int) -> list[int]:
        return assign_ranks(regions, [seat.threads for seat in self.seats])

    def _execute(self, order: _Command, parcels: Mapping[int, Any] | None = None) -> list[Any]:
        """Execute the deferred commands and then this one on every rank, and return its results in order."""
        orders, self.pending = [*self.pending, order], []
        answers = self.root.execute(orders, parcels or {})
        return [answers[key] for key in sorted(answers)]

    def require(self, sizes: list[float], what: str, remedies: str, error: type[Exception]) -> None:
        memory.require(sum(sizes), self.options.max_memory or np.inf, what, remedies, error)
        for seat, size in zip(self.seats, np.bincount(self._assign_ranks(len(sizes)), sizes), strict=False):
            memory.require(size, seat.room, f"on the worker {seat.address}, {what}", remedies, error)

    def install(self, blueprints: list[RegionFactory]) -> None:
        homes = self._assign_ranks(len(blueprints))
        shares: dict[int, dict[int, RegionFactory]] = {rank: {} for rank in range(self.workers)}
        for region, blueprint in enumerate(blueprints):
            shares[homes[region]][region] = blueprint
        self._execute(_Command("install", (homes,), is_scattered=True), shares)

    def join(self, partners: list[CommunicatingRegionFactory]) -> None:
        self._execute(_Command("join", is_scattered=True), dict(enumerate(partners)))

    def tell(self, task: RegionCall, *args: Any) -> None:
        self.pending.append(_Command("call", (task, *args)))

    def call(self, task: RegionCall, *args: Any) -> list[Any]:
        return self._execute(_Command("call", (task, *args)))

    def halo_bytes(self) -> int:
        return sum(self._execute(_Command("traffic")))
